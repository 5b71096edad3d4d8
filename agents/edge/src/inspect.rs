//! What an operator can do with a store, whether or not its edge is running.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use anyhow::{Context, Result, ensure};
use dssp_protocol::Rejected;
use dssp_readings::Hint;
use dssp_schemas::{Area, Kind, Time};
use rusqlite::Connection;
use serde::Serialize;

use crate::store::{self, Catalog, Cursor, FORMAT, Sink};

#[derive(Debug, Serialize)]
pub struct Sensor {
    pub area: Option<Area>,
    pub sensor: Option<Arc<str>>,
    pub kind: Kind,
    pub unit: String,
    pub readings: u64,
    /// When a reading last arrived, to within five seconds.
    pub last_seen: Time,
    /// Its latest reading.
    pub time: Option<Time>,
    pub value: Option<f64>,
    #[serde(skip)]
    series: i64,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub bytes: u64,
    pub sensors: Vec<Sensor>,
    pub counters: BTreeMap<String, u64>,
    /// Newest first.
    pub rejects: Vec<Rejected>,
}

/// One unchanging view of a store.
pub struct Snapshot(Connection);

impl Snapshot {
    pub fn open(path: &Path) -> Result<Self> {
        let db = FORMAT.read(path)?;
        db.execute_batch("BEGIN")?;
        Ok(Self(db))
    }

    fn sensors(&self) -> Result<Vec<Sensor>> {
        let (catalog, units) = (Catalog::load(&self.0)?, Catalog::units(&self.0)?);
        let mut sensors: Vec<Sensor> = (catalog.all())
            .map(|(kind, key, series)| Sensor {
                area: key.area.clone(),
                sensor: key.sensor.clone(),
                kind: kind.clone(),
                unit: units.get(kind).cloned().unwrap_or_default(),
                readings: series.count,
                last_seen: Time::from_micros(series.seen),
                time: series.latest.map(|(time, _)| Time::from_micros(time)),
                value: series.latest.map(|(_, value)| value),
                series: series.id,
            })
            .collect();
        sensors.sort_by(|a, b| (&a.area, &a.sensor).cmp(&(&b.area, &b.sensor)));
        Ok(sensors)
    }

    pub fn status(&self) -> Result<Status> {
        let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
        Ok(Status {
            bytes: self.0.query_row(size, [], |row| row.get(0))?,
            sensors: self.sensors()?,
            counters: store::counters(&self.0)?,
            rejects: store::rejects(&self.0, store::MAX_REJECTS)?,
        })
    }

    /// What the edge has learnt from discovery messages.
    pub fn hints(&self) -> Result<Vec<(String, Hint)>> {
        store::hints(&self.0)
    }

    /// Visits every reading, by area, sensor, kind and time.
    pub fn export(&self, mut visit: impl FnMut(&Sensor, Time, f64) -> Result<()>) -> Result<()> {
        struct Piece(Vec<(i64, f64)>);

        impl Sink for Piece {
            fn end(&self) -> i64 {
                i64::MAX
            }

            fn readings(&mut self, times: &[i64], values: &[f64]) {
                self.0.extend(times.iter().copied().zip(values.iter().copied()));
            }

            fn has_enough(&self) -> bool {
                true
            }
        }

        for sensor in self.sensors()? {
            let (mut cursor, mut piece, mut done) =
                (Cursor::new(sensor.series, i64::MIN), Piece(Vec::new()), false);
            while !done {
                done = cursor.advance(&self.0, &mut piece)?;
                piece
                    .0
                    .drain(..)
                    .try_for_each(|(time, value)| visit(&sensor, Time::from_micros(time), value))?;
            }
        }
        Ok(())
    }
}

/// Copies a store as it is at one instant. The copy appears whole or not at all, and replaces nothing.
pub fn backup(store: &Path, to: &Path) -> Result<()> {
    ensure!(!to.exists(), "{} exists; choose another name", to.display());
    let db = FORMAT.read(store)?;
    let copy = || {
        let scratch = tempfile::NamedTempFile::new_in(
            std::path::absolute(to)?.parent().context("it has no directory")?,
        )?;
        db.execute("VACUUM INTO ?", [scratch.path().to_str().context("its path is not UTF-8")?])?;
        scratch.as_file().sync_all()?;
        anyhow::Ok(scratch.persist_noclobber(to).map(drop)?)
    };
    copy().with_context(|| format!("cannot write the backup {}", to.display()))
}
