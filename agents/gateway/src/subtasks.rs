//! A task's subtasks: their queue budget, whether there is room for them, and what they teach.

use std::time::{Duration, Instant};

use dssp_protocol::{
    End, Plan,
    header::{SubtaskBudget, TaskBudget},
    market::Contract,
};
use dssp_scatter::{Outcome, Share, work_size};
use dssp_schemas::{Area, Code, Error};
use dssp_slo::{Tail, WorkSize, queue_budget, unloaded_tail};

use crate::{Shared, roster::Touched};

/// Open subtasks stand in a task's way if they are due within this many of its budgets.
const HORIZON: u32 = 3;

/// One edge's part of a task.
pub(crate) struct Leg {
    pub touched: Touched,
    /// Whether it stands in for the leg before it.
    pub is_backup: bool,
    /// Areas that a replica of it has, and it does not.
    pub lacks: Vec<Area>,
    pub size: WorkSize,
    pub mean: Duration,
    tail: Tail,
    /// Whether `tail` is measured, or still partly guessed.
    measured: bool,
}

impl Leg {
    fn is_up(&self) -> bool {
        self.touched.view.up == Some(true)
    }

    /// How long a new subtask should wait for a worker.
    fn wait(&self, now: Instant, budget: Duration) -> Duration {
        let (open, time) = self.touched.edge.peer.backlog(now, now + HORIZON * budget);
        let workers = self.touched.view.load.as_ref().map_or(1, |load| load.workers.clamp(1, 256));
        if open < workers { Duration::ZERO } else { time / workers as u32 }
    }
}

pub(crate) struct Subtasks {
    pub legs: Vec<Leg>,
    /// What the task asked for, and what its contract holds it to.
    asked: Option<TaskBudget>,
    granted: Option<TaskBudget>,
    pub budget: Option<SubtaskBudget>,
}

/// A task that asks for more than its contract is still served, but no sooner than the contract says.
fn within_contract(asked: TaskBudget, contract: &Contract) -> TaskBudget {
    let terms = &contract.terms;
    if terms.rate.is_none() {
        return asked;
    }
    let percentile = if asked.percentile > terms.percentile { terms.percentile } else { asked.percentile };
    TaskBudget { budget: asked.budget.max(terms.budget.duration()), percentile }
}

impl Subtasks {
    pub(crate) fn new(
        edges: Vec<((Touched, bool), Vec<Area>)>,
        contract: &Contract,
        plan: &Plan,
        asked: Option<TaskBudget>,
        arrived: Instant,
    ) -> Self {
        let leg = |((touched, is_backup), lacks): ((Touched, bool), _)| {
            let stock =
                touched.view.load.as_ref().and_then(|load| load.stock.get(&contract.terms.kind).copied());
            let (size, edge) = (work_size(plan, &stock.unwrap_or_default()).0, touched.edge.clone());
            let mut estimates = edge.estimates.lock();
            let estimate = estimates.of(size);
            Leg {
                touched,
                is_backup,
                lacks,
                size,
                mean: estimate.mean(),
                tail: estimate.tail().clone(),
                measured: estimate.is_measured(),
            }
        };
        let granted = asked.map(|asked| within_contract(asked, contract));
        let mut this = Self { legs: edges.into_iter().map(leg).collect(), asked, granted, budget: None };
        this.budget = granted.map(|TaskBudget { budget, percentile }| {
            let (budget, tails) = (
                budget.saturating_sub(arrived.elapsed()),
                Vec::from_iter(this.leading().map(|leg| &leg.tail)),
            );
            SubtaskBudget { budget, queue: queue_budget(&tails, percentile, budget).queue }
        });
        this
    }

    /// Each edge with its replicas.
    fn groups(&self) -> impl Iterator<Item = &[Leg]> {
        self.legs.chunk_by(|_, next| next.is_backup)
    }

    /// The legs that are sent first.
    fn leading(&self) -> impl Iterator<Item = &Leg> {
        self.groups().filter_map(|group| group.iter().find(|leg| leg.is_up()))
    }

    pub(crate) fn fan_out(&self) -> usize {
        self.groups().count().max(1)
    }

    /// The share of such subtasks that may be late.
    pub(crate) fn allowance(&self) -> f32 {
        self.granted.map_or(0.0, |task| (1.0 - task.percentile.get() / 100.0) / self.fan_out() as f64) as f32
    }

    /// Under overload, refuses a task that would be late or make others so. Best effort delays nobody.
    pub(crate) fn admit(&self, shared: &Shared) -> Result<(), Error> {
        let mut admission = shared.admission.lock();
        let Some(SubtaskBudget { budget, queue }) =
            self.budget.filter(|_| admission.is_wary() && shared.config.admission != Some(false))
        else {
            return Ok(());
        };
        let now = Instant::now();
        let least =
            |group: &[Leg]| group.iter().filter(|leg| leg.is_up()).map(|leg| leg.wait(now, budget)).min();
        admission.admit(self.groups().filter_map(least).max().unwrap_or_default(), queue).map_err(|retry| {
            let mut error = Error::new(
                Code::OVERLOADED,
                "the domain cannot take on more work within this SLO at present",
            );
            error.retry_after_ms = Some(retry.as_millis() as f64);
            error
        })
    }

    /// Takes in how the subtasks went. Gives the unloaded tail, if that is above the budget asked for.
    pub(crate) fn learn<'a>(
        &self,
        shared: &Shared,
        outcomes: impl Iterator<Item = &'a Outcome>,
    ) -> Option<Duration> {
        let (mut slowest, mut slowest_unqueued, mut guessed) = (Duration::ZERO, Duration::ZERO, Vec::new());
        for (leg, outcome) in
            self.legs.iter().zip(outcomes).filter(|(_, outcome)| outcome.share == Share::Counts)
        {
            slowest = slowest.max(outcome.elapsed());
            let Ok(End { waited_us: Some(waited), queued_us, .. }) = outcome.end else { continue };
            let less = |micros: u64| outcome.round_trip().saturating_sub(Duration::from_micros(micros));
            let mut estimates = leg.touched.edge.estimates.lock();
            estimates.of(leg.size).record(less(waited));
            slowest_unqueued = slowest_unqueued
                .max(outcome.elapsed().saturating_sub(Duration::from_micros(queued_us.unwrap_or(0))));
            // A cautious guess does not call an SLO impossible, unless this very subtask bears it out.
            guessed.extend(
                (!leg.measured && self.asked.is_some_and(|asked| less(waited) > asked.budget))
                    .then(|| estimates.of(leg.size).tail().clone()),
            );
        }
        let (asked, granted, SubtaskBudget { budget, queue }) = (self.asked?, self.granted?, self.budget?);
        // An SLO that idle edges could not meet says nothing of load.
        if !queue.is_zero() {
            shared
                .admission
                .lock()
                .served(granted.percentile, slowest > budget && slowest_unqueued <= budget);
        }
        let known =
            Vec::from_iter(self.leading().filter(|leg| leg.measured).map(|leg| &leg.tail).chain(&guessed));
        Some(unloaded_tail(&known, asked.percentile)).filter(|tail| *tail > asked.budget)
    }
}
