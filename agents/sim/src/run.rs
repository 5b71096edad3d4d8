//! A workload's queries with their budgets, and their latencies at given rates.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering},
    time::Duration,
};

use anyhow::{Result, ensure};
use dssp_schemas::Slo;
use dssp_slo::{
    Costs, Estimate, WorkSize,
    queue::{PolicyName, Promised},
    queue_budget, task_percentile,
};
use serde::Serialize;

use crate::{
    Edges, Workload,
    edge::{Edge, Job},
};

const QUERIES: std::ops::RangeInclusive<usize> = 1000..=1_000_000;
const MAX_SUBTASKS: u64 = 1_000_000_000;
/// These bound the memory, to about a gigabyte.
const MAX_TASKS: usize = 8_000_000;
const MAX_LISTED_EDGES: usize = 32_000_000;
/// The first part of a run is left out, while the estimates settle.
const WARM_UP: usize = 20;
/// The rest is cut into so many blocks, which are taken as independent.
pub(crate) const BLOCKS: usize = 40;

struct Task {
    query: usize,
    edges: Edges,
    /// How many domains its query has.
    fan_out: usize,
    queue_budget: Duration,
}

/// One class at one rate.
#[derive(Debug, Clone, Serialize)]
pub struct ClassResult {
    pub class: String,
    pub slo: Option<Slo>,
    /// The latency at the SLO's percentile, or for best effort at the 99th.
    pub tail_ms: f64,
    pub queries: usize,
    /// The share of its queries that were late.
    pub missed: f64,
    /// The late ones and all, in each block of the run.
    #[serde(skip)]
    pub(crate) blocks: Vec<[u32; 2]>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Point {
    pub rate: f64,
    pub classes: Vec<ClassResult>,
}

pub struct Simulation<'a> {
    workload: &'a Workload,
    seed: u64,
    shape: Vec<usize>,
    /// Each query's arrival at one a second, and its `[[class]]` table.
    queries: Vec<(f64, usize)>,
    /// By domain.
    tasks: Vec<Vec<Task>>,
    /// The rate at which the busiest edge is never idle.
    pub capacity: f64,
    /// In one run of all the queries.
    pub subtasks: u64,
    /// Is told of subtasks as they are worked through.
    progress: &'a (dyn Fn(u64) + Sync),
}

/// Runs `work` on each of `0..count` on all cores, each of which has a state of its own.
fn spread<S: Send>(
    count: usize,
    state: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, usize) + Sync,
) -> Vec<S> {
    let (next, cores) =
        (AtomicUsize::new(0), std::thread::available_parallelism().map_or(1, usize::from).min(8));
    let one = || {
        let mut own = state();
        std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|at| *at < count)
            .for_each(|at| work(&mut own, at));
        own
    };
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..cores).map(|_| scope.spawn(one)));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

fn nanos(seconds: f64) -> u64 {
    (seconds * 1e9) as u64
}

impl<'a> Simulation<'a> {
    /// Draws the queries. By default there are 400,000, or fewer where that would be over 40 million subtasks.
    pub fn new(
        workload: &'a Workload,
        seed: u64,
        queries: Option<usize>,
        progress: &'a (dyn Fn(u64) + Sync),
    ) -> Result<Self> {
        let shape = workload.shape();
        ensure!(!shape.is_empty(), "the workload has no [[domain]] table");
        workload.fits(&shape)?;
        ensure!(workload.class.iter().any(|class| class.slo.slo().is_some()), "no class has an SLO");
        ensure!(
            queries.is_none_or(|count| QUERIES.contains(&count)),
            "the number of queries must be from 1,000 to 1,000,000"
        );
        let tasks = shape.iter().map(|_| Vec::new()).collect();
        let mut this =
            Self { workload, seed, shape, queries: Vec::new(), tasks, capacity: 0.0, subtasks: 0, progress };
        let (mut clock, mut tasks, mut listed) = (0.0, 0, 0);
        for query in 0..queries.unwrap_or(400_000) {
            let draw = workload.query(seed, query, &this.shape);
            clock += draw.gap;
            this.queries.push((clock, draw.class));
            let fan_out = draw.tasks.len();
            for (domain, edges) in draw.tasks {
                this.subtasks += edges.iter().count() as u64;
                listed += if let Edges::These(list) = &edges { list.len() } else { 0 };
                this.tasks[domain].push(Task { query, edges, fan_out, queue_budget: Duration::ZERO });
            }
            tasks += fan_out;
            let is_full = tasks > MAX_TASKS || listed > MAX_LISTED_EDGES || this.subtasks > MAX_SUBTASKS;
            if queries.is_none() && query >= *QUERIES.start() && (is_full || this.subtasks > 40_000_000) {
                break;
            }
            ensure!(!is_full, "only {query} queries of this workload are within the simulator's limits");
        }
        Ok(this)
    }

    pub fn queries(&self) -> usize {
        self.queries.len()
    }

    fn slo(&self, query: usize) -> Option<Slo> {
        self.workload.class[self.queries[query].1].slo.slo()
    }

