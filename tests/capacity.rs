//! `dssp sim` and `dssp load`.

use serde_json::json;

use crate::support::*;

const WORKLOAD: &str = "
[[domain]]\nedges = 1\nexecution = ['20ms']
[[class]]\nname = 'now'\nshare = 3\nslo = 'p99=1h'
[[class]]\nname = 'history'\nshare = 1\nslo = 'none'\nlast = ['1m', '1h']\naggregate = ['p50']
";

#[test]
fn the_simulator_repeats_for_a_seed_and_reads_a_users_workload() {
    let dir = Dir::new();
    let run = |flags: &str| dir.ok(&format!("sim {flags} --queries 1000 --format json")).json();
    let [first, again, other] =
        [1, 1, 2].map(|seed| run(&format!("testbed --policy fifo,slo-edf --seed {seed}")));
    assert!(first == again && first["max_rate"] != other["max_rate"]);
    assert!(
        first["interval"]["slo-edf"][0].as_f64() <= first["max_rate"]["slo-edf"].as_f64()
            && first["max_rate"]["edfq"].is_null()
    );
    assert!(run("scale --domains 2 --edges 3 --policy triage")["max_rate"]["triage"].as_f64() > Some(1.0));
    dir.write("mine.toml", WORKLOAD.replace("p99=1h", "p99=200ms"));
    let rate = run("mine.toml --policy edfq --svg mine.svg")["max_rate"]["edfq"].as_f64().unwrap();
    assert!((10.0..55.0).contains(&rate) && dir.read("mine.svg").contains("Class history"), "{rate}");
    for (flags, cause) in [
        ("testbed --policy lifo", "use fifo"),
        ("scale --edges 0", "`edges`"),
        ("testbed --domains 2", "only with"),
        ("testbed --queries 1", "1,000"),
        ("absent.toml", "absent.toml"),
    ] {
        dir.fails(&format!("sim {flags}"), cause);
    }
}

#[test]
fn the_load_is_open_loop_so_a_stall_shows_as_lateness_and_not_as_fewer_queries() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    dir.write("easy.toml", WORKLOAD);
    dir.write("tight.toml", WORKLOAD.replace("p99=1h", "p99=500ms"));
    let easy = dir.ok("load co2 --workload easy.toml --rate 50 --for 4s --format json").json();
    let sent = column(easy["classes"].as_array().unwrap(), "sent");
    assert!(
        easy["classes"][0]["slo_met"] == true
            && easy["classes"][1]["slo_met"].is_null()
            && sent[0].as_u64() > Some(100),
        "{easy}"
    );

    let mut watcher =
        RawNats::connect(site.endpoints["nats"].as_str().unwrap(), &dir.path("data/scheduler.nk")).unwrap();
    watcher.subscribe("dssp.v1.query.local.co2").unwrap();
    let mut load = dir.spawn("load co2 --workload tight.toml --rate 50 --for 4s --format json");
    watcher.next();
    site.process.signal(Signal::STOP);
    // Only the bus runs, and these queries are still sent.
    (0..100).for_each(|_| drop(watcher.next()));
    site.process.signal(Signal::CONT);
    until("it ends", || load.has_ended());
    let tight = &load.objects()[0];
    assert_eq!(
        (column(tight["classes"].as_array().unwrap(), "sent"), &tight["classes"][0]["slo_met"]),
        (sent, &json!(false))
    );
    dir.fails("load co2 --rate 1", "does not fit the pool");
    dir.fails("load co2 --rate 0", "--rate");
}
