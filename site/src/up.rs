//! A whole federation in one process. Its parties enrol, register and negotiate as separate ones do.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dssp_broker::nats::{Access, BusConfig, Keeper, Key, PublicKey, members::Member};
use dssp_client::{Client, Profile};
use dssp_edge::{Edge, EdgeConfig};
use dssp_files::{Lock, config::Config};
use dssp_gateway::Gateway;
use dssp_protocol::market::Wish;
use dssp_registry::{Registry, RegistryConfig, Role};
use dssp_scheduler::{Scheduler, SchedulerConfig};
use dssp_schemas::{BuyerName, DomainName, Kind, Name};
use dssp_web::Web;
use futures_util::{StreamExt, TryStreamExt, future::join_all, stream};
use serde::{Deserialize, Serialize};
use tracing::{Instrument, error_span};

use crate::{
    SiteConfig,
    config::{BUYER, DomainConfig, any_port},
};

const ENDPOINTS: &str = "endpoints.json";
/// Names the site file, for commands that are given only `domain/edge`.
const SOURCE: &str = "site-file";

/// How to reach a running site.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Endpoints {
    pub nats: String,
    /// The scheduler's HTTP API, and the file that holds its token.
    #[serde(default)]
    pub http: String,
    #[serde(default)]
    pub token_file: PathBuf,
    pub buyer: BuyerName,
    pub seed_file: PathBuf,
    pub profile: PathBuf,
    /// By `domain/edge`.
    pub mqtt: BTreeMap<String, SocketAddr>,
    /// Each domain's own bus, for watching subtasks with an edge's key.
    pub domain_nats: BTreeMap<DomainName, String>,
    /// Each gateway's page and metrics. Its token is in `domains/<domain>/gateway.token`.
    #[serde(default)]
    pub domain_http: BTreeMap<DomainName, String>,
}

impl Endpoints {
    /// Those of the site that wrote `profile`.
    pub fn beside(profile: &Path) -> Result<Self> {
        let path = profile.with_file_name(ENDPOINTS);
        ensure!(path.exists(), "no site is running in {}", profile.parent().unwrap_or(profile).display());
        Ok(serde_json::from_str(&dssp_files::text::read(&path)?)?)
    }
}

/// A running site.
pub struct Site {
    pub endpoints: Endpoints,
    scheduler: Scheduler,
    domains: Vec<(Gateway, Vec<(String, Edge)>)>,
    registry: Registry,
    bus: Keeper,
    _lock: Lock,
}

