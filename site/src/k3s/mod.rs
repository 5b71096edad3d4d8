//! A domain's Kubernetes manifests, from its configs and the contracts that its gateway holds.

mod edge;
mod gateway;

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Context, Result, ensure};
use dssp_edge::EdgeConfig;
use dssp_files::config::load;
use dssp_gateway::{GatewayConfig, admin::Admin};
use serde_json::{Value, json};

/// The user of the image that `compose/image` builds.
const USER: u32 = 10_001;

/// A Kubernetes node's name.
#[derive(Debug, Clone)]
pub struct Node(String);

impl FromStr for Node {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!(
            text.len() <= 63 && text.split('.').all(is_label),
            "{text:.80?} is not a node's name, as `kubectl get nodes` shows it"
        );
        Ok(Self(text.to_owned()))
    }
}

/// An edge's config file, and its node if that is not named after it.
#[derive(Debug, Clone)]
pub struct Placement(PathBuf, Option<Node>);

impl FromStr for Placement {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.rsplit_once('=') {
            Some((file, node)) if !Path::new(text).exists() => Ok(Self(file.into(), Some(node.parse()?))),
            _ => Ok(Self(text.into(), None)),
        }
    }
}

pub struct Cluster {
    pub image: String,
    pub namespace: Option<String>,
    pub storage_class: String,
    pub gateway_node: Option<Node>,
}

fn is_label(text: &str) -> bool {
    let plain = text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    plain && (1..=63).contains(&text.len()) && text.trim_matches('-') == text
}

/// One of our names as a Kubernetes name, which is shorter and has no `_`.
fn label(prefix: &str, name: &str) -> String {
    format!("{prefix}-{:.55}", name.replace('_', "-")).trim_end_matches('-').to_owned()
}

/// What every object of one role has in common.
struct Role<'a> {
    cluster: &'a Cluster,
    namespace: &'a str,
    name: String,
    node: Node,
}

impl Role<'_> {
    fn labels(&self) -> Value {
        json!({"app.kubernetes.io/name": "dssp", "app.kubernetes.io/instance": self.name})
    }

    fn object(&self, version: &str, kind: &str, key: &str, body: Value) -> Value {
        let metadata = json!({"name": self.name, "namespace": self.namespace, "labels": self.labels()});
        json!({"apiVersion": version, "kind": kind, "metadata": metadata, key: body})
    }

    /// One pod on its node. `pod` and `container` have what is the role's own.
    fn deployment(&self, mut pod: Value, mut container: Value, (address, tls): (SocketAddr, bool)) -> Value {
        (container["name"], container["image"], container["imagePullPolicy"]) =
            (json!("dssp"), json!(self.cluster.image), json!("IfNotPresent"));
        container["securityContext"] = json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
        for (probe, path, failures) in [
            ("startupProbe", "/healthz", 120),
            ("livenessProbe", "/healthz", 6),
            ("readinessProbe", "/readyz", 2),
        ] {
            let mut get =
                json!({"path": path, "port": address.port(), "scheme": if tls { "HTTPS" } else { "HTTP" }});
            if !address.ip().is_unspecified() {
                get["host"] = json!(address.ip());
            }
            container[probe] = json!({"httpGet": get, "periodSeconds": 5, "timeoutSeconds": 3, "failureThreshold": failures});
        }
        (pod["containers"], pod["automountServiceAccountToken"]) = (json!([container]), json!(false));
        pod["nodeSelector"] = json!({"kubernetes.io/hostname": self.node.0});
        // A role whose node is cut off must go on, as it has nowhere else to run.
        let stay = |why| json!({"key": format!("node.kubernetes.io/{why}"), "operator": "Exists", "effect": "NoExecute"});
        pod["tolerations"] = json!([stay("unreachable"), stay("not-ready")]);
        let spec = json!({
            "replicas": 1,
            // Two processes cannot open one store.
            "strategy": {"type": "Recreate"},
            "selector": {"matchLabels": self.labels()},
            "template": {"metadata": {"labels": self.labels()}, "spec": pod},
        });
        self.object("apps/v1", "Deployment", "spec", spec)
    }
}

impl Cluster {
    /// YAML documents, each written as JSON, so that no user's text can be read as syntax.
    pub fn render(&self, gateway_file: &Path, edges: &[Placement]) -> Result<String> {
        let gateway: GatewayConfig = load(gateway_file)?;
        let namespace = &self.namespace.clone().unwrap_or_else(|| label("dssp", gateway.name.as_str()));
        ensure!(is_label(namespace), "a namespace is up to 63 of a-z, 0-9 and `-`");
        ensure!(
            self.storage_class.split('.').all(is_label),
            "a storage class is made of a-z, 0-9, `-` and `.`"
        );
        let role = |name: String, node: Node| Role { cluster: self, namespace, name, node };
        let mut objects =
            vec![json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace}})];
        if let Some(node) = &self.gateway_node {
            objects.push(gateway::object(&role("gateway".into(), node.clone()), gateway_file, &gateway)?);
        }
        let (capacities, mut names, mut ports) =
            (Admin::open(&gateway)?.capacities()?, BTreeSet::new(), BTreeSet::new());
        for Placement(file, node) in edges {
            let config: EdgeConfig = load(file)?;
            let (name, port) = (&config.name, config.listener().listen.port());
            let mut render = || {
                let capacity =
                    capacities.get(name).context("it is not enrolled; run `dssp gateway add` first")?;
                let node = node.clone().map_or_else(
                    || name.as_str().parse().context("name its node, as in edge.toml=NODE"),
                    Ok,
                )?;
                let role = role(label("edge", name.as_str()), node);
                ensure!(names.insert(role.name.clone()), "another edge also becomes `{}`", role.name);
                ensure!(
                    ports.insert((role.node.0.clone(), port)),
                    "another edge on its node has the MQTT port {port}"
                );
                if !capacity.sold.is_empty() || config.store().exists() {
                    tracing::warn!(
                        "the pod of `{name}` starts with an empty store; docs/deploy.md says how to move its readings there"
                    );
                }
                edge::objects(&role, file, &config, capacity.clone())
            };
            objects.extend(render().with_context(|| format!("the edge `{name}`"))?);
        }
        objects.iter().map(|object| Ok(format!("---\n{}\n", serde_json::to_string_pretty(object)?))).collect()
    }
}
