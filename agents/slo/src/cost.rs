//! How long a subtask will hold a worker, predicted by its edge from how much it will read.

use std::{collections::HashMap, time::Duration};

use crate::WorkSize;

/// Each fit follows about this many subtasks.
const MEMORY: f64 = 64.0;

/// A predicted execution time.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Cost {
    pub expected: Duration,
    /// How far off such predictions usually are.
    pub error: Duration,
}

impl Cost {
    /// What is still to do after `spent`. Work that has overrun is not about to end for that.
    pub(crate) fn left_after(self, spent: Duration) -> Duration {
        self.expected.saturating_sub(spent).max(self.error)
    }
}

/// A moving least-squares line of seconds against readings.
#[derive(Debug, Default)]
struct Line {
    samples: f64,
    readings: f64,
    seconds: f64,
    variance: f64,
    covariance: f64,
    squared_error: f64,
}

impl Line {
    fn at(&self, readings: f64) -> f64 {
        // More readings never take less time, nor more than in proportion.
        let slope =
            (self.covariance / self.variance.max(1e-9)).clamp(0.0, self.seconds / self.readings.max(1.0));
        (self.seconds + slope * (readings - self.readings)).max(0.0)
    }
}

/// One line for each size of work. Work of a size that has never run is taken to be quick.
#[derive(Debug, Default)]
pub struct Costs(HashMap<WorkSize, Line>);

impl Costs {
    pub fn predict(&self, size: WorkSize, readings: f64) -> Cost {
        let seconds = |seconds: f64| Duration::try_from_secs_f64(seconds).unwrap_or_default();
        self.0.get(&size).map_or(Cost::default(), |line| {
            let expected = line.at(readings);
            Cost {
                expected: seconds(expected),
                error: seconds(line.squared_error.sqrt() * expected / line.seconds),
            }
        })
    }

    pub fn record(&mut self, size: WorkSize, readings: f64, took: Duration) {
        let (line, seconds) = (self.0.entry(size).or_default(), took.as_secs_f64());
        let error = if line.samples > 0.0 { seconds - line.at(readings) } else { 0.0 };
        line.samples = (line.samples + 1.0).min(MEMORY);
        let (weight, more, longer) = (1.0 / line.samples, readings - line.readings, seconds - line.seconds);
        line.readings += weight * more;
        line.seconds += weight * longer;
        line.variance = (1.0 - weight) * (line.variance + weight * more * more);
        line.covariance = (1.0 - weight) * (line.covariance + weight * more * longer);
        line.squared_error += weight * (error * error - line.squared_error);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_learns_a_line_and_follows_an_edge_that_turns_slow() {
        let (mut costs, mut rng, size) = (Costs::default(), fastrand::Rng::with_seed(1), WorkSize::Raw(6));
        for slowness in [1.0, 3.0] {
            for readings in (0..600).map(|_| 1000.0 + 3000.0 * rng.f64()) {
                costs.record(size, readings, Duration::from_secs_f64(slowness * (0.01 + 1e-5 * readings)));
            }
            let Cost { expected, error } = costs.predict(size, 4000.0);
            assert!(
                (expected.as_secs_f64() / slowness - 0.05).abs() < 0.001 && error < expected / 10,
                "{expected:?} {error:?}"
            );
        }
        assert_eq!(costs.predict(WorkSize::Latest(0), 1.0), Cost::default());
    }
}
