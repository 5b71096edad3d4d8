//! From devices and logs into the store, and what survives there.

use std::{collections::BTreeSet, io::Write, process::Stdio};

use dssp_schemas::Time;
use rumqttc::{Client, Event, MqttOptions, Outgoing, Packet, QoS};
use serde_json::{Value, json};

use crate::support::*;

/// An edge whose gateway is never there, which must not matter to its sensors. Gives its MQTT port.
pub(crate) fn lone_edge(dir: &Dir) -> u16 {
    let port = free_ports();
    dir.ok(&format!("edge init e --area a --mqtt 127.0.0.1:{port} --gateway nats://127.0.0.1:{}", port + 1));
    port
}

pub(crate) fn run_edge(dir: &Dir) -> Process {
    let mut edge = dir.spawn("edge run");
    edge.until_logged("takes MQTT");
    edge
}

/// Every value in the store, which must be whole numbers, in order of size.
pub(crate) fn stored(dir: &Dir, store: &str) -> Vec<u64> {
    let export = dir.ok(&format!("edge export {store}")).out;
    let mut values: Vec<u64> =
        export.lines().skip(1).map(|line| line.split(',').nth(4).unwrap().parse().unwrap()).collect();
    values.sort();
    values
}

pub(crate) fn numbered(number: u64) -> String {
    json!({"value": number, "time": 1_700_000_000 + number}).to_string()
}

#[test]
fn kill_9_during_ingest_again_and_again_loses_no_acknowledged_reading() {
    let (dir, rng) = (Dir::new(), &mut fastrand::Rng::with_seed(9));
    let (port, mut acknowledged) = (lone_edge(&dir), BTreeSet::new());
    for round in 0..12 {
        let mut edge = Some(run_edge(&dir));
        let (client, mut connection) = Client::new(MqttOptions::new("sensor", "127.0.0.1", port), 5001);
        // Whatever was not acknowledged is sent again, as a sensor would.
        let numbers: Vec<u64> = (0..).filter(|number| !acknowledged.contains(number)).take(5000).collect();
        for number in &numbers {
            client
                .publish(format!("sensors/s{}/co2", number % 3), QoS::AtLeastOnce, false, numbered(*number))
                .unwrap();
        }
        let (mut unsent, mut by_id, goal) =
            (numbers.into_iter(), std::collections::HashMap::new(), acknowledged.len() + rng.usize(1..3000));
        for event in connection.iter().map_while(Result::ok) {
            match event {
                Event::Outgoing(Outgoing::Publish(id)) => by_id.extend([(id, unsent.next().unwrap())]),
                Event::Incoming(Packet::PubAck(ack)) => acknowledged.extend(by_id.remove(&ack.pkid)),
                _ => {}
            }
            edge.take_if(|_| acknowledged.len() >= goal);
        }
        assert!(edge.is_none());
        let found = stored(&dir, "edge.db");
        assert!(found.is_sorted_by(|a, b| a < b), "round {round} stored a reading twice");
        assert!(acknowledged.is_subset(&found.into_iter().collect()), "round {round} lost a reading");
    }
}

#[test]
fn a_nearly_full_disk_withholds_acknowledgements_and_still_answers() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    publish_all(site.port("city/roof"), [("sensors/a/co2", "1")]);
    site.process.stop();
    let mut site = Site::up(&dir, &format!("{ONE_EDGE}min_free = '999999TB'"));
    let mut sensor = RawMqtt::connect(site.port("city/roof"), 4);
    sensor.publish(2, "sensors/a/co2", b"2");
    site.process.until_logged("withholding acknowledgements");
    sensor.send(&[0xc0, 0]);
    assert_eq!(sensor.next().unwrap().0, 0xd0, "the ping's answer must come with no PUBACK before it");
    assert_eq!(column(&dir.rows("co2 --last 1h"), "value"), json!([1.0]));
}

#[test]
fn a_replay_survives_a_broker_restart_and_a_backup_meanwhile_is_consistent() {
    let dir = Dir::new();
    let (port, edge) = (lone_edge(&dir), run_edge(&dir));
    let (reader, mut pipe) = std::io::pipe().unwrap();
    let publisher =
        dir.start(dir.dssp(&format!("publish --mqtt 127.0.0.1:{port} -")).stdin(Stdio::from(reader)));
    let mut rows = |numbers: std::ops::Range<u64>| {
        let header = if numbers.start == 0 { "time;co2\n" } else { "" };
        pipe.write_all(
            (header.to_owned()
                + &numbers.map(|n| format!("{};{n}\n", 1_700_000_000 + n)).collect::<String>())
                .as_bytes(),
        )
        .unwrap();
    };
    rows(0..500);
    until("the pipe's first rows are stored while it is still open", || {
        stored(&dir, "edge.toml").len() == 500
    });
    rows(500..5000);
    dir.ok("edge backup --to copy.db");
    drop(edge);
    rows(5000..6000);
    let _edge = run_edge(&dir);
    drop(pipe);
    assert!(publisher.finish().contains("6000 readings acknowledged"));
    assert!(stored(&dir, "edge.db").into_iter().eq(0..6000));
    let copy = stored(&dir, "copy.db");
    assert!(copy.len() >= 500 && copy.iter().copied().eq(0..copy.len() as u64));
}