async fn until(what: &str, ready: impl Fn() -> bool) -> Result<()> {
    let start = Instant::now();
    while !ready() {
        ensure!(start.elapsed() < Duration::from_secs(120), "{what} did not become ready");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}

fn public_key(path: &Path) -> Result<PublicKey> {
    Ok(Key::load_or_create(path)?.public())
}

/// Whether an enrolled key is still one that the site wants.
fn is_wanted(member: &Member, wanted: &[(Name, PublicKey)]) -> bool {
    wanted.iter().any(|(name, key)| (name, key) == (&member.party, &member.key))
}

impl Site {
    /// Returns once it can answer queries. `file` is where `config` came from, and `state` is where it keeps its own.
    #[inline(never)]
    pub fn start<'a>(
        config: &'a SiteConfig,
        file: &'a Path,
        state: &'a Path,
    ) -> dssp_broker::Boxed<'a, Result<Self>> {
        Box::pin(Self::open(config, file, state))
    }

    async fn open(config: &SiteConfig, file: &Path, state: &Path) -> Result<Self> {
        dssp_files::create_directory(state)?;
        let state = &state.canonicalize()?;
        let _lock = Lock::take(&state.join("site"))?;
        if state.join(ENDPOINTS).exists() {
            std::fs::remove_file(state.join(ENDPOINTS))?;
        }
        dssp_files::replace(&state.join(SOURCE), std::path::absolute(file)?.as_os_str().as_encoded_bytes())?;
        let bus_config = BusConfig { listen: Some(any_port()), ..BusConfig::default() };
        let mut registry_config = RegistryConfig {
            store: "registry.db".into(),
            bus: Some(bus_config),
            mirror: None,
            federation: None,
            http: None,
        };
        registry_config.settle(state)?;
        let (buyer, seed_file, scheduler_seed) =
            (BUYER.parse::<BuyerName>()?, state.join("local.nk"), state.join("scheduler.nk"));
        enrol(
            config,
            &registry_config,
            state,
            [(Role::Buyer, &seed_file), (Role::Scheduler, &scheduler_seed)],
        )?;

        let bus = dssp_registry::keep_bus(&registry_config).instrument(error_span!("bus")).await?;
        let nats = format!("nats://{}", bus.address().context("the bus has no address")?);
        let registry =
            Registry::start(&registry_config, bus.address()).instrument(error_span!("registry")).await?;
        until("the registry", || registry.listening() > config.domain.len()).await?;
        let mut domains = Vec::new();
        for domain in &config.domain {
            domains.push(start_domain(config, domain, state, &nats).await?);
        }
        until("a gateway", || domains.iter().all(|(gateway, _)| gateway.is_ready())).await?;

        let profile = Profile { buyer: buyer.clone(), federation: Access::local(&nats, seed_file.clone()) };
        buy_everything(&Client::connect(&profile).await?, config).await?;
        let federation = Access::local(&nats, scheduler_seed);
        let scheduler_config = SchedulerConfig {
            buyer: buyer.clone(),
            store: state.join("scheduler.db"),
            federation,
            http: config.http(state)?,
        };
        let scheduler = Scheduler::start(&scheduler_config).instrument(error_span!("scheduler")).await?;
        until("the scheduler", || scheduler.is_ready()).await?;

        let mqtt = domains
            .iter()
            .flat_map(|(_, edges)| edges)
            .map(|(name, edge)| (name.clone(), edge.mqtt_address()))
            .collect();
        let buses = domains.iter().map(|(gateway, _)| gateway.bus_url().to_owned());
        let domain_nats = config.domain.iter().map(|domain| domain.name.clone()).zip(buses).collect();
        let url = |web: &Option<Web>| web.as_ref().map(Web::url).unwrap_or_default().to_owned();
        let domain_http = config
            .domain
            .iter()
            .zip(&domains)
            .map(|(domain, (gateway, _))| (domain.name.clone(), url(&gateway.web)))
            .collect();
        let token_file = scheduler_config.http.and_then(|http| http.token_file).unwrap_or_default();
        let endpoints = Endpoints {
            nats,
            http: url(&scheduler.web),
            token_file,
            domain_http,
            buyer,
            seed_file,
            profile: state.join("profile.toml"),
            mqtt,
            domain_nats,
        };
        dssp_files::replace(&endpoints.profile, profile.to_toml())?;
        Ok(Self { endpoints, scheduler, domains, registry, bus, _lock })
    }

    /// Whose each console is, and its link, which holds its token.
    pub fn consoles(&self, config: &SiteConfig) -> Vec<(String, &str)> {
        let domains = config
            .domain
            .iter()
            .zip(&self.domains)
            .map(|(domain, (gateway, _))| (format!("domain {}", domain.name), &gateway.web));
        let all = [(format!("buyer {BUYER}"), &self.scheduler.web)].into_iter().chain(domains);
        all.filter_map(|(whose, web)| Some((whose, web.as_ref()?.link()))).collect()
    }

    /// Writes `endpoints.json`, which is the sign to others that the site is ready.
    pub fn announce(&self) -> Result<()> {
        dssp_files::replace(
            &self.endpoints.profile.with_file_name(ENDPOINTS),
            serde_json::to_string_pretty(&self.endpoints)? + "\n",
        )
    }

    /// An edge of the site that wrote `profile`, named as `domain/edge`.
    pub fn edge_config(profile: &Path, name: &str) -> Result<EdgeConfig> {
        let (source, state) = (profile.with_file_name(SOURCE), profile.parent().unwrap_or(profile));
        ensure!(source.exists(), "{} is not a site's profile", profile.display());
        dssp_files::config::load::<SiteConfig>(dssp_files::text::read(&source)?.as_ref())?.edge(name, state)
    }

    /// Stops from the top down, so that queries in flight finish.
    pub async fn stop(self) {
        let _absent = std::fs::remove_file(self.endpoints.profile.with_file_name(ENDPOINTS));
        self.scheduler.stop().await;
        join_all(self.domains.into_iter().map(|(gateway, edges)| async {
            // The gateway's bus must outlast its edges.
            let bus = gateway.close().await;
            join_all(edges.into_iter().map(|(_, edge)| edge.stop())).await;
            bus.stop().await;
        }))
        .await;
        drop(self.registry);
        self.bus.stop().await;
    }
}

