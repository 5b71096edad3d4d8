//! The distribution of an edge's unloaded response time, learnt from a moving window of samples.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, LazyLock},
    time::Duration,
};

const WINDOW: usize = 512;
/// The prior's weight falls to nothing over this many samples.
const PRIOR_SAMPLES: usize = 32;
const STEPS_PER_OCTAVE: f64 = 8.0;
const SHORTEST: f64 = 1e-5;
/// From 10 µs to about three hours.
pub(crate) const GRID: usize = 241;

/// The time in seconds at a position, whole or not, of the grid that all tails share.
pub(crate) fn grid_time(position: f64) -> f64 {
    SHORTEST * (position / STEPS_PER_OCTAVE).exp2()
}

static GRID_TIMES: LazyLock<[f64; GRID]> =
    LazyLock::new(|| std::array::from_fn(|step| grid_time(step as f64)));

/// Work that takes about the same time: one operation, within a factor of four in readings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum WorkSize {
    Latest(u8),
    Raw(u8),
    Aggregate(u8),
    Buckets(u8),
}

impl std::fmt::Display for WorkSize {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (operation, class) = match self {
            Self::Latest(class) => ("latest", class),
            Self::Raw(class) => ("raw", class),
            Self::Aggregate(class) => ("aggregate", class),
            Self::Buckets(class) => ("buckets", class),
        };
        write!(f, "{operation}/{}", 1u64 << (2 * class))
    }
}

impl WorkSize {
    /// The size class of `readings`.
    pub fn class(readings: f64) -> u8 {
        (readings.max(1.0).log2() / 2.0).ceil().min(20.0) as u8
    }

    /// A cautious guess at the mean time: a Raspberry Pi on Wi-Fi, reading from its SD card.
    fn prior_mean(self) -> f64 {
        let (class, per_reading) = match self {
            Self::Latest(class) | Self::Raw(class) => (class, 1e-6),
            Self::Buckets(class) => (class, 1e-7),
            Self::Aggregate(class) => (class, 1e-8),
        };
        0.01 + per_reading * 4f64.powi(class.into())
    }
}

/// A distribution as −ln CDF at each grid time, so that a product of CDFs is a sum.
#[derive(Debug, Clone)]
pub struct Tail(pub(crate) Arc<[f32; GRID]>);

impl Tail {
    /// From the chance of taking longer than each time in seconds.
    pub(crate) fn from_survival(mut survival: impl FnMut(f64) -> f64) -> Self {
        // Most of the grid lies below all samples or far above them, where nothing changes.
        let mut last = (0.0, 0.0);
        Self(Arc::new(GRID_TIMES.map(|time| {
            let slower = survival(time).clamp(0.0, 1.0 - 1e-12);
            if slower != last.0 {
                last = (slower, if slower < 1e-8 { slower } else { -(-slower).ln_1p() } as f32);
            }
            last.1
        })))
    }
}

/// An estimate for each size of work.
#[derive(Debug, Default)]
pub struct Estimates(HashMap<WorkSize, Estimate>);

impl Estimates {
    pub fn of(&mut self, size: WorkSize) -> &mut Estimate {
        self.0.entry(size).or_insert_with(|| Estimate::new(size))
    }

    pub fn measured(&self) -> impl Iterator<Item = (WorkSize, &Estimate)> {
        self.0.iter().map(|(size, estimate)| (*size, estimate)).filter(|(_, estimate)| estimate.is_measured())
    }
}

/// What one edge takes for one size of work, with nothing queued before it.
#[derive(Debug)]
pub struct Estimate {
    prior_mean: f64,
    mean: f64,
    samples: VecDeque<f32>,
    unfitted: usize,
    tail: Tail,
}

impl Estimate {
    pub fn new(size: WorkSize) -> Self {
        let prior_mean = size.prior_mean();
        let tail = Tail::from_survival(|time| (-time / prior_mean).exp());
        Self { prior_mean, mean: prior_mean, samples: VecDeque::new(), unfitted: 0, tail }
    }

    /// Takes in a round trip, less the time that the edge says it waited.
    pub fn record(&mut self, unloaded: Duration) {
        if self.samples.len() == WINDOW {
            self.samples.pop_front();
        }
        self.samples.push_back(unloaded.as_secs_f32());
        self.unfitted += 1;
        // Fitting sorts the window, so it waits until a sixteenth of it is new.
        if self.unfitted * 16 >= self.samples.len() {
            self.fit();
        }
    }

