//! SIGTERM finishes the work in flight.

use serde_json::json;

use crate::{
    ingest::{lone_edge, run_edge, stored},
    support::*,
};

#[test]
fn every_role_answers_the_query_that_had_reached_it() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.buyer("acme");
    fed.buy("acme", 1, "");
    for role in ["acme-s1", "city", "city-edge"] {
        fed.until_complete("acme");
        let bus = format!("nats://127.0.0.1:{}", fed.ports["city"]);
        let mut watcher = RawNats::connect(&bus, &fed.path("city-edge.nk")).unwrap();
        watcher.subscribe("dssp.v1.subtask.city-edge").unwrap();
        fed.running["city-edge"].signal(Signal::STOP);
        let query = fed.spawn("query co2 --last 1h --profile acme.toml --format csv");
        watcher.next();
        fed.running[role].signal(Signal::TERM);
        fed.running["city-edge"].signal(Signal::CONT);
        assert!(query.finish().contains(",400"), "{role}");
        fed.running.remove(role).unwrap().finish();
        fed.restart(role);
    }
}

#[test]
fn a_commit_interval_holds_acknowledgements_back_until_it_ends_or_the_edge_stops() {
    let dir = Dir::new();
    let port = lone_edge(&dir);
    dir.write("edge.toml", format!("commit_interval = '1m'\n{}", dir.read("edge.toml")));
    let edge = run_edge(&dir);
    publish_all(port, [("sensors/a/co2", json!(1).to_string())]);
    let mut sensor = RawMqtt::connect(port, 4);
    sensor.publish(2, "sensors/a/co2", b"2");
    sensor.send(&[0xc0, 0]);
    assert_eq!((sensor.next().unwrap().0, stored(&dir, "edge.db")), (0xd0, vec![1]));
    edge.stop();
    assert_eq!((sensor.next().unwrap().0, stored(&dir, "edge.db")), (0x40, vec![1, 2]));
}
