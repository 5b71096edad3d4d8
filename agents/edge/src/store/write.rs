//! Group commit: everything that has arrived goes to the disk in one transaction.

use std::{
    collections::{BTreeMap, HashMap, hash_map},
    sync::Arc,
};

use anyhow::Result;
use dssp_protocol::{Key, Location};
use dssp_readings::{Outcome, Reading, Reject, When};
use dssp_schemas::{Area, Kind, Time};
use rusqlite::Connection;

use super::{
    Catalog, Position, Series, Store,
    block::{self, Block, Damaged},
};

pub(crate) const MAX_REJECTS: usize = 200;
const REJECT_SAMPLE: usize = 200;
/// A sensor with this many rows is sealed in the same commit, which bounds what a scan must sort.
const SEAL_AT_ONCE: u64 = 16_384;
/// `seen` is written only when it is this stale, which spares most commits a page.
const SEEN_MICROS: u64 = 5_000_000;

/// One message, read and ready to store.
pub(crate) struct Entry {
    pub topic: String,
    /// The start of the payload, for the list of rejects.
    pub sample: Vec<u8>,
    pub received: Time,
    pub replayed: bool,
    pub outcome: Outcome,
}

impl Entry {
    pub(crate) fn new(topic: String, payload: &[u8], received: Time, outcome: Outcome) -> Self {
        let sample = payload[..payload.len().min(REJECT_SAMPLE)].to_vec();
        Self { topic, sample, received, replayed: false, outcome }
    }
}

/// What a transaction has done, which reaches memory only if it commits.
pub(super) struct Change<'a> {
    pub db: &'a Connection,
    pub catalog: &'a Catalog,
    pub series: HashMap<(Kind, Key), Series>,
    pub counts: BTreeMap<String, u64>,
    next_seq: HashMap<Kind, i64>,
    room: usize,
    /// The block last searched for a repeat: a replay asks for the same one thousands of times.
    searched: Option<(i64, Vec<Position>)>,
}

impl Store {
    /// Runs `work` in one transaction.
    pub(super) fn change<T>(&mut self, work: impl FnOnce(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let (transaction, shared) = (self.db.transaction()?, Arc::clone(&self.catalog));
        let catalog = shared.read();
        let mut change = Change {
            db: &transaction,
            catalog: &catalog,
            series: HashMap::new(),
            counts: self.unsaved.clone(),
            next_seq: self.next_seq.clone(),
            room: self.limits.max_sensors.saturating_sub(catalog.len()),
            searched: None,
        };
        let result = work(&mut change)?;
        let Change { series, counts, next_seq, .. } = change;
        drop(catalog);
        for row in counts {
            let sql = "INSERT INTO counters VALUES (?1, ?2) ON CONFLICT DO UPDATE SET count = count + ?2";
            transaction.prepare_cached(sql)?.execute(row)?;
        }
        transaction.commit()?;
        (self.next_seq, self.unsaved) = (next_seq, BTreeMap::new());
        let mut catalog = shared.write();
        catalog.timeline.note(&self.next_seq);
        series.into_iter().for_each(|((kind, key), series)| catalog.put(kind, key, series));
        Ok(result)
    }

    /// Stores a batch, all or nothing. Gives each entry's reject, if it has one.
    pub(crate) fn commit(&mut self, entries: &[Entry], area: &Area) -> Result<Vec<Option<Reject>>> {
        let idle = |Entry { outcome, .. }: &Entry| {
            outcome.readings.is_empty() && outcome.reject.is_none() && outcome.hints.is_empty()
        };
        let rejects = if entries.iter().all(idle) {
            vec![None; entries.len()]
        } else {
            self.check_space()?;
            let limit = self.limits.max_sensors;
            self.change(|change| {
                let rejects = entries.iter().map(|entry| change.entry(entry, area, limit)).collect();
                change.seal_if(|series| series.fresh >= SEAL_AT_ONCE)?;
                rejects
            })?
        };
        for why in entries.iter().filter_map(|entry| entry.outcome.ignored) {
            *self.unsaved.entry(format!("ignored.{why}")).or_default() += 1;
        }
        Ok(rejects)
    }
}

impl Change<'_> {
    pub(super) fn count(&mut self, name: &str, more: u64) {
        match self.counts.get_mut(name) {
            Some(count) => *count += more,
            None => drop(self.counts.insert(name.to_owned(), more)),
        }
    }

