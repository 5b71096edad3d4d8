//! From a query's SLO to a task's percentile, and from that to a subtask's queue budget.

use std::time::Duration;

use dssp_schemas::Percentile;

use crate::estimate::{GRID, Tail, grid_time};

/// The percentile that each of `fan_out` tasks must meet for all together to meet `query`.
pub fn task_percentile(query: Percentile, fan_out: usize) -> Percentile {
    if fan_out <= 1 {
        return query;
    }
    Percentile::from_fraction((query.get() / 100.0).powf(1.0 / fan_out as f64))
}

/// The time by which the slowest of `edges` has answered, `percentile` of the time.
pub fn unloaded_tail(edges: &[&Tail], percentile: Percentile) -> Duration {
    if edges.is_empty() {
        return Duration::ZERO;
    }
    let target = -(percentile.get() / 100.0 - 1.0).ln_1p();
    let at = |step: usize| edges.iter().map(|tail| f64::from(tail.0[step])).sum::<f64>();
    let (mut low, mut high) = (0, GRID - 1);
    while high - low > 1 {
        let middle = (low + high) / 2;
        if at(middle) > target { low = middle } else { high = middle }
    }
    // The log of the mean edge's chance of being slower: straight in time for an exponential tail.
    let straight = |sum: f64| (-(-sum / edges.len() as f64).exp_m1()).max(1e-40).ln();
    let (above, below) = (straight(at(low)), straight(at(high)));
    let share =
        if above > below { ((above - straight(target)) / (above - below)).clamp(0.0, 1.0) } else { 1.0 };
    let (from, to) = (grid_time(low as f64), grid_time(high as f64));
    Duration::try_from_secs_f64(from + share * (to - from)).unwrap_or(Duration::from_secs_f64(to))
}

/// How long to wait for a callee that usually takes `usual`, before asking one that covers the same.
///
/// The 95th percentile bounds the extra load. The median keeps frequent stragglers from passing for
/// usual, and half of the budget is left for the second request.
pub fn patience(usual: &Tail, budget: Duration) -> Duration {
    let at = |fraction| unloaded_tail(&[usual], Percentile::from_fraction(fraction));
    at(0.95).min(3 * at(0.5)).min(budget / 2)
}

/// How a task's budget divides.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct QueueBudget {
    /// What the edges need with nothing queued. Above the task's budget, the SLO cannot be met.
    pub unloaded: Duration,
    /// What each subtask may spend waiting.
    pub queue: Duration,
}

/// Divides the `budget` of a task that touches `edges`.
pub fn queue_budget(edges: &[&Tail], percentile: Percentile, budget: Duration) -> QueueBudget {
    let unloaded = unloaded_tail(edges, percentile);
    QueueBudget { unloaded, queue: budget.saturating_sub(unloaded) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn p(number: f64) -> Percentile {
        number.try_into().unwrap()
    }

    fn exponential(mean: f64) -> Tail {
        Tail::from_survival(|time| (-time / mean).exp())
    }

    #[test]
    fn task_percentiles_match_the_papers_formula() {
        for (query, fan_out, task) in
            [(99.0, 1, 99.0), (99.0, 4, 99.7490569934), (99.0, 100, 99.9899501692), (99.9, 60, 99.9983325133)]
        {
            assert!((task_percentile(p(query), fan_out).get() - task).abs() < 1e-9);
        }
    }

    #[test]
    fn unloaded_tails_match_the_closed_form_for_exponential_edges() {
        let edge = exponential(0.1);
        for (domains, edges, ms) in [(1, 1, 460.517), (4, 8, 806.604), (60, 300, 1439.828)] {
            let tail = unloaded_tail(&vec![&edge; edges], task_percentile(p(99.0), domains));
            assert!((tail.as_secs_f64() * 1e3 - ms).abs() < 0.001, "{tail:?} for {ms}");
        }
    }

    #[test]
    fn the_slowest_edge_sets_the_tail() {
        let (fast, slow) = (exponential(0.001), exponential(0.1));
        let tail = unloaded_tail(&[&fast, &slow, &fast], p(99.0));
        assert!((tail.as_secs_f64() - 0.460517).abs() < 0.001, "{tail:?}");
    }

    #[test]
    fn a_wider_task_gets_less_queue_budget_and_never_below_nothing() {
        let edge = exponential(0.1);
        let queue = |edges, ms| queue_budget(&vec![&edge; edges], p(99.0), Duration::from_millis(ms)).queue;
        assert!(queue(8, 1000) < queue(1, 1000));
        assert_eq!(queue(8, 100), Duration::ZERO);
    }
}
