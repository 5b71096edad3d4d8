//! What an edge can promise: the paper's M/M/1 formula, with each worker as one server.

use std::time::Duration;

use dssp_schemas::Percentile;

/// What one contract asks of each edge that it touches.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Demand {
    /// Tasks a second.
    pub rate: f64,
    pub budget: Duration,
    pub percentile: Percentile,
    /// How many edges a task touches.
    pub edges: usize,
}

impl Demand {
    /// The budget times the spare service rate that meets it.
    fn strictness(&self) -> f64 {
        -(-((self.percentile.get() / 100.0).ln() / self.edges.max(1) as f64).exp_m1()).ln()
    }

    /// By how much a worker's service rate must exceed its arrival rate.
    fn headroom(&self) -> f64 {
        self.strictness() / self.budget.as_secs_f64()
    }
}

/// One edge, and what has been sold of it.
#[derive(Debug, Clone)]
pub struct Capacity {
    /// The mean execution time of a subtask.
    pub execution: Duration,
    pub max_workers: usize,
    pub sold: Vec<Demand>,
}

impl Capacity {
    fn service_rate(&self) -> f64 {
        1.0 / self.execution.as_secs_f64().max(1e-6)
    }

    fn sold_rate(&self) -> f64 {
        self.sold.iter().map(|demand| demand.rate).sum()
    }

    /// The arrival rate that one worker can take and still meet all that is sold, and `extra`.
    fn rate_per_worker(&self, extra: Option<&Demand>) -> f64 {
        self.service_rate() - self.sold.iter().chain(extra).map(Demand::headroom).fold(0.0, f64::max)
    }

    /// The workers needed for what is sold, or all that there may be if no number is enough.
    pub fn workers_needed(&self) -> usize {
        match self.rate_per_worker(None) {
            _ if self.sold.is_empty() => 0,
            rate if rate > 0.0 => ((self.sold_rate() / rate).ceil() as usize).min(self.max_workers),
            _ => self.max_workers,
        }
    }

    /// The cores that what is sold keeps busy, with the headroom that its budgets need.
    pub fn cores_needed(&self) -> f64 {
        let (workers, headroom) =
            (self.workers_needed() as f64, self.service_rate() - self.rate_per_worker(None));
        ((self.sold_rate() + workers * headroom) / self.service_rate()).min(workers)
    }

    /// The highest rate that can still be sold at `demand`'s budget. Zero if none can.
    pub fn spare_rate(&self, demand: &Demand) -> f64 {
        (self.max_workers as f64 * self.rate_per_worker(Some(demand)) - self.sold_rate()).max(0.0)
    }

    /// The tightest budget at which `demand`'s whole rate can be sold, if there is one.
    pub fn tightest_budget(&self, demand: &Demand) -> Option<Duration> {
        let per_worker = (self.sold_rate() + demand.rate) / self.max_workers as f64;
        if per_worker >= self.rate_per_worker(None) {
            return None;
        }
        Duration::try_from_secs_f64(demand.strictness() / (self.service_rate() - per_worker)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn demand(rate: f64, ms: u64, percentile: f64, edges: usize) -> Demand {
        Demand { rate, budget: Duration::from_millis(ms), percentile: percentile.try_into().unwrap(), edges }
    }

    fn edge(ms: u64, max_workers: usize, sold: &[Demand]) -> Capacity {
        Capacity { execution: Duration::from_millis(ms), max_workers, sold: sold.to_vec() }
    }

    #[test]
    fn affordable_execution_times_match_the_papers_formula() {
        for (demand, ms) in [(demand(10.0, 500, 99.0, 3), 46.7271), (demand(2.0, 1200, 99.75, 8), 114.6152)] {
            assert!((1e3 / (demand.rate + demand.headroom()) - ms).abs() < 1e-4);
        }
    }

    #[test]
    fn a_slower_edge_needs_more_workers() {
        let sold = [demand(10.0, 500, 99.0, 3)];
        assert_eq!(edge(46, 4, &sold).workers_needed(), 1);
        assert_eq!(edge(47, 4, &sold).workers_needed(), 2);
        assert_eq!(edge(500, 4, &sold).workers_needed(), 4);
    }

    #[test]
    fn what_is_sold_comes_off_the_spare_rate() {
        let wish = demand(100.0, 500, 99.0, 3);
        let (empty, used) = (edge(40, 2, &[]), edge(40, 2, &[demand(10.0, 500, 99.0, 3)]));
        assert!((empty.spare_rate(&wish) - used.spare_rate(&wish) - 10.0).abs() < 1e-9);
        assert_eq!(edge(100, 2, &[]).spare_rate(&wish), 0.0);
    }

    #[test]
    fn the_tightest_budget_holds_exactly_the_rate_asked_for() {
        let (edge, wish) = (edge(100, 2, &[]), demand(4.0, 10, 99.0, 3));
        let budget = edge.tightest_budget(&wish).unwrap();
        assert!((edge.spare_rate(&Demand { budget, ..wish }) - 4.0).abs() < 1e-6);
        assert_eq!(edge.tightest_budget(&Demand { rate: 20.0, ..wish }), None);
    }
}
