//! Runs a subtask's plan against the store, in slices that can stop anywhere.

use std::{
    collections::BTreeMap,
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_protocol::{Cells, Grouping, Key, Location, Run, Stock, Subtask, Summary};
use dssp_schemas::{Area, Time};
use ring::{digest, hmac};
use rusqlite::Connection;

use crate::store::{Catalog, Cursor, Series, Sink, snapshot};

/// A group with more buckets than this is computed in several passes, which bounds its memory.
const MAX_BUCKETS: usize = 8192;
const MAX_SKETCHED_BUCKETS: usize = 256;

/// The first 64 bits of a hash of a sensor's identity: keyed for a pseudonym, plain for a witness.
fn fingerprint(sensor: &Key, secret: Option<&hmac::Key>) -> u64 {
    let text = format!(
        "{}\0{}",
        sensor.area.as_ref().map_or("", Area::as_str),
        sensor.sensor.as_deref().unwrap_or("")
    );
    let first = |hash: &[u8]| hash.first_chunk().copied().map_or(0, u64::from_be_bytes);
    match secret {
        Some(secret) => first(hmac::sign(secret, text.as_bytes()).as_ref()),
        None => first(digest::digest(&digest::SHA256, text.as_bytes()).as_ref()),
    }
}

fn in_scope<'a>(
    catalog: &'a Catalog,
    subtask: &Subtask,
    home: Option<Location>,
) -> impl Iterator<Item = (&'a Key, &'a Series)> {
    catalog.of(&subtask.kind).filter(move |(key, series)| {
        key.area.as_ref().is_some_and(|area| subtask.scope.holds(area, series.location.or(home)))
    })
}

/// How much is held of the series that a subtask is about.
pub(crate) fn stock(catalog: &Catalog, subtask: &Subtask, home: Option<Location>) -> Stock {
    Series::stock(in_scope(catalog, subtask, home).map(|(_, series)| series)).unwrap_or_default()
}

/// The series that a subtask is about, under the names that its buyer may see, in their order.
pub(crate) fn select<'a>(
    catalog: &'a Catalog,
    subtask: &Subtask,
    home: Option<Location>,
) -> Vec<(Key, &'a Series)> {
    let secret = subtask.pseudonyms.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, &secret));

    let shown = |key: &Key| match &secret {
        Some(_) => Key {
            sensor: Some(format!("s-{:016x}", fingerprint(key, secret.as_ref())).into()),
            ..key.clone()
        },
        None => key.clone(),
    };
    let mut found: Vec<_> =
        in_scope(catalog, subtask, home).map(|(key, series)| (shown(key), series)).collect();
    found.sort_by(|a, b| a.0.cmp(&b.0));
    found
}

/// Each sensor's latest reading, which needs no store.
pub(crate) fn latest(catalog: &Catalog, subtask: &Subtask, home: Option<Location>) -> Vec<Run> {
    let run = |(key, series): (Key, &Series)| {
        series.latest.map(|(time, value)| Run { key, times: vec![time], cells: Cells::Values(vec![value]) })
    };
    select(catalog, subtask, home).into_iter().filter_map(run).collect()
}

struct Source {
    /// The key of the rows that it goes into.
    key: Key,
    series: i64,
    witness: u64,
}

/// A scan of a range.
pub(crate) struct Scan {
    sources: Vec<Source>,
    range: Range<i64>,
    /// The first source of the present group, the one being read, and where this pass began.
    group: usize,
    current: usize,
    from: i64,
    cursor: Option<Cursor>,
    output: Output,
}

/// What a scan has produced and not yet handed over.
struct Output {
    grouping: Option<Grouping>,
    /// Lowered to the first bucket that a pass has no room for.
    end: i64,
    key: Key,
    witness: (u64, usize),
    buckets: BTreeMap<i64, Summary>,
    runs: Vec<Run>,
    weight: usize,
    limits: (usize, Instant),
}

impl Output {
    fn add(&mut self, bucket: i64, summary: &Summary) {
        let total = self.buckets.entry(bucket).or_default();
        total.merge(summary);
        total.witness(self.witness.0, self.witness.1);
        if self.buckets.len() > if summary.sketch.is_some() { MAX_SKETCHED_BUCKETS } else { MAX_BUCKETS } {
            self.end = self.buckets.pop_last().map_or(self.end, |(start, _)| start);
        }
    }