    /// Seals those of the series in this change that are `due`.
    pub(super) fn seal_if(&mut self, due: impl Fn(&Series) -> bool) -> Result<()> {
        let mut any = false;
        for series in
            self.series.values_mut().filter(|series| series.fresh > 0 && !series.damaged && due(series))
        {
            self.db.execute_batch("SAVEPOINT seal")?;
            match block::seal(self.db, series.id, series.sealed_to) {
                Err(error) if error.is::<Damaged>() => {
                    tracing::warn!(
                        "{error:#}; it is left as it is, and its sensor's new readings stay uncompressed"
                    );
                    self.db.execute_batch("ROLLBACK TO seal")?;
                    series.damaged = true;
                }
                sealed => {
                    sealed.map(|()| (series.fresh, series.sealed_to, any) = (0, series.latest, true))?
                }
            }
            self.db.execute_batch("RELEASE seal")?;
        }
        if any { self.save_sequences() } else { Ok(()) }
    }

    /// Must follow any removal from `fresh`, from which the next numbers are otherwise found.
    pub(super) fn save_sequences(&self) -> Result<()> {
        for (kind, next) in &self.next_seq {
            let sql = "UPDATE kinds SET next_seq = ?2 WHERE kind = ?1 AND next_seq < ?2";
            self.db.prepare_cached(sql)?.execute((kind.as_str(), next))?;
        }
        Ok(())
    }

    fn entry(&mut self, entry: &Entry, area: &Area, limit: usize) -> Result<Option<Reject>> {
        let mut reject = entry.outcome.reject.clone();
        let same_series =
            |a: &Reading, b: &Reading| a.sensor == b.sensor && a.kind == b.kind && a.area == b.area;
        for readings in entry.outcome.readings.chunk_by(same_series) {
            let Reading { kind, sensor, area: own, .. } = &readings[0];
            let key = Key {
                domain: None,
                area: Some(own.as_ref().unwrap_or(area).clone()),
                sensor: Some(sensor.clone()),
            };
            let Some(mut series) = self.find(kind, &key, entry.received)? else {
                let detail = format!(
                    "this edge has its {limit} sensors; raise `max_sensors`, or ignore topics by rule"
                );
                reject = Some(Reject { reason: "too_many_sensors", detail });
                continue;
            };
            let mut location = series.location;
            for reading in readings {
                let before = series.latest;
                self.reading(&mut series, reading, entry)?;
                // A sensor is where its latest reading says. A late one does not move it back.
                if series.latest != before || location.is_none() {
                    location = reading.location.or(location);
                }
            }
            if location != series.location || series.seen.abs_diff(entry.received.micros()) > SEEN_MICROS {
                (series.location, series.seen) = (location, entry.received.micros());
                let row = (location.map(Location::lat), location.map(Location::lon), series.seen, series.id);
                self.db
                    .prepare_cached("UPDATE series SET lat = ?, lon = ?, seen = ? WHERE id = ?")?
                    .execute(row)?;
            }
            self.series.insert((kind.clone(), key), series);
        }
        for (topic, hint) in &entry.outcome.hints {
            let row = (topic, hint.kind.as_ref().map(Kind::as_str), &hint.unit);
            self.db.prepare_cached("INSERT OR REPLACE INTO hints VALUES (?, ?, ?)")?.execute(row)?;
        }
        if let Some(reject) = &reject {
            self.reject(entry, reject)?;
        }
        Ok(reject)
    }

    /// The series for a sensor, which is made if it is new and there is room.
    fn find(&mut self, kind: &Kind, key: &Key, now: Time) -> Result<Option<Series>> {
        if let hash_map::Entry::Occupied(touched) = self.series.entry((kind.clone(), key.clone())) {
            return Ok(Some(touched.remove()));
        }
        if let Some(series) = self.catalog.get(kind, key) {
            return Ok(Some(series.clone()));
        }
        let Some(room) = self.room.checked_sub(1) else { return Ok(None) };
        self.room = room;
        let row = (kind.as_str(), key.area.as_ref().map(Area::as_str), &key.sensor, now.micros());
        let id = self
            .db
            .prepare_cached("INSERT INTO series (kind, area, sensor, seen) VALUES (?, ?, ?, ?)")?
            .insert(row)?;
        Ok(Some(Series { id, seen: now.micros(), ..Series::default() }))
    }

