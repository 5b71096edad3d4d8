//! When each kind's order of storing reached which number.
//!
//! A stream needs it when it first reaches an edge that was out of reach at its start. Old marks
//! are thinned, and a crash loses the newest. Both make a stream start earlier, never later.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_files::database::{Json, json, rows, set_meta};
use dssp_schemas::{Kind, Time};
use rusqlite::Connection;

const MAX_MARKS: usize = 128;

/// By then, the readings up to that number were stored.
type Marks = BTreeMap<Kind, Vec<(i64, i64)>>;

/// Its times are microseconds since the store was opened, on the monotonic clock, as an edge's
/// wall clock often steps soon after it boots.
#[derive(Debug)]
pub(crate) struct Timeline {
    opened: Instant,
    at_opening: HashMap<Kind, i64>,
    marks: Marks,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { opened: Instant::now(), at_opening: HashMap::new(), marks: Marks::new() }
    }
}

fn shifted(mut marks: Marks, by: i64) -> Marks {
    marks.values_mut().flatten().for_each(|(time, _)| *time = time.saturating_add(by));
    marks
}

impl Timeline {
    pub(super) fn load(db: &Connection, next_seq: &HashMap<Kind, i64>) -> Result<Self> {
        let saved = rows(db, "SELECT value FROM meta WHERE key = 'timeline'", [], |row| json(row, 0))?.pop();
        let mut this = Self::default();
        this.at_opening.extend(next_seq.iter().map(|(kind, next)| (kind.clone(), next - 1)));
        // What a store held before it had a timeline is older than any stream.
        let ancient = || {
            this.at_opening
                .iter()
                .map(|(kind, seq)| (kind.clone(), vec![(Time::MIN.micros(), *seq)]))
                .collect()
        };
        let is_new = saved.is_none();
        this.marks = shifted(saved.unwrap_or_else(ancient), -Time::now().micros());
        this.marks.values_mut().flatten().for_each(|(time, _)| *time = 0.min(*time));
        this.note(next_seq);
        if is_new {
            this.save(db)?;
        }
        Ok(this)
    }

    pub(super) fn save(&self, db: &Connection) -> Result<()> {
        Ok(set_meta(db, "timeline", Json(shifted(self.marks.clone(), Time::now().micros() - self.now())))?)
    }

    fn now(&self) -> i64 {
        self.opened.elapsed().as_micros() as i64
    }

    /// Notes what a commit has stored.
    pub(super) fn note(&mut self, next_seq: &HashMap<Kind, i64>) {
        self.note_at(next_seq, self.now());
    }

    fn note_at(&mut self, next_seq: &HashMap<Kind, i64>, now: i64) {
        for (kind, next) in next_seq {
            if self.head(kind) == next - 1 {
                continue;
            }
            let marks = self.marks.entry(kind.clone()).or_default();
            marks.push((now, next - 1));
            if marks.len() > MAX_MARKS {
                // The mark goes whose neighbours are closest together, for their age.
                let loss = |at: &usize| {
                    (marks[at + 1].0 - marks[at - 1].0) as f64 / (1e6 + (now - marks[at + 1].0) as f64)
                };
                let least = (1..MAX_MARKS).min_by(|a, b| loss(a).total_cmp(&loss(b)));
                least.map(|at| marks.remove(at));
            }
        }
    }

    /// The number of the newest reading.
    pub(crate) fn head(&self, kind: &Kind) -> i64 {
        self.by(kind, i64::MAX)
    }

    /// The number of the newest reading when the store was opened.
    pub(crate) fn at_opening(&self, kind: &Kind) -> i64 {
        self.at_opening.get(kind).copied().unwrap_or(0)
    }

    /// A number that comes before every reading stored within `age`.
    pub(crate) fn before(&self, kind: &Kind, age: Duration) -> i64 {
        self.by(kind, self.now() - age.as_micros() as i64)
    }

    fn by(&self, kind: &Kind, time: i64) -> i64 {
        self.marks
            .get(kind)
            .and_then(|marks| marks.iter().rfind(|mark| mark.0 <= time))
            .map_or(0, |mark| mark.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thinned_timeline_errs_early_and_by_a_part_of_the_age() {
        let (mut timeline, kind, last) = (Timeline::default(), "co2".parse::<Kind>().unwrap(), 20_000);
        (1..=last)
            .for_each(|second| timeline.note_at(&[(kind.clone(), second + 1)].into(), second * 1_000_000));
        assert_eq!((timeline.head(&kind), timeline.marks[&kind].len()), (last, MAX_MARKS));
        for second in 0..=last {
            let early = second - timeline.by(&kind, second * 1_000_000);
            assert!((0..=(last - second) / 4 + 1).contains(&early), "{early} s early at {second}");
        }
    }
}
