//! Periodic queries, and managing standing queries across schedulers.

use dssp_schemas::{Answer, Encoding, Time};
use serde_json::{Value, json};

use crate::support::*;

fn micros(time: &Value) -> i64 {
    time.as_str().unwrap().parse::<Time>().unwrap().micros()
}

#[test]
fn rounds_keep_their_grid_and_window_through_a_freeze_and_their_ranges_tile() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let start = Time::now().micros() / 1_000_000 * 1_000_000;
    // One reading in each 100 ms, for longer than the window.
    let readings =
        (-10..600).map(|step| json!({"value": step, "time": Time::from_micros(start + step * 100_000)}));
    publish_all(site.port("city/roof"), [("sensors/s/co2", Value::from_iter(readings).to_string())]);
    dir.ok(&format!(
        "query co2 --every 200ms --last 200ms --agg count,min --start {} --id grid",
        Time::from_micros(start)
    ));
    let mut tail = dir.spawn("tail --id grid --format json");
    tail.until_logged("\"number\":2");
    site.process.signal(Signal::STOP);
    let thaw = Time::now().micros() + 1_000_000;
    until("rounds are overdue", || Time::now().micros() > thaw);
    site.process.signal(Signal::CONT);
    tail.until_logged("skipped");
    let end = (Time::now().micros() / 1_000_000 + 5) * 1_000_000;
    dir.ok(&format!("standing change grid --until {}", Time::from_micros(end)));

    let results = json_lines(&tail.finish());
    let mut due = micros(&results[0]["round"]) - 200_000 * (1 + results[0]["skipped"].as_i64().unwrap_or(0));
    for result in results.iter() {
        due += 200_000 * (1 + result["skipped"].as_i64().unwrap_or(0));
        assert_eq!((micros(&result["round"]), (due - start) % 200_000), (due, 0));
        assert!(
            result["status"] != "complete"
                || result["rows"] == json!([{"count": 2, "min": ((due - start) / 100_000 - 2) as f64}]),
            "{result}"
        );
    }
    assert_eq!(due, end - 200_000);
    assert_eq!(dir.ok("standing show grid --format json").json()["phase"], "ended");
    dir.fails("standing change grid --every 1s", "is ended");
}

#[test]
fn any_scheduler_lists_changes_and_cancels_and_a_killed_owner_goes_on() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.small_domain("farm", "");
    fed.buyer("acme");
    fed.buy("acme", 2, "--rate 100");
    fed.until_ok("query co2 --area city --every 1h --id mine --profile acme.toml");
    fed.scheduler("acme", "s2");
    fed.serve_http("s2");
    let acme = |fed: &Federation, command: &str| {
        fed.ok(&format!("{command} --format json --profile acme.toml")).json()
    };
    let phase = |fed: &Federation| acme(fed, "standing list")["standing"][0]["phase"].take();
    for _ in 0..8 {
        assert_eq!(phase(&fed), "running");
        fed.fails("query co2 --every 1s --id mine --profile acme.toml", "exists");
    }
    let tail = fed.spawn("tail --id mine --format json --profile acme.toml");
    until("the first round comes", || !tail.objects().is_empty());
    fed.fails("standing change mine --area farn --profile acme.toml", "did you mean `farm`");
    acme(&fed, "standing change mine --area farm --every 100ms");
    until("more rounds come", || tail.objects().len() > 3);

    fed.kill("acme-s1");
    until("it shows as paused", || fed.run("standing list --profile acme.toml").out.contains("paused"));
    fed.fails("standing cancel mine --profile acme.toml", "scheduler is down");
    let before = tail.objects().len();
    fed.restart("acme-s1");
    until("it goes on", || tail.objects().len() > before + 3);
    assert_eq!(acme(&fed, "standing cancel mine")["standing"]["query"]["areas"], json!(["farm"]));
    assert_eq!(phase(&fed), "cancelled");
    let results = json_lines(&tail.finish());
    assert_eq!(column(&results, "number"), Value::from_iter(1..=results.len()));
    assert!(
        results[0]["domains"] == json!(["city"])
            && results[1..].iter().all(|result| result["domains"] == json!(["farm"]))
    );
}

#[test]
fn two_made_with_one_id_while_their_schedulers_were_apart_both_go_on() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.buyer("acme");
    fed.buy("acme", 1, "");
    fed.until_ok("query co2 --every 1h --id twin --profile acme.toml");
    fed.kill("acme-s1");
    fed.scheduler("acme", "s2");
    fed.until_ok("query co2 --every 2h --id twin --profile acme.toml");
    fed.restart("acme-s1");
    let list = || {
        fed.ok("standing list --format json --profile acme.toml").json()["standing"]
            .as_array()
            .unwrap()
            .clone()
    };
    until("the younger has a new id", || column(&list(), "every") == json!(["1h", "2h"]));
    assert_eq!(fed.ok("standing show twin --format json --profile acme.toml").json()["every"], "1h");
}

#[test]
fn a_stock_client_makes_them_in_cbor_up_to_the_limit_and_large_results_are_handles() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    publish_numbered(site.port("city/roof"), "s", 1_600_000_000, 0..20_000);
    let (mut app, mut listener) = (site.app(), site.app());
    listener.subscribe("dssp.v1.result.local.co2.big").unwrap();
    let big = Encoding::Cbor.encode(&json!({"id": "big", "every": "1h", "query": {"from": "2020-01-01"}}));
    assert_eq!(Encoding::of(&app.request("local", "dssp.v1.stand.local.co2", &big)), Encoding::Cbor);
    let handle = listener.next().payload;
    assert!(
        Encoding::of(&handle) == Encoding::Cbor
            && dssp_schemas::decode::<Answer>(&handle).unwrap().next.is_some()
    );
    let result = dir.ok("tail --count 1 --format json").json();
    assert!(
        result["number"] == 1
            && column(result["rows"].as_array().unwrap(), "value")
                == Value::from_iter((0..20_000).map(f64::from))
    );

    let mut make = |body: &str| {
        serde_json::from_slice::<Value>(&app.request("local", "dssp.v1.stand.local.co2", body.as_bytes()))
            .unwrap()
    };
    for (body, cause) in [
        ("", "needs `every`"),
        ("[", "not a JSON"),
        (r#"{"every": "1s", "until": "2020-01-01"}"#, "has passed"),
        (r#"{"stream": true, "query": {"areas": ["x"]}}"#, "covers"),
    ] {
        assert!(make(body)["error"]["message"].as_str().unwrap().contains(cause), "{body}");
    }
    let later = r#"{"every": "1h", "start": "9999-01-01"}"#;
    (1..256).for_each(|_| assert_eq!(make(later)["phase"], "running"));
    assert_eq!(make(later)["error"]["code"], "too_many");
    dir.ok("standing cancel big");
    assert_eq!(make(later)["phase"], "running");
}
