//! Partial results: sorted runs of readings or summaries, which merge without being unpacked.

use std::sync::Arc;

use dssp_schemas::{Aggregate, Area, DomainName};
use serde::{Deserialize, Serialize};

use crate::Sketch;

/// Whose rows a run holds. A query's grouping decides which parts are set.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Key {
    /// Never sent: the scheduler sets it from the subject, which the server vouches for.
    #[serde(skip)]
    pub domain: Option<DomainName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<Area>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sensor: Option<Arc<str>>,
}

/// Count, sum, min and max of some readings.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub count: u64,
    pub sum: f64,
    /// What rounding has lost from `sum`. With it, the order of merging hardly ever shows.
    pub lost: f64,
    pub min: f64,
    pub max: f64,
    /// Hashes of some of the sensors behind it, for a gateway that must know there are enough.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub witnesses: Vec<u64>,
    /// Present if the query asks for a quantile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sketch: Option<Sketch>,
}

impl Default for Summary {
    fn default() -> Self {
        Self {
            count: 0,
            sum: 0.0,
            lost: 0.0,
            min: f64::INFINITY,
            max: f64::NEG_INFINITY,
            witnesses: Vec::new(),
            sketch: None,
        }
    }
}

impl Summary {
    /// The most sensors that a domain can require of a group.
    pub const MAX_WITNESSES: usize = 100;

    pub fn of(values: &[f64]) -> Self {
        let mut summary = Self { count: values.len() as u64, ..Self::default() };
        for value in values {
            summary.add(*value);
            // No reading is NaN, which `min` and `max` spend time on.
            summary.min = if *value < summary.min { *value } else { summary.min };
            summary.max = if *value > summary.max { *value } else { summary.max };
        }
        summary
    }

    /// As `of`, with a sketch if `grouping` needs one.
    pub fn under(grouping: &crate::Grouping, values: &[f64]) -> Self {
        Self { sketch: grouping.sketch.then(|| Sketch::of(values)), ..Self::of(values) }
    }

    /// Knuth's two-sum.
    fn add(&mut self, value: f64) {
        let sum = self.sum + value;
        let taken = sum - self.sum;
        self.lost += (self.sum - (sum - taken)) + (value - taken);
        self.sum = sum;
    }

    pub fn merge(&mut self, other: &Summary) {
        self.count = self.count.saturating_add(other.count);
        self.add(other.sum);
        self.lost += other.lost;
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        if let Some(theirs) = &other.sketch {
            self.sketch.get_or_insert_default().merge(theirs);
        }
        other.witnesses.iter().for_each(|sensor| self.witness(*sensor, Self::MAX_WITNESSES));
    }

    /// Notes a sensor, unless `enough` are noted already.
    pub fn witness(&mut self, sensor: u64, enough: usize) {
        if self.witnesses.len() < enough && !self.witnesses.contains(&sensor) {
            self.witnesses.push(sensor);
        }
    }

    pub fn get(&self, aggregate: Aggregate) -> Option<f64> {
        let total = self.sum + self.lost;
        match aggregate {
            Aggregate::Count => Some(self.count as f64),
            _ if self.count == 0 => None,
            Aggregate::Sum => Some(total),
            Aggregate::Min => Some(self.min),
            Aggregate::Max => Some(self.max),
            Aggregate::Mean => Some((total / self.count as f64).max(self.min).min(self.max)),
            Aggregate::Quantile(quantile) => match quantile.rank(self.count) {
                1 => Some(self.min),
                rank if rank == self.count => Some(self.max),
                rank => Some(self.sketch.as_ref()?.at_rank(rank)?.max(self.min).min(self.max)),
            },
            _ => None,
        }
    }
}

/// One cell for each time of a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cells {
    Values(#[serde(with = "packed")] Vec<f64>),
    Summaries(Vec<Summary>),
}

/// Rows of one key, in order of time and then value. Times are microseconds since 1970; an
/// aggregate with no buckets has the one time 0.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub key: Key,
    #[serde(with = "packed")]
    pub times: Vec<i64>,
    pub cells: Cells,
}