    fn reading(&mut self, series: &mut Series, reading: &Reading, entry: &Entry) -> Result<()> {
        let (value, received) = (reading.value, entry.received.micros());
        let stored = match reading.time {
            When::Device(time) => self.insert(series, &reading.kind, (time.micros(), value))?,
            // With no time of its own, a retained copy can be told from news only by its value.
            When::Arrival { .. }
                if entry.replayed && series.latest.is_some_and(|latest| latest.1 == value) =>
            {
                false
            }
            When::Arrival { offset, fallback } => {
                fallback.inspect(|why| self.count(&format!("arrival_time.{why}"), 1));
                if offset != 0 {
                    let time = Time::from_micros(received.saturating_add(offset))
                        .micros()
                        .max(Time::MIN.micros() + 1);
                    self.insert(series, &reading.kind, (time, value))?
                } else {
                    // Readings that arrive together keep their order, and none looks like a repeat.
                    let follows = (received..received + 1_000_000).contains(&series.stamped);
                    series.stamped = if follows { series.stamped + 1 } else { received };
                    while !self.insert(series, &reading.kind, (series.stamped, value))? {
                        series.stamped += 1;
                    }
                    true
                }
            }
        };
        if !stored {
            self.count("repeats", 1);
        }
        Ok(())
    }

    /// Gives false if the store has exactly this reading.
    fn insert(&mut self, series: &mut Series, kind: &Kind, position: Position) -> Result<bool> {
        if Some(position) <= series.sealed_to && self.is_sealed(series.id, position)? {
            return Ok(false);
        }
        let seq = self.next_seq.entry(kind.clone()).or_insert(1);
        let row = (series.id, position.0, position.1, *seq);
        if self.db.prepare_cached("INSERT OR IGNORE INTO fresh VALUES (?, ?, ?, ?)")?.execute(row)? == 0 {
            return Ok(false);
        }
        series.newest_seq = *seq;
        (*seq, series.count, series.fresh) = (*seq + 1, series.count + 1, series.fresh + 1);
        series.first = Some(series.first.map_or(position.0, |first| first.min(position.0)));
        if Some(position) > series.latest {
            series.latest = Some(position);
        }
        Ok(true)
    }

    fn is_sealed(&mut self, series: i64, position: Position) -> Result<bool> {
        let spans = |(id, all): &(i64, Vec<Position>)| {
            *id == series && all.first() <= Some(&position) && Some(&position) <= all.last()
        };
        if !self.searched.as_ref().is_some_and(spans) {
            let block = Block::at(self.db, series, position)?.filter(|block| block.first <= position.0);
            let Some(block) = block else { return Ok(false) };
            let (times, values) = match block.readings(self.db) {
                // Better perhaps twice than not at all.
                Err(error) if error.is::<Damaged>() => return Ok(false),
                read => read?,
            };
            self.searched = Some((series, times.into_iter().zip(values).collect()));
        }
        let holds =
            |all: &[Position]| all.get(all.partition_point(|other| *other < position)) == Some(&position);
        Ok(self.searched.as_ref().is_some_and(|(_, all)| holds(all)))
    }

    /// One line for each topic and reason, so that one chatty device cannot push the rest out.
    fn reject(&mut self, entry: &Entry, Reject { reason, detail }: &Reject) -> Result<()> {
        self.count(&format!("rejected.{reason}"), 1);
        let topic: String = entry.topic.chars().take(256).collect();
        let sql = "INSERT OR REPLACE INTO rejects VALUES (?1, ?2, ?3, ?4, ?5,
                   1 + ifnull((SELECT count FROM rejects WHERE topic = ?1 AND reason = ?2), 0))";
        self.db.prepare_cached(sql)?.execute((
            topic,
            reason,
            detail,
            &entry.sample,
            entry.received.micros(),
        ))?;
        let sql = "DELETE FROM rejects WHERE rowid <= (SELECT rowid FROM rejects ORDER BY rowid DESC \
                   LIMIT 1 OFFSET ?)";
        self.db.prepare_cached(sql)?.execute([MAX_REJECTS])?;
        Ok(())
    }
}
