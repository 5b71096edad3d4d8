//! An edge that is given more than it can do.

use serde_json::{Value, json};

use crate::support::*;

/// A site whose one edge has so many workers at the most.
fn loaded(dir: &Dir, max_workers: usize) -> Site {
    let site = Site::up(dir, &format!("{ONE_EDGE}workers = 1\nmax_workers = {max_workers}\n"));
    publish_numbered(site.port("city/roof"), "s", 1_600_000_000, 0..40_000);
    site
}

/// A query whose SLO leaves it time to wait for about three others, at the machine's present speed.
fn tight(app: &mut RawNats) -> Value {
    let mut query = json!({"from": "2020-01-01", "aggregate": ["p50"], "slo": "none"});
    let mut times =
        Vec::from_iter((0..33).map(|_| app.query("local", "co2", &query)["latency_ms"].as_f64().unwrap()));
    times.sort_by(f64::total_cmp);
    query["slo"] = format!("p90={}ms", (4.0 * times[29]).ceil()).into();
    query
}

/// Sends many at once, and gives their answers.
fn burst(app: &mut RawNats, query: &Value) -> Vec<Value> {
    let inbox = format!("_INBOX_local.{}", fastrand::u64(..));
    app.subscribe(&inbox).unwrap();
    (0..60).for_each(|_| {
        app.publish("dssp.v1.query.local.co2", &inbox, b"", query.to_string().as_bytes()).unwrap()
    });
    (0..60).map(|_| serde_json::from_slice(&app.next().payload).unwrap()).collect()
}

#[test]
fn under_overload_a_gateway_refuses_with_a_time_to_retry_and_still_serves_an_idle_edge() {
    let dir = Dir::new();
    let site = loaded(&dir, 1);
    let (mut app, mut answers) = (site.app(), Vec::new());
    until("some are refused", || {
        let query = tight(&mut app);
        answers = burst(&mut app, &query);
        answers.iter().any(|answer| answer["status"] == "error")
    });
    for refusal in answers.iter().filter(|answer| answer["status"] != "complete") {
        assert!(
            refusal["error"]["code"] == "overloaded"
                && refusal["error"]["retry_after_ms"].as_f64() >= Some(1.0),
            "{refusal}"
        );
    }
    let query = tight(&mut app);
    assert_eq!(app.query("local", "co2", &query)["status"], "complete");
}

#[test]
fn missed_deadlines_add_a_worker() {
    let dir = Dir::new();
    let site = loaded(&dir, 2);
    let gateway = Http::new(
        site.endpoints["domain_http"]["city"].as_str().unwrap(),
        &dir.path("data/domains/city/gateway.token"),
    );
    let has = |workers| {
        gateway
            .send("GET", "/metrics", "")
            .1
            .contains(&format!("dssp_gateway_edge_workers{{edge=\"roof\"}} {workers}"))
    };
    assert!(has(1));
    let mut app = site.app();
    // With no queue budget, each that waits is late, however fast the machine is, and none is refused.
    let query = json!({"from": "2020-01-01", "aggregate": ["p50"], "slo": "p90=1ms"});
    until("it has two", || burst(&mut app, &query).len() == 60 && has(2));
}