impl Run {
    /// About how many bytes a run takes on the wire before its first row.
    pub fn key_weight(&self) -> usize {
        let Key { area, sensor, .. } = &self.key;
        56 + area.as_ref().map_or(0, |area| area.as_str().len())
            + sensor.as_ref().map_or(0, |name| name.len())
    }

    /// At least as many bytes as one row takes on the wire.
    pub fn row_weight(&self, row: usize) -> usize {
        match &self.cells {
            Cells::Values(_) => 16,
            Cells::Summaries(all) => all.get(row).map_or(0, |summary| {
                96 + 9 * summary.witnesses.len() + summary.sketch.as_ref().map_or(0, Sketch::weight)
            }),
        }
    }

    pub fn weight(&self) -> usize {
        self.key_weight()
            + match &self.cells {
                Cells::Values(values) => values.len() * self.row_weight(0),
                Cells::Summaries(all) => (0..all.len()).map(|row| self.row_weight(row)).sum(),
            }
    }

    /// How many readings are behind the rows.
    pub fn readings(&self) -> u64 {
        match &self.cells {
            Cells::Values(values) => values.len() as u64,
            Cells::Summaries(all) => all.iter().fold(0, |total, summary| total.saturating_add(summary.count)),
        }
    }

    /// A copy of some of the rows.
    pub fn slice(&self, rows: std::ops::Range<usize>) -> Run {
        let cells = match &self.cells {
            Cells::Values(values) => Cells::Values(values[rows.clone()].to_vec()),
            Cells::Summaries(all) => Cells::Summaries(all[rows.clone()].to_vec()),
        };
        Run { key: self.key.clone(), times: self.times[rows].to_vec(), cells }
    }
}

/// Numbers as one CBOR byte string, eight little-endian bytes each.
mod packed {
    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(super) trait Word: Copy {
        const TO: fn(Self) -> [u8; 8];
        const FROM: fn([u8; 8]) -> Self;
    }

    impl Word for i64 {
        const TO: fn(Self) -> [u8; 8] = i64::to_le_bytes;
        const FROM: fn([u8; 8]) -> Self = i64::from_le_bytes;
    }

    impl Word for f64 {
        const TO: fn(Self) -> [u8; 8] = f64::to_le_bytes;
        const FROM: fn([u8; 8]) -> Self = f64::from_le_bytes;
    }

    pub(super) fn serialize<T: Word, S: Serializer>(words: &[T], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(words.iter().map(|word| T::TO(*word)).collect::<Vec<_>>().as_flattened())
    }

    pub(super) fn deserialize<'de, T: Word, D: Deserializer<'de>>(from: D) -> Result<Vec<T>, D::Error> {
        match serde_bytes::ByteBuf::deserialize(from)?.as_chunks() {
            (words, []) => Ok(words.iter().map(|word| T::FROM(*word)).collect()),
            _ => Err(de::Error::custom("a packed column is cut short")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{decode, encode};

    #[test]
    fn small_readings_are_not_lost_beside_large_ones() {
        let mut summary = Summary::of(&[1e15, 0.001]);
        summary.merge(&Summary::of(&[-1e15, 0.001]));
        assert_eq!(summary.get(Aggregate::Sum), Some(0.002));
    }

    #[test]
    fn an_aggregate_of_nothing_has_a_count_and_no_more() {
        let nothing = Summary::default();
        assert_eq!((nothing.get(Aggregate::Count), nothing.get(Aggregate::Min)), (Some(0.0), None));
    }

    #[test]
    fn a_run_survives_the_wire_within_its_weight() {
        let key = Key { domain: None, area: "a/b".parse().ok(), sensor: Some("é".repeat(100).into()) };
        let sketch = Some(Sketch::of(&[-3.0, 0.1, 7.0]));
        let summary = Summary {
            sketch,
            count: u64::MAX,
            lost: 0.1,
            witnesses: vec![u64::MAX; 3],
            ..Summary::of(&[0.1])
        };
        for cells in [Cells::Values(vec![0.1, -7.0]), Cells::Summaries(vec![summary; 2])] {
            let run = Run { key: key.clone(), times: vec![-1, i64::MAX], cells };
            assert_eq!(decode::<Run>(&encode(&run)).unwrap(), run);
            assert!(encode(&run).len() <= run.weight());
        }
    }
}
