//! What each party can and cannot see and do.

use std::os::unix::fs::PermissionsExt;

use dssp_protocol::{Chunk, Pace, Plan, Scope, Task, decode, encode};
use serde_json::json;

use crate::support::*;

const BUDGET: &[u8] = b"NATS/1.0\r\nDssp-Budget: 1ms\r\nDssp-Percentile: 99.999\r\n\r\n";

fn task() -> Vec<u8> {
    let (contract, timeout) = ("any".parse().unwrap(), "30s".parse().unwrap());
    encode(&Task {
        contract,
        scope: Scope::default(),
        plan: Plan::default(),
        pace: Pace::for_fan_out(1),
        timeout,
        latency: None,
        stream: None,
    })
}

/// Sends a task for everything, with a scheduler's key but none of a scheduler's manners.
pub(crate) fn forge_task(fed: &Federation, buyer: &str, domain: &str) -> Chunk {
    let (mut scheduler, reply) =
        (fed.connect(&format!("{buyer}-s1")), format!("dssp.v1.answer.{buyer}.{domain}.forged.1"));
    scheduler
        .subscribe(&reply)
        .and(scheduler.publish(&format!("dssp.v1.task.{domain}.{buyer}.co2"), &reply, BUDGET, &task()))
        .unwrap();
    decode(&scheduler.next().payload).unwrap()
}

/// `acme` buys from both domains, and `rival` from `city` alone.
fn two_of_each() -> Federation {
    let mut fed = Federation::new();
    ["city", "farm"].iter().for_each(|domain| fed.small_domain(domain, "unlimited = true"));
    ["acme", "rival"].iter().for_each(|buyer| fed.buyer(buyer));
    fed.buy("acme", 2, "--unlimited");
    fed.buy("rival", 2, "--unlimited --domain city");
    fed
}

