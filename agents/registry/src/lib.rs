//! Internal to DSSP. The registry: who exists, what each domain offers, and each buyer's services.
//! It is never on a query's path. A mirror is a read-only copy of what is public in it.

pub mod admin;
mod config;
mod mirror;
mod permissions;
mod records;
mod serve;

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};
pub use config::RegistryConfig;
use dssp_broker::{
    SharedStore, Tasks, blocking,
    nats::{Keeper, Lanes},
};
use dssp_files::Lock;
use dssp_web::Web;
pub use permissions::Role;

use crate::serve::Directory;

/// Runs the federation's bus, or keeps the users of the operator's own. It is apart from
/// [`Registry`] so that it can be a process of its own, which queries outlive the registry by.
pub async fn keep_bus(config: &RegistryConfig) -> Result<Keeper> {
    let bus = config.bus.as_ref().context("a mirror keeps no bus")?;
    let (key, store) = (admin::identity(config)?.1.public(), config.store.clone());
    let db = blocking(move || records::FORMAT.open(&store)).await?;
    Keeper::start(bus, &config.store, db, Box::new(move |members| permissions::users(&key, members))).await
}

/// A running registry or mirror.
pub struct Registry {
    directory: Arc<Directory>,
    _tasks: Tasks,
    _web: Option<Web>,
    _lock: Lock,
}

impl Registry {
    /// `bound` is the address of a bus that this process keeps.
    #[inline(never)]
    pub fn start(config: &RegistryConfig, bound: Option<SocketAddr>) -> dssp_broker::Boxed<'_, Result<Self>> {
        Box::pin(Self::open(config, bound))
    }

    async fn open(config: &RegistryConfig, bound: Option<SocketAddr>) -> Result<Self> {
        let bus = match (&config.bus, &config.federation, &config.mirror) {
            (Some(bus), ..) => {
                let (party, key) = admin::identity(config)?;
                bus.access(bound, Default::default()).open_with(&party, key)?
            }
            (None, Some(access), Some(name)) => access.open(name)?,
            _ => anyhow::bail!("the config is neither a registry's nor a mirror's"),
        };
        let store = config.store.clone();
        let (_lock, db) = blocking(move || Ok((Lock::take(&store)?, records::FORMAT.open(&store)?))).await?;
        let directory = Arc::new(Directory::new(SharedStore::new(db), config.mirror.is_some()));
        let mut _tasks = Tasks::default();
        _tasks.spawn(serve::keep(directory.clone(), Lanes::new(bus.clone())));
        if config.mirror.is_some() {
            _tasks.spawn(mirror::follow(directory.clone(), bus));
        }
        let _web = Web::start(config.http.as_ref(), directory.clone()).await?;
        Ok(Self { directory, _tasks, _web, _lock })
    }

    /// How many parties it can hear.
    pub fn listening(&self) -> usize {
        self.directory.listening()
    }
}
