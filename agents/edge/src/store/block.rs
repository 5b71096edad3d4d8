//! Sealed blocks: up to 4,096 readings of one sensor, compressed without loss, with their summary.

use anyhow::{Context, Result, ensure};
use dssp_files::database::rows;
use dssp_protocol::Summary;
use pco::{
    ChunkConfig,
    data_types::Number,
    standalone::{simple_compress, simple_decompress_into},
};
use rusqlite::{Connection, OptionalExtension, Row};

use super::{Position, order};

pub(super) const MAX_READINGS: usize = 4096;
/// A sensor's blocks from a position on. They are keyed by their last reading.
pub(super) const FROM: &str = "SELECT last, last_value, first, count, min, max, sum, lost, data FROM blocks
     WHERE series = ? AND (last, last_value) >= (?, ?) ORDER BY last, last_value";

/// A reading, with its place in the order of storing.
pub(super) type Stored = (Position, i64);

/// A block that cannot be read. It fails the queries that need it, and must not stop ingest.
#[derive(Debug)]
pub(super) struct Damaged(i64);

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "block {} of the store is damaged", self.0)
    }
}

/// A block's row, without its readings.
pub(super) struct Block {
    pub last: Position,
    pub first: i64,
    pub summary: Summary,
    data: i64,
}

fn unpack<T: Number + Default>(bytes: &[u8], count: u64) -> Result<Vec<T>> {
    ensure!(count <= MAX_READINGS as u64, "its count is wrong");
    let mut numbers = vec![T::default(); count as usize];
    let progress = simple_decompress_into(bytes, &mut numbers)?;
    ensure!(progress.finished && progress.n_processed == numbers.len(), "its length is wrong");
    Ok(numbers)
}

impl Block {
    pub(super) fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let (last, last_value, first, count, min, max, sum, lost, data) = row.try_into()?;
        let summary = Summary { count, sum, lost, min, max, ..Summary::default() };
        Ok(Self { last: (last, last_value), first, summary, data })
    }

    /// The block that holds `position`, or would if the reading were sealed.
    pub(super) fn at(db: &Connection, series: i64, position: Position) -> Result<Option<Self>> {
        Ok(db.prepare_cached(FROM)?.query_row((series, position.0, position.1), Self::from_row).optional()?)
    }

    fn read<T>(&self, db: &Connection, read: impl FnOnce([&[u8]; 3]) -> Result<T>) -> Result<T> {
        let mut statement = db.prepare_cached("SELECT times, vals, seqs FROM block_data WHERE id = ?")?;
        let mut found = statement.query([self.data])?;
        let columns = || {
            let row = found.next()?.context("its data is gone")?;
            read([row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?, row.get_ref(2)?.as_blob()?])
        };
        columns().context(Damaged(self.data))
    }

    pub(super) fn readings(&self, db: &Connection) -> Result<(Vec<i64>, Vec<f64>)> {
        let count = self.summary.count;
        self.read(db, |[times, values, _]| {
            let (times, values): (Vec<i64>, Vec<f64>) = (unpack(times, count)?, unpack(values, count)?);
            // The columns hold differences, so most damage shows at their ends.
            let ends = (times.first(), times.last(), values.last());
            ensure!(
                ends == (Some(&self.first), Some(&self.last.0), Some(&self.last.1)),
                "it does not match its summary"
            );
            Ok((times, values))
        })
    }

    pub(super) fn stored(&self, db: &Connection) -> Result<Vec<Stored>> {
        let (times, values) = self.readings(db)?;
        let seqs: Vec<i64> = self.read(db, |[_, _, seqs]| unpack(seqs, self.summary.count))?;
        Ok(times.into_iter().zip(values).zip(seqs).collect())
    }

    /// Removes the block, and gives what it held.
    pub(super) fn open(self, db: &Connection, series: i64) -> Result<Vec<Stored>> {
        let stored = self.stored(db)?;
        db.prepare_cached("DELETE FROM blocks WHERE series = ? AND last = ? AND last_value = ?")?
            .execute((series, self.last.0, self.last.1))?;
        db.prepare_cached("DELETE FROM block_data WHERE id = ?")?.execute([self.data])?;
        Ok(stored)
    }
}

