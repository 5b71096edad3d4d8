//! One edge's queue and workers. Times are nanoseconds.

use std::time::Duration;

use dssp_slo::{
    Cost,
    queue::{PolicyName, Promised, Queue, Ticket},
};

pub(crate) struct Job {
    pub query: usize,
    /// In seconds, at one query a second.
    pub arrival: f64,
    pub execution: u64,
    pub communication: u64,
    /// With its times counted from its arrival.
    pub promised: Option<Promised>,
    pub cost: Cost,
}

/// A job, with when it arrived and how long it has run.
#[derive(Clone, Copy)]
struct Progress {
    job: usize,
    arrival: u64,
    spent: u64,
}

pub(crate) struct Edge {
    pub policy: PolicyName,
    pub workers: usize,
    pub slice: Option<Duration>,
    pub rate: f64,
}

fn ticket(job: &Job, progress: Progress) -> Ticket {
    let arrival = Duration::from_nanos(progress.arrival);
    let promised =
        job.promised.map(|own| Promised { deadline: arrival + own.deadline, due: arrival + own.due, ..own });
    Ticket {
        arrival,
        promised,
        resumed: progress.spent > 0,
        cost: job.cost,
        spent: Duration::from_nanos(progress.spent),
    }
}

impl Edge {
    /// Serves `jobs`, which are in order of arrival, and gives each to `done` with its response time.
    pub(crate) fn serve(&self, jobs: &[Job], mut done: impl FnMut(&Job, u64)) {
        let (scale, slice) = (1e9 / self.rate, self.slice.map(|slice| slice.as_nanos() as u64));
        let arrival_of = |job: usize| {
            jobs.get(job).map_or(u64::MAX, |job| ((job.arrival * scale) as u64).min(u64::MAX / 4))
        };
        // Each running job with the end of its slice, and its progress as it will then be.
        let (mut queue, mut running) = (Queue::<Progress>::new(self.policy), Vec::<(u64, Progress)>::new());
        let (mut next, mut arrival) = (0, arrival_of(0));
        loop {
            let ending =
                (0..running.len()).min_by_key(|at| running[*at].0).filter(|at| running[*at].0 <= arrival);
            let (now, progress) = match ending {
                Some(at) => running.swap_remove(at),
                None if next == jobs.len() => return,
                None => {
                    let new = (arrival, Progress { job: next, arrival, spent: 0 });
                    (next, arrival) = (next + 1, arrival_of(next + 1));
                    new
                }
            };
            let (job, clock) = (&jobs[progress.job], || Duration::from_nanos(now));
            let chosen = if progress.spent >= job.execution {
                done(job, now - progress.arrival + job.communication);
                None
            } else if running.is_empty()
                && queue.waiting() == 0
                && now + (job.execution - progress.spent) <= arrival
            {
                // It meets no other job, which is the commonest case by far.
                done(job, now + (job.execution - progress.spent) - progress.arrival + job.communication);
                continue;
            } else if running.len() < self.workers && queue.waiting() == 0 {
                Some(progress)
            } else {
                queue.push(&ticket(job, progress), progress, clock());
                None
            };
            let free = running.len() < self.workers && queue.waiting() > 0;
            if let Some(chosen) = chosen.or_else(|| free.then(|| queue.pop(self.workers, clock())).flatten())
            {
                // With nothing waiting, no slice before the next arrival could end otherwise.
                let slices = |slice: u64| {
                    if queue.waiting() > 0 {
                        slice
                    } else {
                        (arrival - now).div_ceil(slice).max(1).saturating_mul(slice)
                    }
                };
                let time = (jobs[chosen.job].execution - chosen.spent).min(slice.map_or(u64::MAX, slices));
                running.push((now + time, Progress { spent: chosen.spent + time, ..chosen }));
            }
        }
    }
}
