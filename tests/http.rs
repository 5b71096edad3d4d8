//! The scheduler's HTTP API.

use serde_json::{Value, json};

use crate::support::*;

const QUERY: &str = "/v1/services/co2/query";
const STAND: &str = "/v1/services/co2/standing";

#[test]
fn nothing_that_shows_or_changes_data_works_without_the_token() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let gateway = Http::new(
        site.endpoints["domain_http"]["city"].as_str().unwrap(),
        &dir.path("data/domains/city/gateway.token"),
    );
    let routes = [
        "/metrics",
        "/v1/services",
        QUERY,
        STAND,
        "/v1/standing",
        "/v1/standing/x",
        "/v1/standing/x/log",
        "/v1/results",
        "/console/latency",
        "/console/overview",
    ];
    for (http, other) in [(site.http(), gateway.token.clone()), (gateway, site.http().token)] {
        assert!(site.process.log().contains(&http.link()));
        assert_eq!(http.send("GET", "/metrics", "").0, 200);
        for token in [String::new(), other, http.token[1..].to_owned()] {
            let stranger = Http { token, ..http.clone() };
            for (route, method) in
                routes.iter().flat_map(|route| ["GET", "POST", "DELETE"].map(|method| (route, method)))
            {
                assert_eq!(stranger.json(401, method, route, "")["error"]["code"], "unauthorized");
            }
            assert_eq!(["/healthz", "/readyz", "/"].map(|route| stranger.send("GET", route, "").0), [200; 3]);
        }
    }
    dir.write("open.toml", format!("http = {{ listen = '0.0.0.0:0' }}\n{ONE_EDGE}"));
    dir.fails("up open.toml --dir other", "allow_plaintext");
}

