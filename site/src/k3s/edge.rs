//! An edge's secret, its volume claim and its deployment.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::SocketAddr,
    path::Path,
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use dssp_broker::mqtt::Remote;
use dssp_edge::EdgeConfig;
use dssp_slo::sizing::Capacity;
use serde_json::{Value, json};
use toml::{Table, toml};

use super::{Role, USER};

const SECRETS: &str = "/etc/dssp";
const MAX_SECRET: usize = 1 << 20;
/// For taking readings in, beside what the contracts need.
const BASE_MILLICORES: f64 = 100.0;
/// A pod that requested a core for each worker could not be placed on a node with just so many.
const SPARED_MILLICORES: f64 = 500.0;

/// The files of a secret, by name.
#[derive(Default)]
struct Secret(BTreeMap<String, Vec<u8>>);

impl Secret {
    /// Takes in every file that `value` names, and points it at the copies.
    fn adopt(&mut self, value: &mut toml::Value, name: &str, directory: &Path) -> Result<()> {
        match value {
            toml::Value::Table(table) => table
                .iter_mut()
                .try_for_each(|(key, value)| self.adopt(value, &format!("{name}-{key}"), directory)),
            toml::Value::Array(all) => all
                .iter_mut()
                .enumerate()
                .try_for_each(|(index, value)| self.adopt(value, &format!("{name}-{index}"), directory)),
            toml::Value::String(path) if name.ends_with("_file") => {
                let file = directory.join(&path);
                let read = || {
                    ensure!(
                        file.is_file() && file.metadata()?.len() <= MAX_SECRET as u64,
                        "it is not a file of up to 1 MiB"
                    );
                    Ok(std::fs::read(&file)?)
                };
                self.0.insert(
                    name.to_owned(),
                    read().with_context(|| format!("cannot read {}", file.display()))?,
                );
                *path = format!("{SECRETS}/{name}");
                Ok(())
            }
            _ => Ok(()),
        }
    }
}

/// The config as its pod needs it, with the files that it names.
fn secret(file: &Path, config: &EdgeConfig, http: SocketAddr, workers: usize) -> Result<Secret> {
    let (mut table, mqtt): (Table, _) = (dssp_files::text::read(file)?.parse()?, config.listener());
    let gateway = config.gateway.as_ref().context("it has no [gateway] table")?;
    ensure!(
        !gateway.is_local(),
        "its gateway's `url` is loopback, which in a pod is the pod itself; give the gateway's address"
    );
    ensure!(
        mqtt.listen.ip().is_unspecified() && mqtt.listen.port() != 0,
        "no sensor could reach its pod on {}; set [mqtt] `listen` to 0.0.0.0:8883",
        mqtt.listen
    );
    for bridge in &config.bridge {
        ensure!(
            !Remote::new(&bridge.broker, None, None)?.is_local(),
            "its bridge to {} is loopback, which in a pod is the pod itself",
            bridge.broker
        );
    }
    let listener =
        table.get_mut("mqtt").and_then(toml::Value::as_table_mut).context("it has no [mqtt] table")?;
    listener.remove("users_file");
    match mqtt.users_file.filter(|users| users.exists()) {
        Some(users) => listener
            .extend([("users_file".into(), std::path::absolute(users)?.to_string_lossy().as_ref().into())]),
        None => ensure!(
            mqtt.allow_anonymous == Some(true),
            "nobody could publish to it; run `dssp edge user add` first"
        ),
    }
    table.remove("http");
    let (mut secret, mut settings) = (Secret::default(), toml::Value::Table(table));
    secret.adopt(&mut settings, "edge", file.parent().unwrap_or(file))?;

    let (listen, least, most) = (http.to_string(), workers as i64, config.worker_bounds().1 as i64);
    let public = config.http.as_ref().is_some_and(|http| http.public_metrics);
    let mut table: Table = settings.try_into()?;
    table.extend(toml! {
        store = "/data/edge.db"
        workers = least
        max_workers = most
        http = { listen = listen, allow_plaintext = true, public_metrics = public }
    });
    secret.0.insert("edge.toml".into(), table.to_string().into());
    ensure!(
        secret.0.values().map(Vec::len).sum::<usize>() <= MAX_SECRET,
        "its files are more than the 1 MiB that a secret holds"
    );
    Ok(secret)
}

pub(super) fn objects(
    role: &Role<'_>,
    file: &Path,
    config: &EdgeConfig,
    capacity: Capacity,
) -> Result<[Value; 3]> {
    let ((least, max_workers), port) = (config.worker_bounds(), config.listener().listen.port());
    let capacity = Capacity { max_workers, ..capacity };
    let http = SocketAddr::from(([0, 0, 0, 0], if port == 8080 { 8081 } else { 8080 }));
    let Secret(files) = secret(file, config, http, capacity.workers_needed().max(least))?;
    // Beside the store: its log, and a quarter more than the cap, which is enforced only each second.
    let storage = format!("{}Mi", (config.max_size().0 >> 20) * 5 / 4 + 64);
    let claim = json!({"accessModes": ["ReadWriteOnce"], "storageClassName": role.cluster.storage_class, "resources": {"requests": {"storage": storage}}});
    let pod = json!({
        "securityContext": {"runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER, "seccompProfile": {"type": "RuntimeDefault"}},
        "volumes": [
            {"name": "data", "persistentVolumeClaim": {"claimName": role.name}},
            {"name": "config", "secret": {"secretName": role.name, "defaultMode": 0o440}},
        ],
    });
    let (needed, most) = (
        (BASE_MILLICORES + 1e3 * capacity.cores_needed()).ceil(),
        1e3 * max_workers as f64 - SPARED_MILLICORES,
    );
    if needed > most {
        tracing::warn!(
            "the contracts need {needed}m of CPU on `{}`, which requests only {most}m",
            config.name
        );
    }
    let cpu = format!("{}m", needed.min(most));
    let container = json!({
        "args": ["edge", "run", "--config", format!("{SECRETS}/edge.toml")],
        "ports": [{"name": "mqtt", "containerPort": port, "hostPort": port}, {"name": "http", "containerPort": http.port()}],
        "resources": {"requests": {"cpu": cpu, "memory": "64Mi"}},
        "volumeMounts": [{"name": "data", "mountPath": "/data"}, {"name": "config", "mountPath": SECRETS, "readOnly": true}],
    });
    let mut deployment = role.deployment(pod, container, (http, false));
    // An edge reads its config once, so a change must replace its pod.
    let digest = BuildHasherDefault::<DefaultHasher>::default().hash_one(&files);
    deployment["spec"]["template"]["metadata"]["annotations"] =
        json!({"dssp/config": format!("{digest:016x}")});
    let data = files.into_iter().map(|(name, bytes)| (name, BASE64_STANDARD.encode(bytes))).collect();
    Ok([
        role.object("v1", "Secret", "data", data),
        role.object("v1", "PersistentVolumeClaim", "spec", claim),
        deployment,
    ])
}