    fn emit(&mut self, times: Vec<i64>, cells: Cells) {
        if !times.is_empty() {
            let run = Run { key: self.key.clone(), times, cells };
            self.weight += run.weight();
            self.runs.push(run);
        }
    }
}

impl Sink for Output {
    fn end(&self) -> i64 {
        self.end
    }

    fn summary(&mut self, first: i64, last: i64, summary: &Summary) -> bool {
        let one_bucket = self
            .grouping
            .filter(|grouping| !grouping.sketch && grouping.bucket_of(first) == grouping.bucket_of(last));
        one_bucket.map(|grouping| self.add(grouping.bucket_of(first), summary)).is_some()
    }

    fn readings(&mut self, mut times: &[i64], mut values: &[f64]) {
        let Some(grouping) = self.grouping else {
            return self.emit(times.to_vec(), Cells::Values(values.to_vec()));
        };
        while let Some(bucket) =
            times.first().filter(|time| **time < self.end).map(|time| grouping.bucket_of(*time))
        {
            let count = times.partition_point(|time| grouping.bucket_of(*time) == bucket);
            self.add(bucket, &Summary::under(&grouping, &values[..count]));
            (times, values) = (&times[count..], &values[count..]);
        }
    }

    fn has_enough(&self) -> bool {
        self.weight >= self.limits.0 || Instant::now() >= self.limits.1
    }
}

impl Scan {
    pub(crate) fn new(
        catalog: &Catalog,
        subtask: &Subtask,
        range: &Range<i64>,
        home: Option<Location>,
    ) -> Self {
        let range = Time::from_micros(range.start).micros()..Time::from_micros(range.end).micros();
        let (grouping, witnesses) = (subtask.plan.grouping, subtask.witnesses.min(Summary::MAX_WITNESSES));
        let overlaps = |series: &Series| {
            series.first < Some(range.end) && series.latest.is_some_and(|at| at.0 >= range.start)
        };
        let source = |(key, series): (Key, &Series)| Source {
            series: series.id,
            witness: if witnesses > 0 { fingerprint(&key, None) } else { 0 },
            key: grouping.map_or_else(|| key.clone(), |grouping| grouping.key_of(&key)),
        };
        let sources = select(catalog, subtask, home)
            .into_iter()
            .filter(|(_, series)| overlaps(series))
            .map(source)
            .collect();
        let (key, buckets, runs, weight) = Default::default();
        let (witness, limits) = ((0, witnesses), (0, Instant::now()));
        let output = Output { grouping, end: range.end, key, witness, buckets, runs, weight, limits };
        Self { sources, from: range.start, range, group: 0, current: 0, cursor: None, output }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.group == self.sources.len()
    }

    /// Works until it has about `bytes` of rows or has run for `time`, and always makes progress.
    pub(crate) fn slice(&mut self, db: &Connection, bytes: usize, time: Duration) -> Result<Vec<Run>> {
        let snapshot = snapshot(db)?;
        (self.output.weight, self.output.limits) = (0, (bytes, Instant::now() + time));
        while let Some(source) = self.sources.get(self.current) {
            (self.output.key, self.output.witness.0) = (source.key.clone(), source.witness);
            let cursor = self.cursor.get_or_insert_with(|| Cursor::new(source.series, self.from));
            if cursor.advance(&snapshot, &mut self.output)? {
                self.next_source();
            }
            if self.output.has_enough() {
                break;
            }
        }
        Ok(std::mem::take(&mut self.output.runs))
    }

    fn next_source(&mut self) {
        (self.cursor, self.current) = (None, self.current + 1);
        if self.sources.get(self.current).is_some_and(|next| next.key == self.output.key) {
            return;
        }
        let (times, summaries) = std::mem::take(&mut self.output.buckets).into_iter().unzip();
        self.output.emit(times, Cells::Summaries(summaries));
        match std::mem::replace(&mut self.output.end, self.range.end) {
            end if end < self.range.end => (self.from, self.current) = (end, self.group),
            _ => (self.from, self.group) = (self.range.start, self.current),
        }
    }
}
