//! `dssp up` and `dssp demo`, as programs.

use std::net::TcpStream;

use serde_json::json;

use crate::support::*;

#[test]
fn the_demo_shows_all_three_classes_and_tidies_up() {
    let dir = Dir::new();
    let shown = dir.ok("demo --once --history 1m").out;
    assert!(
        ["3840 readings", "p99=500ms", "p99=800ms", "p99=1200ms", "of 96", "of 84", "of 20"]
            .iter()
            .all(|text| shown.contains(text)),
        "{shown}"
    );
    assert_eq!(std::fs::read_dir(dir.path("")).unwrap().count(), 0);
}

#[test]
fn a_second_terminal_can_tail_the_demo_and_no_server_outlives_kill_9() {
    let dir = Dir::new();
    let mut demo = dir.spawn("demo --history 10s --dir data");
    demo.until_logged("dssp tail");
    assert!(dir.ok("tail --id by-domain --count 1").out.contains("complete: 4 rows"));
    for command in demo.log().lines().filter_map(|line| line.strip_prefix("  dssp ")).skip(1) {
        let mut shell = dir.program("sh", "-c");
        let ran = dir.run_with(shell.arg(format!("\"$0\" {command}")).arg(binary()), b"");
        // A busy machine may miss the SLOs of the load.
        assert!(ran.code == 0 || ran.code == 3 && command.starts_with("load"), "{command}: {ran:?}");
    }
    let endpoints: serde_json::Value = serde_json::from_str(&dir.read("data/endpoints.json")).unwrap();
    let domains = endpoints["domain_nats"].as_object().unwrap().values();
    let servers: Vec<String> =
        domains.chain([&endpoints["nats"]]).map(|url| url.as_str().unwrap().replace("nats://", "")).collect();
    assert!(servers.len() == 5 && servers.iter().all(|server| TcpStream::connect(server).is_ok()));
    drop(demo);
    until("the servers are gone", || servers.iter().all(|server| TcpStream::connect(server).is_err()));
}

#[test]
fn a_site_keeps_its_data_and_pseudonyms_while_its_file_changes() {
    let dir = Dir::new();
    let farm = "[[domain]]\nname = 'farm'\n[[domain.edge]]\nname = 'barn'\narea = 'Zürich'\n";
    let site = Site::up(&dir, &format!("{ONE_EDGE}{farm}"));
    dir.fails("up site.toml --dir data", "in use");
    assert!(dir.path("data/endpoints.json").exists());
    ["city/roof", "farm/barn"]
        .iter()
        .for_each(|edge| publish_all(site.port(edge), [("sensors/cow/co2", "400")]));
    let before = dir.rows("co2 --area ZU\u{308}RICH");
    assert!(before.len() == 1 && before[0]["sensor"] != "cow");
    site.process.stop();
    assert!(!dir.path("data/endpoints.json").exists());

    // Saved on Windows, without one domain, and with a kind of its own.
    let text = format!("\u{feff}{farm}[[kind]]\nname = 'radon'\nunit = 'Bq/m3'\n").replace('\n', "\r\n");
    dir.write("site.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let mut again = dir.spawn("up site.toml --dir data");
    again.until_logged("Ready on");
    assert_eq!(dir.rows("co2"), before);
    dir.write("log.csv", "time,Rn\n2026-01-01,80\n");
    dir.ok("publish --mqtt farm/barn log.csv --column Rn=radon");
    dir.fails("publish --mqtt farm/barn log.csv --column Rn=radn", "unknown_kind");
    let answer = dir.query("radon");
    assert_eq!((&answer["unit"], &answer["rows"][0]["value"]), (&json!("Bq/m3"), &json!(80.0)));
}

#[test]
fn a_bad_site_file_or_a_missing_server_is_named() {
    let (dir, taken) = (Dir::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    for (config, cause) in [
        (ONE_EDGE.replace("area", "aera"), "line 6: unknown field `aera`".to_owned()),
        (ONE_EDGE.replace("'city'", "'local'"), "`local` is taken".into()),
        (ONE_EDGE.replace("'roof'", "'a.b'"), "invalid name".into()),
        (format!("{ONE_EDGE}lat = 57.1"), "together".into()),
        (format!("{ONE_EDGE}max_size = 'big'"), "invalid size".into()),
        (format!("{ONE_EDGE}mqtt = '0.0.0.0:0'"), "allow_plaintext".into()),
        (
            format!("{ONE_EDGE}mqtt = {{ listen = '0.0.0.0:0', allow_plaintext = true }}"),
            "allow_anonymous".into(),
        ),
        (
            format!("{ONE_EDGE}mqtt = '{}'", taken.local_addr().unwrap()),
            format!("cannot listen for MQTT on {}", taken.local_addr().unwrap()),
        ),
        (String::new(), "[[domain]]".into()),
    ] {
        dir.write("site.toml", config);
        dir.fails("up site.toml", &cause);
    }
    dir.write("site.toml", ONE_EDGE);
    dir.write("bin/nats-server", "#!/bin/sh\necho 'nats-server: v2.9.10'\n");
    std::fs::set_permissions(
        dir.path("bin/nats-server"),
        std::os::unix::fs::PermissionsExt::from_mode(0o700),
    )
    .unwrap();
    let mut bare = dir.dssp("up site.toml");
    let ran = dir.run_with(
        bare.env("PATH", dir.path("bin"))
            .env("XDG_CACHE_HOME", dir.path("cache"))
            .env_remove("DSSP_NATS_SERVER"),
        b"",
    );
    assert!(
        ran.code == 1
            && ["version 2.9.10", "python3", "DSSP_NATS_SERVER"].iter().all(|text| ran.err.contains(text)),
        "{ran:?}"
    );
}
