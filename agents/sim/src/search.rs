//! Finds each policy's highest rate that meets every SLO.

use std::collections::BTreeMap;

use dssp_slo::queue::PolicyName;

use crate::{ClassResult, Point, Simulation, run::BLOCKS};

/// Rates are tried on a ladder that goes down from an edge's capacity by this factor.
const STEP: f64 = 1.08;
/// Its last rung, at a 140th of the capacity.
const RUNGS: usize = 64;
/// The rough search uses this part of the queries.
const ROUGH: usize = 8;
const RESAMPLES: usize = 1000;

pub struct Finding {
    pub policy: PolicyName,
    /// Zero if even the lowest rate misses an SLO.
    pub max_rate: f64,
    /// The 95% confidence interval.
    pub interval: [f64; 2],
    /// The class that misses its SLO by most, at the first rate where any does.
    pub limited_by: Option<String>,
    /// In order of rate.
    pub points: Vec<Point>,
}

/// The highest rate before any class's misses pass its allowance, from points in order of rate, each
/// with every class's misses as a multiple of its allowance. `None` if they never do.
pub fn crossing(points: &[(f64, Vec<f64>)]) -> Option<f64> {
    let at = points.iter().position(|(_, classes)| classes.iter().any(|used| *used > 1.0))?;
    let Some(((low, before), (high, after))) = at.checked_sub(1).map(|below| (&points[below], &points[at]))
    else {
        return Some(0.0);
    };
    // Misses grow about exponentially with the rate.
    let share = |(before, after): (&f64, &f64)| {
        (*after > 1.0).then(|| -before.max(0.05).ln() / (after / before.max(0.05)).ln())
    };
    before.iter().zip(after).filter_map(share).reduce(f64::min).map(|share| low + share * (high - low))
}

/// A class's misses in some blocks, as a multiple of its allowance.
fn used(class: &ClassResult, blocks: &[usize]) -> f64 {
    let [late, all] =
        [0, 1].map(|which| blocks.iter().map(|block| f64::from(class.blocks[*block][which])).sum::<f64>());
    class.slo.map_or(0.0, |slo| late / all.max(1.0) / (1.0 - slo.percentile.get() / 100.0))
}

fn fails(point: &Point) -> bool {
    point.classes.iter().any(|class| used(class, &Vec::from_iter(0..BLOCKS)) > 1.0)
}

/// The rungs that have been run with all the queries.
struct Ladder(BTreeMap<usize, Point>);

impl Ladder {
    fn crossing(&self, blocks: &[usize]) -> Option<f64> {
        crossing(&Vec::from_iter(
            self.0
                .values()
                .rev()
                .map(|point| (point.rate, point.classes.iter().map(|class| used(class, blocks)).collect())),
        ))
    }

    /// A block bootstrap. Blocks keep together the misses of one burst, which are not independent.
    fn interval(&self) -> [Option<f64>; 2] {
        let mut rng = fastrand::Rng::with_seed(0);
        let mut rates = Vec::from_iter(
            (0..RESAMPLES).map(|_| self.crossing(&Vec::from_iter((0..BLOCKS).map(|_| rng.usize(..BLOCKS))))),
        );
        rates.sort_by(|a, b| a.unwrap_or(f64::MAX).total_cmp(&b.unwrap_or(f64::MAX)));
        [rates[RESAMPLES / 40], rates[RESAMPLES - 1 - RESAMPLES / 40]]
    }

    /// The rungs to add, so that the interval lies between those that have been run.
    fn wanted(&self) -> Vec<usize> {
        let (Some((top, _)), Some((bottom, _))) = (self.0.first_key_value(), self.0.last_key_value()) else {
            return Vec::new();
        };
        let [low, high] = self.interval();
        let (lower, higher) = (
            if low == Some(0.0) { bottom + 1..bottom + 3 } else { 0..0 },
            if high.is_none() { top.saturating_sub(2)..*top } else { 0..0 },
        );
        lower.chain(higher).filter(|rung| *rung <= RUNGS).collect()
    }
}

/// `expect` is told, as it becomes known, how many subtasks are still to be worked through.
pub fn find_max_rates(
    simulation: &mut Simulation<'_>,
    policies: &[PolicyName],
    expect: impl Fn(u64),
) -> Vec<Finding> {
    let (all, each, halvings) =
        (simulation.queries(), policies.len() as u64 * simulation.subtasks, RUNGS.ilog2());
    expect(simulation.subtasks + each * u64::from(halvings) / ROUGH as u64 + each * 5);
    simulation.budget();
    let rate = |rung: usize| simulation.capacity / STEP.powi(rung as i32);

    let mut bounds = vec![(0, RUNGS); policies.len()];
    for _ in 0..halvings {
        let trials = Vec::from_iter(
            policies
                .iter()
                .zip(&bounds)
                .map(|(policy, (failing, passing))| (*policy, rate((failing + passing) / 2))),
        );
        for (point, (failing, passing)) in simulation.run(&trials, all / ROUGH).iter().zip(&mut bounds) {
            let middle = (*failing + *passing) / 2;
            *if fails(point) { failing } else { passing } = middle;
        }
    }

    let mut ladders = Vec::from_iter(policies.iter().map(|_| Ladder(BTreeMap::new())));
    let near = |(at, (_, passing)): (usize, &(usize, usize))| {
        (passing.saturating_sub(2)..=RUNGS.min(passing + 2)).map(move |rung| (at, rung))
    };
    let mut wanted = Vec::from_iter(bounds.iter().enumerate().flat_map(near));
    while !wanted.is_empty() {
        expect(wanted.len() as u64 * simulation.subtasks);
        let points = simulation
            .run(&Vec::from_iter(wanted.iter().map(|(at, rung)| (policies[*at], rate(*rung)))), all);
        wanted
            .into_iter()
            .zip(points)
            .for_each(|((at, rung), point)| drop(ladders[at].0.insert(rung, point)));
        wanted = ladders
            .iter()
            .enumerate()
            .flat_map(|(at, ladder)| ladder.wanted().into_iter().map(move |rung| (at, rung)))
            .collect();
    }
    let finding = |(policy, ladder): (&PolicyName, Ladder)| Finding {
        policy: *policy,
        max_rate: ladder.crossing(&Vec::from_iter(0..BLOCKS)).unwrap_or(simulation.capacity),
        interval: ladder.interval().map(|end| end.unwrap_or(simulation.capacity)),
        limited_by: ladder.0.values().rev().find(|point| fails(point)).and_then(|point| {
            let all = Vec::from_iter(0..BLOCKS);
            point
                .classes
                .iter()
                .max_by(|a, b| used(a, &all).total_cmp(&used(b, &all)))
                .map(|class| class.class.clone())
        }),
        points: ladder.0.into_values().rev().collect(),
    };
    policies.iter().zip(ladders).map(finding).collect()
}
