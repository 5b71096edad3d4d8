//! How many workers an edge runs.
//!
//! It adds one when over 2% of subtasks start late. It takes one away only when a replay of recent
//! subtasks with one fewer has under 1% late, so it never has to try fewer to find out.

use std::time::Duration;

const TOO_LATE: f64 = 0.02;
const ON_TIME: f64 = 0.01;
/// Late starts beyond the tolerated share that it takes to add a worker. A spell on time earns as
/// many again, as misses come in bursts.
const EVIDENCE: f64 = 8.0;
/// A replay lasts this long and this many subtasks, or ten times as long on a quiet edge.
const REPLAY: (Duration, u32) = (Duration::from_secs(30), 300);
/// Each worker that has to be put back doubles the replay, up to this many times.
const MOST_DOUBLINGS: u32 = 6;

/// The same subtasks with one worker fewer, in order of arrival, which is no better than by deadline.
#[derive(Debug, Default)]
struct Replay {
    since: Duration,
    /// When each worker would be free.
    free: Vec<Duration>,
    /// Each earlier replay counts half as much as the next, so that one lucky spell proves nothing.
    subtasks: f64,
    late: f64,
    /// The subtasks of this replay alone.
    new: u32,
    latest_arrival: Duration,
}

#[derive(Debug)]
pub struct Scaler {
    least: usize,
    most: usize,
    /// What the domain's contracts need.
    provisioned: usize,
    workers: usize,
    excess: f64,
    /// The queue's length when a worker was last added. While it shrinks, that worker may be enough.
    draining: Option<usize>,
    replay: Replay,
    doublings: u32,
    last_removed: Option<Duration>,
}

impl Scaler {
    pub fn new(least: usize, most: usize) -> Self {
        let replay = Replay { free: vec![Duration::ZERO; least - 1], ..Replay::default() };
        Self {
            least,
            most,
            provisioned: 0,
            workers: least,
            excess: 0.0,
            draining: None,
            replay,
            doublings: 0,
            last_removed: None,
        }
    }

    pub fn workers(&self) -> usize {
        self.workers
    }

    fn floor(&self) -> usize {
        self.provisioned.clamp(self.least, self.most)
    }

    fn set(&mut self, workers: usize, now: Duration) {
        (self.workers, self.excess) = (workers, 0.0);
        // It starts from doubt, so that no step down rests on a few subtasks.
        self.replay =
            Replay { since: now, free: vec![now; workers - 1], late: 2.0 * EVIDENCE, ..Replay::default() };
    }

    /// Keeps at least the workers that the domain's contracts need, within the operator's bounds.
    pub fn provision(&mut self, workers: usize, now: Duration) {
        let only_for_contracts = self.workers == self.floor();
        self.provisioned = workers;
        if self.workers < self.floor() || only_for_contracts && self.workers > self.floor() {
            self.set(self.floor(), now);
        }
    }

    /// Notes that a subtask with a deadline has started, and how many still wait.
    pub fn started(&mut self, late: bool, waiting: usize, now: Duration) {
        self.draining.take_if(|length| {
            waiting == 0 || waiting > *length + EVIDENCE as usize || now - self.replay.since > REPLAY.0
        });
        if self.draining.is_none() {
            self.excess = (self.excess + f64::from(late) - TOO_LATE).clamp(-EVIDENCE, EVIDENCE);
        }
        if self.excess >= EVIDENCE && self.workers < self.most {
            let was_too_soon =
                self.last_removed.take().is_some_and(|at| now - at < 10 * self.replay_length().0);
            self.doublings = MOST_DOUBLINGS.min(self.doublings + u32::from(was_too_soon));
            self.set(self.workers + 1, now);
            self.draining = Some(waiting);
        }
    }

    /// Notes that a subtask with a deadline has ended, having `held` a worker so long.
    pub fn finished(&mut self, arrival: Duration, deadline: Duration, held: Duration) {
        let replay = &mut self.replay;
        // A long one ends after later ones. It is replayed as if it had come after them.
        replay.latest_arrival = replay.latest_arrival.max(arrival);
        let (arrival, deadline) = (replay.latest_arrival, deadline + (replay.latest_arrival - arrival));
        if let Some(free) = replay.free.iter_mut().min() {
            (replay.subtasks, replay.new) = (replay.subtasks + 1.0, replay.new + 1);
            replay.late += f64::from(*free > deadline);
            *free = arrival.max(*free) + held;
        }
    }

