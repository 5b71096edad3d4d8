//! The embedded broker, byte by byte.

use std::net::Shutdown;

use serde_json::json;

use crate::support::*;

#[test]
fn every_version_and_qos_is_stored_once_and_reaches_subscribers() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let mut readers = [3, 4, 5].map(|level| RawMqtt::connect(port, level));
    readers.iter_mut().for_each(|reader| assert_eq!(reader.subscribe("sensors/+/co2"), 0));
    for level in [3, 4, 5] {
        let (mut client, topic) = (RawMqtt::connect(port, level), format!("sensors/v{level}/co2"));
        client.publish(0, &topic, b"0");
        client.publish(2, &topic, b"1");
        assert_eq!(client.next().unwrap(), (0x40, vec![0, 7]));
        // Sent again before it is released, as after a lost PUBREC.
        for flags in [4, 12] {
            client.publish(flags, &topic, b"2");
            assert_eq!(client.next().unwrap(), (0x50, vec![0, 7]));
        }
        client.send(&[0x62, 2, 0, 7]);
        assert_eq!(client.next().unwrap(), (0x70, vec![0, 7]));
        for reader in &mut readers {
            assert_eq!(
                [0, 1, 2].map(|_| reader.message()),
                [0, 1, 2].map(|value| format!("{topic} {value}"))
            );
        }
    }
    assert_eq!(column(&dir.rows("co2 --last 1h"), "value"), json!([0.0, 1.0, 2.0].repeat(3)));
}

#[test]
fn a_sensor_that_reboots_before_releasing_a_packet_id_loses_no_reading() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    for value in [b"1", b"2"] {
        let (mut sensor, _) = RawMqtt::connect_with(site.port("city/roof"), 4, "sensor", 0, b"");
        sensor.publish(4, "sensors/a/co2", value);
        assert_eq!(sensor.next().unwrap().0, 0x50);
    }
    assert_eq!(column(&dir.rows("co2 --last 1h"), "value"), json!([1.0, 2.0]));
}

#[test]
fn wills_retained_messages_aliases_and_takeover_work() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let mut reader = RawMqtt::connect(port, 5);
    reader.subscribe("état/#");
    assert_eq!(reader.subscribe("$share/group/x"), 0x80);
    let with_will =
        |id, words| RawMqtt::connect_with(port, 4, id, 0x24, &[string("état/lwt"), string(words)].concat());
    let (mut polite, _) = with_will("polite", "never sent");
    polite.send(&[0xe0, 0]);
    assert_eq!(polite.next(), None);

    let (mut first, fresh) = with_will("pump", "gone");
    let (_second, resumed) = RawMqtt::connect_with(port, 4, "pump", 0, b"");
    assert_eq!((fresh, resumed, first.next()), ([0, 0], [1, 0], None));
    assert_eq!(reader.message(), "état/lwt gone");
    let mut late = RawMqtt::connect(port, 4);
    late.subscribe("#");
    assert_eq!(late.message(), "retained état/lwt gone");

    for (topic, value) in [("sensors/a/co2", b"1"), ("", b"2")] {
        reader.send(&packet(0x32, &[&string(topic), &[0, 7, 3, 0x23, 0, 1], value]));
        assert_eq!(reader.next().unwrap().0, 0x40);
    }
    assert_eq!(column(&dir.rows("co2 --last 1h"), "value"), json!([1.0, 2.0]));
}

#[test]
fn mqtt_5_properties_are_passed_on_and_delay_a_will_and_expire_a_message() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let (mut old, mut new) = (RawMqtt::connect(port, 4), RawMqtt::connect(port, 5));
    assert_eq!((old.subscribe("#"), new.subscribe("ask")), (0, 0));
    // A response topic, and an expiry of one second.
    let message = [&string("ask")[..], &[9, 2, 0, 0, 0, 1, 8, 0, 1, b'r'], b"x"].concat();
    new.send(&packet(0x31, &[&message]));
    assert_eq!((old.message(), new.next().unwrap()), ("ask x".to_owned(), (0x30, message)));

    // Both sessions last an hour, and both wills wait two seconds. One client comes back.
    let connect = |id: &str| {
        let mut client = RawMqtt::open(port, 5);
        let will = [&[5, 0x18, 0, 0, 0, 2][..], &string("gone"), &string(id)].concat();
        client.send(&packet(
            0x10,
            &[&string("MQTT"), &[5, 4, 0, 60, 5, 0x11, 0, 0, 14, 16], &string(id), &will],
        ));
        assert_eq!(client.next().unwrap().0, 0x20);
        client
    };
    let (first, _second) = (connect("back"), connect("back"));
    drop((first, connect("lost")));
    assert_eq!(old.message(), "gone lost");
    let mut late = RawMqtt::connect(port, 4);
    late.subscribe("#");
    late.publish(0, "end", b"x");
    assert_eq!((late.message(), old.message()), ("end x".to_owned(), "end x".to_owned()));
}

#[test]
fn what_a_sensor_sends_just_before_it_hangs_up_is_stored() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let mut client = RawMqtt::connect(site.port("city/roof"), 4);
    (0..3000).for_each(|value| client.publish(0, "sensors/a/co2", value.to_string().as_bytes()));
    drop(client);
    until("all is stored", || dir.rows("co2 --last 1h --agg count") == [json!({"count": 3000})]);
}

