//! Negotiation, contracts, meters and sharing levels.

use std::sync::atomic::{AtomicBool, Ordering};

use dssp_protocol::market::{Deal, Terms, Verdict};
use serde_json::{Value, json};

use crate::support::*;

fn pool(service: &Value) -> Value {
    column(service["contracts"].as_array().unwrap(), "domain")
}

#[test]
fn a_buyer_at_ten_times_its_rate_is_refused_the_excess_and_costs_another_nothing() {
    let mut fed = Federation::new();
    fed.small_domain("city", "price = 2\ncurrency = 'EUR'");
    ["greedy", "modest"].iter().for_each(|buyer| fed.buyer(buyer));
    fed.buy("greedy", 1, "--rate 2");
    fed.buy("modest", 1, "--rate 100");
    let (mut greedy, mut modest, start) =
        (fed.connect("greedy"), fed.connect("modest"), std::time::Instant::now());
    let mut served = 0;
    for _ in 0..100 {
        let answer = greedy.query("greedy", "co2", &json!({}));
        served += u64::from(answer["status"] == "complete");
        let error = &answer["error"];
        assert!(
            error.is_null()
                || error["code"] == "rate_limited"
                    && error["retry_after_ms"].is_number()
                    && answer["slo_met"] == false,
            "{answer}"
        );
        assert_eq!(modest.query("modest", "co2", &json!({}))["status"], "complete");
        std::thread::sleep(std::time::Duration::from_millis(40));
    }
    // However fast this machine is, it gets its rate and one burst.
    assert!(
        served >= 4 && served as f64 <= 5.0 + 2.0 * start.elapsed().as_secs_f64() && served < 100,
        "{served}"
    );

    let usage = &fed.ok("usage --profile greedy.toml --format json").json()["usage"][0];
    for meter in [&usage["buyer_meter"], &usage["domain_meter"]] {
        let tasks = meter["tasks"].as_u64().unwrap();
        assert!(
            (served..=served + 1).contains(&tasks)
                && meter["refused"] == 100 - served
                && meter["readings"] == tasks,
            "{usage}"
        );
        assert!((meter["cost"].as_f64().unwrap() - 0.002 * tasks as f64).abs() < 1e-9);
    }
    assert_eq!(
        column(fed.ok("gateway -c city.toml usage --format json").json().as_array().unwrap(), "buyer"),
        json!(["greedy", "modest"])
    );
}

#[test]
fn a_task_gets_no_more_areas_and_no_tighter_budget_than_its_contract() {
    let mut fed = Federation::new();
    fed.domain("city", "named", "");
    for (edge, area) in [("park", "city/park"), ("jail", "city/jail")] {
        fed.edge("city", edge, area);
        publish_all(fed.ports[edge], [("sensors/s/co2", "400")]);
    }
    fed.buyer("acme");
    fed.buy("acme", 2, "--area city/park --slo p99=30s");
    assert_eq!(column(&fed.rows("co2 --area city --profile acme.toml"), "area"), json!(["city/park"]));
    assert_eq!(fed.query("co2 --area city/jail --profile acme.toml")["error"]["code"], "no_coverage");

    // A scheduler of the buyer's own making asks for everything, at once.
    let mut edge =
        RawNats::connect(&format!("127.0.0.1:{}", fed.ports["city"]), &fed.path("park.nk")).unwrap();
    edge.subscribe("dssp.v1.subtask.park").unwrap();
    assert!(edge.subscribe("dssp.v1.subtask.jail").is_err());
    let chunk = crate::trust::forge_task(&fed, "acme", "city");
    assert_eq!(
        Vec::from_iter(chunk.runs.iter().map(|run| run.key.area.as_ref().unwrap().as_str())),
        ["city/park"]
    );
    assert!(edge.next().header("Dssp-Budget").parse::<dssp_schemas::Span>().unwrap().micros() > 10_000_000);
}