/// Writes sorted readings as one block.
pub(super) fn write(db: &Connection, series: i64, readings: &[Stored]) -> Result<()> {
    let (Some(((first, _), _)), Some((last, _))) = (readings.first(), readings.last()) else { return Ok(()) };
    let ((times, values), seqs): ((Vec<i64>, Vec<f64>), Vec<i64>) = readings.iter().copied().unzip();
    let config = ChunkConfig::default();
    let columns = (
        simple_compress(&times, &config)?,
        simple_compress(&values, &config)?,
        simple_compress(&seqs, &config)?,
    );
    let data =
        db.prepare_cached("INSERT INTO block_data (times, vals, seqs) VALUES (?, ?, ?)")?.insert(columns)?;
    let Summary { count, min, max, sum, lost, .. } = Summary::of(&values);
    let (min_seq, max_seq) = (seqs.iter().min(), seqs.iter().max());
    db.prepare_cached("INSERT INTO blocks VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
        .execute((series, last.0, last.1, first, count, min, max, sum, lost, min_seq, max_seq, data))?;
    Ok(())
}

/// A sensor's readings that are still rows, in order.
pub(super) fn fresh(db: &Connection, series: i64) -> Result<Vec<Stored>> {
    let sql = "SELECT time, value, seq FROM fresh WHERE series = ? ORDER BY time, value";
    Ok(rows(db, sql, [series], |row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?)))?)
}

/// Moves a sensor's rows into blocks. A late reading joins the block that its time falls in.
pub(super) fn seal(db: &Connection, series: i64, sealed_to: Option<Position>) -> Result<()> {
    let fresh = fresh(db, series)?;
    db.prepare_cached("DELETE FROM fresh WHERE series = ?")?.execute([series])?;
    let mut rest = &fresh[..];
    while let Some(&(next, _)) = rest.first() {
        let block = match sealed_to {
            Some(end) if next <= end => Block::at(db, series, next)?,
            Some(end) => Block::at(db, series, end)?.filter(|tail| tail.summary.count < MAX_READINGS as u64),
            None => None,
        };
        let inner = block.as_ref().map(|block| block.last).filter(|last| Some(*last) != sealed_to);
        let (joining, later) =
            rest.split_at(inner.map_or(rest.len(), |last| rest.partition_point(|row| row.0 <= last)));
        let mut readings = block.map_or(Ok(Vec::new()), |block| block.open(db, series))?;
        readings.extend_from_slice(joining);
        readings.sort_by(|a, b| order(&a.0, &b.0));
        // The last block will grow. Another is split evenly, or late readings would leave crumbs.
        let size = if inner.is_some() {
            readings.len().div_ceil(readings.len().div_ceil(MAX_READINGS))
        } else {
            MAX_READINGS
        };
        readings.chunks(size).try_for_each(|part| write(db, series, part))?;
        rest = later;
    }
    Ok(())
}

/// Removes a sensor's readings from before `cutoff`.
pub(super) fn remove_before(db: &Connection, series: i64, cutoff: i64) -> Result<()> {
    for sql in [
        "DELETE FROM fresh WHERE series = ?1 AND time < ?2",
        "DELETE FROM block_data WHERE id IN (SELECT data FROM blocks WHERE series = ?1 AND last < ?2)",
        "DELETE FROM blocks WHERE series = ?1 AND last < ?2",
    ] {
        db.prepare_cached(sql)?.execute((series, cutoff))?;
    }
    if let Some(block) = Block::at(db, series, (cutoff, f64::MIN))?.filter(|block| block.first < cutoff) {
        let readings = match block.open(db, series) {
            // It goes whole, once all of it is old enough.
            Err(error) if error.is::<Damaged>() => return Ok(()),
            opened => opened?,
        };
        write(db, series, &readings[readings.partition_point(|((time, _), _)| *time < cutoff)..])?;
    }
    Ok(())
}
