//! A party's link to the registry, which it follows but never depends on.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dssp_protocol::{
    market::{Request, Response},
    subject,
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Bus, Connection, LinkError};
use crate::Trouble;

const POLL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(500);
/// However often callers want news, the registry is asked no more often than this.
const BETWEEN_READS: Duration = Duration::from_millis(5);

pub struct RegistryLink {
    bus: Bus,
    connection: Mutex<Option<Connection>>,
    /// When it was last read with success. Held while reading, so that readers share one request.
    read_at: tokio::sync::Mutex<Option<Instant>>,
    wake: Notify,
}

impl RegistryLink {
    pub fn new(bus: Bus) -> Self {
        Self {
            bus,
            connection: Mutex::default(),
            read_at: tokio::sync::Mutex::default(),
            wake: Notify::new(),
        }
    }

    async fn ask(&self, subject: String, request: &Request) -> Result<Response> {
        let connection = self.connection.lock().clone().context("the federation cannot be reached")?;
        connection.ask_registry(&subject, request).await
    }

    pub async fn write(&self, request: &Request) -> Result<()> {
        self.ask(subject::registry_write(self.bus.party()), request).await.map(drop)
    }

    /// Asks, and gives `apply` the response and when it was asked for. Does nothing if another
    /// caller has done the same since this one began to wait.
    pub async fn read<F>(
        &self,
        request: impl FnOnce() -> Request,
        apply: impl FnOnce(Response, Instant) -> F,
    ) -> Result<()>
    where
        F: Future<Output = Result<()>>,
    {
        let wanted = Instant::now();
        let mut read_at = self.read_at.lock().await;
        match *read_at {
            Some(last) if last > wanted => return Ok(()),
            Some(last) => tokio::time::sleep_until((last + BETWEEN_READS).into()).await,
            None => {}
        }
        let now = Instant::now();
        apply(self.ask(subject::registry_read(self.bus.party()), &request()).await?, now).await?;
        *read_at = Some(now);
        Ok(())
    }

    /// Whether the registry has been read since this process started.
    pub fn has_read(&self) -> bool {
        self.read_at.try_lock().is_ok_and(|last| last.is_some())
    }

    /// Brings the next round forward.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    /// Runs `round` whenever the registry says that something has changed, and every few seconds.
    pub async fn follow<F: Future<Output = Result<()>>>(&self, round: impl Fn() -> F) {
        let mut trouble = Trouble::default();
        loop {
            let connection = self.bus.connect_patiently().await;
            *self.connection.lock() = Some(connection.clone());
            let Err(_lost) = self.rounds(&connection, &round, &mut trouble).await;
        }
    }

    async fn rounds<F: Future<Output = Result<()>>>(
        &self,
        connection: &Connection,
        round: &impl Fn() -> F,
        trouble: &mut Trouble,
    ) -> Result<Infallible, LinkError> {
        let (mut changes, mut failing) =
            (connection.subscribe(subject::changed(self.bus.party())).await?, false);
        loop {
            let outcome = round().await;
            match &outcome {
                Ok(()) => trouble.clear("the registry is back"),
                Err(error) if failing => {
                    trouble.report(format_args!("{error:#}; going on with the contracts in hand"))
                }
                // One failure is usual when everything starts at once.
                Err(_) => {}
            }
            failing = outcome.is_err();
            tokio::select! {
                change = changes.next() => drop(change?),
                () = self.wake.notified() => {}
                () = tokio::time::sleep(if failing { RETRY } else { POLL }) => {}
                () = connection.closed() => return Err(LinkError::Closed),
            }
        }
    }
}
