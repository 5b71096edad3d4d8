//! The paper's data: two sensors an edge at 1 Hz, as random walks, with up to 7 ms of jitter.

use std::{ops::Range, sync::LazyLock};

use dssp_schemas::Time;

pub(super) const KINDS: [&str; 2] = ["temperature", "humidity"];
pub(super) const THREE_DAYS: usize = 3 * 86_400;

/// Each reading's milliseconds since 1970, and its value.
pub(super) type Series = Vec<(i64, f64)>;

/// Every series ends at this second: the last midnight but one, which the peers still keep.
static END: LazyLock<i64> = LazyLock::new(|| (Time::now().micros() / 86_400_000_000 - 1) * 86_400);

/// The last `seconds` of one of the `KINDS`.
pub(super) fn walk(seed: u64, kind: usize, seconds: usize) -> Series {
    let (mut rng, (mut level, sigma)) =
        (fastrand::Rng::with_seed(2 * seed + kind as u64), [(21.0, 0.02), (45.0, 0.05)][kind]);
    let step = |second: i64| {
        level += sigma * (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
        (1000 * second + rng.i64(0..=7), (level * 100.0_f64).round() / 100.0 + 0.0)
    };
    (*END - seconds as i64..*END).map(step).collect()
}

pub(super) fn edge(seed: u64) -> [Series; 2] {
    [0, 1].map(|kind| walk(seed, kind, THREE_DAYS))
}

/// A read's range in milliseconds. It starts and ends between readings, as the peers differ on which end counts.
pub(super) fn span(seconds: usize, before_end: usize) -> Range<i64> {
    let end = 1000 * (*END - before_end as i64) - 500;
    end - 1000 * seconds as i64..end
}

/// From 1 s to 3 h, anywhere in the three days.
pub(super) fn any_span(rng: &mut fastrand::Rng) -> Range<i64> {
    let seconds = rng.usize(1..=3 * 3600);
    span(seconds, rng.usize(..THREE_DAYS - seconds))
}

pub(super) fn within<'a>(series: &'a Series, span: &Range<i64>) -> &'a [(i64, f64)] {
    let at = |time: i64| series.partition_point(|reading| reading.0 < time);
    &series[at(span.start)..at(span.end)]
}

/// Whether `mean` is that of `readings`, but for rounding.
pub(super) fn is_mean(mean: f64, readings: &[(i64, f64)]) -> bool {
    (mean - readings.iter().map(|reading| reading.1).sum::<f64>() / readings.len() as f64).abs() < 1e-8
}
