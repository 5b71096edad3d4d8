//! The store: one SQLite file. New readings are rows, which are soon sealed into compressed blocks.
//!
//! A sensor's readings are ordered by time and then value. Its blocks never overlap in that order,
//! so a scan can stop anywhere and go on from a position, whatever was sealed in between.

mod block;
mod catalog;
mod cursor;
mod sequence;
mod timeline;
mod upkeep;
mod write;

use std::{
    collections::{BTreeMap, HashMap},
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use anyhow::Result;
pub(crate) use catalog::{Catalog, Series};
pub(crate) use cursor::{Cursor, Sink};
use dssp_files::{
    Lock,
    database::{Format, meta, parsed, rows, set_meta},
};
use dssp_protocol::Rejected;
use dssp_readings::Hint;
use dssp_schemas::{Kind, Span, Time};
use parking_lot::RwLock;
use rusqlite::Connection;
pub(crate) use sequence::Earliest;
pub(crate) use write::{Entry, MAX_REJECTS};

use crate::Size;

/// `seq` numbers a kind's readings in the order of storing, and survives sealing.
const VERSION_1: &str = "
CREATE TABLE series (
    id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, area TEXT NOT NULL, sensor TEXT NOT NULL,
    lat REAL, lon REAL, seen INTEGER NOT NULL, UNIQUE (kind, area, sensor));
CREATE TABLE fresh (
    series INTEGER NOT NULL, time INTEGER NOT NULL, value REAL NOT NULL, seq INTEGER NOT NULL,
    PRIMARY KEY (series, time, value)) WITHOUT ROWID;
CREATE TABLE blocks (
    series INTEGER NOT NULL, last INTEGER NOT NULL, last_value REAL NOT NULL, first INTEGER NOT NULL,
    count INTEGER NOT NULL, min REAL NOT NULL, max REAL NOT NULL, sum REAL NOT NULL, lost REAL NOT NULL,
    min_seq INTEGER NOT NULL, max_seq INTEGER NOT NULL, data INTEGER NOT NULL,
    PRIMARY KEY (series, last, last_value)) WITHOUT ROWID;
CREATE TABLE block_data (id INTEGER PRIMARY KEY, times BLOB NOT NULL, vals BLOB NOT NULL, seqs BLOB NOT NULL);
CREATE TABLE kinds (kind TEXT PRIMARY KEY, unit TEXT NOT NULL, next_seq INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE counters (name TEXT PRIMARY KEY, count INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE rejects (
    topic TEXT NOT NULL, reason TEXT NOT NULL, detail TEXT NOT NULL, payload BLOB NOT NULL,
    time INTEGER NOT NULL, count INTEGER NOT NULL, UNIQUE (topic, reason));
CREATE TABLE hints (topic TEXT PRIMARY KEY, kind TEXT, unit TEXT NOT NULL) WITHOUT ROWID;
";

pub(crate) const FORMAT: Format = Format {
    what: "an edge's store",
    application_id: i32::from_be_bytes(*b"DSSe"),
    migrations: &[VERSION_1],
};

/// A reading's time in microseconds, and its value.
pub(crate) type Position = (i64, f64);

pub(crate) fn order(a: &Position, b: &Position) -> std::cmp::Ordering {
    a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limits {
    pub retention: Option<Span>,
    pub max_size: Size,
    pub min_free: Size,
    pub max_sensors: usize,
}

/// The one writer.
pub(crate) struct Store {
    db: Connection,
    path: PathBuf,
    limits: Limits,
    /// Changed only after a commit, and before the acknowledgement.
    catalog: Arc<RwLock<Catalog>>,
    next_seq: HashMap<Kind, i64>,
    /// Counts that were not worth a commit of their own.
    unsaved: BTreeMap<String, u64>,
    /// When the timeline was saved, and the numbers that it had then.
    timeline_saved: (Instant, HashMap<Kind, i64>),
    _lock: Lock,
}

impl Store {
    pub(crate) fn open(path: &Path, limits: Limits) -> Result<Self> {
        let _lock = Lock::take(path)?;
        let db = FORMAT.open(path)?;
        let id = match meta::<String>(&db, "id")? {
            Some(id) => id,
            None => {
                let id = dssp_broker::unique_token();
                set_meta(&db, "id", &id).map(|()| id)?
            }
        };
        // `next_seq` is written only when readings leave `fresh`, which spares most commits a page.
        let sql = "SELECT kind, max(next_seq, (SELECT ifnull(max(seq), 0) + 1 FROM series s JOIN fresh ON series = s.id
                   WHERE s.kind = kinds.kind)) FROM kinds";
        let next_seq = rows(&db, sql, [], |row| Ok((parsed(row, 0)?, row.get(1)?)))?.into_iter().collect();
        let mut catalog = Catalog::load(&db)?;
        (catalog.id, catalog.timeline) = (id, timeline::Timeline::load(&db, &next_seq)?);
        let (catalog, timeline_saved) = (Arc::new(RwLock::new(catalog)), (Instant::now(), HashMap::new()));
        Ok(Self {
            db,
            path: path.to_owned(),
            limits,
            catalog,
            next_seq,
            unsaved: BTreeMap::new(),
            timeline_saved,
            _lock,
        })
    }

    /// Notes each kind's unit. Refuses to change that of a kind that has readings.
    pub(crate) fn declare(&mut self, units: &BTreeMap<Kind, String>) -> Result<()> {
        let stored: HashMap<Kind, String> = Catalog::units(&self.db)?.into_iter().collect();
        let change = self.db.transaction()?;
        for (kind, unit) in units.iter().filter(|(kind, unit)| stored.get(*kind) != Some(unit)) {
            if let Some(old) = stored.get(kind).filter(|_| self.catalog.read().of(kind).next().is_some()) {
                anyhow::bail!(
                    "the store holds `{kind}` in {old:?}, so its unit cannot become {unit:?}; declare a \
                     new kind"
                );
            }
            let sql = "INSERT INTO kinds VALUES (?1, ?2, 1) ON CONFLICT DO UPDATE SET unit = ?2";
            change.execute(sql, (kind.as_str(), unit))?;
        }
        Ok(change.commit()?)
    }

    /// What has been counted over the store's life, and the last few rejects.
    pub(crate) fn tallies(&self, rejects_wanted: usize) -> Result<(BTreeMap<String, u64>, Vec<Rejected>)> {
        Ok((counters(&self.db)?, rejects(&self.db, rejects_wanted)?))
    }

    pub(crate) fn catalog(&self) -> Arc<RwLock<Catalog>> {
        self.catalog.clone()
    }

    /// Every kind that the store has known, with its unit.
    pub(crate) fn units(&self) -> Result<BTreeMap<Kind, String>> {
        Catalog::units(&self.db)
    }

    pub(crate) fn hints(&self) -> Result<Vec<(String, Hint)>> {
        hints(&self.db)
    }
}

/// A worker's connection.
pub(crate) fn reader(path: &Path) -> Result<Connection> {
    let db = FORMAT.read(path)?;
    // The system caches the file already, and an edge has little memory.
    db.execute_batch("PRAGMA cache_size = -512")?;
    Ok(db)
}

/// One unchanging view, until it is dropped.
pub(crate) fn snapshot(db: &Connection) -> rusqlite::Result<rusqlite::Transaction<'_>> {
    rusqlite::Transaction::new_unchecked(db, rusqlite::TransactionBehavior::Deferred)
}

pub(crate) fn counters(db: &Connection) -> Result<BTreeMap<String, u64>> {
    Ok(rows(db, "SELECT name, count FROM counters", [], |row| row.try_into())?.into_iter().collect())
}

/// Newest first.
pub(crate) fn rejects(db: &Connection, most: usize) -> Result<Vec<Rejected>> {
    let sql = "SELECT time, topic, reason, detail, payload, count FROM rejects ORDER BY rowid DESC LIMIT ?";
    Ok(rows(db, sql, [most], |row| {
        let (time, topic, reason, detail, payload, count): (_, _, _, _, Vec<u8>, _) = row.try_into()?;
        let payload = String::from_utf8_lossy(&payload).into_owned();
        Ok(Rejected { time: Time::from_micros(time), topic, reason, detail, payload, count })
    })?)
}

pub(crate) fn hints(db: &Connection) -> Result<Vec<(String, Hint)>> {
    Ok(rows(db, "SELECT topic, kind, unit FROM hints", [], |row| {
        let kind = row.get::<_, Option<String>>(1)?.and_then(|kind| kind.parse().ok());
        Ok((row.get(0)?, Hint { kind, unit: row.get(2)? }))
    })?)
}

#[cfg(test)]
mod tests;