#[test]
fn a_service_is_grown_renegotiated_shrunk_and_ended_while_queries_run() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.small_domain("farm", "approval = 'manual'");
    fed.buyer("acme");
    fed.buy("acme", 2, "--rate 100");
    let service = |flags: &str| fed.ok(&format!("service {flags} --profile acme.toml --format json")).json();
    assert_eq!(pool(&service("show co2")), json!(["city"]));
    assert!(fed.ok("gateway -c farm.toml status").out.contains("awaits approval"));
    let (done, mut app) = (AtomicBool::new(false), fed.connect("acme"));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let answer = app.query("acme", "co2", &json!({}));
                assert_eq!(answer["status"], "complete", "{answer}");
                std::thread::sleep(std::time::Duration::from_millis(25));
            }
        });
        let changes = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            fed.ok("gateway -c farm.toml approve acme co2");
            assert_eq!(pool(&service("update co2 --add farm")), json!(["city", "farm"]));
            until("the pool has grown", || fed.rows("co2 --profile acme.toml").len() == 2);
            assert_eq!(service("update co2 --rate 80 --slo p99=2s")["rate"], 80.0);
            // More than was approved: the member does not agree, and is not dropped behind the buyer's back.
            fed.fails("service update co2 --rate 120 --profile acme.toml", "--drop farm");
            assert_eq!(service("list")[0]["rate"], 80.0);
            // Declining more does not take back what was approved.
            fed.ok("gateway -c farm.toml decline acme co2");
            for _ in 0..3 {
                let mut racers =
                    [(); 2].map(|()| fed.spawn("service update co2 --rate 80 --profile acme.toml"));
                until("both have ended", || racers.iter_mut().all(Process::has_ended));
                assert!(racers.iter().all(|racer| !racer.log().contains("lapsed")));
            }
            assert_eq!(service("update co2 --rate 70")["rate"], 70.0);
            assert_eq!(pool(&service("update co2 --drop city")), json!(["farm"]));
        }));
        done.store(true, Ordering::Relaxed);
        changes.unwrap();
    });
    fed.ok("service end co2 --profile acme.toml");
    until("it is gone", || fed.query("co2 --profile acme.toml")["error"]["code"] == "unknown_service");
    for gateway in ["city", "farm"] {
        until("the contract is gone", || {
            fed.ok(&format!("gateway -c {gateway}.toml status --format json")).json()["contracts"]
                == json!([])
        });
    }
}

#[test]
fn sizing_counters_with_what_is_left_and_a_commit_provisions_workers() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.write("city.toml", format!("assumed_execution = '50ms'\n{}", fed.read("city.toml")));
    fed.restart("city");
    ["first", "second"].iter().for_each(|buyer| fed.buyer(buyer));
    until("the edge is back", || fed.edge_status("city", "city-edge")["state"] == "up");
    // Each of four workers serves 20 a second, and p99=1s takes 4.6 of those: 61.6 in all.
    until("the gateway deals", || fed.run("service create co2 --rate 40 --profile first.toml").code == 0);
    until("there are three workers", || fed.edge_status("city", "city-edge")["workers"] == 3);
    fed.fails("service create co2 --rate 40 --profile second.toml", "counters with 20 tasks/s");
    fed.fails("service create co2 --rate 1 --slo p99=100ms --profile second.toml", "--max-latency");
    let relaxed =
        fed.ok("service create co2 --rate 40 --min-rate 10 --profile second.toml --format json").json();
    assert_eq!(relaxed["rate"], 20.0);
    until("there are four", || fed.edge_status("city", "city-edge")["workers"] == 4);
    ["first", "second"]
        .iter()
        .for_each(|buyer| drop(fed.ok(&format!("service end co2 --profile {buyer}.toml"))));
    until("there are two again", || fed.edge_status("city", "city-edge")["workers"] == 2);
}

#[test]
fn a_concession_ends_with_its_domain_and_a_pool_never_shrinks_unasked() {
    let mut fed = Federation::new();
    fed.small_domain("cheap", "min_budget = '2s'");
    fed.small_domain("dear", "max_rate = 2\nprice = 9");
    fed.buyer("acme");
    fed.buy("acme", 2, "--rate 10 --min-rate 1 --max-latency 5s --max-price 1");
    let service = fed.ok("service show co2 --profile acme.toml --format json").json();
    assert_eq!(
        (pool(&service), &service["rate"], &service["slo"]["latency"]),
        (json!(["cheap"]), &json!(10.0), &json!("2s"))
    );

    fed.ok("service update co2 --max-price 10 --profile acme.toml");
    fed.write("dear.toml", fed.read("dear.toml").replace("['co2']", "['pm1']"));
    fed.restart("dear");
    fed.until_discovered("acme", 1);
    fed.fails("service update co2 --rate 1 --profile acme.toml", "--drop dear");
}

