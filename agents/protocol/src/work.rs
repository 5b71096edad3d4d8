//! Tasks and subtasks, their answers, and the messages that pace and watch them.

use std::ops::Range;

use dssp_schemas::{Aggregate, Area, By, Code, Error, Kind, Query, Span, Time};
use serde::{Deserialize, Serialize};

use crate::{
    Cells, Coverage, Key, Load, MAX_SENSOR_NAME, MAX_VALUE, Run, Scope, Summary, is_label,
    stream::{Reached, StreamSubtask, StreamTask},
};

/// What to compute, the same at every tier.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// In microseconds. `None` asks for each sensor's latest reading.
    pub range: Option<Range<i64>>,
    /// `None` asks for the readings themselves.
    pub grouping: Option<Grouping>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Grouping {
    pub bucket: Option<Span>,
    pub by: Option<By>,
    /// Whether summaries carry a sketch, for quantiles.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub sketch: bool,
}

impl Grouping {
    /// The start of the bucket that holds `time`.
    pub fn bucket_of(&self, time: i64) -> i64 {
        self.bucket.map_or(0, |bucket| time.saturating_sub(time.rem_euclid(bucket.micros())))
    }

    /// The key, inside a domain, of the group that holds a sensor.
    pub fn key_of(&self, sensor: &Key) -> Key {
        match self.by {
            Some(By::Sensor) => sensor.clone(),
            Some(By::Area) => Key { area: sensor.area.clone(), ..Key::default() },
            _ => Key::default(),
        }
    }
}

/// How the rows of a plan are ordered, and what happens when two meet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// By key, time and value. All are kept.
    Readings,
    /// By key. The later reading wins.
    Latest,
    /// By key and time. They are merged.
    Summaries,
}

impl Plan {
    /// What a stream's calls carry, so that a peer which knows no streams sends nothing.
    pub const NOTHING: Plan = Plan { range: Some(0..0), grouping: None };

    pub fn of(query: &Query, now: Time) -> Self {
        let sketch = query.aggregate.iter().any(|one| matches!(one, Aggregate::Quantile(_)));
        Self {
            range: query.range(now).map(|range| range.start.micros()..range.end.micros()),
            grouping: (!query.aggregate.is_empty()).then_some(Grouping {
                bucket: query.bucket,
                by: query.by,
                sketch,
            }),
        }
    }

    pub fn order(&self) -> Order {
        match (&self.grouping, &self.range) {
            (Some(_), _) => Order::Summaries,
            (None, Some(_)) => Order::Readings,
            (None, None) => Order::Latest,
        }
    }

    /// Whether the rows name single sensors.
    pub fn shows_sensors(&self) -> bool {
        self.grouping.is_none_or(|grouping| grouping.by == Some(By::Sensor))
    }

    /// Whether the rows name their domain.
    pub fn shows_domains(&self) -> bool {
        self.shows_sensors() || self.grouping.is_some_and(|grouping| grouping.by == Some(By::Domain))
    }

    /// Whether a peer's run has the shape that this plan asks for, and lies within `areas`.
    pub fn admits(&self, run: &Run, areas: &[Area]) -> bool {
        let shows_areas = self.shows_sensors() || self.grouping.is_some_and(|g| g.by == Some(By::Area));
        let key_fits =
            run.key.area.as_ref().map_or(!shows_areas, |area| shows_areas && area.is_within(areas))
                && run.key.sensor.is_some() == self.shows_sensors()
                && run.key.sensor.as_ref().is_none_or(|name| is_label(name, MAX_SENSOR_NAME));
        let rows = run.times.len();
        let plausible = |value: &f64| value.abs() <= MAX_VALUE;
        let cells_fit = match (&run.cells, self.grouping) {
            (Cells::Values(values), None) => {
                let in_range = |range: &Range<i64>| {
                    run.times.first().into_iter().chain(run.times.last()).all(|time| range.contains(time))
                };
                values.len() == rows
                    && values.iter().fold(true, |all, value| all & plausible(value))
                    && run.times.is_sorted()
                    && self.range.as_ref().map_or(rows == 1, in_range)
            }
            (Cells::Summaries(all), Some(grouping)) => {
                let sound = |summary: &Summary| {
                    summary.count > 0
                        && [summary.min, summary.max].iter().all(plausible)
                        && summary.sum.abs() + summary.lost.abs() <= 2.0 * MAX_VALUE * summary.count as f64
                        && summary.witnesses.len() <= Summary::MAX_WITNESSES
                        && summary.sketch.as_ref().map_or(!grouping.sketch, |sketch| {
                            grouping.sketch && sketch.is_sound(summary.count)
                        })
                };
                all.len() == rows
                    && all.iter().all(sound)
                    && run.times.is_sorted_by(|a, b| a < b)
                    && run.times.iter().all(|time| grouping.bucket_of(*time) == *time)
            }
            _ => false,
        };
        rows > 0 && key_fits && cells_fit
    }
}

/// How fast a callee may send: chunks of about `bytes`, and `window` of them before any credit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Pace {
    pub bytes: usize,
    pub window: u32,
}

impl Pace {
    const LARGEST: Pace = Pace { bytes: 128 << 10, window: 4 };

