//! Stores written by released versions must open, whole, for ever. Each has a folder in `fixtures`.

use serde_json::json;

use crate::support::*;

const VERSION_1: [(&str, &[u8]); 4] = [
    ("registry.db", include_bytes!("fixtures/1/registry.db")),
    ("city.db", include_bytes!("fixtures/1/gateway.db")),
    ("roof.db", include_bytes!("fixtures/1/edge.db")),
    ("acme-s1.db", include_bytes!("fixtures/1/scheduler.db")),
];

/// The fixture has a buyer `acme`, with a service `co2` from the domain `city`, that it has asked once.
/// The sensor has the values 0 to 4,999 in blocks, and one late row. No key of that federation was kept.
#[test]
fn a_federation_goes_on_from_the_stores_of_version_1() {
    let (dir, port) = (Dir::new(), free_ports());
    VERSION_1.iter().for_each(|(name, bytes)| dir.write(name, bytes));
    dir.ok(&format!("registry init --listen 127.0.0.1:{port}"));
    let mut fed = Federation::around(dir, format!("nats://127.0.0.1:{port}"));
    fed.domain("city", "pseudonyms", "");
    assert_eq!(fed.edge_status("city", "roof")["areas"], json!(["city/centre"]));
    fed.ok("gateway -c city.toml revoke roof");
    fed.edge("city", "roof", "city/centre");
    fed.buyer("acme");
    until("both meters answer", || {
        fed.run("usage --profile acme.toml").out.contains("answered: 1")
            && !fed.run("usage --profile acme.toml").out.contains("no answer")
    });
    let usage = &fed.ok("usage --profile acme.toml --format json").json()["usage"][0];
    assert_eq!(
        (&usage["buyer_meter"]["readings"], &usage["domain_meter"]["readings"]),
        (&json!(5001), &json!(5001))
    );

    fed.until_complete("acme");
    let rows = fed.rows("co2 --from 2020-01-01 --profile acme.toml");
    let values = [0.0, -0.5].into_iter().chain((1..5000).map(f64::from));
    assert!(column(&rows, "value") == serde_json::Value::from_iter(values));
    assert_eq!(
        (&rows[1]["time"], &rows[1]["sensor"]),
        (&json!("2023-11-14T22:13:20.5Z"), &json!("s-1ac0dca2adc615bb"))
    );
    assert_eq!(fed.ok("edge status roof.db --format json").json()["rejects"][0]["payload"], "oops");
}

#[test]
fn a_store_of_a_later_version_is_refused_untouched() {
    let dir = Dir::new();
    let port = free_ports();
    for (init, run, bytes) in [
        (format!("registry init --listen 127.0.0.1:{port}"), "registry", VERSION_1[0].1),
        (
            format!("gateway init city --listen 127.0.0.1:{port} --federation 127.0.0.1:{port}"),
            "gateway",
            VERSION_1[1].1,
        ),
        (
            format!("edge init e --area a --mqtt 127.0.0.1:0 --gateway 127.0.0.1:{port}"),
            "edge",
            VERSION_1[2].1,
        ),
        (format!("scheduler init acme --federation 127.0.0.1:{port}"), "scheduler", VERSION_1[3].1),
    ] {
        // `user_version` is at byte 60 of a SQLite file.
        let later = [&bytes[..60], &999u32.to_be_bytes(), &bytes[64..]].concat();
        dir.ok(&init);
        dir.write(&format!("{run}.db"), &later);
        dir.fails(&format!("{run} run"), "use a newer dssp");
        assert!(std::fs::read(dir.path(&format!("{run}.db"))).unwrap() == later, "{run}");
    }
}

/// The fixture is of a site that has had one reading, 2000. It has a stream `all`, an event query `high`
/// whose condition holds, and a periodic query `rare`, each with one result. The edge's store is still version 1.
#[test]
fn standing_queries_go_on_from_the_stores_of_version_2() {
    let dir = Dir::new();
    dir.write("data/scheduler.db", include_bytes!("fixtures/2/scheduler.db"));
    dir.write("data/domains/city/gateway.db", include_bytes!("fixtures/2/gateway.db"));
    dir.write("data/domains/city/edges/roof.db", include_bytes!("fixtures/2/edge.db"));
    let site = Site::up(&dir, ONE_EDGE);
    publish_all(site.port("city/roof"), [("sensors/s/co2", "400")]);
    let [all, high] = ["all", "high"].map(|id| dir.spawn(&format!("tail --id {id} --format json")));
    let events = || column(&all_of(&high.objects(), "events"), "event");
    until("both have gone on", || {
        all_of(&all.objects(), "rows").len() >= 2 && events().to_string().contains("end")
    });
    assert_eq!(column(&all_of(&all.objects(), "rows"), "value"), json!([2000.0, 400.0]));
    assert!(all_of(&all.objects(), "missing").iter().all(|gap| gap["reason"] != "expired"));
    assert_eq!(events().to_string().matches("start").count(), 1);
    assert_eq!(dir.ok("tail --id rare --count 1 --format json").json()["rows"], json!([{"p50": 2000.0}]));
}

#[test]
fn a_damaged_store_is_reported_and_left_as_it_is() {
    let (dir, port) = (Dir::new(), free_ports());
    for (role, init, whole) in [
        ("registry", format!("--listen 127.0.0.1:{port}"), VERSION_1[0].1),
        ("gateway", format!("city --listen 127.0.0.1:{port} --federation 127.0.0.1:{port}"), VERSION_1[1].1),
        ("edge", format!("e --area a --mqtt 127.0.0.1:0 --gateway 127.0.0.1:{port}"), VERSION_1[2].1),
        ("scheduler", format!("acme --federation 127.0.0.1:{port}"), VERSION_1[3].1),
    ] {
        dir.ok(&format!("{role} init {init}"));
        let (store, run) = (format!("{role}.db"), format!("{role} run"));
        let garbled = |at: usize| [&whole[..at], &[0xa5; 1024], &whole[at + 1024..]].concat();
        for damaged in [Vec::new(), whole[..whole.len() / 2].to_vec(), garbled(0), garbled(3072)] {
            dir.write(&store, &damaged);
            dir.fails(&run, "it is damaged");
            assert!(std::fs::read(dir.path(&store)).unwrap() == damaged, "{role}");
        }
        std::fs::remove_file(dir.path(&store)).unwrap();
        dir.write(&format!("{store}-wal"), "the last commits");
        dir.fails(&run, "its -wal file is not");
        assert!(!dir.path(&store).exists());
    }
}

#[test]
fn no_role_opens_a_store_that_another_process_has() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.buyer("acme");
    fed.buy("acme", 1, "");
    for run in [
        "registry run",
        "gateway run -c city.toml",
        "edge run -c city-edge.toml",
        "scheduler run -c acme-s1.toml",
    ] {
        fed.fails(run, "in use by another dssp process");
    }
    fed.until_complete("acme");
}
