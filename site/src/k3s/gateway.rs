//! The gateway's deployment. It uses its node's network and the files that are there, so that its
//! address, its contracts and its operator's commands stay as they are.

use std::{
    collections::BTreeSet,
    os::unix::fs::MetadataExt,
    path::{Component, Path},
};

use anyhow::{Context, Result, ensure};
use dssp_gateway::GatewayConfig;
use serde_json::{Value, json};

use super::Role;

pub(super) fn object(role: &Role<'_>, file: &Path, config: &GatewayConfig) -> Result<Value> {
    let GatewayConfig { store, federation, bus, http, .. } = config;
    let http = http.as_ref().filter(|http| http.listen.port() != 0);
    let http = http.context(
        "the gateway's probes need a port: add http = { listen = \"127.0.0.1:8080\" } to its config",
    )?;
    ensure!(bus.reload.is_empty(), "a pod cannot run the gateway's `reload`; leave out --gateway-node");
    let (file, owner) = (std::path::absolute(file)?, file.metadata()?);
    let named = [
        &federation.ca_file,
        &bus.cert_file,
        &bus.key_file,
        &bus.ca_file,
        &bus.auth_file,
        &http.cert_file,
        &http.key_file,
        &http.token_file,
    ];
    let files = named
        .into_iter()
        .flatten()
        .chain([&file, store, &federation.seed_file])
        .map(std::path::absolute)
        .collect::<Result<Vec<_>, _>>()?;
    for file in &files {
        ensure!(
            !file.components().any(|part| part == Component::ParentDir),
            "a pod cannot mount {}; name it without `..`",
            file.display()
        );
    }
    // A certificate is often a link into another directory.
    let targets = Vec::from_iter(files.iter().filter_map(|file| file.canonicalize().ok()));
    let directories =
        BTreeSet::from_iter(files.iter().chain(&targets).filter_map(|file| file.parent()?.to_str()));
    let mount = |(number, path): (usize, &str)| {
        let name = format!("files-{number}");
        (
            json!({"name": name, "hostPath": {"path": path, "type": "Directory"}}),
            json!({"name": name, "mountPath": path}),
        )
    };
    let (volumes, mounts): (Vec<_>, Vec<_>) = directories.into_iter().enumerate().map(mount).unzip();
    let pod = json!({"hostNetwork": true, "securityContext": {"runAsUser": owner.uid(), "runAsGroup": owner.gid()}, "volumes": volumes});
    // Kubernetes expands `$(NAME)` in arguments.
    let file = file.to_str().context("its config's path is not UTF-8")?.replace('$', "$$");
    let container = json!({
        "args": ["gateway", "run", "--config", file],
        "resources": {"requests": {"cpu": "250m", "memory": "128Mi"}},
        "volumeMounts": mounts,
    });
    Ok(role.deployment(pod, container, (http.listen, http.cert_file.is_some())))
}