#[test]
fn no_party_can_read_or_speak_for_another() {
    let fed = two_of_each();
    let others = [
        ">",
        "dssp.>",
        "_INBOX_acme.>",
        "_INBOX_acme.x",
        "_INBOX_farm.x",
        "*.x",
        "dssp.v1.result.acme.co2.x",
        "dssp.v1.result.*.*.*",
        "dssp.v1.result.>",
        "dssp.v1.query.acme.co2",
        "dssp.v1.cancel.acme.x",
        "dssp.v1.chunk.acme.a.b.0",
        "dssp.v1.usage.acme",
        "dssp.v1.task.farm.acme.co2",
        "dssp.v1.task.*.acme.co2",
        "dssp.v1.answer.acme.farm.s.1",
        "dssp.v1.answer.acme.>",
        "dssp.v1.flow.farm.acme",
        "dssp.v1.presence.acme.farm",
        "dssp.v1.deal.farm.acme",
        "dssp.v1.quote.acme.farm.x",
        "dssp.v1.registry.acme.write",
        "dssp.v1.registry.farm.write",
        "dssp.v1.changed.acme",
        "dssp.v1.mirror.acme",
        "$SYS.REQ.SERVER.PING",
    ];
    for (party, own) in
        [("rival", "_INBOX_rival.x"), ("rival-s1", "_INBOX_rival.x"), ("city", "_INBOX_city.x")]
    {
        let mut client = fed.connect(party);
        assert_eq!((client.subscribe(own), client.publish(own, "", b"", b"")), (Ok(()), Ok(())));
        for subject in others {
            assert!(client.subscribe(subject).is_err(), "{party} can read {subject}");
            assert!(client.publish(subject, "", b"", b"").is_err(), "{party} can write {subject}");
        }
    }
    assert!(
        fed.connect("rival").publish("dssp.v1.task.city.rival.co2", "", b"", b"").is_err(),
        "an app is no scheduler"
    );
    assert!(
        fed.connect("rival-s1").publish("dssp.v1.registry.rival.write", "", b"", b"").is_err(),
        "a scheduler signs no contracts"
    );
    assert_eq!(fed.connect("rival").subscribe("dssp.v1.result.rival.>"), Ok(()));
    fed.write("impostor.toml", fed.read("rival.toml").replace("\"rival\"", "\"acme\""));
    fed.fails("query co2 --profile impostor.toml", "may not act as `acme`");

    // With no contract, nobody at the domain is even listening.
    let mut scheduler = fed.connect("rival-s1");
    scheduler.subscribe("dssp.v1.answer.rival.farm.s.1").unwrap();
    scheduler
        .publish("dssp.v1.task.farm.rival.co2", "dssp.v1.answer.rival.farm.s.1", BUDGET, &task())
        .unwrap();
    assert!(scheduler.next().headers.contains("503"));

    // Replies steered at another's subjects. Each is followed by a proper request to the same party.
    let (mut victim, mut victims_scheduler, mut app) =
        (fed.connect("acme"), fed.connect("acme-s1"), fed.connect("rival"));
    ["_INBOX_acme.trap", "dssp.v1.quote.acme.*.*"]
        .iter()
        .for_each(|subject| victim.subscribe(subject).unwrap());
    victims_scheduler.subscribe("dssp.v1.answer.acme.city.trap.*").unwrap();
    let request = encode(&dssp_protocol::market::Request::Pools { known: None });
    app.publish("dssp.v1.query.rival.co2", "_INBOX_acme.trap", b"", b"{}").unwrap();
    app.publish("dssp.v1.registry.rival.read", "_INBOX_acme.trap", b"", &request).unwrap();
    app.publish(
        "dssp.v1.deal.city.rival",
        "dssp.v1.quote.acme.city.trap",
        b"",
        &encode(&dssp_protocol::market::Deal::Settle),
    )
    .unwrap();
    scheduler
        .publish("dssp.v1.task.city.rival.co2", "dssp.v1.answer.acme.city.trap.1", BUDGET, &task())
        .unwrap();
    assert_eq!(forge_task(&fed, "rival", "city").runs.len(), 1);
    fed.ok("usage --profile rival.toml");
    for client in [&mut victim, &mut victims_scheduler] {
        client.send(b"").unwrap();
        assert!(client.inbox.is_empty(), "{:?}", client.inbox);
    }
}

#[test]
fn a_revoked_key_stops_working_at_once_and_no_other_does() {
    let fed = two_of_each();
    let (mut rival, mut acme) = (fed.connect("rival"), fed.connect("acme"));
    fed.ok("registry revoke rival");
    assert!(rival.send(b"").is_err() && RawNats::connect(&fed.url, &fed.path("rival-s1.nk")).is_err());
    fed.fails("query co2 --profile rival.toml", "does not know the key");
    assert_eq!(acme.query("acme", "co2", &json!({}))["status"], "complete");
    fed.ok("registry revoke farm");
    until("the pool has shrunk", || acme.query("acme", "co2", &json!({}))["domains"] == json!(["city"]));

    let again = format!("registry add buyer rival {}", fed.ok("key rival.nk").out);
    fed.fails(&again, "--reinstate");
    fed.ok(&format!("{again} --reinstate"));
    assert_eq!(fed.ok("service list --profile rival.toml --format json").json(), json!([]));
    let secret = fed.read("acme.nk");
    assert!(!fed.fails(&format!("registry add buyer x {secret}"), "secret seed").err.contains(&secret));
    fed.fails(&format!("registry add domain acme {}", fed.ok("key farm.nk").out), "unique");
    for file in std::fs::read_dir(fed.path("")).unwrap().map(Result::unwrap) {
        let name = file.file_name().into_string().unwrap();
        if name.ends_with(".nk") || name.ends_with(".db") {
            assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{name}");
        }
    }
    assert!(fed.running.values().all(|process| !process.log().contains(" SUA")));
}

