//! What is known of each sensor without reading its history. It serves `latest` from memory.

use std::collections::BTreeMap;

use anyhow::Result;
use dssp_files::database::{parsed, rows};
use dssp_protocol::{Key, Location, Stock};
use dssp_schemas::Kind;
use rusqlite::{Connection, OptionalExtension};

use super::{Position, timeline::Timeline};

/// One sensor's readings of one kind.
#[derive(Debug, Clone, Default)]
pub(crate) struct Series {
    pub id: i64,
    pub location: Option<Location>,
    /// When a reading last arrived, as the store has it.
    pub seen: i64,
    pub count: u64,
    pub first: Option<i64>,
    pub latest: Option<Position>,
    /// The number of the reading that was stored last.
    pub newest_seq: i64,
    /// How many of its readings are still rows, and where its last block ends.
    pub(super) fresh: u64,
    pub(super) sealed_to: Option<Position>,
    /// Whether sealing has met a damaged block. Its new readings then stay rows.
    pub(super) damaged: bool,
    /// The last arrival time given to a reading.
    pub(super) stamped: i64,
}

impl Series {
    pub(crate) fn stock<'a>(all: impl Iterator<Item = &'a Series>) -> Option<Stock> {
        let each = all.filter_map(|one| {
            Some(Stock { sensors: 1, readings: one.count, first: one.first?, last: one.latest?.0 })
        });
        each.reduce(|a, b| Stock {
            sensors: a.sensors + 1,
            readings: a.readings + b.readings,
            first: a.first.min(b.first),
            last: a.last.max(b.last),
        })
    }

    /// Reads the figures from the store.
    pub(super) fn recount(&mut self, db: &Connection) -> Result<()> {
        let totals = |sql: &str| {
            db.prepare_cached(sql)?.query_row([self.id], |row| <(u64, Option<i64>)>::try_from(row))
        };
        let end = |sql: &str| {
            db.prepare_cached(sql)?.query_row([self.id], |row| Position::try_from(row)).optional()
        };
        let (fresh, first_fresh) = totals("SELECT count(*), min(time) FROM fresh WHERE series = ?")?;
        let (sealed, first_sealed) =
            totals("SELECT ifnull(sum(count), 0), min(first) FROM blocks WHERE series = ?")?;
        let last_fresh =
            end("SELECT time, value FROM fresh WHERE series = ? ORDER BY 1 DESC, 2 DESC LIMIT 1")?;
        self.sealed_to =
            end("SELECT last, last_value FROM blocks WHERE series = ? ORDER BY 1 DESC, 2 DESC LIMIT 1")?;
        let sql = "SELECT max((SELECT ifnull(max(seq), 0) FROM fresh WHERE series = ?1),
                              (SELECT ifnull(max(max_seq), 0) FROM blocks WHERE series = ?1))";
        self.newest_seq = db.prepare_cached(sql)?.query_row([self.id], |row| row.get(0))?;
        (self.count, self.fresh) = (fresh + sealed, fresh);
        self.first = first_fresh.into_iter().chain(first_sealed).min();
        self.latest = if last_fresh > self.sealed_to { last_fresh } else { self.sealed_to };
        Ok(())
    }
}

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    kinds: BTreeMap<Kind, BTreeMap<Key, Series>>,
    /// Counts changes to which sensors there are, and where.
    pub revision: u64,
    /// The store's. It is made when the file is, and never changes.
    pub id: String,
    pub timeline: Timeline,
}

impl Catalog {
    pub(crate) fn load(db: &Connection) -> Result<Self> {
        let mut catalog = Self::default();
        let all = rows(db, "SELECT id, kind, area, sensor, lat, lon, seen FROM series", [], |row| {
            let key = Key { domain: None, area: Some(parsed(row, 2)?), sensor: Some(row.get(3)?) };
            let location = Location::from_keys(row.get(4)?, row.get(5)?).ok().flatten();
            Ok((
                parsed::<Kind>(row, 1)?,
                key,
                Series { id: row.get(0)?, location, seen: row.get(6)?, ..Series::default() },
            ))
        })?;
        for (kind, key, mut series) in all {
            series.recount(db)?;
            catalog.put(kind, key, series);
        }
        Ok(catalog)
    }

    pub(crate) fn units(db: &Connection) -> Result<BTreeMap<Kind, String>> {
        Ok(rows(db, "SELECT kind, unit FROM kinds", [], |row| Ok((parsed(row, 0)?, row.get(1)?)))?
            .into_iter()
            .collect())
    }

    pub(super) fn get(&self, kind: &Kind, key: &Key) -> Option<&Series> {
        self.kinds.get(kind)?.get(key)
    }

    /// Replaces a series, or forgets one that has no readings left.
    pub(super) fn put(&mut self, kind: Kind, key: Key, series: Series) {
        let (all, now) = (self.kinds.entry(kind).or_default(), (series.count > 0).then_some(series.location));
        let before = if now.is_some() { all.insert(key, series) } else { all.remove(&key) };
        self.revision += u64::from(before.map(|series| series.location) != now);
    }

    pub(super) fn len(&self) -> usize {
        self.kinds.values().map(BTreeMap::len).sum()
    }

    /// One kind's series, in order of area and sensor.
    pub(crate) fn of(&self, kind: &Kind) -> impl Iterator<Item = (&Key, &Series)> {
        self.kinds.get(kind).into_iter().flatten()
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (&Kind, &Key, &Series)> {
        self.kinds.iter().flat_map(|(kind, all)| all.iter().map(move |(key, series)| (kind, key, series)))
    }

    pub(crate) fn stock(&self) -> BTreeMap<Kind, Stock> {
        self.kinds
            .iter()
            .filter_map(|(kind, all)| Some((kind.clone(), Series::stock(all.values())?)))
            .collect()
    }
}
