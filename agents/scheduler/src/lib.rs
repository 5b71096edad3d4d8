//! Internal to DSSP. A scheduler turns a buyer's query into tasks, and merges their answers.
//! Any number run for one buyer, and they share nothing.

mod deliver;
mod front;
mod http;
mod monitor;
mod page;
mod parts;
mod pools;
mod run;
mod standing;
mod store;
mod write;

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use anyhow::Result;
use dssp_broker::{SharedStore, Tasks, Trouble, blocking, nats::Access};
use dssp_files::{
    Lock,
    config::{Config, anchor},
};
use dssp_scatter::meter::Meter;
use dssp_schemas::BuyerName;
use dssp_web::{HttpConfig, Page, Web};
use serde::Deserialize;

use crate::{deliver::Shelf, monitor::Monitor, pools::PoolCache, store::FORMAT};

/// A scheduler's config file.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SchedulerConfig {
    /// Whose queries it serves.
    pub buyer: BuyerName,
    /// Its pools, its meter and its standing queries. Large published results wait in unnamed files beside it.
    #[serde(default = "default_store")]
    pub store: PathBuf,
    pub federation: Access,
    /// The HTTP API, the console, health and metrics.
    pub http: Option<HttpConfig>,
}

fn default_store() -> PathBuf {
    "scheduler.db".into()
}

impl Config for SchedulerConfig {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor(directory, &mut self.store);
        HttpConfig::settle(&mut self.http, directory, &self.store)?;
        self.federation.settle(directory)
    }
}

/// What the parts of a scheduler share.
struct Shared {
    buyer: BuyerName,
    store: SharedStore,
    pools: PoolCache,
    shelf: Shelf,
    meter: Meter,
    board: standing::Board,
    monitor: Monitor,
    listening: AtomicBool,
}

impl Shared {
    fn is_serving(&self) -> bool {
        self.listening.load(Ordering::Relaxed) && self.board.is_open()
    }
}

/// A running scheduler.
pub struct Scheduler {
    shared: Arc<Shared>,
    tasks: Tasks,
    pub web: Option<Web>,
    _lock: Lock,
}

impl Scheduler {
    /// It takes queries once it has its pools, from its store or from the registry.
    #[inline(never)]
    pub fn start(config: &SchedulerConfig) -> dssp_broker::Boxed<'_, Result<Self>> {
        Box::pin(Self::open(config))
    }

    async fn open(config: &SchedulerConfig) -> Result<Self> {
        let (bus, path) = (config.federation.open(&(&config.buyer).into())?, config.store.clone());
        let (_lock, db) = blocking(move || Ok((Lock::take(&path)?, FORMAT.open(&path)?))).await?;
        let pools = PoolCache::load(&db, &config.buyer, &bus)?;
        let board = standing::Board::load(&db)?;
        let store = SharedStore::new(db);
        let shared = Arc::new(Shared {
            buyer: config.buyer.clone(),
            pools,
            store: store.clone(),
            shelf: Shelf::new(&config.buyer, &config.store),
            meter: Meter::new(store),
            board,
            monitor: Monitor::default(),
            listening: AtomicBool::new(false),
        });
        let api = http::routes(shared.clone(), bus.clone());
        let web = Web::start_with(config.http.as_ref(), shared.clone(), Some(Page::Buyer), api).await?;
        let mut tasks = Tasks::default();
        tasks.spawn_graceful(|stopping| standing::serve(shared.clone(), bus.clone(), stopping));
        tasks.spawn(pools::follow(shared.clone()));
        tasks.spawn_graceful(|stopping| front::serve(shared.clone(), bus, stopping));
        tasks.spawn(shared.meter.clone().keep());
        Ok(Self { shared, tasks, web, _lock })
    }

    /// Whether it takes queries, has the registry's pools, and has heard from every domain in them.
    pub fn is_ready(&self) -> bool {
        self.shared.is_serving() && self.shared.pools.is_ready()
    }

    /// Finishes the queries in flight.
    pub async fn stop(self) {
        self.tasks.stop().await;
        Trouble::default().check(self.shared.meter.save().await);
    }
}