#[test]
fn one_partys_malformed_headers_cost_no_other_party_a_query() {
    let fed = two_of_each();
    let (mut bad_buyer, mut bad_app, mut bad_domain) =
        (fed.connect("rival-s1"), fed.connect("rival"), fed.connect("farm"));
    let (mut app, mut watcher) = (fed.connect("acme"), fed.connect("rival-s1"));
    watcher.subscribe("dssp.v1.presence.rival.city").unwrap();
    for round in 0..90 {
        let headers: &[u8] =
            [&b"NATS/1.0\r\nno colon\r\n\r\n"[..], b"\xff\xfe\r\n\r\n", b"NATS/1.0 99999\r\n\r\n"][round % 3];
        for subject in
            ["dssp.v1.task.city.rival.co2", "dssp.v1.flow.city.rival", "dssp.v1.registry.rival.read"]
        {
            bad_buyer.publish(subject, "", headers, b"x").unwrap();
        }
        bad_app.publish("dssp.v1.deal.city.rival", "", headers, b"x").unwrap();
        bad_domain.publish("dssp.v1.presence.acme.farm", "", headers, b"x").unwrap();
        let answer = app.query("acme", "co2", &json!({"areas": ["city"]}));
        assert_eq!(answer["status"], "complete", "{answer}");
    }
    // The headers did bite: the gateway had to connect anew for the buyer that sent them.
    let mut instance = || decode::<dssp_protocol::Presence>(&watcher.next().payload).unwrap().instance;
    let first = instance();
    bad_buyer.publish("dssp.v1.flow.city.rival", "", b"\xff\r\n\r\n", b"").unwrap();
    until("its lane has been replaced", || instance() != first);
    ["acme", "rival"].iter().for_each(|buyer| fed.until_complete(buyer));
}

#[tokio::test(flavor = "multi_thread")]
async fn among_more_peers_than_lanes_one_that_keeps_dropping_its_lane_ends_up_alone() {
    use dssp_broker::nats::{Access, Key, Lanes, Server, User};
    let (dir, name) = (Dir::new(), "p".parse().unwrap());
    let key = Key::load_or_create(&dir.path("p.nk")).unwrap();
    let users = [User::new(&name, key.public(), vec![">".into()], vec![">".into()])];
    let server = Server::start(&dir.path("conf"), ([127, 0, 0, 1], 0).into(), None, &users).await.unwrap();
    let url = format!("nats://{}", server.address());
    let lanes = Lanes::new(Access::local(&url, dir.path("p.nk")).open(&name).unwrap());
    let (mut hostile, mut sender) = (lanes.seat(), RawNats::connect(&url, &dir.path("p.nk")).unwrap());
    let mut others = Vec::new();
    for mut seat in Vec::from_iter((0..600).map(|_| lanes.seat())) {
        others.push((seat.connection().await, seat));
    }
    let mut harmed = Vec::new();
    for _ in 0..6 {
        let connection = hostile.connection().await;
        let _listening = connection.subscribe("hostile").await.unwrap();
        connection.barrier().await.unwrap();
        sender.publish("hostile", "", b"\xff\r\n\r\n", b"").unwrap();
        connection.closed().await;
        harmed.push(others.iter().filter(|(connection, _)| connection.is_closed()).count());
        for (connection, seat) in others.iter_mut().filter(|(connection, _)| connection.is_closed()) {
            *connection = seat.connection().await;
        }
    }
    assert!(harmed[..3].iter().sum::<usize>() > 0 && harmed[3..] == [0; 3], "{harmed:?}");
}