/// Makes the registry's domains those of the site file, which may have changed since the last run.
fn enrol(
    config: &SiteConfig,
    registry: &RegistryConfig,
    state: &Path,
    buyer: [(Role, &Path); 2],
) -> Result<()> {
    let mut admin = dssp_registry::admin::Admin::open(registry)?;
    let key = |domain: &DomainConfig| {
        Ok((Name::from(&domain.name), public_key(&SiteConfig::home(domain, state).join("gateway.nk"))?))
    };
    let domains = config.domain.iter().map(key).collect::<Result<Vec<_>>>()?;
    for member in admin
        .members()?
        .iter()
        .filter(|member| member.party.as_str() != BUYER && !is_wanted(member, &domains))
    {
        admin.revoke(member.party.as_str())?;
    }
    buyer.into_iter().try_for_each(|(role, seed)| admin.add(role, &BUYER.parse()?, public_key(seed)?))?;
    domains
        .into_iter()
        .try_for_each(|(name, key)| admin.reinstate(&name).and_then(|()| admin.add(Role::Domain, &name, key)))
}

async fn start_domain(
    config: &SiteConfig,
    domain: &DomainConfig,
    state: &Path,
    nats: &str,
) -> Result<(Gateway, Vec<(String, Edge)>)> {
    let (gateway_config, configs) = (config.gateway(domain, state, nats)?, config.edges(domain, state)?);
    let seed = |edge: &EdgeConfig| SiteConfig::home(domain, state).join(format!("edges/{}.nk", edge.name));
    let wanted = configs
        .iter()
        .map(|edge| Ok((edge.name.clone(), public_key(&seed(edge))?)))
        .collect::<Result<Vec<_>>>()?;
    {
        let mut admin = dssp_gateway::admin::Admin::open(&gateway_config)?;
        for member in admin.edges()?.iter().filter(|member| !is_wanted(member, &wanted)) {
            admin.revoke(member.party.as_str())?;
        }
        wanted.into_iter().try_for_each(|(name, key)| admin.add(&name, key))?;
    }
    let gateway =
        Gateway::start(&gateway_config).instrument(error_span!("gateway", name = %domain.name)).await?;
    let mut edges = Vec::new();
    for mut edge in configs {
        let name = format!("{}/{}", domain.name, edge.name);
        edge.gateway = Some(Access::local(gateway.bus_url(), seed(&edge)));
        let started = Edge::start(&edge).instrument(error_span!("edge", %name)).await;
        edges.push((name.clone(), started.with_context(|| format!("cannot start the edge {name}"))?));
    }
    Ok((gateway, edges))
}

/// A service for each kind, named after it, with every domain in its pool and no limit on its rate.
async fn buy_everything(client: &Client, config: &SiteConfig) -> Result<()> {
    let existing = client.services().await?;
    let buy = async |(kind, unit): (Kind, String)| {
        let name = (&kind).into();
        let wish = Wish { replicas: config.replicas.clone(), ..Wish::any(kind) };
        let mut steps = Vec::new();
        let mut old = existing.iter().find(|service| service.name == name);
        if old.take_if(|old| old.unit != unit).is_some() {
            client.end(&name).await?;
        }
        let service = client.negotiate(&name, &wish, old, |event| steps.push(event.to_string())).await?;
        ensure!(
            service.contracts.len() == config.domain.len(),
            "not every domain agreed to `{name}`:\n{}",
            steps.join("\n")
        );
        Ok(())
    };
    stream::iter(config.kinds()?).map(buy).buffer_unordered(4).try_collect().await
}
