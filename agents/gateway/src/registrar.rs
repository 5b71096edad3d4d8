//! The gateway and the registry: it registers its offer, and learns what buyers have committed.

use std::sync::Arc;

use anyhow::{Result, bail};
use dssp_broker::nats::{Bus, RegistryLink};
use dssp_protocol::{
    Coverage,
    market::{Request, Response},
};
use parking_lot::Mutex;

use crate::Shared;

pub(crate) struct Registrar {
    pub link: RegistryLink,
    registered: Mutex<Option<Arc<Coverage>>>,
}

impl Registrar {
    pub(crate) fn new(bus: Bus) -> Self {
        Self { link: RegistryLink::new(bus), registered: Mutex::default() }
    }

    pub(crate) fn is_current(&self, shared: &Shared) -> bool {
        self.registered
            .lock()
            .as_ref()
            .is_some_and(|sent| Arc::ptr_eq(sent, &shared.roster.coverage.borrow()))
    }

    /// Brings the book up to what the registry holds now.
    pub(crate) async fn settle(&self, shared: &Shared) -> Result<()> {
        let apply = |response, asked| async move {
            let Response::Contracts { committed, registered } = response else {
                bail!("the registry's reply makes no sense")
            };
            self.registered.lock().take_if(|_| !registered);
            shared.book.follow(&shared.store, &committed.into_iter().collect(), asked).await?;
            shared.buyers.review();
            Ok(())
        };
        self.link.read(|| Request::Contracts, apply).await
    }

    async fn register(&self, shared: &Shared) -> Result<()> {
        if !self.is_current(shared) {
            let coverage = shared.roster.coverage.borrow().clone();
            self.link.write(&Request::Register(Coverage::clone(&coverage))).await?;
            *self.registered.lock() = Some(coverage);
        }
        Ok(())
    }
}

pub(crate) async fn keep(shared: Arc<Shared>) {
    let (shared, registrar) = (&*shared, &shared.registrar);
    registrar
        .link
        .follow(|| async { registrar.settle(shared).await.and(registrar.register(shared).await) })
        .await;
}