    pub fn tail(&self) -> &Tail {
        &self.tail
    }

    pub fn mean(&self) -> Duration {
        Duration::try_from_secs_f64(self.mean).unwrap_or(Duration::MAX)
    }

    /// Whether the samples have replaced the prior.
    pub fn is_measured(&self) -> bool {
        self.samples.len() >= PRIOR_SAMPLES
    }

    /// The samples give the body. The slowest eighth gives an exponential tail, because the
    /// percentiles asked for lie far beyond the largest sample.
    fn fit(&mut self) {
        // Positive floats sort as their bits do, which is faster.
        let mut bits: Vec<u32> = self.samples.iter().map(|sample| sample.to_bits()).collect();
        bits.sort_unstable();
        let sorted: Vec<f64> = bits.into_iter().map(|bits| f32::from_bits(bits).into()).collect();
        self.mean = sorted.iter().sum::<f64>() / sorted.len() as f64;
        let count = sorted.len();
        let slow = count.div_ceil(8);
        let threshold = if count > slow { sorted[count - slow - 1] } else { 0.0 };
        let excess =
            sorted[count - slow..].iter().map(|sample| sample - threshold).sum::<f64>() / slow as f64;
        // Identical samples do not prove that none will ever be slower.
        let scale = excess.max(threshold / 50.0).max(SHORTEST);
        let prior = 1.0 - (count as f64 / PRIOR_SAMPLES as f64).min(1.0);
        let (mut faster, decay) = (0, |lengths: f64| if lengths < 80.0 { (-lengths).exp() } else { 0.0 });
        self.tail = Tail::from_survival(|time| {
            let slower = if time < threshold {
                faster += sorted[faster..].iter().take_while(|sample| **sample <= time).count();
                (count - faster) as f64
            } else {
                slow as f64 * decay((time - threshold) / scale)
            };
            (1.0 - prior) * slower / count as f64
                + if prior > 0.0 { prior * decay(time / self.prior_mean) } else { 0.0 }
        });
        self.unfitted = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::unloaded_tail;

    fn at(estimate: &Estimate, percentile: f64) -> f64 {
        unloaded_tail(&[estimate.tail()], percentile.try_into().unwrap()).as_secs_f64()
    }

    fn feed(estimate: &mut Estimate, mean: f64, rng: &mut fastrand::Rng) -> f64 {
        let samples: Vec<f64> = (0..WINDOW).map(|_| -mean * (1.0 - rng.f64()).ln()).collect();
        samples.iter().for_each(|sample| estimate.record(Duration::from_secs_f64(*sample)));
        samples.into_iter().fold(0.0, f64::max)
    }

    #[test]
    fn the_tail_is_extrapolated_beyond_the_largest_sample() {
        let mut estimate = Estimate::new(WorkSize::Latest(0));
        let largest = feed(&mut estimate, 0.1, &mut fastrand::Rng::with_seed(1));
        let (found, truth) = (at(&estimate, 99.99994), -0.1 * 6e-7f64.ln());
        assert!(found > 1.3 * largest && (found / truth - 1.0).abs() < 0.25, "{found} for {truth}");
    }

    #[test]
    fn the_window_follows_an_edge_that_turns_slow() {
        let (mut estimate, mut rng) = (Estimate::new(WorkSize::Raw(3)), fastrand::Rng::with_seed(2));
        feed(&mut estimate, 0.01, &mut rng);
        let before = at(&estimate, 99.0);
        feed(&mut estimate, 0.03, &mut rng);
        assert!((2.3..3.8).contains(&(at(&estimate, 99.0) / before)));
    }

    #[test]
    fn the_prior_is_cautious_and_grows_with_the_work() {
        let mut small = Estimate::new(WorkSize::Latest(0));
        let month = Estimate::new(WorkSize::Raw(WorkSize::class(2.6e6)));
        assert!(at(&month, 99.0) > 100.0 * at(&small, 99.0));
        small.record(Duration::from_micros(300));
        assert!(at(&small, 99.0) > 0.04, "one fast sample proves little");
        (0..PRIOR_SAMPLES).for_each(|_| small.record(Duration::from_micros(300)));
        assert!(small.is_measured() && at(&small, 99.0) < 0.001);
    }
}
