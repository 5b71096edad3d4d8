//! Budgets, as they travel in headers, and what a caller is told about them.

use dssp_schemas::Span;
use serde_json::json;

use crate::support::*;

#[test]
fn the_same_slo_at_a_wider_fan_out_gives_a_smaller_queue_budget() {
    let (dir, mut config) = (Dir::new(), String::new());
    for domain in ["a", "b"] {
        config += &format!("[[domain]]\nname = '{domain}'\n");
        config.extend(
            (0..3).map(|edge| format!("[[domain.edge]]\nname = 'e{edge}'\narea = '{domain}/{edge}'\n")),
        );
    }
    let site = Site::up(&dir, &config);
    let mut edge = RawNats::connect(
        site.endpoints["domain_nats"]["a"].as_str().unwrap(),
        &dir.path("data/domains/a/edges/e0.nk"),
    )
    .unwrap();
    let mut gateway =
        RawNats::connect(site.endpoints["nats"].as_str().unwrap(), &dir.path("data/domains/a/gateway.nk"))
            .unwrap();
    edge.subscribe("dssp.v1.subtask.e0").and(gateway.subscribe("dssp.v1.task.a.local.co2")).unwrap();

    // Each is another sort of work, so each meets an estimate that no timing has touched. With no
    // readings, all three start from nearly the same prior.
    let [one, three, six] = ["--area a/0", "--area a --last 1h", "--last 1h --agg max"].map(|flags| {
        dir.rows(&format!("co2 --slo p99=10s {flags}"));
        let (task, subtask) = (gateway.next(), edge.next());
        let micros = |name| subtask.header(name).parse::<Span>().unwrap().micros();
        subtask.header("Dssp-Deadline").parse::<dssp_schemas::Time>().unwrap();
        assert!(micros("Dssp-Budget") <= task.header("Dssp-Budget").parse::<Span>().unwrap().micros());
        // Taken from the budget that was left, so that a busy machine's delays do not count.
        (
            micros("Dssp-Queue-Budget") - micros("Dssp-Budget"),
            task.header("Dssp-Percentile").parse::<f64>().unwrap(),
        )
    });
    assert_eq!((one.1, three.1), (99.0, 99.0));
    assert!((six.1 - 100.0 * 0.99f64.sqrt()).abs() < 1e-9);
    assert!(0 > one.0 && one.0 > three.0 && three.0 > six.0, "{one:?} {three:?} {six:?}");
}

#[test]
fn an_slo_that_cannot_be_met_is_flagged_and_still_answered() {
    let dir = Dir::new();
    let site = Site::up(&dir, ONE_EDGE);
    publish_all(site.port("city/roof"), [("sensors/s/co2", "400")]);
    let (mut app, impossible) = (site.app(), json!({"slo": "p99=2us", "explain": true}));
    let answer = app.query("local", "co2", &impossible);
    assert!(answer["achievable_ms"].as_f64() > Some(0.002), "it is flagged the very first time: {answer}");
    assert_eq!(
        (&answer["status"], &answer["slo_met"], &answer["rows"][0]["value"]),
        (&json!("complete"), &json!(false), &json!(400.0))
    );
    assert_eq!(
        (&answer["explain"]["fan_out"], &answer["explain"]["tasks"][0]["met"]),
        (&json!(1), &json!(false))
    );

    let easy = app.query("local", "co2", &json!({"slo": "p99=1h"}));
    assert!(easy["slo_met"] == true && easy["achievable_ms"].is_null(), "{easy}");
    assert!(dir.ok("query co2 --explain").out.contains("Fan-out 1"));
}
