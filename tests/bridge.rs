//! An edge that subscribes to a real Mosquitto.

use std::net::TcpStream;

use crate::{
    ingest::{lone_edge, numbered, run_edge, stored},
    support::*,
};

fn mosquitto(dir: &Dir, port: u16) -> Process {
    let user = dir.run_with(&mut dir.program("id", "-un"), b"").out;
    let settings =
        "allow_anonymous true\npersistence true\npersistence_location ./\nmax_queued_messages 100000";
    dir.write("mosquitto.conf", format!("listener {port} 127.0.0.1\n{settings}\nlog_type all\nuser {user}"));
    // Debian keeps it off an ordinary user's PATH.
    let program =
        Some("/usr/sbin/mosquitto").filter(|path| std::path::Path::new(path).exists()).unwrap_or("mosquitto");
    let broker = dir.start(&mut dir.program(program, "-c mosquitto.conf"));
    until("Mosquitto listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    broker
}

fn bridged(dir: &Dir) -> (u16, Process, Process) {
    let port = lone_edge(dir) + 2;
    dir.write("edge.toml", dir.read("edge.toml") + &format!("[[bridge]]\nbroker = '127.0.0.1:{port}'\n"));
    let (mut broker, edge) = (mosquitto(dir, port), run_edge(dir));
    broker.until_logged("Sending SUBACK");
    (port, broker, edge)
}

#[test]
#[ignore = "needs Mosquitto"]
fn the_bridge_loses_nothing_across_kill_9_and_a_restart_of_mosquitto() {
    let dir = Dir::new();
    let (port, mut broker, mut edge) = bridged(&dir);
    let send = |numbers: std::ops::Range<u64>| {
        publish_all(port, numbers.map(|number| ("sensors/s/co2", numbered(number))))
    };
    for round in 0..6 {
        // Stopped, so that the kill finds a full window of messages delivered and not yet acknowledged.
        edge.signal(Signal::STOP);
        send(round * 2000..round * 2000 + 1500);
        edge.signal(Signal::CONT);
        until("it is at work on them", || stored(&dir, "edge.db").len() as u64 > round * 2000);
        drop(edge);
        send(round * 2000 + 1500..round * 2000 + 2000);
        if round == 2 {
            broker.stop();
            broker = mosquitto(&dir, port);
        }
        edge = run_edge(&dir);
    }
    broker.stop();
    let _broker = mosquitto(&dir, port);
    send(12_000..12_100);
    until("all has come", || stored(&dir, "edge.db").len() >= 12_100);
    assert!(stored(&dir, "edge.db").into_iter().eq(0..12_100));
}

#[test]
#[ignore = "needs Mosquitto"]
fn the_bridge_goes_on_after_oversize_and_bad_messages_and_takes_a_retained_one_once() {
    let dir = Dir::new();
    let (port, broker, edge) = bridged(&dir);
    publish_all(port, [2 << 20, 17 << 20].map(|size| ("sensors/s/co2", vec![b'1'; size])));
    publish_all(port, vec![("sensors/s/co2", "broken"); 2500]);
    let mut device = RawMqtt::connect(port, 4);
    device.publish(3, "zigbee2mqtt/hall", br#"{"co2": 500}"#);
    until("the good one has come", || stored(&dir, "edge.db") == [500]);
    edge.stop();

    // In a new session the retained copy comes again, and is known by its value.
    dir.write("edge.toml", dir.read("edge.toml") + "client_id = 'another'");
    let edge = run_edge(&dir);
    let counters = || dir.ok("edge status --format json").json()["counters"].take();
    until("the retained copy has come again", || counters()["repeats"] == 1);
    // In the same session it does not come, even when it is no longer the latest.
    device.publish(2, "zigbee2mqtt/hall", br#"{"co2": 600}"#);
    until("the next has come", || stored(&dir, "edge.db") == [500, 600]);
    edge.stop();
    let _edge = run_edge(&dir);
    until("it has subscribed again", || broker.log().matches("Sending SUBACK to another").count() == 2);
    publish_all(port, [("sensors/last/co2", "700")]);
    until("the last has come", || stored(&dir, "edge.db").contains(&700));
    assert_eq!(stored(&dir, "edge.db"), [500, 600, 700]);
    assert_eq!(
        (&counters()["rejected.too_large"], &counters()["rejected.not_a_number"]),
        (&1.into(), &2500.into())
    );
}
