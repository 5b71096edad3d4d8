//! The deadline queue. A worker is the right to run one slice, with a read connection of its own.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_protocol::Load;
use dssp_slo::queue::{Queue, Spot, Ticket};
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::oneshot;

use crate::{EdgeConfig, store::FORMAT};

/// The mean execution time is reported after this many subtasks, and follows about as many.
const EXECUTION_SAMPLES: u32 = 32;

struct State {
    queue: Queue<oneshot::Sender<Worker>>,
    idle: Vec<Connection>,
    busy: usize,
    workers: usize,
    started: u64,
    late: u64,
    execution: Duration,
    executed: u32,
}

pub(crate) struct Workers {
    store: PathBuf,
    bounds: (usize, usize),
    epoch: Instant,
    state: Mutex<State>,
}

/// Dropping it lets the next in the queue run.
pub(crate) struct Worker {
    /// `None` once it has been given back by hand.
    pool: Option<Arc<Workers>>,
    db: Option<Connection>,
}

impl Worker {
    /// Opened on first use, which may block.
    pub(crate) fn db(&mut self) -> Result<&Connection> {
        let db = match (self.db.take(), &self.pool) {
            (Some(db), _) => db,
            (None, pool) => {
                let db = FORMAT.read(pool.as_ref().map_or("".as_ref(), |pool| &pool.store))?;
                // The system caches the file already, and an edge has little memory.
                db.execute_batch("PRAGMA cache_size = -512")?;
                db
            }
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
        let (started, late, execution, executed) = Default::default();
        let state =
            State { queue, idle: Vec::new(), busy: 0, workers: bounds.0, started, late, execution, executed };
        Arc::new(Self { store: config.store(), bounds, epoch: Instant::now(), state: Mutex::new(state) })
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
        let worker = granted.await.ok()?;
        if !ticket.resumed {
            let mut state = self.state.lock();
            state.started += 1;
            state.late += u64::from(
                ticket.promised.is_some_and(|promised| self.clock(Instant::now()) > promised.deadline),
            );
        }
        Some(worker)
    }

    fn dispatch(self: &Arc<Self>, state: &mut State) {
        while state.busy < state.workers
            && let Some(next) = state.queue.pop()
        {
            match next.send(Worker { pool: Some(self.clone()), db: state.idle.pop() }) {
                Ok(()) => state.busy += 1,
                // Its `Drop` would take the lock that we hold.
                Err(mut unwanted) => {
                    unwanted.pool = None;
                    state.idle.extend(unwanted.db.take());
                }
            }
        }
        state.idle.truncate(state.workers);
    }

    /// Keeps as many workers as the domain's contracts need, within the operator's bounds.
    pub(crate) fn provision(self: &Arc<Self>, wanted: usize) {
        let (mut state, workers) = (self.state.lock(), wanted.clamp(self.bounds.0, self.bounds.1));
        if std::mem::replace(&mut state.workers, workers) != workers {
            tracing::info!("running {workers} workers, for the domain's contracts");
            self.dispatch(&mut state);
        }
    }

    /// Notes the time that one subtask held workers for.
    pub(crate) fn executed(&self, time: Duration) {
        let mut state = self.state.lock();
        state.executed = EXECUTION_SAMPLES.min(state.executed + 1);
        state.execution = (state.execution * (state.executed - 1) + time) / state.executed;
    }

    pub(crate) fn load(&self) -> Load {
        let state = self.state.lock();
        let State { workers, started, late, execution, executed, .. } = *state;
        let execution = (executed == EXECUTION_SAMPLES).then(|| execution.into());
        Load {
            execution,
            workers,
            max_workers: self.bounds.1,
            started,
            late,
            queued: state.queue.waiting(),
            ..Load::default()
        }
    }
}
