//! Answers subtasks: each waits its turn by deadline, runs a slice, and queues again.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dssp_broker::{blocking, nats::Inbound};
use dssp_protocol::{End, Load, Location, Order, Run, Subtask, decode, header::SubtaskBudget};
use dssp_scatter::{Gone, Handler, Merger, Reply, micros};
use dssp_schemas::{Code, Span};
use dssp_slo::queue::{Promised, Ticket};
use parking_lot::RwLock;
use rusqlite::Connection;
use tokio::sync::watch;

use crate::{
    ingest::Tallies,
    scan::{self, Scan},
    store::Catalog,
    stream::Catchup,
    workers::{Worker, Workers},
};

/// The longest that an urgent subtask waits for a scan to yield, give or take a block.
const SLICE: Duration = Duration::from_millis(2);

pub(crate) struct Server {
    pub catalog: Arc<RwLock<Catalog>>,
    pub workers: Arc<Workers>,
    pub location: Option<Location>,
    pub tallies: watch::Receiver<Tallies>,
}

/// Work that reads the store.
enum Reading {
    Range(Scan),
    Stream(Catchup),
}

impl Reading {
    fn is_done(&self) -> bool {
        match self {
            Self::Range(scan) => scan.is_done(),
            Self::Stream(catchup) => catchup.is_done(),
        }
    }

    fn slice(&mut self, db: &Connection, bytes: usize) -> Result<Vec<Run>> {
        match self {
            Self::Range(scan) => scan.slice(db, bytes, SLICE),
            Self::Stream(catchup) => catchup.slice(db, SLICE),
        }
    }
}

/// One subtask in progress. Dropping it cancels the work at the end of its slice.
struct Job<'a> {
    server: &'a Server,
    subtask: Subtask,
    ticket: Ticket,
    worker: Option<Worker>,
    scan: Option<Reading>,
    queued: Duration,
}

impl Job<'_> {
    /// Waits for a worker and runs one slice. Gives its rows, and whether they are the last.
    async fn slice(&mut self, bytes: usize) -> Result<(Vec<Run>, bool)> {
        let (Server { catalog, workers, location, .. }, since) = (self.server, Instant::now());
        let mut worker =
            workers.turn(&self.ticket, self.worker.take()).await.context("the edge is stopping")?;
        (self.queued, self.ticket.resumed) = (self.queued + since.elapsed(), true);
        let Some(range) = &self.subtask.plan.range else {
            let runs = scan::latest(&catalog.read(), &self.subtask, *location);
            self.worker = Some(worker);
            return Ok((runs, true));
        };
        let mut scan = self.scan.take().unwrap_or_else(|| match &self.subtask.stream {
            Some(stream) => Reading::Stream(Catchup::new(&catalog.read(), &self.subtask, stream, *location)),
            None => Reading::Range(Scan::new(&catalog.read(), &self.subtask, range, *location)),
        });
        let (runs, scan, worker) = match scan.is_done() {
            true => (Vec::new(), scan, worker),
            false => blocking(move || Ok((scan.slice(worker.db()?, bytes)?, scan, worker))).await?,
        };
        let done = scan.is_done();
        (self.scan, self.worker) = (Some(scan), Some(worker));
        Ok((runs, done))
    }
}

impl Handler for Server {
    async fn call(self: Arc<Self>, request: Inbound, mut reply: Reply) -> Result<(), Gone> {
        let read = || {
            Ok::<_, dssp_protocol::Malformed>((
                decode::<Subtask>(request.payload())?,
                SubtaskBudget::read(|name| request.header(name))?,
            ))
        };
        let (subtask, budget) = match read() {
            Ok(both) => both,
            Err(error) => return reply.refuse(Code::FAILED, error).await,
        };
        let arrival = self.workers.clock(reply.arrived());
        let promised = budget.map(|SubtaskBudget { budget, queue }| Promised {
            deadline: arrival + queue,
            due: arrival + budget,
            latency: subtask.latency.map_or(budget, Span::duration),
        });
        let bytes = reply.pace(subtask.pace);
        // A merge of one source cuts the slices' rows into chunks of the right size.
        let mut rows =
            Merger::new(if subtask.plan.range.is_some() { subtask.plan.order() } else { Order::Latest }, 1);
        let ticket = Ticket { arrival, promised, resumed: false };
        let mut job =
            Job { server: &self, subtask, ticket, worker: None, scan: None, queued: Duration::ZERO };
        loop {
            let Some(chunk) = rows.pull(bytes) else {
                let (runs, done) = match job.slice(bytes).await {
                    Ok(slice) => slice,
                    Err(error) => {
                        tracing::warn!("a subtask failed: {error:#}");
                        return reply.refuse(Code::FAILED, "the store could not be read").await;
                    }
                };
                if !rows.push(0, runs) {
                    return reply.refuse(Code::FAILED, "the store's readings are out of order").await;
                }
                rows.take_used();
                if done {
                    rows.finish(0);
                }
                continue;
            };
            if !reply.has_credit() {
                // A slow caller must not hold a worker.
                job.worker = None;
                reply.ready().await?;
            }
            if rows.is_done() {
                let waited = job.queued + reply.stalled();
                self.workers.executed(reply.arrived().elapsed().saturating_sub(waited));
                let end = if let Some(Reading::Stream(catchup)) = &job.scan {
                    catchup.end()
                } else {
                    End::default()
                };
                return reply.finish(chunk, End { waited_us: Some(micros(waited)), ..end }).await;
            }
            reply.send(chunk).await?;
        }
    }

    fn load(&self, open: usize) -> Option<Load> {
        let (stock, tallies) = (self.catalog.read().stock(), self.tallies.borrow().clone());
        Some(Load {
            stock,
            open,
            rejected: tallies.under("rejected."),
            rejects: tallies.rejects,
            ..self.workers.load()
        })
    }

    fn provision(&self, workers: usize) {
        self.workers.provision(workers);
    }
}