#[test]
fn a_bad_payload_is_acknowledged_and_listed_and_an_oversize_one_is_refused() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let padded = |size: usize| format!("7{}", " ".repeat(size - 1));
    publish_all(
        port,
        [
            ("sensors/a/co2", "high".to_owned()),
            ("sensors/a/co2", "{".into()),
            ("sensors/a/co2", padded(1 << 20)),
        ],
    );
    for size in [(1 << 20) + 1, 3 << 20] {
        let mut client = RawMqtt::connect(port, 4);
        client.publish(2, "sensors/big/co2", padded(size).as_bytes());
        assert_eq!(client.next(), None);
    }
    assert_eq!(column(&dir.rows("co2"), "value"), json!([7.0]));
    let status = dir.ok("edge status city/roof --format json").json();
    assert_eq!(
        status["counters"],
        json!({"rejected.not_a_number": 1, "rejected.unreadable": 1, "rejected.too_large": 2})
    );
    assert_eq!(column(status["rejects"].as_array().unwrap(), "payload"), json!(["", "{", "high"]));
}

#[test]
fn a_subscriber_that_never_reads_is_dropped_and_slows_no_sensor() {
    let dir = Dir::new();
    let mut site = Site::up(&dir, &format!("{ONE_EDGE}rule = [{{ topic = 'bulk', ignore = true }}]"));
    let mut frozen = RawMqtt::connect(site.port("city/roof"), 4);
    frozen.subscribe("#");
    publish_all(site.port("city/roof"), vec![("bulk", vec![b'x'; 1 << 20]); 64]);
    site.process.until_logged("MiB behind");
    assert!(std::iter::from_fn(|| frozen.next()).count() < 64);
}

#[test]
fn no_bytes_make_the_listener_panic_or_hang() {
    let (dir, rng) = (Dir::new(), &mut fastrand::Rng::with_seed(5));
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let mut answered = 0;
    for _ in 0..3000 {
        let level = rng.u8(3..6);
        let properties: &[u8] =
            if level == 5 { &[10, 0x26, 0, 1, b'k', 0, 1, b'v', 0x23, 0, 1] } else { &[] };
        let (none, name) =
            (&[0][..usize::from(level == 5)], string(if level == 3 { "MQIsdp" } else { "MQTT" }));
        let will = [none, &string("w"), &string("x"), &string("user"), &string("secret")].concat();
        let mut packets = [
            packet(0x10, &[&name, &[level, 0xc6, 0, 9], none, &string("fuzz"), &will]),
            packet(0x82, &[&[0, 1], none, &string("é/+/#"), &[1]]),
            packet(0x35, &[&string("é/a/co2"), &[0, 2], properties, b"5"]),
            packet(0x62, &[&[0, 2]]),
            packet(0xa2, &[&[0, 3], none, &string("é/+/#")]),
            packet(rng.u8(..), &[&Vec::from_iter((0..rng.usize(..9)).map(|_| rng.u8(..45)))]),
        ];
        for _ in 0..rng.usize(..3) {
            let damaged = &mut packets[rng.usize(..6)];
            let at = rng.usize(..damaged.len());
            damaged[at] = [rng.u8(..), rng.u8(..45), 0, 0xff][rng.usize(..4)];
        }
        let mut client = RawMqtt::open(port, level);
        client.send(&packets.concat());
        let _closed = client.stream.shutdown(Shutdown::Write);
        answered += usize::from(std::iter::from_fn(|| client.next()).count() > 2);
    }
    assert!(answered > 1000, "only {answered} conversations got past their start");
    publish_all(port, [("sensors/after/humidity", "50")]);
    assert_eq!(column(&dir.rows("humidity"), "sensor"), json!(["after"]));
    site.process.stop();
}

#[test]
fn users_have_hashed_passwords_and_topics_and_lose_them_without_a_restart() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let port = site.port("city/roof");
    let mut anonymous = RawMqtt::connect(port, 4);
    for user in ["pump --publish sensors/pump/#", "screen --subscribe sensors/+/co2"] {
        assert_eq!(
            dir.run_with(&mut dir.dssp(&format!("edge -c city/roof user add {user}")), b"hunter2\n").code,
            0
        );
    }
    assert!(!dir.read("data/domains/city/edges/roof.users.toml").contains("hunter2"));
    assert_eq!(anonymous.next(), None);
    let sign_in = |level, user, password| {
        RawMqtt::connect_with(port, level, "same-id", 0xc2, &[string(user), string(password)].concat())
    };
    until("the second user is known", || sign_in(4, "screen", "hunter2").1 == [0, 0]);
    assert_eq!((sign_in(4, "pump", "wrong").1, sign_in(5, "nobody", "hunter2").1), ([0, 5], [0, 0x87]));

    let ((mut screen, _), (mut pump, _)) = (sign_in(4, "screen", "hunter2"), sign_in(5, "pump", "hunter2"));
    assert_eq!((screen.subscribe("#"), pump.subscribe("#")), (0, 0x80));
    for (topic, reason) in
        [("sensors/other/co2", Some(0x87)), ("sensors/pump/humidity", None), ("sensors/pump/co2", None)]
    {
        pump.publish(2, topic, b"40");
        assert_eq!(pump.next().unwrap().1.get(2).copied(), reason, "{topic}");
    }
    assert_eq!(screen.message(), "sensors/pump/co2 40");
    assert_eq!(column(&dir.rows("co2"), "sensor"), json!(["pump"]));
    dir.ok("edge -c city/roof user remove screen");
    assert_eq!(screen.next(), None);
}
