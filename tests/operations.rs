//! Health, metrics, logs, traces and completions.

use crate::support::*;

const ROLES: [&str; 4] = ["registry", "city", "city-edge", "acme-s1"];

/// A federation that has served a query and a stream and rejected a message, with each role's listener.
fn watched() -> (Federation, [Http; 4]) {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.buyer("acme");
    fed.buy("acme", 1, "--rate 100");
    let all = ROLES.map(|role| fed.serve_http(role));
    publish_all(fed.ports["city-edge"], [("sensors/s/co2", "oops")]);
    fed.until_complete("acme");
    fed.ok("query co2 --stream --profile acme.toml");
    fed.fails("query co2 --area nowhere --profile acme.toml", "covers");
    (fed, all)
}

#[test]
fn every_role_says_whether_it_is_ready_and_counts_its_work() {
    let (mut fed, all) = watched();
    let expected: [&[&str]; 4] = [
        &["dssp_registry_offers 1", "dssp_registry_requests_total{refused=\"false\"}"],
        &[
            "dssp_gateway_edge_up{edge=\"city-edge\"} 1",
            "dssp_gateway_tasks_total{buyer=\"acme\",met=\"true\"}",
        ],
        &["dssp_edge_stored_total{kind=\"co2\"} 1", "dssp_edge_rejected_total{reason=", "dssp_edge_linked 1"],
        &[
            "dssp_scheduler_errors_total{code=\"no_coverage\"} 1",
            "dssp_scheduler_query_seconds_bucket",
            "style=\"stream\"",
        ],
    ];
    for (http, lines) in all.iter().zip(expected) {
        lines.iter().for_each(|line| until(line, || http.send("GET", "/metrics", "").1.contains(line)));
    }
    let ready = || all.each_ref().map(|http| http.send("GET", "/readyz", "").0);
    fed.kill("bus");
    until("those on the bus are not ready", || ready() == [503, 503, 200, 503]);
    assert!(all.iter().all(|http| http.send("GET", "/healthz", "").0 == 200));
    fed.restart("bus");
    until("all are ready", || ready() == [200; 4]);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_every_roles_metrics() {
    let (fed, all) = watched();
    for http in all {
        let text = http.send("GET", "/metrics", "").1;
        let ran = fed.run_with(&mut fed.program("promtool", "check metrics"), text.as_bytes());
        assert!(ran.code == 0 && text.lines().count() > 9, "{ran:?}\n{text}");
    }
}

#[test]
fn a_trace_goes_through_every_hop_and_into_json_logs() {
    const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
    let dir = Dir::new();
    dir.write("site.toml", ONE_EDGE);
    let mut process = dir.spawn("up site.toml --dir data --log info --log-format json");
    process.until_logged("Ready on");
    let site = Site { process, endpoints: serde_json::from_str(&dir.read("data/endpoints.json")).unwrap() };
    let spy = |url: &serde_json::Value, key: &str, subject: &str| {
        let mut spy = RawNats::connect(url.as_str().unwrap(), &dir.path(key)).unwrap();
        spy.subscribe(subject).map(|()| spy).unwrap()
    };
    let mut hops = [
        spy(&site.endpoints["nats"], "data/domains/city/gateway.nk", "dssp.v1.task.city.local.co2"),
        spy(
            &site.endpoints["domain_nats"]["city"],
            "data/domains/city/edges/roof.nk",
            "dssp.v1.subtask.roof",
        ),
        spy(&site.endpoints["nats"], "data/local.nk", "dssp.v1.result.local.co2.*"),
    ];
    let (header, mut http) = (format!("00-{TRACE}-00f067aa0ba902b7-01"), site.http());
    dir.ok(&format!("query co2 --publish --traceparent {header}"));
    http.headers.push(("traceparent", header.clone()));
    http.json(201, "POST", "/v1/services/co2/standing", r#"{"every": "1h"}"#);
    for _ in 0..2 {
        let [task, subtask, result] = hops.each_mut().map(|hop| hop.next().header("traceparent").to_owned());
        assert!(
            [&task, &subtask, &result].iter().all(|hop| hop.contains(TRACE) && **hop != header)
                && task != subtask
        );
    }
    let traced = Vec::from_iter(
        site.process
            .objects()
            .into_iter()
            .filter(|line| line["traceparent"].as_str().is_some_and(|one| one.contains(TRACE))),
    );
    assert!(
        traced.len() == 6
            && traced.iter().all(|line| line["level"] == "INFO" && line["timestamp"].is_string()),
        "{traced:?}"
    );
    assert!(!serde_json::to_string(&site.process.objects()).unwrap().contains(&http.token));
    assert!(json_lines(&dir.fails("edge run --log-format json", "edge.toml").err)[0]["level"] == "ERROR");
}

#[test]
fn bash_completes_commands_and_flags() {
    let dir = Dir::new();
    let complete =
        "COMP_WORDS=(dssp query --stre); COMP_CWORD=2; _dssp dssp --stre query; echo ${COMPREPLY[@]}";
    let ran =
        dir.run_with(&mut dir.program("bash", ""), (dir.ok("completions bash").out + complete).as_bytes());
    assert_eq!(ran.out.trim(), "--stream", "{ran:?}");
    ["zsh", "fish"]
        .iter()
        .for_each(|shell| assert!(dir.ok(&format!("completions {shell}")).out.contains("standing")));
}