#[test]
fn a_buyer_that_dies_halfway_leaves_nothing_behind() {
    let mut fed = Federation::new();
    fed.small_domain("city", "max_rate = 10");
    fed.buyer("acme");
    fed.until_discovered("acme", 1);
    let terms = Terms {
        kind: "co2".parse().unwrap(),
        areas: vec![],
        rate: Some(10.0),
        budget: "1s".parse().unwrap(),
        percentile: "99".parse().unwrap(),
    };
    let (mut buyer, proposal) =
        (fed.connect("acme"), Deal::Propose { service: "co2".parse().unwrap(), terms, talks: 1 });
    buyer.subscribe("dssp.v1.quote.acme.city.1").unwrap();
    buyer
        .publish(
            "dssp.v1.deal.city.acme",
            "dssp.v1.quote.acme.city.1",
            b"",
            &dssp_protocol::encode(&proposal),
        )
        .unwrap();
    assert!(matches!(dssp_protocol::decode(&buyer.next().payload), Ok(Verdict::Quote(_))));
    drop(buyer);
    assert_eq!(
        crate::trust::forge_task(&fed, "acme", "city").end.unwrap().refusal.unwrap().code.as_str(),
        "no_contract"
    );
    fed.fails("service create other --kind co2 --profile acme.toml", "all the rate");
    until("the reservation has lapsed", || {
        std::thread::sleep(std::time::Duration::from_millis(500));
        fed.ok("gateway -c city.toml status --format json").json()["contracts"] == json!([])
    });
    fed.ok("service create other --kind co2 --profile acme.toml");
}

#[test]
fn a_domain_that_shares_aggregates_shows_no_sensor_and_no_small_group() {
    let dir = Dir::new();
    let edge = |name: &str, area: &str| format!("[[domain.edge]]\nname = '{name}'\narea = '{area}'\n");
    let config = format!(
        "{ONE_EDGE}[[domain]]\nname = 'homes'\nshare = 'aggregates'\n{}{}{}",
        edge("a", "big"),
        edge("b", "big"),
        edge("c", "small")
    );
    let site = Site::up(&dir, &config);
    // `big` has three sensors over two edges. `small` has two, and many readings.
    for (edge, sensors) in [("a", ["1", "2"]), ("b", ["2", "3"]), ("c", ["4", "5"])] {
        let reading = |sensor: &str| {
            (
                format!("sensors/{sensor}/co2"),
                r#"[{"value": 1, "time": "2026-01-01T00:00:00Z"}, {"value": 1}]"#,
            )
        };
        publish_all(site.port(&format!("homes/{edge}")), sensors.map(reading));
    }
    publish_all(site.port("homes/a"), [("sensors/1/co2", r#"{"value": 9, "time": "2026-02-01T00:00:00Z"}"#)]);
    publish_all(
        site.port("homes/b"),
        [
            ("sensors/1/co2", r#"{"value": 9, "time": "2026-02-01T01:00:00Z"}"#),
            ("sensors/2/co2", r#"{"value": 9, "time": "2026-02-01T01:00:00Z"}"#),
        ],
    );
    for flags in ["", "--last 1h", "--agg max --by sensor"] {
        assert_eq!(dir.query(&format!("co2 --area big {flags}"))["error"]["code"], "not_shared");
        assert_eq!(dir.query(&format!("co2 {flags}"))["missing"][0]["reason"], "not_shared");
    }
    for (range, count) in [("", 3), ("--from 2026-01-01 --to 2026-01-02", 4)] {
        let answer = dir.query(&format!("co2 --agg count --by area {range}"));
        assert_eq!(answer["rows"], json!([{"area": "big", "count": count}]));
        assert_eq!(
            answer["missing"],
            json!([{"domain": "homes", "areas": ["small"], "reason": "too_few_sensors"}])
        );
    }
    // On 1 February, two sensors reported, one of them to both edges.
    let days = dir.query("co2 --area big --from 2026-01-01 --to 2026-03-01 --agg max --bucket 1d");
    assert_eq!(
        (&days["status"], &days["rows"]),
        (&json!("partial"), &json!([{"time": "2026-01-01T00:00:00Z", "max": 1.0}]))
    );
}
