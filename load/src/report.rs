//! Each class's tail against its SLO, in bounded memory.

use std::{collections::BTreeMap, time::Duration};

use dssp_schemas::{Code, Slo};
use dssp_sim::Workload;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::{Ending, Sample};

#[derive(Debug, Clone, Default, Serialize)]
pub struct ClassReport {
    pub class: String,
    pub slo: Option<Slo>,
    pub sent: u64,
    /// Complete within the SLO, or for best effort at all.
    pub on_time: u64,
    pub late: u64,
    pub refused: u64,
    /// Partial or failed otherwise, by reason.
    pub failed: BTreeMap<Code, u64>,
    /// Of those that were complete. The tail is at the SLO's percentile, or for best effort the 99th.
    pub median_ms: Option<f64>,
    pub tail_ms: Option<f64>,
    /// Whether enough of all that were sent were on time. Null for best effort, or with none sent.
    pub slo_met: Option<bool>,
}

pub struct Report {
    classes: Vec<(ClassReport, Histogram<u64>)>,
    lag: Histogram<u64>,
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400_000_000, 3).expect("the bounds are valid")
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

impl Report {
    pub fn new(workload: &Workload) -> Self {
        let class = |class: &dssp_sim::Class| {
            (
                ClassReport { class: class.name.clone(), slo: class.slo.slo(), ..ClassReport::default() },
                histogram(),
            )
        };
        Self { classes: workload.reported().into_iter().map(class).collect(), lag: histogram() }
    }

    pub fn add(&mut self, sample: &Sample) {
        let (class, latencies) = &mut self.classes[sample.class];
        class.sent += 1;
        self.lag.saturating_record(micros(sample.lag));
        match &sample.ending {
            Ending::Refused => class.refused += 1,
            Ending::Failed(code) => *class.failed.entry(code.clone()).or_default() += 1,
            Ending::Complete => {
                latencies.saturating_record(micros(sample.latency));
                *if class.slo.is_some_and(|slo| sample.latency > slo.latency.duration()) {
                    &mut class.late
                } else {
                    &mut class.on_time
                } += 1;
            }
        }
    }

    /// How late the generator itself was in sending, at the 99th percentile. It is part of each latency.
    pub fn lag_ms(&self) -> f64 {
        self.lag.value_at_percentile(99.0) as f64 / 1e3
    }

    pub fn classes(&self) -> Vec<ClassReport> {
        let finish = |(class, latencies): &(ClassReport, Histogram<u64>)| {
            let at = |percentile: f64| {
                (!latencies.is_empty()).then(|| latencies.value_at_percentile(percentile) as f64 / 1e3)
            };
            let slo_met = class
                .slo
                .filter(|_| class.sent > 0)
                .map(|slo| 100.0 * class.on_time as f64 >= slo.percentile.get() * class.sent as f64);
            ClassReport {
                median_ms: at(50.0),
                tail_ms: at(class.slo.map_or(99.0, |slo| slo.percentile.get())),
                slo_met,
                ..class.clone()
            }
        };
        self.classes.iter().map(finish).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_refusal_is_not_in_the_tail_and_does_not_meet_the_slo() {
        let mut report = Report::new(&Workload::testbed());
        let mut add = |class, count, ms, ending: Ending| {
            let sample = Sample {
                class,
                due: Duration::ZERO,
                lag: Duration::ZERO,
                latency: Duration::from_millis(ms),
                ending,
            };
            (0..count).for_each(|_| report.add(&sample));
        };
        add(0, 99, 2, Ending::Complete);
        add(0, 1, 501, Ending::Complete);
        add(1, 2, 2, Ending::Complete);
        add(1, 98, 0, Ending::Refused);
        let classes = report.classes();
        assert_eq!(
            Vec::from_iter(classes.iter().map(|one| (one.late, one.tail_ms, one.slo_met))),
            [(1, Some(2.0), Some(true)), (0, Some(2.0), Some(false)), (0, None, None)]
        );
    }
}
