//! Reads readings by the order of storing, across rows and blocks.

use anyhow::Result;
use dssp_files::database::rows;
use rusqlite::Connection;

use super::{
    Position,
    block::{self, Block},
};

/// The first readings that were stored after some number, gathered one series at a time.
pub(crate) struct Earliest {
    after: i64,
    /// All that is up to this number has been kept. It falls as the limit is reached.
    pub upto: i64,
    limit: usize,
    /// Each with its series and its number.
    pub found: Vec<(i64, Position, i64)>,
}

impl Earliest {
    pub(crate) fn new(after: i64, upto: i64, limit: usize) -> Self {
        Self { after, upto, limit: limit.max(1), found: Vec::new() }
    }

    fn take(&mut self, series: i64, readings: Vec<block::Stored>) {
        let wanted = readings.into_iter().filter(|(_, seq)| (self.after + 1..=self.upto).contains(seq));
        self.found.extend(wanted.map(|(position, seq)| (series, position, seq)));
        if self.found.len() > self.limit {
            self.upto = self.found.select_nth_unstable_by_key(self.limit, |reading| reading.2).1.2 - 1;
            self.found.truncate(self.limit);
        }
    }

    /// `db` must be in a transaction, so that no row is sealed between the two queries.
    pub(crate) fn read(&mut self, db: &Connection, series: i64) -> Result<()> {
        let fresh = block::fresh(db, series)?;
        // Sealing takes all of a series' rows, so an old one shows that no new one is in a block.
        let all_are_rows = fresh.iter().any(|(_, seq)| *seq <= self.after);
        self.take(series, fresh);
        if all_are_rows {
            return Ok(());
        }
        let sql = "SELECT last, last_value, first, count, min, max, sum, lost, data, min_seq FROM blocks
                   WHERE series = ? AND max_seq > ? AND min_seq <= ? ORDER BY min_seq";
        for (block, min_seq) in rows(db, sql, (series, self.after, self.upto), |row| {
            Ok((Block::from_row(row)?, row.get::<_, i64>(9)?))
        })? {
            if min_seq <= self.upto {
                self.take(series, block.stored(db)?);
            }
        }
        Ok(())
    }
}
