//! Edges and domains that hold the same readings.

use serde_json::json;

use crate::support::*;

/// With the first of a pair frozen, killed and back, the readings count once. `edges` hold them.
fn counts_once(fed: &mut Federation, pair: [&str; 2], edges: [&str; 2]) {
    fed.until_complete("acme");
    fed.until_ok("query co2 --stream --every 100ms --profile acme.toml");
    let tail = fed.spawn("tail --format json --profile acme.toml");
    // The second's readings differ in one, to show whose answer was taken. They take many chunks.
    edges
        .iter()
        .zip([20_000, 20_001])
        .for_each(|(edge, count)| publish_numbered(fed.ports[*edge], "t", 1_600_000_000, 0..count));
    let count = |fed: &Federation| {
        fed.rows("co2 --from 2020-01-01 --to 2021-01-01 --agg count --timeout 1h --profile acme.toml")[0]["count"].take()
    };
    let raw = |fed: &Federation| {
        fed.rows("co2 --from 2020-01-01 --to 2021-01-01 --slo p99=1ms --timeout 1h --profile acme.toml").len()
    };
    until("the first answers", || count(fed) == 20_000);
    assert!([20_000, 20_001].contains(&raw(fed)), "with this SLO, both are asked at once");

    fed.running[pair[0]].signal(Signal::STOP);
    assert_eq!((count(fed), raw(fed)), (json!(20_001), 20_001));
    fed.kill(pair[0]);
    assert_eq!(count(fed), 20_001);
    fed.kill(pair[1]);
    let answer = fed.query("co2 --timeout 1h --profile acme.toml");
    assert_eq!(
        (&answer["status"], answer["missing"].as_array().unwrap().len()),
        (&json!("partial"), 1),
        "{answer}"
    );
    pair.iter().for_each(|party| fed.restart(party));
    until("the first answers again", || {
        fed.query("co2 --profile acme.toml")["status"] == "complete" && count(fed) == 20_000
    });

    publish_numbered(fed.ports[edges[0]], "t", 1_600_000_000, 30_000..30_001);
    until("the stream has the last", || tail.log().contains("\"value\":30000"));
    assert_eq!(all_of(&tail.objects(), "rows").len(), 20_001);
}

#[test]
fn a_replica_edge_stands_in_and_nothing_counts_twice() {
    let mut fed = Federation::new();
    fed.domain("city", "named", "unlimited = true");
    fed.write("city.toml", format!("replicas = [['west', 'east']]\n{}", fed.read("city.toml")));
    fed.restart("city");
    ["east", "west"].iter().for_each(|edge| fed.edge("city", edge, "city"));
    fed.buyer("acme");
    fed.buy("acme", 1, "--unlimited");
    counts_once(&mut fed, ["west", "east"], ["west", "east"]);
    fed.write("site.toml", ONE_EDGE.replace("share", "replicas = [['roof', 'rof']]\nshare"));
    fed.fails("up site.toml", "did you mean `roof`");
}

#[test]
fn a_replica_domain_stands_in_also_for_one_that_answers_in_part() {
    let mut fed = Federation::new();
    for domain in ["city", "farm"] {
        fed.domain(domain, "named", "unlimited = true");
        fed.edge(domain, &format!("{domain}-edge"), "valley");
    }
    fed.buyer("acme");
    fed.buy("acme", 2, "--unlimited --replicas farm,city");
    counts_once(&mut fed, ["farm", "city"], ["farm-edge", "city-edge"]);
    fed.kill("farm-edge");
    let ask = |fed: &Federation| fed.query("co2 --explain --profile acme.toml");
    until("the second is taken", || ask(&fed)["status"] == "complete");
    let answer = ask(&fed);
    assert_eq!((&answer["domains"], &answer["explain"]["fan_out"]), (&json!(["city"]), &json!(1)));
    assert_eq!(column(answer["explain"]["tasks"].as_array().unwrap(), "domain"), json!(["farm", "city"]));

    fed.restart("farm-edge");
    fed.edge("city", "hill", "hill");
    until("what the first lacks is missed", || {
        ask(&fed)["missing"] == json!([{"domain": "farm", "areas": ["hill"], "reason": "no_coverage"}])
    });
    fed.until_ok("service update co2 --no-replicas --profile acme.toml");
    until("both count", || ask(&fed)["domains"] == json!(["city", "farm"]));
    fed.fails("service update co2 --replicas city --profile acme.toml", "2 to 4 names");
}
