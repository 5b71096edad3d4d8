//! What is done to merged rows before they leave the domain.

use std::collections::{BTreeMap, BTreeSet};

use dssp_protocol::{Cells, Grouping, Key, Run, Sketch, Summary};
use dssp_schemas::Area;

/// Aggregates sensors' latest readings. Edges cannot, as one sensor may report to two of them.
pub(crate) struct LatestTotals {
    grouping: Grouping,
    witnesses: usize,
    sensors: u64,
    groups: BTreeMap<(Key, i64), Summary>,
}

impl LatestTotals {
    pub(crate) fn new(grouping: Grouping, witnesses: usize) -> Self {
        Self { grouping, witnesses, sensors: 0, groups: BTreeMap::new() }
    }

    /// Each run is one sensor's one reading.
    pub(crate) fn add(&mut self, runs: Vec<Run>) {
        for run in runs {
            if let (Cells::Values(values), Some(time)) = (&run.cells, run.times.first()) {
                let total = self
                    .groups
                    .entry((self.grouping.key_of(&run.key), self.grouping.bucket_of(*time)))
                    .or_default();
                total.merge(&Summary::under(&self.grouping, values));
                total.witness(self.sensors, self.witnesses);
                self.sensors += 1;
            }
        }
    }

    pub(crate) fn into_runs(self) -> Vec<Run> {
        let run =
            |((key, time), summary)| Run { key, times: vec![time], cells: Cells::Summaries(vec![summary]) };
        self.groups.into_iter().map(run).collect()
    }
}

/// Withholds rows that too few sensors stand behind.
pub(crate) struct Threshold {
    pub min_sensors: usize,
    /// The areas of the rows withheld. `None` is a row that had none.
    pub withheld: BTreeSet<Option<Area>>,
}

impl Threshold {
    pub(crate) fn apply(&mut self, runs: &mut Vec<Run>) {
        if self.min_sensors == 0 {
            return;
        }
        runs.retain_mut(|run| {
            let Cells::Summaries(summaries) = &mut run.cells else { return false };
            let mut enough = summaries.iter().map(|summary| summary.witnesses.len() >= self.min_sensors);
            run.times.retain(|_| enough.next() == Some(true));
            if run.times.len() < summaries.len() {
                self.withheld.insert(run.key.area.clone());
            }
            // The witnesses are hashes of names, so they stay here.
            summaries.retain_mut(|summary| std::mem::take(&mut summary.witnesses).len() >= self.min_sensors);
            // At its finest, a sketch lists the readings themselves.
            summaries.iter_mut().filter_map(|summary| summary.sketch.as_mut()).for_each(Sketch::blur);
            !summaries.is_empty()
        });
    }
}
