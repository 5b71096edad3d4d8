//! A domain's manifests for K3s.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use crate::support::*;

/// A domain with the edges `busy` and `spare`, of which the first is under a heavy contract.
fn domain() -> Federation {
    let mut fed = Federation::new();
    fed.domain("city", "named", "");
    for edge in ["busy", "spare"] {
        fed.edge("city", edge, &format!("city/{edge}"));
    }
    fed.buyer("acme");
    fed.buy("acme", 2, "--area city/busy --rate 450 --slo p99=500ms");
    fed.serve_http("city");
    fed.ok("cert gateway.example");
    for edge in ["busy", "spare"] {
        let config = format!("{edge}.toml");
        fed.fails(&format!("gateway -c city.toml k3s {config}"), "is loopback");
        let text =
            fed.read(&config).replace("listen = \"127.0.0.1", "allow_plaintext = true\nlisten = \"0.0.0.0");
        fed.write(
            &config,
            text.replace("nats://127.0.0.1", "tls://gateway.example") + "ca_file = 'certs/ca.pem'\n",
        );
        fed.fails(&format!("gateway -c city.toml k3s {config}"), "dssp edge user add");
        assert_eq!(
            fed.run_with(&mut fed.dssp(&format!("edge -c {config} user add sensor")), b"a long password")
                .code,
            0
        );
    }
    fed
}

const RENDER: &str = "gateway -c city.toml k3s busy.toml spare.toml=pi-2.example --gateway-node master";

#[test]
fn each_edge_is_pinned_and_sized_by_the_contracts_and_its_secret_holds_its_files() {
    let fed = domain();
    let objects = Vec::from_iter(
        fed.ok(RENDER).out.split("---\n").skip(1).map(|text| serde_json::from_str::<Value>(text).unwrap()),
    );
    let find = |kind: &str, name: &str| {
        objects.iter().find(|one| one["kind"] == kind && one["metadata"]["name"] == name).unwrap()
    };
    // At the assumed 5 ms a subtask, 450 a second keep 2.25 cores busy, and each worker needs 0.046 to spare.
    for (edge, node, workers, cpu) in [("busy", "busy", 3, "2489m"), ("spare", "pi-2.example", 2, "100m")] {
        let name = format!("edge-{edge}");
        let pod = &find("Deployment", &name)["spec"]["template"]["spec"];
        assert_eq!(
            json!([
                pod["nodeSelector"]["kubernetes.io/hostname"],
                pod["containers"][0]["resources"]["requests"]["cpu"]
            ]),
            json!([node, cpu])
        );
        assert_eq!(
            find("PersistentVolumeClaim", &name)["spec"]["resources"]["requests"]["storage"],
            "1344Mi"
        );
        for (file, data) in find("Secret", &name)["data"].as_object().unwrap() {
            let text = String::from_utf8(BASE64_STANDARD.decode(data.as_str().unwrap()).unwrap()).unwrap();
            fed.write(&format!("{name}/{file}"), text.replace("/etc/dssp/", "").replace("/data/", ""));
        }
        assert!(fed.read(&format!("{name}/edge.toml")).contains(&format!("\nworkers = {workers}\n")));
        assert_eq!(fed.read(&format!("{name}/edge-gateway-seed_file")), fed.read(&format!("{edge}.nk")));
        assert!(fed.ok(&format!("edge -c {name}/edge.toml user list")).out.contains("sensor"));
    }
    for (arguments, cause) in [
        ("busy.toml busy.toml=other", "another edge also becomes"),
        ("busy.toml --namespace A", "a namespace is"),
    ] {
        fed.fails(&format!("gateway -c city.toml k3s {arguments}"), cause);
    }
    fed.ok("gateway -c city.toml revoke spare");
    fed.fails(RENDER, "it is not enrolled");
}

#[test]
#[ignore = "needs the Python package kubernetes-validate"]
fn manifests_fit_the_kubernetes_schemas() {
    let fed = domain();
    let manifests = fed.ok(RENDER).out;
    for (text, is_valid) in [(manifests.replace("hostPort", "hostPorts"), false), (manifests, true)] {
        fed.write("domain.yaml", text);
        let ran =
            fed.run_with(&mut fed.program("python3", "-m kubernetes_validate --strict domain.yaml"), b"");
        assert_eq!(
            (ran.code == 0, ran.out.matches("passed for").count() == 8),
            (is_valid, is_valid),
            "{ran:?}"
        );
    }
}
