//! A site file, and the configs of the roles that it stands for.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use dssp_broker::nats::{Access, BusConfig};
use dssp_edge::EdgeConfig;
use dssp_files::config::Config;
use dssp_gateway::{GatewayConfig, Policy};
use dssp_protocol::{Replicas, market::Share};
use dssp_readings::{KindConfig, Vocabulary};
use dssp_schemas::{DomainName, Kind};
use dssp_web::HttpConfig;
use serde::Deserialize;

pub(crate) const BUYER: &str = "local";
const MAX_DOMAINS: usize = 100;
const MAX_EDGES: usize = 1000;

pub(crate) fn any_port() -> SocketAddr {
    ([127, 0, 0, 1], 0).into()
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteConfig {
    #[serde(default)]
    pub(crate) domain: Vec<DomainConfig>,
    /// Domains that hold the same readings.
    #[serde(default)]
    pub(crate) replicas: Replicas,
    /// Declared for every edge.
    #[serde(default)]
    kind: Vec<KindConfig>,
    /// The scheduler's. By default on a free port of loopback.
    http: Option<HttpConfig>,
    /// Where the site file is.
    #[serde(skip)]
    directory: PathBuf,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DomainConfig {
    pub name: DomainName,
    share: Option<Share>,
    min_sensors: Option<usize>,
    location_precision: Option<f64>,
    admission: Option<bool>,
    #[serde(default)]
    replicas: Replicas,
    #[serde(default)]
    edge: Vec<EdgeConfig>,
}

/// A misspelt name would leave both replicas counted.
fn check_replicas<'a>(
    replicas: &Replicas,
    what: &str,
    known: impl Iterator<Item = &'a str> + Clone,
) -> Result<()> {
    for name in replicas.groups().iter().flatten() {
        ensure!(
            known.clone().any(|one| one == name.as_str()),
            "`replicas` names `{name}`, which is no {what}{}",
            dssp_files::suggestion(name.as_str(), known.clone())
        );
    }
    Ok(())
}

impl Config for SiteConfig {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        self.directory = directory.to_owned();
        ensure!(
            (1..=MAX_DOMAINS).contains(&self.domain.len()),
            "a site has 1 to {MAX_DOMAINS} [[domain]] tables"
        );
        ensure!(self.edge_count() <= MAX_EDGES, "a site has at most {MAX_EDGES} edges");
        self.http(directory)?;
        check_replicas(&self.replicas, "domain", self.domain.iter().map(|domain| domain.name.as_str()))?;
        let mut names = BTreeSet::from([BUYER, "registry"]);
        for domain in &self.domain {
            ensure!(names.insert(domain.name.as_str()), "the domain name `{}` is taken", domain.name);
            let check = || {
                ensure!(!domain.edge.is_empty(), "it has no [[domain.edge]] table");
                let mut names = BTreeSet::new();
                for edge in &domain.edge {
                    ensure!(names.insert(&edge.name), "two edges are named `{}`", edge.name);
                    ensure!(
                        edge.gateway.is_none(),
                        "the edge `{}` has a `gateway` table, which a site fills in",
                        edge.name
                    );
                }
                check_replicas(&domain.replicas, "edge", domain.edge.iter().map(|edge| edge.name.as_str()))?;
                self.gateway(domain, directory, "127.0.0.1")?;
                self.edges(domain, directory)
            };
            check().with_context(|| format!("the domain `{}`", domain.name))?;
        }
        Ok(())
    }
}

impl SiteConfig {
    /// Each edge's config, with the position of its domain and its own in that, for a benchmark to change.
    pub fn edges_mut(&mut self) -> impl Iterator<Item = ([usize; 2], &mut EdgeConfig)> {
        let domains = self.domain.iter_mut().enumerate();
        domains.flat_map(|(domain, all)| {
            all.edge.iter_mut().enumerate().map(move |(edge, config)| ([domain, edge], config))
        })
    }

    pub(crate) fn edge_count(&self) -> usize {
        self.domain.iter().map(|domain| domain.edge.len()).sum()
    }

    /// The scheduler's `[http]` table, in a site whose files are in `state`.
    pub(crate) fn http(&self, state: &Path) -> Result<Option<HttpConfig>> {
        let mut http = self.http.clone().or(Some(any_port().into()));
        HttpConfig::settle(&mut http, &self.directory, &state.join("scheduler.db")).map(|()| http)
    }

    /// Every kind in the site, with its unit.
    pub(crate) fn kinds(&self) -> Result<BTreeMap<Kind, String>> {
        let of_edges = self.domain.iter().flat_map(|domain| &domain.edge).flat_map(|edge| &edge.kind);
        let mut declared = self.kind.clone();
        of_edges.for_each(|kind| declared.extend((!declared.contains(kind)).then(|| kind.clone())));
        Ok(Vocabulary::new(&declared)?.units().clone())
    }

    /// Where a domain's files are kept.
    pub(crate) fn home(domain: &DomainConfig, state: &Path) -> PathBuf {
        state.join("domains").join(domain.name.as_str())
    }

    pub(crate) fn gateway(
        &self,
        domain: &DomainConfig,
        state: &Path,
        federation: &str,
    ) -> Result<GatewayConfig> {
        let units = self.kinds()?;
        let mut config = GatewayConfig {
            name: domain.name.clone(),
            store: "gateway.db".into(),
            location_precision: domain.location_precision,
            kinds: Some(units.keys().cloned().collect()),
            units,
            assumed_execution: None,
            replicas: domain.replicas.clone(),
            admission: domain.admission,
            federation: Access::local(federation, "gateway.nk".into()),
            bus: BusConfig { listen: Some(any_port()), ..BusConfig::default() },
            http: Some(any_port().into()),
            policy: Policy {
                share: domain.share,
                min_sensors: domain.min_sensors,
                unlimited: Some(true),
                ..Policy::default()
            },
            buyer: BTreeMap::new(),
        };
        config.settle(&Self::home(domain, state)).map(|()| config)
    }

    /// A domain's edges, which lack only their way to the gateway.
    pub(crate) fn edges(&self, domain: &DomainConfig, state: &Path) -> Result<Vec<EdgeConfig>> {
        let complete = |edge: &EdgeConfig| {
            let (mut edge, home) = (edge.clone(), Self::home(domain, state).join("edges"));
            edge.store.get_or_insert(home.join(format!("{}.db", edge.name)));
            edge.mqtt
                .get_or_insert(any_port().into())
                .users_file
                .get_or_insert(home.join(format!("{}.users.toml", edge.name)));
            edge.kind.extend(self.kind.iter().cloned());
            edge.settle(&self.directory).with_context(|| format!("the edge `{}`", edge.name))?;
            Ok(edge)
        };
        domain.edge.iter().map(complete).collect()
    }

    /// The edge that `name` stands for, as `domain/edge`, in a site whose files are in `state`.
    pub(crate) fn edge(&self, name: &str, state: &Path) -> Result<EdgeConfig> {
        let mut all = BTreeMap::new();
        for domain in &self.domain {
            all.extend(
                self.edges(domain, state)?
                    .into_iter()
                    .map(|edge| (format!("{}/{}", domain.name, edge.name), edge)),
            );
        }
        let hint = dssp_files::suggestion(name, all.keys().map(String::as_str));
        all.remove(name).with_context(|| format!("the site has no edge `{name}`{hint}"))
    }
}
