//! The deadline queue. A worker is the right to run one slice, with a read connection of its own.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_protocol::Load;
use dssp_slo::{
    Cost, Costs, Scaler, WorkSize,
    queue::{PolicyName, Queue, Spot, Ticket},
};
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::oneshot;

use crate::{EdgeConfig, store};

/// The mean execution time is reported after this many subtasks, and follows about as many.
const EXECUTION_SAMPLES: u32 = 32;

struct State {
    queue: Queue<oneshot::Sender<Worker>>,
    idle: Vec<Connection>,
    busy: usize,
    scaler: Scaler,
    /// The number of workers that was last logged.
    announced: usize,
    costs: Costs,
    started: u64,
    late: u64,
    execution: Duration,
    executed: u32,
}

pub(crate) struct Workers {
    store: PathBuf,
    max_workers: usize,
    /// Whether the policy needs to know what work will cost.
    pub predicts: bool,
    epoch: Instant,
    state: Mutex<State>,
}

/// Dropping it lets the next in the queue run.
pub(crate) struct Worker {
    /// `None` once it has been given back by hand.
    pool: Option<Arc<Workers>>,
    db: Option<Connection>,
    pub granted: Instant,
}

impl Worker {
    /// Opened on first use, which may block.
    pub(crate) fn db(&mut self) -> Result<&Connection> {
        let db = match (self.db.take(), &self.pool) {
            (Some(db), _) => db,
            (None, pool) => store::reader(pool.as_ref().map_or("".as_ref(), |pool| &pool.store))?,
        };
        Ok(self.db.insert(db))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.take() {
            let mut state = pool.state.lock();
            state.busy -= 1;
            state.idle.extend(self.db.take());
            pool.dispatch(&mut state);
        }
    }
}

/// A place in the queue, which is given up if its subtask is cancelled.
struct Waiting<'a>(&'a Workers, Spot);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.state.lock().queue.remove(self.1);
    }
}

impl Workers {
    pub(crate) fn new(config: &EdgeConfig) -> Arc<Self> {
        let (queue, bounds) = (Queue::new(config.policy), config.worker_bounds());
        let (idle, busy, costs, started, late, execution, executed) = Default::default();
        let state = State {
            queue,
            idle,
            busy,
            scaler: Scaler::new(bounds.0, bounds.1),
            announced: bounds.0,
            costs,
            started,
            late,
            execution,
            executed,
        };
        let predicts = config.policy == PolicyName::Triage;
        Arc::new(Self {
            store: config.store(),
            max_workers: bounds.1,
            predicts,
            epoch: Instant::now(),
            state: Mutex::new(state),
        })
    }

    /// An instant on the edge's own monotonic clock.
    pub(crate) fn clock(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.epoch)
    }

    /// Waits for a turn. A worker that is `held` is given back only after queueing, so that
    /// its holder keeps it unless something more urgent waits.
    pub(crate) async fn turn(self: &Arc<Self>, ticket: &Ticket, held: Option<Worker>) -> Option<Worker> {
        let (sender, granted) = oneshot::channel();
        let _waiting = {
            let mut state = self.state.lock();
            let spot = state.queue.push(ticket, sender, self.clock(Instant::now()));
            self.dispatch(&mut state);
            Waiting(self, spot)
        };
        drop(held);
        let had_to_wait = granted.is_empty();
        let worker = granted.await.ok()?;
        if !ticket.resumed {
            let (state, now) = (&mut *self.state.lock(), self.clock(Instant::now()));
            // One that found a worker free was not delayed, even if it had no queue budget at all.
            let late =
                ticket.promised.map(|promised| had_to_wait && self.clock(worker.granted) > promised.deadline);
            (state.started, state.late) = (state.started + 1, state.late + u64::from(late == Some(true)));
            late.inspect(|late| state.scaler.started(*late, state.queue.waiting(), now));
            self.dispatch(state);
        }
        Some(worker)
    }

    fn dispatch(self: &Arc<Self>, state: &mut State) {
        let (workers, granted) = (state.scaler.workers(), Instant::now());
        if std::mem::replace(&mut state.announced, workers) != workers {
            tracing::info!("running {workers} workers");
        }
        while state.busy < workers
            && let Some(next) = state.queue.pop(workers, self.clock(granted))
        {
            match next.send(Worker { pool: Some(self.clone()), db: state.idle.pop(), granted }) {
                Ok(()) => state.busy += 1,
                // Its `Drop` would take the lock that we hold.
                Err(mut unwanted) => {
                    unwanted.pool = None;
                    state.idle.extend(unwanted.db.take());
                }
            }
        }
        state.idle.truncate(workers);
    }

    /// Keeps as many workers as the domain's contracts need, within the operator's bounds.
    pub(crate) fn provision(self: &Arc<Self>, wanted: usize) {
        let mut state = self.state.lock();
        state.scaler.provision(wanted, self.clock(Instant::now()));
        self.dispatch(&mut state);
    }

    /// Gives up a worker that is no longer needed. To be called about once a second.
    pub(crate) fn review(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.scaler.review(self.clock(Instant::now()));
        self.dispatch(&mut state);
    }

    pub(crate) fn predict(&self, (size, readings): (WorkSize, f64)) -> Cost {
        self.state.lock().costs.predict(size, readings)
    }

    /// Notes a subtask that has ended.
    pub(crate) fn executed(&self, ticket: &Ticket, size: Option<(WorkSize, f64)>) {
        let (mut state, time) = (self.state.lock(), ticket.spent);
        ticket.promised.inspect(|promised| state.scaler.finished(ticket.arrival, promised.deadline, time));
        size.inspect(|(size, readings)| state.costs.record(*size, *readings, time));
        state.executed = EXECUTION_SAMPLES.min(state.executed + 1);
        state.execution = (state.execution * (state.executed - 1) + time) / state.executed;
    }

    pub(crate) fn load(&self) -> Load {
        let state = self.state.lock();
        let State { announced: workers, started, late, execution, executed, .. } = *state;
        let execution = (executed == EXECUTION_SAMPLES).then(|| execution.into());
        Load {
            execution,
            workers,
            max_workers: self.max_workers,
            started,
            late,
            queued: state.queue.waiting(),
            ..Load::default()
        }
    }
}
