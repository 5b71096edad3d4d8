//! A mergeable sketch of a distribution, for quantiles.
//!
//! It is a histogram whose bins are floats with their low bits dropped. It drops as few as keep it
//! within `MAX_BINS`, so it is exact for the few distinct values that most sensors give. A sketch
//! with one fixed relative error, such as 1%, would put an air pressure 10 hPa out. The result does
//! not depend on the order of merging.

use serde::{Deserialize, Serialize};

use crate::MAX_VALUE;

const MAX_BINS: usize = 1024;
/// Leaves 7 bits of the mantissa, so the middle of a bin is within 0.4% of all that is in it.
const MOST_DROPPED: u8 = 45;
/// Smaller magnitudes count as zero. This bounds the bins at the coarsest: 256 for each of 80 octaves.
const LEAST_MAGNITUDE: f64 = 1e-9;
const MAX_BINS_AT_COARSEST: usize = 20_500;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sketch {
    dropped: u8,
    /// In order: a magnitude's bits with the value's sign, and a count.
    bins: Vec<(i64, u64)>,
}

fn shifted(bin: i64, bits: u8) -> i64 {
    bin.signum() * (bin.unsigned_abs() >> bits) as i64
}

fn bin_of(value: f64) -> i64 {
    if value.abs() < LEAST_MAGNITUDE { 0 } else { value.signum() as i64 * value.abs().to_bits() as i64 }
}

impl Sketch {
    pub fn of(values: &[f64]) -> Self {
        let mut sketch = Self { dropped: 0, bins: values.iter().map(|value| (bin_of(*value), 1)).collect() };
        sketch.bins.sort_unstable();
        sketch.settle();
        sketch
    }

    pub fn merge(&mut self, other: &Sketch) {
        self.drop_to(self.dropped.max(other.dropped));
        let bits = self.dropped - other.dropped;
        self.bins.extend(other.bins.iter().map(|(bin, count)| (shifted(*bin, bits), *count)));
        // Two sorted runs, which this sort merges in one pass.
        self.bins.sort_by_key(|(bin, _)| *bin);
        self.settle();
    }

    /// Keeps only what a histogram with bins 0.8% wide would show.
    pub fn blur(&mut self) {
        self.drop_to(MOST_DROPPED);
    }

    fn drop_to(&mut self, dropped: u8) {
        let bits = dropped - std::mem::replace(&mut self.dropped, dropped);
        self.bins.iter_mut().for_each(|(bin, _)| *bin = shifted(*bin, bits));
        self.bins.dedup_by(|later, kept| {
            kept.1 = kept.1.saturating_add(if later.0 == kept.0 { later.1 } else { 0 });
            later.0 == kept.0
        });
    }

    fn settle(&mut self) {
        self.drop_to(self.dropped);
        if self.bins.len() > MAX_BINS {
            let fits = |bits: &u8| {
                self.bins.chunk_by(|a, b| shifted(a.0, *bits) == shifted(b.0, *bits)).count() <= MAX_BINS
            };
            let choices = Vec::from_iter(0..MOST_DROPPED - self.dropped);
            self.drop_to(self.dropped + choices.partition_point(|bits| !fits(bits)) as u8);
        }
        self.bins.shrink_to(2 * self.bins.len());
    }

    /// The reading of this rank, counting from 1, or the middle of its bin.
    pub(crate) fn at_rank(&self, rank: u64) -> Option<f64> {
        let mut seen = 0u64;
        let (bin, _) = self.bins.iter().find(|(_, count)| {
            seen = seen.saturating_add(*count);
            seen >= rank
        })?;
        let middle = bin.unsigned_abs() << self.dropped | (1 << self.dropped) >> 1;
        Some(bin.signum() as f64 * f64::from_bits(middle))
    }

    /// At least as many bytes as it takes on the wire.
    pub fn weight(&self) -> usize {
        32 + 19 * self.bins.len()
    }

    /// Whether a peer's sketch is well formed, and of `count` readings.
    pub fn is_sound(&self, count: u64) -> bool {
        self.dropped <= MOST_DROPPED
            && self.bins.len() <= if self.dropped < MOST_DROPPED { MAX_BINS } else { MAX_BINS_AT_COARSEST }
            && self.bins.is_sorted_by(|a, b| a.0 < b.0)
            && self.bins.iter().try_fold(0u64, |total, (_, count)| total.checked_add(*count)) == Some(count)
            && self.bins.iter().all(|(bin, _)| {
                let magnitudes =
                    LEAST_MAGNITUDE.to_bits() >> self.dropped..=MAX_VALUE.to_bits() >> self.dropped;
                *bin == 0 || magnitudes.contains(&bin.unsigned_abs())
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The largest error at any rank, as a share of the true value.
    fn worst_error(mut values: Vec<f64>, rng: &mut fastrand::Rng) -> f64 {
        let (whole, mut merged) = (Sketch::of(&values), Sketch::default());
        values.chunks(rng.usize(200..3000)).rev().for_each(|part| merged.merge(&Sketch::of(part)));
        assert!(merged == whole && whole.is_sound(values.len() as u64));
        values.sort_by(f64::total_cmp);
        let error = |(index, value): (usize, &f64)| {
            (whole.at_rank(index as u64 + 1).unwrap() - value).abs() / value.abs().max(1e-9)
        };
        values.iter().enumerate().step_by(37).map(error).fold(0.0, f64::max)
    }

    #[test]
    fn quantiles_keep_their_stated_bounds_in_any_order_of_merging() {
        for seed in 0..3 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut draw =
                |one: fn(&mut fastrand::Rng) -> f64| worst_error((0..8000).map(|_| one(rng)).collect(), rng);
            assert_eq!(draw(|rng| f64::from(rng.i32(-400..600)) / 10.0), 0.0);
            assert!(draw(|rng| 950.0 + 100.0 * rng.f64()) < 0.000_14);
            assert!(draw(|rng| (rng.f64() - 0.5).signum() * 10f64.powf(24.0 * rng.f64() - 9.0)) < 0.004);
        }
    }

    #[test]
    fn a_malformed_sketch_is_not_sound() {
        let one = bin_of(1.0);
        for (dropped, bins) in [
            (64, vec![(0, 2)]),
            (0, vec![(one, 1), (one, 1)]),
            (0, vec![(one, 1)]),
            (0, vec![(i64::MIN, 2)]),
            (45, vec![(one, 2)]),
        ] {
            assert!(!Sketch { dropped, bins }.is_sound(2));
        }
    }
}