#[test]
fn devices_simulations_and_dry_runs_publish_what_they_say() {
    let dir = Dir::new();
    let _site = Site::up(&dir, ONE_EDGE);
    dir.write("sys/class/hwmon/hwmon2/name", "sht3x\n");
    dir.write("sys/class/hwmon/hwmon2/temp1_input", "21500\n");
    dir.ok("publish --mqtt city/roof --devices --sysfs sys --sensor pi --count 2 --every 10ms");
    let rows = dir.rows("temperature --last 1h");
    assert_eq!(
        (column(&rows, "sensor"), column(&rows, "value")),
        (json!(vec!["pi/sht3x-hwmon2"; 2]), json!([21.5, 21.5]))
    );
    dir.ok("publish --mqtt city/roof --simulate 3 --kinds pm25 --history 1m --count 1");
    assert_eq!(column(&dir.rows("pm25 --last 1h --agg count --by sensor"), "count"), json!([61, 61, 61]));

    dir.write(
        "shed.csv",
        "time,co2,volts\n2026-06-01 12:00,400,3\n2026-06-01 12:01,high,3\n2026-06-01 12:02,401,3\n",
    );
    let plan = dir.ok("publish --mqtt city/roof shed.csv --dry-run");
    assert!(
        plan.out.contains("--zone") && plan.out.contains("Skipped: volts") && plan.err.contains("line 3"),
        "{plan:?}"
    );
    dir.fails("publish --mqtt city/roof shed.csv --strict", "line 3");
    assert_eq!(dir.rows("co2"), Vec::<Value>::new());
    dir.ok("publish --mqtt city/roof shed.csv --zone Europe/London --real-time --speed 1000");
    assert_eq!(
        column(&dir.rows("co2 --from 2026-01-01"), "time"),
        json!(["2026-06-01T11:00:00Z", "2026-06-01T11:02:00Z"])
    );
    dir.fails(&format!("publish --mqtt 127.0.0.1:{} shed.csv", free_ports()), "cannot publish to");
}

#[test]
fn rules_and_learnt_units_apply_and_outlast_a_restart() {
    let dir = Dir::new();
    let config = format!(
        "{ONE_EDGE}[[domain.edge.rule]]\ntopic = 'well/+'\nfield = 'd'\nkind = 'water_level'\nunit = 'cm'\narea = 'farm'\nsensor = 'well{{2}}'\n"
    );
    let site = Site::up(&dir, &config);
    publish_all(site.port("city/roof"), [("homie/d/n/temperature/$unit", "°F"), ("well/7", r#"{"d":250}"#)]);
    let row = &dir.rows("water_level --area farm")[0];
    assert_eq!((&row["sensor"], &row["value"]), (&json!("well7"), &json!(2.5)));
    drop(site);
    let site = Site::up(&dir, &config);
    publish_all(site.port("city/roof"), [("homie/d/n/temperature", "50")]);
    assert_eq!(column(&dir.rows("temperature"), "value"), json!([10.0]));
    let why = dir.ok(r#"edge explain -c city/roof well/7 {"d":250,"dew_temp":3}"#).out;
    assert!(["rule 1 matches", "250 in cm", "`dew`", "well7"].iter().all(|text| why.contains(text)), "{why}");
}

#[test]
fn every_sample_payload_sent_over_mqtt_is_read_back_by_query() {
    const KINDS: [&str; 6] = ["temperature", "humidity", "pressure", "co2", "pm25", "water_level"];
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let (mut app, mut known) = (site.app(), BTreeSet::new());
    let cases: Vec<Value> = include_str!("../readings/tests/payloads.jsonl")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(cases.len(), 54);
    for case in cases {
        let hex = case["payload_hex"].as_str().unwrap_or_default();
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        let before = Time::now().micros();
        publish_all(
            site.port("city/roof"),
            [(
                case["topic"].as_str().unwrap(),
                case["payload"].as_str().map_or_else(|| bytes.collect(), Vec::from),
            )],
        );
        let (after, mut new) = (Time::now().micros(), Vec::new());
        for kind in KINDS {
            let rows = app.query("local", kind, &json!({"from": "1900-01-01"}))["rows"].take();
            new.extend(
                rows.as_array()
                    .unwrap()
                    .iter()
                    .filter(|row| known.insert(format!("{kind}{row}")))
                    .map(|row| (kind, row.clone())),
            );
        }
        for expected in case["expect"].as_array().unwrap() {
            let offset = expected["offset_s"].as_i64().unwrap_or(0) * 1_000_000;
            let micros = |time: &Value| time.as_str().map(|text| text.parse::<Time>().unwrap().micros());
            let times =
                micros(&expected["time"]).map_or(before + offset..=after + offset, |exact| exact..=exact);
            let matches = |(kind, row): &(&str, Value)| {
                let near =
                    (row["value"].as_f64().unwrap() - expected["value"].as_f64().unwrap()).abs() < 0.01;
                expected["kind"] == *kind && near && times.contains(&micros(&row["time"]).unwrap())
            };
            new.remove(new.iter().position(matches).unwrap_or_else(|| panic!("{case}\ngave {new:?}")));
        }
        assert_eq!(new, [], "{case}");
    }
}
