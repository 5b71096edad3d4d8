//! How a benchmark times the store with nothing around it.

use std::{ops::Range, path::Path};

use anyhow::Result;
use dssp_protocol::{Run, Subtask};
use dssp_slo::queue::SLICE;
use rusqlite::Connection;

use crate::{
    scan::Scan,
    store::{self, Catalog},
};

pub struct Probe(Connection, Catalog);

impl Probe {
    pub fn open(path: &Path) -> Result<Self> {
        let db = store::reader(path)?;
        Catalog::load(&db).map(|catalog| Self(db, catalog))
    }

    /// Does what a worker does for a subtask over `range`.
    pub fn scan(&self, subtask: &Subtask, range: &Range<i64>) -> Result<Vec<Run>> {
        let (mut scan, mut runs) = (Scan::new(&self.1, subtask, range, None), Vec::new());
        while !scan.is_done() {
            runs.extend(scan.slice(&self.0, subtask.pace.bytes, SLICE)?);
        }
        Ok(runs)
    }
}
