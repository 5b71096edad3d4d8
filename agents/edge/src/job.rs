//! One subtask in progress: it waits its turn by deadline, runs a slice, and queues again.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dssp_broker::blocking;
use dssp_protocol::{End, Run, Subtask, header::SubtaskBudget};
use dssp_scatter::{micros, work_size};
use dssp_schemas::Span;
use dssp_slo::{
    WorkSize,
    queue::{Promised, SLICE, Ticket},
};
use rusqlite::Connection;

use crate::{
    Stretched,
    scan::{self, Scan},
    serve::Server,
    stream::Catchup,
    workers::Worker,
};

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

/// Dropping it cancels the work at the end of its slice.
pub(crate) struct Job<'a> {
    server: &'a Server,
    subtask: Subtask,
    ticket: Ticket,
    /// Known only where the policy predicts costs.
    size: Option<(WorkSize, f64)>,
    stretched: Option<Stretched>,
    worker: Option<Worker>,
    reading: Option<Reading>,
    queued: Duration,
}

impl<'a> Job<'a> {
    pub(crate) fn new(
        server: &'a Server,
        subtask: Subtask,
        budget: Option<SubtaskBudget>,
        arrived: Instant,
    ) -> Self {
        let (arrival, stretched) =
            (server.workers.clock(arrived), server.stretch.as_ref().map(|model| model.stretch(&subtask)));
        let promised = budget.map(|SubtaskBudget { budget, queue }| Promised {
            deadline: arrival + queue,
            due: arrival + budget,
            latency: subtask.latency.map_or(budget, Span::duration),
            allowance: subtask.allowance.into(),
        });
        let size = server.workers.predicts.then(|| match &stretched {
            Some(Stretched { readings, .. }) => (WorkSize::Raw(WorkSize::class(*readings)), *readings),
            None => work_size(&subtask.plan, &scan::stock(&server.catalog.read(), &subtask, server.location)),
        });
        let ticket = Ticket {
            arrival,
            promised,
            cost: size.map(|size| server.workers.predict(size)).unwrap_or_default(),
            ..Ticket::default()
        };
        Self { server, subtask, ticket, size, stretched, worker: None, reading: None, queued: Duration::ZERO }
    }

    /// Takes its worker, and counts the time that it has had it for.
    fn give_back(&mut self) -> Option<Worker> {
        self.worker.take().inspect(|worker| self.ticket.spent += worker.granted.elapsed())
    }

    /// Lets its worker go, while it waits for something else.
    pub(crate) fn rest(&mut self) {
        self.give_back();
    }

    /// Waits for a worker and runs one slice. Gives its rows, and whether they are the last.
    pub(crate) async fn slice(&mut self, bytes: usize) -> Result<(Vec<Run>, bool)> {
        let (Server { catalog, workers, location, .. }, since, held) =
            (self.server, Instant::now(), self.give_back());
        let mut worker = workers.turn(&self.ticket, held).await.context("the edge is stopping")?;
        (self.queued, self.ticket.resumed) =
            (self.queued + worker.granted.saturating_duration_since(since), true);
        if let Some(Stretched { time, slice, .. }) = self.stretched {
            let owed = time.saturating_sub(self.ticket.spent);
            let until = worker.granted + owed.min(slice.unwrap_or(owed));
            // The runtime's timers are a millisecond coarse.
            worker = blocking(move || {
                Ok(worker).inspect(|_| std::thread::sleep(until.saturating_duration_since(Instant::now())))
            })
            .await?;
            if worker.granted.elapsed() < owed {
                self.worker = Some(worker);
                return Ok((Vec::new(), false));
            }
        }
        let Some(range) = &self.subtask.plan.range else {
            self.worker = Some(worker);
            return Ok((scan::latest(&catalog.read(), &self.subtask, *location), true));
        };
        let mut reading = self.reading.take().unwrap_or_else(|| match &self.subtask.stream {
            Some(stream) => Reading::Stream(Catchup::new(&catalog.read(), &self.subtask, stream, *location)),
            None => Reading::Range(Scan::new(&catalog.read(), &self.subtask, range, *location)),
        });
        let (runs, reading, worker) = match reading.is_done() {
            true => (Vec::new(), reading, worker),
            false => blocking(move || Ok((reading.slice(worker.db()?, bytes)?, reading, worker))).await?,
        };
        let done = reading.is_done();
        (self.reading, self.worker) = (Some(reading), Some(worker));
        Ok((runs, done))
    }

    /// Its last word, and its worker, to be kept until that is sent. It has waited so long for credit.
    pub(crate) fn end(mut self, stalled: Duration) -> (End, Option<Worker>) {
        let worker = self.give_back();
        self.server.workers.executed(&self.ticket, self.size);
        let end =
            if let Some(Reading::Stream(catchup)) = &self.reading { catchup.end() } else { End::default() };
        (
            End {
                waited_us: Some(micros(self.queued + stalled)),
                queued_us: Some(micros(self.queued)),
                ..end
            },
            worker,
        )
    }
}