#[test]
fn a_query_of_any_size_is_one_object_and_a_failure_has_its_status() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let http = site.http();
    publish_numbered(site.port("city/roof"), "s", 1_600_000_000, 0..30_000);
    assert_eq!(http.json(200, "POST", QUERY, "")["rows"], Value::from(dir.rows("co2")));
    let large = http.json(200, "POST", QUERY, r#"{"from": "2020-01-01", "slo": "none"}"#);
    assert!(
        large["status"] == "complete"
            && column(large["rows"].as_array().unwrap(), "value")
                == Value::from_iter((0..30_000).map(f64::from))
    );
    for (status, method, path, body, cause) in [
        (400, "POST", QUERY, r#"{"aeras": []}"#, "aeras"),
        (400, "POST", QUERY, &"[".repeat(100_000), "not a JSON"),
        (400, "POST", "/v1/services/a.b%20%3E/query", "", "service name"),
        (400, "GET", "/v1/standing/%ff/log", "", "UTF-8"),
        (400, "POST", &format!("{QUERY}?last=1h"), "", "in the body"),
        (400, "GET", "/v1/results?after=1", "", "needs `id`"),
        (400, "GET", "/v1/results?sevrice=co2", "", "sevrice"),
        (404, "GET", "/v1/results?service=c02", "", "did you mean"),
        (404, "DELETE", "/v1/standing/nobody", "", "no standing query"),
        (404, "GET", "/v2", "", "no such route"),
        (405, "GET", QUERY, "", "other methods"),
        (413, "POST", QUERY, &" ".repeat((1 << 20) + 1), "1 MiB"),
        (422, "POST", QUERY, r#"{"areas": ["mars"]}"#, "mars"),
    ] {
        let error = http.json(status, method, path, body);
        assert!(
            error["status"] == "error" && error["error"]["message"].as_str().unwrap().contains(cause),
            "{path}: {error}"
        );
    }
    let services = http.json(200, "GET", "/v1/services", "");
    assert_eq!(
        services["services"][0]["domains"],
        json!([{"domain": "city", "up": true, "share": "named", "areas": ["aberdeen/city"]}])
    );
}

#[test]
fn server_sent_events_bring_results_and_resume_from_the_last_one() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    let (mut http, data) =
        (site.http(), |line: String| serde_json::from_str::<Value>(&line["data: ".len()..]).unwrap());
    let mut everything = http.events("/v1/results");
    dir.ok("query co2 --publish --id once");
    assert_eq!(data(everything.next().unwrap())["id"], "once");

    assert_eq!(http.json(201, "POST", STAND, r#"{"id": "tick", "every": "1h"}"#)["style"], "periodic");
    http.json(409, "POST", STAND, r#"{"id": "tick", "every": "1h"}"#);
    http.json(200, "PATCH", "/v1/standing/tick", r#"{"every": "100ms"}"#);
    assert_eq!(column(&Vec::from_iter(everything.take(4).map(data)), "number"), json!([1, 2, 3, 4]));
    let last = http.json(200, "DELETE", "/v1/standing/tick", "")["last"].as_u64().unwrap();
    assert_eq!(http.json(200, "GET", "/v1/standing", "")["standing"][0]["phase"], "cancelled");
    assert_eq!(http.json(200, "GET", "/v1/standing/tick/log?after=3", "")["results"][0]["number"], 4);

    let created = http.json(200, "GET", "/v1/standing/tick", "")["created"].as_str().unwrap().to_owned();
    http.headers.push(("last-event-id", format!("2@{created}")));
    let resumed = http.events("/v1/results?id=tick&after=0").filter(|line| !line.starts_with("data"));
    assert_eq!(
        Vec::from_iter(resumed),
        Vec::from_iter(
            (3..=last).map(|number| format!("id: {number}@{created}")).chain(["event: end".into()])
        )
    );

    // A later query with that id is given from its first result.
    http.json(201, "POST", STAND, r#"{"id": "tick", "every": "100ms"}"#);
    until("it is past that number", || {
        http.json(200, "GET", "/v1/standing/tick", "")["last"].as_u64() > Some(2)
    });
    let resumed = Vec::from_iter(http.events("/v1/results?id=tick").take(2).map(data));
    assert_eq!((&resumed[0]["missed"]["first"], &resumed[1]["number"]), (&json!(3), &json!(1)));
    http.headers.clear();
    assert_eq!(
        data(http.events(&format!("/v1/results?id=none&after={}", u64::MAX)).next().unwrap())["error"]["code"],
        "missed"
    );
}

#[test]
#[ignore = "needs Python with jsonschema"]
fn real_messages_fit_the_published_schemas() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    publish_all(site.port("city/roof"), [("sensors/s/co2", "400")]);
    let (http, mut checks) = (site.http(), Vec::new());
    for (name, path, reply, body) in [
        ("Query", QUERY, "Answer", json!({"explain": true, "slo": "none"})),
        (
            "Query",
            QUERY,
            "Answer",
            json!({"last": "1h", "aggregate": ["count", "p99.9"], "bucket": "1m", "by": "sensor", "slo": {"percentile": 99, "latency": "1s"}}),
        ),
        ("Query", QUERY, "Answer", json!({"to": "2000-01-01", "aggregate": ["mean"]})),
        ("Query", QUERY, "Answer", json!({"place": {"near": {"lat": 1, "lon": 2, "radius_m": 3}}})),
        ("Query", QUERY, "Answer", json!({"aeras": []})),
        ("Query", QUERY, "Answer", json!({"aggregate": ["avg"]})),
        (
            "Standing",
            STAND,
            "Listing",
            json!({"id": "e", "when": "value > 1", "clear": 0, "for": "1h", "query": {"areas": ["aberdeen"]}}),
        ),
        ("Standing", STAND, "Answer", json!({"every": 5})),
    ] {
        let (status, text) = http.send("POST", path, &body.to_string());
        checks.extend([
            json!([name, body, status != 400]),
            json!([reply, serde_json::from_str::<Value>(&text).unwrap(), true]),
        ]);
    }
    checks.push(json!(["Answer", dir.ok("tail --count 1 --format json").json(), true]));
    checks.extend(
        [("Listings", "/v1/standing"), ("Log", "/v1/standing/e/log")]
            .map(|(name, path)| json!([name, http.json(200, "GET", path, ""), true])),
    );
    checks.push(json!(["Answer", {"status": "complete", "rows": [{"mean": "text"}]}, false]));
    let lines = String::from_iter(checks.iter().map(|check| format!("{check}\n")));
    let ran = dir.run_with(
        dir.program("python3", "").arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/contract.py")),
        lines.as_bytes(),
    );
    assert_eq!(ran.out.trim(), format!("checked {}", checks.len()), "{}", ran.err);
}
