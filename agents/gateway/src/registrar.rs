//! The gateway's link to the registry: it registers the offer, and learns what buyers have committed.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use dssp_broker::{
    Trouble,
    nats::{Bus, Connection, LinkError},
};
use dssp_protocol::{
    Coverage,
    market::{Request, Response},
    subject,
};
use dssp_schemas::Name;
use parking_lot::Mutex;

use crate::Shared;

const POLL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Registrar {
    connection: Mutex<Option<Connection>>,
    registered: Mutex<Option<Arc<Coverage>>>,
    /// When the registry was last asked with success. Held while asking, so that askers share one request.
    asked: tokio::sync::Mutex<Option<Instant>>,
}

impl Registrar {
    pub(crate) fn is_current(&self, shared: &Shared) -> bool {
        self.registered
            .lock()
            .as_ref()
            .is_some_and(|sent| Arc::ptr_eq(sent, &shared.roster.coverage.borrow()))
    }

    /// Brings the book up to what the registry holds now.
    pub(crate) async fn settle(&self, shared: &Shared) -> Result<()> {
        let wanted = Instant::now();
        let mut asked = self.asked.lock().await;
        if *asked > Some(wanted) {
            return Ok(());
        }
        let (connection, now) =
            (self.connection.lock().clone().context("the federation cannot be reached")?, Instant::now());
        let subject = subject::registry_read(&Name::from(&shared.config.name));
        let Response::Contracts { committed, registered } =
            connection.ask_registry(&subject, &Request::Contracts).await?
        else {
            bail!("the registry's reply makes no sense");
        };
        self.registered.lock().take_if(|_| !registered);
        shared.book.follow(&shared.store, &committed.into_iter().collect(), now).await?;
        shared.buyers.review();
        *asked = Some(now);
        Ok(())
    }

    async fn register(&self, shared: &Shared, connection: &Connection) -> Result<()> {
        if !self.is_current(shared) {
            let coverage = shared.roster.coverage.borrow().clone();
            let subject = subject::registry_write(&Name::from(&shared.config.name));
            connection.ask_registry(&subject, &Request::Register(Coverage::clone(&coverage))).await?;
            *self.registered.lock() = Some(coverage);
        }
        Ok(())
    }
}

pub(crate) async fn keep(shared: Arc<Shared>, bus: Bus) {
    let mut trouble = Trouble::default();
    loop {
        let connection = bus.connect_patiently().await;
        *shared.registrar.connection.lock() = Some(connection.clone());
        let Err(_lost) = follow(&shared, &connection, &mut trouble).await;
    }
}

async fn follow(
    shared: &Shared,
    connection: &Connection,
    trouble: &mut Trouble,
) -> Result<Infallible, LinkError> {
    let mut changes = connection.subscribe(subject::changed(&shared.config.name)).await?;
    let (mut coverage, mut failures) = (shared.roster.coverage.subscribe(), 0);
    loop {
        let round = async {
            shared.registrar.settle(shared).await.and(shared.registrar.register(shared, connection).await)
        };
        match round.await {
            Ok(()) => {
                failures = 0;
                trouble.clear("the registry is back");
            }
            // One failure is usual when everything starts at once.
            Err(_) if failures == 0 => failures = 1,
            Err(error) => trouble.report(format_args!("{error:#}; the contracts in hand stay in force")),
        }
        tokio::select! {
            change = changes.next() => drop(change?),
            _ = coverage.changed() => {}
            () = tokio::time::sleep(if failures > 0 { RETRY } else { POLL }) => {}
            () = connection.closed() => return Err(LinkError::Closed),
        }
    }
}
