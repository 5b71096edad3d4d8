//! Internal to DSSP. An edge: MQTT in, a SQLite store, a deadline queue and its workers.

mod config;
mod ingest;
pub mod inspect;
mod job;
mod monitor;
mod pacing;
pub mod probe;
mod retention_clock;
mod scan;
mod serve;
mod store;
mod stream;
mod stretch;
mod workers;

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
};

use anyhow::{Context, Result};
pub use config::{EdgeConfig, Size};
use dssp_broker::{
    Tasks, blocking,
    mqtt::{Bridge, Intake, Listener},
};
use dssp_protocol::subject::Channel;
use dssp_scatter::Desk;
use dssp_web::Web;
pub use stretch::{Stretch, Stretched};
use tokio_util::sync::CancellationToken;

use crate::{ingest::Ingest, monitor::Monitor, serve::Server, store::Store, workers::Workers};

/// Subtasks beyond this many at once are refused as overloaded.
const MAX_SUBTASKS: usize = 4096;

/// A running edge.
pub struct Edge {
    listener: Listener,
    bridges: Vec<Bridge>,
    queries: Tasks,
    writer: Tasks,
    /// Tells the writer to commit without waiting, as the edge is stopping.
    hurry: CancellationToken,
    _web: Option<Web>,
    #[cfg(test)]
    workers: Arc<Workers>,
}

impl Edge {
    /// Takes readings from when this returns, whether or not the gateway can be reached.
    #[inline(never)]
    pub fn start(config: &EdgeConfig) -> dssp_broker::Boxed<'_, Result<Self>> {
        Box::pin(Self::open(config))
    }

    async fn open(config: &EdgeConfig) -> Result<Self> {
        let access = config
            .gateway
            .as_ref()
            .context("an edge needs a [gateway] table; `dssp edge init` writes one")?;
        let bus = access.open(&config.name)?;
        let (path, limits) = (config.store(), config.limits());
        let store = blocking(move || Store::open(&path, limits)).await?;
        let catalog = store.catalog();
        let store_id = catalog.read().id.clone();
        let ingest = Ingest::new(config, store)?;
        let (coverage, tallies) = (ingest.coverage(), ingest.tallies.subscribe());

        let (intake, deliveries) = Intake::new();
        let listener = Listener::start(&config.listener(), intake.clone()).await?;
        let bridge =
            |(number, bridge)| Bridge::start(bridge, &format!("dssp-{store_id}-{number}"), intake.clone());
        let bridges = config.bridge.iter().enumerate().map(bridge).collect::<Result<_>>()?;
        let (mut writer, mut queries) = (Tasks::default(), Tasks::default());
        let hurry = CancellationToken::new();
        writer.spawn_graceful(|stopping| ingest.run(deliveries, hurry.clone(), stopping));

        let workers = Workers::new(config);
        let handler = Arc::new(Server {
            catalog,
            workers: workers.clone(),
            location: config.location(),
            tallies,
            stretch: config.stretch.clone(),
        });
        let monitor = Arc::new(Monitor { server: handler.clone(), linked: false.into() });
        let _web = Web::start(config.http.as_ref(), monitor.clone()).await?;
        let desk =
            Desk { channel: Channel::domain(&config.name), handler, coverage, max_calls: MAX_SUBTASKS };
        queries.spawn_graceful(|stopping| async move {
            while let Some(connection) = stopping.run_until_cancelled(bus.connect_patiently()).await {
                desk.serve(&connection, &stopping, || monitor.linked.store(true, Ordering::Relaxed)).await;
                monitor.linked.store(false, Ordering::Relaxed);
            }
        });
        Ok(Self {
            listener,
            bridges,
            queries,
            writer,
            hurry,
            _web,
            #[cfg(test)]
            workers,
        })
    }

    pub fn mqtt_address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Finishes the work in flight, then seals the store and gives freed space back.
    pub async fn stop(self) {
        self.hurry.cancel();
        let bridges = async {
            for bridge in self.bridges {
                bridge.stop().await;
            }
        };
        tokio::join!(bridges, self.listener.stop(), self.queries.stop());
        self.writer.stop().await;
    }
}

#[cfg(test)]
mod tests;
