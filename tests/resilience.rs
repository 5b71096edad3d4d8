//! What happens when parties stop, freeze and come back.

use serde_json::json;

use crate::support::*;

#[test]
fn what_is_missing_at_either_tier_reaches_the_caller_with_its_reason() {
    let mut fed = Federation::new();
    fed.small_domain("city", "");
    fed.edge("city", "docks", "city/docks");
    fed.small_domain("farm", "");
    fed.buyer("acme");
    fed.buy("acme", 3, "--rate 100");
    // With an hour's timeout, any answer at all shows that nobody was waited for.
    let ask =
        |fed: &Federation, timeout: &str| fed.query(&format!("co2 --profile acme.toml --timeout {timeout}"));
    let missing = |domain: &str, area: &str, reason: &str| json!([{"domain": domain, "areas": [area], "reason": reason}]);

    for (party, domain, area, rows) in [("docks", "city", "city/docks", 2), ("farm", "farm", "farm", 1)] {
        fed.until_complete("acme");
        fed.running[party].signal(Signal::STOP);
        let frozen = ask(&fed, "700ms");
        assert!(
            ["timeout", "unreachable"]
                .iter()
                .any(|reason| frozen["missing"] == missing(domain, area, reason)),
            "{frozen}"
        );
        let silent = ask(&fed, "1h");
        assert_eq!(
            (&silent["missing"], &silent["slo_met"]),
            (&missing(domain, area, "unreachable"), &json!(false))
        );
        assert_eq!(silent["rows"].as_array().unwrap().len(), rows);
        fed.running[party].signal(Signal::CONT);
        fed.until_complete("acme");
        fed.kill(party);
        assert_eq!(ask(&fed, "1h")["missing"], missing(domain, area, "unreachable"));
        fed.restart(party);
    }

    // A gateway that starts while an edge is down still knows to miss it.
    fed.kill("docks");
    fed.restart("city");
    until("only that edge is missed", || {
        ask(&fed, "1h")["missing"] == missing("city", "city/docks", "unreachable")
    });
    fed.ok("gateway -c city.toml revoke docks");
    fed.until_complete("acme");
    fed.kill("acme-s1");
    until("nobody answers", || ask(&fed, "1s")["error"]["code"] == "no_answer");
    fed.fails("query co2 --publish --profile acme.toml", "no scheduler");
}

#[test]
fn queries_go_on_with_the_registry_killed_and_with_one_of_three_schedulers_killed() {
    let mut fed = Federation::new();
    fed.small_domain("city", "unlimited = true");
    fed.buyer("acme");
    fed.buy("acme", 1, "--unlimited");
    ["s2", "s3"].iter().for_each(|name| fed.scheduler("acme", name));
    let schedulers =
        |fed: &Federation| fed.ok("usage --profile acme.toml --format json").json()["schedulers"].take();
    until("all three serve", || schedulers(&fed) == 3);
    let key = fed.ok(&format!("registry init -c m.toml --mirror m --federation {}", fed.url)).out;
    fed.ok(&format!("registry add mirror m {key}"));
    fed.launch("m", "registry run -c m.toml");
    fed.running.get_mut("m").unwrap().until_logged("copied the offers of 1");
    let all_complete = |fed: &Federation| {
        let mut app = fed.connect("acme");
        (0..60).for_each(|_| assert_eq!(app.query("acme", "co2", &json!({}))["rows"][0]["value"], 400.0));
    };

    fed.kill("registry");
    all_complete(&fed);
    fed.kill("s2");
    until("two are left", || schedulers(&fed) == 2);
    all_complete(&fed);

    // Everything else restarts, the bus last, and the registry not at all.
    ["s3", "bus"].iter().for_each(|name| fed.kill(name));
    ["acme-s1", "city-edge", "city", "m", "bus"].iter().for_each(|name| fed.restart(name));
    fed.until_complete("acme");
    all_complete(&fed);
    fed.until_discovered("acme", 1);
    assert!(fed.ok("discover --profile acme.toml").err.contains("mirror"));
    fed.fails("service create other --kind co2 --profile acme.toml", "registry");
}

#[test]
fn an_operators_own_cluster_carries_the_federation_and_may_lose_a_node() {
    let (dir, port) = (Dir::new(), free_ports());
    let url = format!("nats://127.0.0.1:{port},nats://127.0.0.1:{}", port + 1);
    dir.ok(&format!("registry init --bus-url {url}"));
    dir.write("auth.conf", dir.ok("registry nats-config").out);
    let mut nodes = Vec::from([0, 1].map(|node| {
        let cluster = format!(
            "cluster {{ name: c, listen: '127.0.0.1:{}', routes: ['nats://127.0.0.1:{}'] }}",
            port + 2 + node,
            port + 3 - node
        );
        dir.write(
            &format!("{node}.conf"),
            format!("listen: '127.0.0.1:{}'\n{cluster}\ninclude 'auth.conf'\n", port + node),
        );
        dir.start(&mut dir.program(dssp_broker::nats::find_server().unwrap(), &format!("-c {node}.conf")))
    }));
    nodes.iter_mut().for_each(|node| node.until_logged("Route connection created"));
    let reload = format!(
        "auth_file = 'auth.conf'\nreload = ['sh', '-c', 'kill -HUP {} {}']\n",
        nodes[0].id(),
        nodes[1].id()
    );
    dir.write("registry.toml", dir.read("registry.toml") + &reload);
    let mut fed = Federation::around(dir, url);
    fed.small_domain("city", "");
    fed.buyer("acme");
    fed.until_discovered("acme", 1);
    // Interest takes a moment to cross a cluster, and a request sent sooner finds nobody.
    until("the service is made", || fed.run("service create co2 --profile acme.toml").code == 0);
    fed.until_complete("acme");
    drop(nodes.pop());
    fed.until_complete("acme");
}

#[test]
fn a_silent_node_of_a_cluster_is_not_waited_for() {
    let (dir, silent) = (Dir::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let _site = Site::up(&dir, ONE_EDGE);
    // Waiting for each in turn would take longer than a test's patience.
    let nodes = format!("nats://{},", silent.local_addr().unwrap()).repeat(40);
    dir.write("cluster.toml", dir.read("data/profile.toml").replace("nats://", &format!("{nodes}nats://")));
    assert_eq!(dir.query("co2 --profile cluster.toml")["status"], "complete");
}
