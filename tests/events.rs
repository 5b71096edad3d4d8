//! Event queries, from sensor to `dssp tail`.

use serde_json::json;

use crate::support::*;

#[test]
fn a_noisy_crossing_gives_one_start_and_one_end_and_an_outage_is_no_all_clear() {
    let mut fed = Federation::new();
    fed.small_domain("city", "unlimited = true");
    fed.buyer("acme");
    fed.buy("acme", 1, "--unlimited");
    fed.until_ok(
        "query co2 --when value>1000 --clear 900 --hold 300ms --every 100ms --id steady --profile acme.toml",
    );
    fed.ok("query co2 --when value>1000 --every 100ms --id naive --profile acme.toml");
    let [steady, naive] =
        ["steady", "naive"].map(|id| fed.spawn(&format!("tail --id {id} --format json --profile acme.toml")));
    let (port, mut rng) = (fed.ports["city-edge"], fastrand::Rng::with_seed(1));
    let kinds = |tail: &Process| {
        Vec::from_iter(
            all_of(&tail.objects(), "events").iter().map(|one| one["event"].as_str().unwrap().to_owned()),
        )
    };
    let crossings = |tail: &Process| {
        Vec::from_iter(kinds(tail).into_iter().filter(|kind| kind == "start" || kind == "end"))
    };
    // The signal stays about each level until the query with no guards has flapped, or both have seen it.
    let mut hover = |level: i32, done: &dyn Fn() -> bool| {
        until("the level is seen", || {
            publish_all(port, [("sensors/s/co2", (level + rng.i32(-40..=40)).to_string())]);
            done()
        });
    };
    hover(1000, &|| crossings(&naive).len() >= 6);
    hover(1100, &|| !crossings(&steady).is_empty());

    fed.kill("city");
    until("it is missed", || kinds(&steady).contains(&"missing".into()));
    fed.kill("acme-s1");
    let overdue = std::time::Instant::now() + std::time::Duration::from_millis(300);
    until("a round is left out", || std::time::Instant::now() > overdue);
    ["city", "acme-s1"].iter().for_each(|party| fed.restart(party));
    until("it is back", || kinds(&steady).contains(&"restored".into()));
    assert_eq!(crossings(&steady), ["start"]);

    let flaps = crossings(&naive).len();
    hover(1000, &|| crossings(&naive).len() >= flaps + 6);
    hover(800, &|| crossings(&steady).len() > 1);
    assert_eq!(crossings(&steady), ["start", "end"]);
    assert!(kinds(&steady).contains(&"paused".into()));
    let start = &all_of(&steady.objects(), "events")[0];
    assert_eq!(
        (&start["domain"], &start["area"], &start["sensor"]),
        (&json!("city"), &json!("city"), &json!("s"))
    );
}

#[test]
fn an_aggregate_whose_readings_stop_goes_stale_and_does_not_end() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    dir.ok("query co2 --when p50>=1000 --last 2s --by area --every 100ms --id air");
    let mut tail = dir.spawn("tail");
    tail.until_logged("stale");
    until("it starts", || {
        publish_all(site.port("city/roof"), [("sensors/s/co2", "1000")]);
        tail.log().contains("start")
    });
    until("it is stale again", || tail.log().rsplit("start").next().unwrap().contains("stale"));
    assert!(!tail.log().contains("\nend"));
    dir.fails("query co2 --when mean>5", "needs `last`");
    dir.fails("query co2 --when value>5 --clear 6", "below 5");
}

#[test]
#[ignore = "needs Python with nats-py"]
fn the_fire_warning_example_needs_both_heat_and_dry_air() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let send = |kind: &str, value: &str| {
        publish_all(site.port("city/roof"), [(format!("sensors/hall/{kind}"), value)])
    };
    let mut app = dir.start(
        dir.program("python3", "")
            .args([concat!(env!("CARGO_MANIFEST_DIR"), "/examples/fire_warning.py"), "data/endpoints.json"]),
    );
    send("humidity", "50");
    send("temperature", "70");
    app.until_logged("aberdeen/city: hot, but not dry");
    send("humidity", "10");
    app.until_logged("aberdeen/city: FIRE WARNING");
    send("temperature", "20");
    app.until_logged("aberdeen/city: all clear");
    assert_eq!(app.stop().matches("FIRE").count(), 1);
    assert_eq!(dir.ok("standing list --format json").json()["standing"][0]["phase"], "cancelled");
}