#[test]
fn the_federation_bus_never_carries_an_edges_name_address_or_topic_or_a_sensors_name() {
    let mut fed = Federation::new();
    let capture = fed.tap();
    fed.domain("city", "pseudonyms", "");
    for edge in ["hidden-edge-1", "hidden-edge-2"] {
        fed.edge("city", edge, "city/centre");
        publish_all(
            fed.ports[edge],
            [("zigbee2mqtt/hidden-sensor", r#"{"co2": 400}"#), ("sensors/hidden-probe/co2", "bad")],
        );
    }
    let names = ["acme", "rival"].map(|buyer| {
        fed.buyer(buyer);
        fed.buy(buyer, 1, "--rate 100");
        column(&fed.rows(&format!("co2 --profile {buyer}.toml")), "sensor")
    });
    assert!(names[0].as_array().unwrap().len() == 1 && names[0] != names[1], "{names:?}");
    let ask = |fed: &Federation| {
        ["", "--last 1h", "--last 1h --agg mean --by sensor", "--area nowhere"]
            .map(|flags| fed.query(&format!("co2 --explain --timeout 1s --profile acme.toml {flags}")))
    };
    ask(&fed);
    fed.running["hidden-edge-1"].signal(Signal::STOP);
    ask(&fed);
    ["hidden-edge-1", "hidden-edge-2"].iter().for_each(|edge| fed.kill(edge));
    until("both are known to be down", || {
        ask(&fed)[0]["missing"]
            == json!([{"domain": "city", "areas": ["city/centre"], "reason": "unreachable"}])
    });
    fed.ok("usage --profile acme.toml");

    let all = String::from_utf8_lossy(&capture.lock().unwrap().concat()).into_owned();
    assert!(
        [names[0][0].as_str().unwrap(), "city/centre", "Dssp-Percentile", "unreachable"]
            .iter()
            .all(|seen| all.contains(seen))
    );
    let addresses = fed.ports.values().map(|port| format!("127.0.0.1:{port}"));
    for secret in addresses.chain(
        ["hidden", "zigbee2mqtt", "sensors/", "subtask", "workers", "stock", "waited"].map(String::from),
    ) {
        assert!(!all.contains(&secret), "the bus carried {secret}");
    }
}

#[test]
fn every_link_can_have_tls_and_off_loopback_must_say_if_it_has_none() {
    let (dir, port) = (Dir::new(), free_ports());
    dir.fails("registry init --listen 0.0.0.0:4222", "allow_plaintext");
    dir.fails("buyer init acme --federation nats://bus.example:4222", "allow_plaintext");
    dir.ok("cert bus.example");
    dir.ok("cert --name second");
    dir.ok("cert --dir other");
    let (identity, trust) =
        ("--cert-file certs/second.pem --key-file certs/second.key", "--ca-file certs/ca.pem");
    let federation = format!("--federation tls://localhost:{port} {trust}");
    dir.ok(&format!(
        "registry init --listen 127.0.0.1:{port} --cert-file certs/server.pem --key-file certs/server.key"
    ));
    for (init, add) in [
        (
            format!("gateway init city {federation} --listen 127.0.0.1:{} {identity}", port + 1),
            "registry add domain city",
        ),
        (
            format!(
                "edge init e --area city --gateway tls://127.0.0.1:{} --mqtt 127.0.0.1:{} {identity} {trust}",
                port + 1,
                port + 2
            ),
            "gateway add e",
        ),
        (format!("buyer init acme {federation}"), "registry add buyer acme"),
        (format!("scheduler init acme {federation}"), "registry add scheduler acme"),
    ] {
        dir.ok(&format!("{add} {}", dir.ok(&init).out));
    }
    dir.fails("edge init e --area city", "exists");
    let mut running = ["scheduler run", "edge run", "gateway run", "registry run --with-bus"]
        .map(|command| dir.spawn(command));
    running[1].until_logged("takes MQTT");
    let publish = format!("publish --simulate --kinds co2 --count 1 --mqtt 127.0.0.1:{}", port + 2);
    dir.fails(&format!("{publish} --ca-file other/ca.pem"), "certificate");
    dir.ok(&format!("{publish} {trust}"));
    until("the service is made", || dir.run("service create co2 --profile profile.toml").code == 0);
    until("it answers", || dir.query("co2 --profile profile.toml")["rows"][0]["value"].is_number());
    dir.write("profile.toml", dir.read("profile.toml").replace("certs/", "other/"));
    dir.fails("query co2 --profile profile.toml", "certificate");
    running.into_iter().for_each(|process| drop(process.stop()));
}
