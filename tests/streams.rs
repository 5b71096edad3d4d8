//! Streams give every reading once, and a reader that falls behind catches up or is told what it missed.

use std::{io::Read, process::Stdio};

use dssp_protocol::Chunk;
use serde_json::{Value, json};

use crate::support::*;

const NOW: i64 = 1_700_000_000;
const LONG_AGO: i64 = 1_000_000_000;

fn values(results: &[Value]) -> Vec<i64> {
    let mut all =
        Vec::from_iter(all_of(results, "rows").iter().map(|row| row["value"].as_f64().unwrap() as i64));
    all.sort_unstable();
    all
}

#[track_caller]
fn assert_numbered_from_one(results: &[Value]) {
    assert_eq!(column(results, "number"), Value::from_iter(1..=results.len()));
}

#[test]
fn a_stream_gives_each_reading_once_across_restarts_of_every_role_and_late_readings() {
    let mut fed = Federation::new();
    fed.small_domain("city", "unlimited = true");
    fed.edge("city", "docks", "city/docks");
    fed.small_domain("farm", "unlimited = true");
    fed.buyer("acme");
    fed.buy("acme", 3, "--unlimited");
    fed.until_ok("query co2 --stream --every 100ms --id all --profile acme.toml");
    let follow = "tail --id all --format json --profile acme.toml";
    let (mut tail, mut results, mut sent) = (fed.spawn(follow), Vec::new(), 1000);
    let mut send = |fed: &Federation, count: i64| {
        for (edge, epoch) in [("city-edge", NOW), ("docks", NOW), ("farm-edge", NOW), ("city-edge", LONG_AGO)]
        {
            if fed.running.contains_key(edge) {
                until("the edge listens", || {
                    std::net::TcpStream::connect(("127.0.0.1", fed.ports[edge])).is_ok()
                });
                publish_numbered(fed.ports[edge], "s", epoch, sent..sent + count);
                sent += count;
            }
        }
        sent
    };
    for party in ["docks", "city", "acme-s1", "bus", "farm-edge", "acme-s1"] {
        // It is killed while readings are on their way, and more are stored while it is down.
        send(&fed, 300);
        fed.kill(party);
        send(&fed, if party == "city" { 6000 } else { 300 });
        fed.restart(party);
        let total = send(&fed, 5) as usize - 1000;
        until("all have come", || values(&results).len() + values(&tail.objects()).len() >= total);
        if party == "bus" {
            results.extend(json_lines(&tail.stop()));
            send(&fed, 50);
            tail = fed.spawn(follow);
        }
    }
    fed.ok("standing cancel all --profile acme.toml");
    results.extend(json_lines(&tail.finish()));
    assert!(values(&results) == Vec::from_iter(1000..sent));
    assert_numbered_from_one(&results);
    assert!(all_of(&results, "missing").iter().any(|gap| gap["areas"] == json!(["city/docks"])));
}

#[test]
fn a_stream_owes_what_is_stored_after_its_start_by_those_that_it_could_not_reach() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.edge("city", "docks", "city/docks");
    fed.small_domain("farm", "");
    fed.buyer("acme");
    fed.buy("acme", 3, "--rate 100");
    ["docks", "farm"].iter().for_each(|party| fed.kill(party));
    fed.until_ok("query co2 --stream --every 200ms --id all --profile acme.toml");
    fed.kill("acme-s1");
    fed.restart("docks");
    fed.running.get_mut("docks").unwrap().until_logged("takes MQTT");
    fed.edge("city", "new", "city/new");
    for (edge, from) in [("docks", 1000), ("farm-edge", 1010), ("new", 1020)] {
        publish_numbered(fed.ports[edge], "late", LONG_AGO, from..from + 10);
    }
    // A change of areas must not forgive what is owed. It comes later than the margin by which a stream may begin early.
    fed.restart("acme-s1");
    let late = std::time::Instant::now() + std::time::Duration::from_secs(6);
    until("the margin has passed", || std::time::Instant::now() > late);
    fed.until_ok("standing change all --area city --area farm --profile acme.toml");
    fed.restart("farm");
    let tail = fed.spawn("tail --format json --profile acme.toml");
    // The farm's first reading may come too, as it was stored only just before the start.
    let owed = || Vec::from_iter(values(&tail.objects()).into_iter().filter(|value| *value != 400));
    until("all have come", || owed().len() >= 30);
    assert_eq!(owed(), Vec::from_iter(1000..1030));
    assert_eq!(tail.objects()[0]["status"], "partial");
}