    /// Shares about 2 MiB between `fan_out` callees.
    pub fn for_fan_out(fan_out: usize) -> Self {
        let share = (2 << 20) / fan_out.max(1);
        let window = if share >= 4 * Self::LARGEST.bytes { 4 } else { 2 };
        Self { bytes: share / window as usize, window }.bounded()
    }

    /// Within what a callee will do, whatever it is asked.
    pub fn bounded(self) -> Self {
        Self {
            bytes: self.bytes.clamp(4 << 10, Self::LARGEST.bytes),
            window: self.window.clamp(1, Self::LARGEST.window),
        }
    }
}

/// From a scheduler to a gateway. Its budget is in the headers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    /// The contract as the scheduler knows it. The subject, not this, says whose task it is.
    pub contract: dssp_schemas::Name,
    pub scope: Scope,
    pub plan: Plan,
    pub pace: Pace,
    /// How long the scheduler waits for each chunk.
    pub timeout: Span,
    /// The latency of the query's SLO, which the priority policy orders by.
    pub latency: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamTask>,
}

/// From a gateway to an edge. Its budget is in the headers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subtask {
    pub kind: Kind,
    pub scope: Scope,
    pub plan: Plan,
    pub pace: Pace,
    pub latency: Option<Span>,
    /// The share of such subtasks that may be late, which `triage` weighs.
    #[serde(default)]
    pub allowance: f32,
    /// The key to replace sensor names with. The edge does it, because rows are ordered by name.
    #[serde(with = "serde_bytes")]
    pub pseudonyms: Option<[u8; 32]>,
    /// How many distinct sensors each summary should vouch for.
    pub witnesses: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<StreamSubtask>,
}

/// One numbered message of an answer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Chunk {
    pub number: u32,
    pub runs: Vec<Run>,
    /// Set on the last.
    pub end: Option<End>,
}

/// How a call ended.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct End {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<Error>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gaps: Vec<Gap>,
    /// From the call's arrival to its end.
    pub elapsed_us: u64,
    /// From an edge: the part of that spent in the queue or waiting for credit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waited_us: Option<u64>,
    /// From an edge: the part spent in the queue alone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queued_us: Option<u64>,
    /// From a gateway, if the budget was below the unloaded tail: that tail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub achievable_us: Option<u64>,
    /// For a stream.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reached: Option<Reached>,
}

impl End {
    /// Whether a peer's words are short and safe to show.
    pub fn is_sound(&self) -> bool {
        let plain = |code: &Code| code.as_str().parse::<dssp_schemas::Name>().is_ok();
        self.gaps.len() <= 32
            && self.gaps.iter().all(|gap| plain(&gap.reason))
            && self.refusal.as_ref().is_none_or(|error| plain(&error.code) && is_label(&error.message, 1024))
    }
}

impl From<Error> for End {
    fn from(refusal: Error) -> Self {
        Self { refusal: Some(refusal), ..Self::default() }
    }
}

/// Areas that an answer leaves out, wholly or in part.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Gap {
    pub areas: Vec<Area>,
    pub reason: Code,
}

/// From a caller, beside its calls.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flow {
    /// Asks for a heartbeat with coverage, now.
    Hello,
    /// For each call: it is still wanted, and may send the chunks numbered below this.
    Credit {
        caller: String,
        calls: Vec<(u64, u32)>,
    },
    Cancel {
        caller: String,
        call: u64,
    },
    /// To an edge: the workers that its domain's contracts need.
    Provision {
        workers: usize,
    },
}

/// A callee's heartbeat.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    /// New for each connection. When it changes, calls made before are lost.
    pub instance: u64,
    /// Changes with the coverage.
    pub revision: u64,
    /// Sent on a change, and on request.
    pub coverage: Option<Coverage>,
    /// Sent by edges only, so it never leaves a domain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load: Option<Load>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_aligned_to_the_epoch_on_both_sides_of_it() {
        let grouping = Grouping { bucket: "1s".parse().ok(), ..Grouping::default() };
        assert_eq!([1_500_000, 0, -1].map(|time| grouping.bucket_of(time)), [1_000_000, 0, -1_000_000]);
    }

    #[test]
    fn a_run_of_the_wrong_shape_or_from_another_area_is_not_admitted() {
        let plan = Plan { range: Some(0..10), grouping: None };
        let areas = ["town".parse().unwrap()];
        let key = Key { domain: None, area: "town/a".parse().ok(), sensor: Some("s".into()) };
        let good = Run { key, times: vec![1, 2], cells: Cells::Values(vec![1.0, 2.0]) };
        assert!(plan.admits(&good, &areas));
        let faults: [fn(&mut Run); 7] = [
            |run| run.times = vec![2, 1],
            |run| run.times = vec![1],
            |run| run.times = vec![1, 10],
            |run| run.key.area = "elsewhere".parse().ok(),
            |run| run.key.sensor = Some("\u{1b}[2J".into()),
            |run| run.cells = Cells::Values(vec![1.0, f64::NAN]),
            |run| run.cells = Cells::Summaries(vec![Summary::of(&[1.0]); 2]),
        ];
        for (number, fault) in faults.iter().enumerate() {
            let mut run = good.clone();
            fault(&mut run);
            assert!(!plan.admits(&run, &areas), "fault {number}");
        }
    }
}