    fn replay_length(&self) -> (Duration, u32) {
        (REPLAY.0 * (1 << self.doublings), REPLAY.1 << self.doublings)
    }

    /// To be called about once a second.
    pub fn review(&mut self, now: Duration) {
        let (&Replay { since, subtasks, late, new, .. }, (time, count)) =
            (&self.replay, self.replay_length());
        if now - since < if new >= count { time } else { 10 * time } {
            return;
        }
        if self.workers > self.floor() && late.floor() <= ON_TIME * subtasks {
            self.last_removed = Some(now);
            return self.set(self.workers - 1, now);
        }
        self.doublings = self.doublings.saturating_sub((self.workers == self.floor()).into());
        (self.replay.since, self.replay.new, self.replay.subtasks, self.replay.late) =
            (now, 0, subtasks / 2.0, late / 2.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten subtasks a second for an hour, each with a queue budget of 400 ms. Gives the worker counts that it goes through.
    fn hour(scaler: &mut Scaler, now: &mut f64, mean: f64, rng: &mut fastrand::Rng) -> Vec<usize> {
        let (mut counts, mut free, mut starts, seconds) =
            (vec![scaler.workers()], Vec::<f64>::new(), Vec::<f64>::new(), Duration::from_secs_f64);
        for _ in 0..36_000 {
            *now -= (1.0 - rng.f64()).ln() / 10.0;
            free.sort_by(f64::total_cmp);
            free.resize(scaler.workers(), *now);
            free.sort_by(f64::total_cmp);
            let (start, held) = (free[0].max(*now), -mean * (1.0 - rng.f64()).ln());
            free[0] = start + held;
            starts.retain(|other| other > now);
            scaler.started(start > *now + 0.4, starts.len(), seconds(*now));
            starts.push(start);
            scaler.finished(seconds(*now), seconds(*now + 0.4), seconds(held));
            scaler.review(seconds(*now));
            counts.push(scaler.workers());
        }
        counts.dedup();
        counts
    }

    #[test]
    fn workers_follow_a_slowdown_and_its_end_without_oscillating() {
        for seed in 0..5 {
            let (mut scaler, mut now, rng) = (Scaler::new(1, 8), 0.0, &mut fastrand::Rng::with_seed(seed));
            assert_eq!(hour(&mut scaler, &mut now, 0.025, rng), [1]);
            let slow = hour(&mut scaler, &mut now, 0.125, rng);
            assert!(slow.len() <= 7 && (2..=4).contains(&scaler.workers()), "{slow:?}");
            let settled = hour(&mut scaler, &mut now, 0.125, rng);
            assert!(settled.len() <= 5, "{settled:?}");
            assert!(
                hour(&mut scaler, &mut now, 0.025, rng).is_sorted_by(|a, b| a > b) && scaler.workers() == 1
            );
        }
    }

    #[test]
    fn a_long_subtask_that_ends_after_later_ones_does_not_keep_a_worker() {
        let (mut scaler, at) = (Scaler::new(1, 2), Duration::from_millis);
        (0..20).for_each(|_| scaler.started(true, 0, at(0)));
        assert_eq!(scaler.workers(), 2);
        for now in (0..1000).map(|second| 1000 * second) {
            scaler.finished(at(now + 300), at(now + 400), at(1));
            scaler.finished(at(now), at(now + 100), at(350));
            scaler.review(at(now + 999));
        }
        assert_eq!(scaler.workers(), 1);
    }

    #[test]
    fn it_stays_within_the_operators_bounds_and_above_what_contracts_need() {
        let (mut scaler, mut now, rng) = (Scaler::new(2, 4), 0.0, &mut fastrand::Rng::with_seed(1));
        scaler.provision(3, Duration::ZERO);
        assert_eq!(hour(&mut scaler, &mut now, 0.001, rng), [3]);
        scaler.provision(0, Duration::from_secs_f64(now));
        assert_eq!(hour(&mut scaler, &mut now, 0.39, rng), [2, 3, 4]);
    }
}