    /// Gives each task its queue budget, as its gateway would from the subtasks before it.
    pub fn budget(&mut self) {
        let busiest = AtomicU64::new(1);
        let budgets = spread(self.shape.len(), Vec::new, |found, domain| {
            let edges = Vec::from_iter((0..self.shape[domain]).map(|edge| self.workload.edge(domain, edge)));
            // As in the paper, each subtask has its own span, so its gateway has one estimate for all.
            let mut estimates = Vec::from_iter(edges.iter().map(|_| (Estimate::new(WorkSize::Raw(8)), 0.0)));
            let budget = |task: &Task| {
                let tails = Vec::from_iter(task.edges.iter().map(|edge| estimates[edge].0.tail()));
                let budget = self.slo(task.query).map(|slo| {
                    queue_budget(
                        &tails,
                        task_percentile(slo.percentile, task.fan_out),
                        slo.latency.duration(),
                    )
                });
                (self.progress)(tails.len() as u64);
                for edge in task.edges.iter() {
                    let work = self.workload.work(self.seed, [task.query, domain, edge], edges[edge].1);
                    estimates[edge]
                        .0
                        .record(Duration::from_nanos(nanos(work.execution + work.communication)));
                    estimates[edge].1 += work.execution / edges[edge].0 as f64;
                }
                budget.map_or(Duration::ZERO, |budget| budget.queue)
            };
            found.push((domain, Vec::from_iter(self.tasks[domain].iter().map(budget))));
            busiest.fetch_max(
                estimates.iter().map(|(_, busy)| nanos(*busy)).max().unwrap_or(0),
                Ordering::Relaxed,
            );
        });
        for (domain, budgets) in budgets.into_iter().flatten() {
            self.tasks[domain].iter_mut().zip(budgets).for_each(|(task, budget)| task.queue_budget = budget);
        }
        self.capacity = self.queries.len() as f64 * 1e9 / busiest.into_inner() as f64;
    }

    /// One edge's part of the first `count` queries, with the costs that it would predict.
    fn jobs(&self, domain: usize, edge: usize, count: usize, jobs: &mut Vec<Job>) {
        let (mean, mut costs) = (self.workload.edge(domain, edge).1, Costs::default());
        jobs.clear();
        for task in self.tasks[domain]
            .iter()
            .take_while(|task| task.query < count)
            .filter(|task| task.edges.contains(edge))
        {
            let work = self.workload.work(self.seed, [task.query, domain, edge], mean);
            let (size, execution) =
                (WorkSize::Raw(WorkSize::class(work.readings)), nanos(work.execution).max(1));
            let promised = self.slo(task.query).map(|slo| {
                let (latency, subtasks) = (slo.latency.duration(), task.fan_out * task.edges.iter().count());
                Promised {
                    deadline: task.queue_budget,
                    due: latency,
                    latency,
                    allowance: (1.0 - slo.percentile.get() / 100.0) / subtasks as f64,
                }
            });
            let (arrival, cost) = (self.queries[task.query].0, costs.predict(size, work.readings));
            costs.record(size, work.readings, Duration::from_nanos(execution));
            jobs.push(Job {
                query: task.query,
                arrival,
                execution,
                communication: nanos(work.communication),
                promised,
                cost,
            });
        }
    }

    /// Runs the first `count` queries under each policy at its rate. The budgets must have been given.
    pub fn run(&self, trials: &[(PolicyName, f64)], count: usize) -> Vec<Point> {
        let edges = Vec::from_iter(
            self.shape
                .iter()
                .enumerate()
                .flat_map(|(domain, edges)| (0..*edges).map(move |edge| (domain, edge))),
        );
        // Microseconds. A query is as slow as its slowest subtask.
        let slowest = Vec::from_iter((0..trials.len() * count).map(|_| AtomicU32::new(0)));
        spread(edges.len(), Vec::new, |jobs, at| {
            let (domain, edge) = edges[at];
            self.jobs(domain, edge, count, jobs);
            for (&(policy, rate), slowest) in trials.iter().zip(slowest.chunks(count)) {
                let (workers, slice) =
                    (self.workload.edge(domain, edge).0, self.workload.slice_under(policy));
                Edge { policy, workers, slice, rate }.serve(jobs, |job, response| {
                    let (micros, slowest) =
                        (u32::try_from(response / 1000).unwrap_or(u32::MAX), &slowest[job.query]);
                    if micros > slowest.load(Ordering::Relaxed) {
                        slowest.fetch_max(micros, Ordering::Relaxed);
                    }
                });
                (self.progress)(jobs.len() as u64);
            }
        });
        let point = |(&(_, rate), slowest): (&(PolicyName, f64), &[AtomicU32])| {
            self.judge(rate, &Vec::from_iter(slowest.iter().map(|one| one.load(Ordering::Relaxed))))
        };
        trials.iter().zip(slowest.chunks(count)).map(point).collect()
    }

    fn judge(&self, rate: f64, slowest: &[u32]) -> Point {
        let (first, reported_as) = (slowest.len() / WARM_UP, self.workload.reported_as());
        let overhead = self.workload.overhead.map_or(0, |time| time.micros());
        let classes = self.workload.reported().into_iter().enumerate().map(|(index, class)| {
            let (slo, mut blocks, mut latencies) = (class.slo.slo(), vec![[0; 2]; BLOCKS], Vec::new());
            for query in (first..slowest.len()).filter(|query| reported_as[self.queries[*query].1] == index) {
                let (latency, block) = (
                    i64::from(slowest[query]) + overhead,
                    &mut blocks[(query - first) * BLOCKS / (slowest.len() - first)],
                );
                *block = [
                    block[0] + u32::from(slo.is_some_and(|slo| latency > slo.latency.micros())),
                    block[1] + 1,
                ];
                latencies.push(latency);
            }
            let missed =
                f64::from(blocks.iter().map(|block| block[0]).sum::<u32>()) / latencies.len().max(1) as f64;
            let rank = (latencies.len() as f64 * slo.map_or(99.0, |slo| slo.percentile.get()) / 100.0).ceil()
                as usize;
            let tail_ms =
                rank.checked_sub(1).map_or(0.0, |at| *latencies.select_nth_unstable(at).1 as f64 / 1e3);
            ClassResult { class: class.name.clone(), slo, tail_ms, queries: latencies.len(), missed, blocks }
        });
        Point { rate, classes: classes.collect() }
    }
}
