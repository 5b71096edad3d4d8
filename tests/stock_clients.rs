//! Other people's clients, as they come.

use serde_json::json;

use crate::support::*;

#[test]
#[ignore = "needs mosquitto_pub and mosquitto_sub"]
fn mosquittos_clients_publish_and_subscribe_in_every_version() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let broker = format!("-h 127.0.0.1 -p {}", site.port("city/roof"));
    let publish = |flags: String| {
        let ran = dir.run_with(&mut dir.program("mosquitto_pub", &format!("{broker} {flags}")), b"");
        assert!(ran.code == 0 && ran.err.is_empty(), "{ran:?}");
    };
    publish("-t ready -m yes -r -q 1".into());
    for version in ["mqttv31", "mqttv311", "mqttv5"] {
        let mut subscriber =
            dir.start(&mut dir.program("mosquitto_sub", &format!("{broker} -V {version} -q 2 -t # -C 5")));
        subscriber.until_logged("yes");
        (0..3).for_each(|qos| publish(format!("-V {version} -q {qos} -t sensors/{version}/co2 -m 40{qos}")));
        publish(format!("-V {version} -q 1 -t sensors/{version}/co2 -m oops"));
        assert_eq!(subscriber.finish(), "yes\n400\n401\n402\noops\n");
    }
    assert_eq!(
        column(&dir.rows("co2 --last 1h --agg sum --by sensor"), "sum"),
        json!([1203.0, 1203.0, 1203.0])
    );
}

#[test]
#[ignore = "needs Python with nats-py"]
fn the_python_example_gets_its_answers() {
    let dir = Dir::new();
    let _site = Site::up(&dir, ONE_EDGE);
    dir.ok("publish --mqtt city/roof --simulate --kinds temperature --history 50m --every 500ms --count 1");
    let mut example = dir.program("python3", "");
    let ran = dir.run_with(
        example.args([concat!(env!("CARGO_MANIFEST_DIR"), "/examples/query.py"), "data/endpoints.json"]),
        b"",
    );
    assert!(
        ran.code == 0
            && ran.out.contains("aberdeen/city: 6001 readings")
            && ran.out.contains("6001 raw readings"),
        "{ran:?}"
    );
}