#[test]
fn a_streams_token_looks_the_same_whatever_lies_behind_it() {
    let dir = Dir::new();
    let edges = (0..4).map(|edge| format!("[[domain.edge]]\nname = 'secret{edge}'\narea = 'big'\n"));
    let site = Site::up(&dir, &format!("{ONE_EDGE}[[domain]]\nname = 'big'\n{}", String::from_iter(edges)));
    let mut spy =
        RawNats::connect(site.endpoints["nats"].as_str().unwrap(), &dir.path("data/scheduler.nk")).unwrap();
    spy.subscribe("dssp.v1.answer.local.*.*.*").unwrap();
    dir.ok("query co2 --stream --every 100ms");
    let mut tokens = std::collections::HashSet::new();
    for payload in (0..12).map(|_| spy.next().payload) {
        let reached = dssp_protocol::decode::<Chunk>(&payload).unwrap().end.unwrap().reached.unwrap();
        assert!(reached.mark.is_none() && payload.len() < 110, "{reached:?} in {} bytes", payload.len());
        assert!(tokens.insert(reached.token.unwrap().0), "a token shows that nothing was stored");
    }
}

#[test]
fn a_frozen_tail_holds_up_nobody_and_then_catches_up() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    dir.ok("query co2 --stream --every 100ms --id all");
    let [mut frozen, lively] =
        ["a", "b"].map(|name| dir.spawn(&format!("tail --format json --cursor {name}")));
    frozen.until_logged("Listening");
    dir.fails("tail --cursor a", "is using");
    frozen.signal(Signal::STOP);
    // It stays frozen until the server has dropped it, so that what follows can only come from the log.
    let server_drops_it = std::time::Instant::now() + std::time::Duration::from_secs(13);
    let mut sent = 0;
    while sent < 4000 || std::time::Instant::now() < server_drops_it {
        publish_numbered(site.port("city/roof"), "s", NOW, sent..sent + 200);
        sent += 200;
        until("the other tail has them", || lively.log().contains(&format!("\"value\":{}.0", sent - 1)));
        assert_eq!(dir.rows("co2")[0]["value"], (sent - 1) as f64);
    }
    frozen.signal(Signal::CONT);
    frozen.until_logged("connection is lost");
    until("it has caught up", || frozen.objects().len() == lively.objects().len());
    assert!(frozen.objects() == lively.objects() && values(&frozen.objects()) == Vec::from_iter(0..sent));
    assert_numbered_from_one(&frozen.objects());
}

#[test]
fn a_tail_that_outran_its_log_says_exactly_what_it_missed() {
    let dir = Dir::new();
    let _site = Site::up(&dir, ONE_EDGE);
    dir.ok("query co2 --every 100ms --keep 20 --id short");
    let tail = |flags: &str| json_lines(&dir.ok(&format!("tail --id short --format json {flags}")).out);
    assert_eq!(column(&tail("--count 2"), "number"), json!([1, 2]));
    until("the log has moved on", || {
        dir.ok("standing show short --format json").json()["last"].as_u64() > Some(25)
    });
    let last = dir.ok("standing cancel short --format json").json()["last"].as_u64().unwrap();
    let resumed = tail("");
    assert_eq!(
        (&resumed[0]["error"]["code"], &resumed[0]["missed"]),
        (&json!("missed"), &json!({"first": 3, "count": last - 22}))
    );
    assert_eq!(column(&resumed[1..], "number"), Value::from_iter(last - 19..=last));
    assert_eq!((tail("").len(), tail(&format!("--after {}", last - 1)).len()), (0, 1));

    // A new query with the same id is not taken for the old one.
    dir.ok("query co2 --every 1h --id short");
    assert_eq!(column(&tail("--count 1"), "number"), json!([1]));
    let shared = |flags: &str| {
        json_lines(&dir.ok(&format!("tail --cursor shared --count 1 --format json {flags}")).out)
    };
    dir.ok("query humidity --every 1h --id other");
    assert_eq!(
        (&shared("--id short")[0]["number"], &shared("humidity")[0]["number"]),
        (&json!(1), &json!(1))
    );
    dir.write("cut", "{\"form");
    dir.fails("tail --cursor cut", "remove it");
    dir.write("later", r#"{"format": 99}"#);
    dir.fails("tail --cursor later", "newer dssp");
    assert_eq!(dir.read("later"), r#"{"format": 99}"#);
}

#[test]
fn a_large_result_whose_chunks_were_cut_off_comes_again_whole() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    publish_numbered(site.port("city/roof"), "s", NOW, 0..20_000);
    dir.ok("query co2 --from 2020-01-01 --every 1h --id big");
    // The pipe holds less than a chunk, so the tail is stuck in the first until it is read.
    let mut tail = dir
        .dssp("tail --count 1 --format json")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let (mut out, mut text) = (tail.stdout.take().unwrap(), String::new());
    out.by_ref().take(1).read_to_string(&mut text).unwrap();
    site.process.stop();
    let _site = Site::up(&dir, ONE_EDGE);
    out.read_to_string(&mut text).and_then(|_| tail.wait()).unwrap();
    let results = json_lines(&text);
    assert_eq!(column(&results, "status"), json!(["error", "complete"]));
    assert!(values(&results[1..]) == Vec::from_iter(0..20_000));
}
