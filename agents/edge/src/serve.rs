//! Answers subtasks, in chunks at their caller's pace.

use std::sync::Arc;

use dssp_broker::nats::Inbound;
use dssp_protocol::{Load, Location, Order, Subtask, decode, header::SubtaskBudget};
use dssp_scatter::{Gone, Handler, Merger, Reply};
use dssp_schemas::Code;
use parking_lot::RwLock;
use tokio::sync::watch;

use crate::{Stretch, ingest::Tallies, job::Job, store::Catalog, workers::Workers};

pub(crate) struct Server {
    pub catalog: Arc<RwLock<Catalog>>,
    pub workers: Arc<Workers>,
    pub location: Option<Location>,
    pub tallies: watch::Receiver<Tallies>,
    pub stretch: Option<Arc<dyn Stretch>>,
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

        let bytes = reply.pace(subtask.pace);
        // A merge of one source cuts the slices' rows into chunks of the right size.
        let mut rows =
            Merger::new(if subtask.plan.range.is_some() { subtask.plan.order() } else { Order::Latest }, 1);
        let mut job = Job::new(&self, subtask, budget, reply.arrived());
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
                job.rest();
                reply.ready().await?;
            }
            if rows.is_done() {
                let (end, _worker) = job.end(reply.stalled());
                return reply.finish(chunk, end).await;
            }
            reply.send(chunk).await?;
        }
    }

    fn load(&self, open: usize) -> Option<Load> {
        self.workers.review();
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
