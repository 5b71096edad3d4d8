//! Internal to DSSP. A domain's one door to the outside: it sells contracts, and turns tasks into subtasks.

pub mod admin;
mod book;
mod buyers;
mod config;
mod deal;
mod monitor;
mod places;
mod privacy;
mod quote;
mod registrar;
mod roster;
mod store;
mod subtasks;
mod task;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use anyhow::Result;
pub use config::{Approval, GatewayConfig, Policy};
use dssp_broker::{
    SharedStore, Tasks, Trouble, blocking,
    nats::{Keeper, Lanes},
};
use dssp_files::Lock;
use dssp_scatter::meter::Meter;
use dssp_schemas::Name;
use dssp_slo::Admission;
use dssp_web::{Page, Web};
use parking_lot::Mutex;

use crate::{book::Book, buyers::Buyers, monitor::Monitor, registrar::Registrar, roster::Roster};

/// What the parts of a gateway share.
struct Shared {
    config: GatewayConfig,
    store: SharedStore,
    /// Every buyer's pseudonyms derive from it.
    secret: [u8; 32],
    started: Instant,
    roster: Roster,
    book: Book,
    registrar: Registrar,
    buyers: Buyers,
    meter: Meter,
    admission: Mutex<Admission>,
    monitor: Monitor,
    /// Whether proposals can be heard.
    dealing: AtomicBool,
}

/// A running gateway.
pub struct Gateway {
    shared: Arc<Shared>,
    bus_url: String,
    tasks: Tasks,
    keeper: Keeper,
    pub web: Option<Web>,
    _lock: Lock,
}

impl Gateway {
    /// Starts the domain's bus, and goes on trying to reach the federation's.
    #[inline(never)]
    pub fn start(config: &GatewayConfig) -> dssp_broker::Boxed<'_, Result<Self>> {
        Box::pin(Self::open(config))
    }

    async fn open(config: &GatewayConfig) -> Result<Self> {
        let federation = config.federation.open(&Name::from(&config.name))?;
        let path = config.store.clone();
        let (_lock, db, members) = blocking(move || {
            Ok((Lock::take(&path)?, store::FORMAT.open(&path)?, store::FORMAT.open(&path)?))
        })
        .await?;
        let (party, key) = admin::bus_identity(config)?;
        let public = key.public();
        let users = Box::new(move |members: &_| admin::bus_users(&public, members));
        let keeper = Keeper::start(&config.bus, &config.store, members, users).await?;
        let access = config.bus.access(keeper.address(), Default::default());
        let (secret, book) = (store::secret(&db)?, Book::load(&db)?);
        let store = SharedStore::new(db);
        let shared = Arc::new(Shared {
            config: config.clone(),
            secret,
            started: Instant::now(),
            roster: Roster::new(Lanes::single(access.open_with(&party, key)?)),
            book,
            store: store.clone(),
            registrar: Registrar::new(federation.clone()),
            buyers: Buyers::new(Lanes::new(federation.clone())),
            meter: Meter::new(store),
            admission: Mutex::default(),
            monitor: Monitor::default(),
            dealing: AtomicBool::new(false),
        });
        shared.roster.refresh(&shared).await?;

        let web = Web::start_with(
            config.http.as_ref(),
            shared.clone(),
            Some(Page::Domain),
            monitor::routes(shared.clone()),
        )
        .await?;
        let mut tasks = Tasks::default();
        tasks.spawn(roster::keep(shared.clone()));
        tasks.spawn(registrar::keep(shared.clone()));
        tasks.spawn(deal::serve(shared.clone(), federation));
        tasks.spawn_graceful(|stopping| buyers::serve(shared.clone(), stopping));
        tasks.spawn(shared.meter.clone().keep());
        Ok(Self { shared, bus_url: access.url, tasks, keeper, web, _lock })
    }

    /// Where the domain's edges connect.
    pub fn bus_url(&self) -> &str {
        &self.bus_url
    }

    /// Whether every enrolled edge is up, the registry has what they cover, and buyers can propose.
    pub fn is_ready(&self) -> bool {
        self.shared.roster.is_complete()
            && self.shared.registrar.is_current(&self.shared)
            && self.shared.dealing.load(Ordering::Relaxed)
    }

    /// Finishes the tasks in flight, and gives the domain's bus, which runs until it is stopped or dropped.
    pub async fn close(self) -> Keeper {
        self.tasks.stop().await;
        Trouble::default().check(self.shared.meter.save().await);
        self.keeper
    }
}
