//! Reads one sensor's readings in order, across rows and blocks, a piece at a time.

use anyhow::Result;
use dssp_protocol::Summary;
use rusqlite::Connection;

use super::{
    Position,
    block::{self, Block},
    order,
};

/// Where readings go.
pub(crate) trait Sink {
    /// The first time that is not wanted. It may fall as the scan goes.
    fn end(&self) -> i64;

    /// Offers a whole block, from `first` to `last`, by its summary. Gives whether that will do.
    fn summary(&mut self, _first: i64, _last: i64, _summary: &Summary) -> bool {
        false
    }

    fn readings(&mut self, times: &[i64], values: &[f64]);

    /// Whether to stop after this piece.
    fn has_enough(&self) -> bool;
}

pub(crate) struct Cursor {
    series: i64,
    /// All up to and including this has been read.
    after: Position,
}

impl Cursor {
    pub(crate) fn new(series: i64, from: i64) -> Self {
        Self { series, after: (from, f64::MIN) }
    }

    /// Reads until the sink has enough, and gives whether the end was reached.
    /// `db` must be in a transaction, so that no row is sealed between the two queries.
    pub(crate) fn advance(&mut self, db: &Connection, sink: &mut impl Sink) -> Result<bool> {
        let (series, (time, value)) = (self.series, self.after);
        let mut fresh = db.prepare_cached(
            "SELECT time, value FROM fresh WHERE series = ? AND (time, value) > (?, ?) AND time < ? \
             ORDER BY time, value",
        )?;
        let mut fresh =
            fresh.query_map((series, time, value, sink.end()), |row| Position::try_from(row))?.peekable();
        let mut rows_to = |last: Position, most: usize| {
            let next = || fresh.next_if(|row| row.as_ref().map_or(true, |row| *row <= last));
            std::iter::from_fn(next).take(most).collect::<rusqlite::Result<Vec<Position>>>()
        };
        for block in db.prepare_cached(block::FROM)?.query_map((series, time, value), Block::from_row)? {
            let block = block?;
            if block.first >= sink.end() {
                break;
            }
            if block.last > self.after {
                self.block(db, &block, rows_to(block.last, usize::MAX)?, sink)?;
                self.after = block.last;
                if sink.has_enough() {
                    return Ok(block.last.0 >= sink.end());
                }
            }
        }
        loop {
            let rows = rows_to((sink.end() - 1, f64::MAX), block::MAX_READINGS)?;
            let Some(last) = rows.last().copied() else { return Ok(true) };
            let full = rows.len() == block::MAX_READINGS;
            self.pour(rows.into_iter().unzip(), sink);
            self.after = last;
            if full && sink.has_enough() {
                return Ok(false);
            }
        }
    }

    /// Reads a block, with the late rows that lie before its end.
    fn block(
        &self,
        db: &Connection,
        block: &Block,
        mut late: Vec<Position>,
        sink: &mut impl Sink,
    ) -> Result<()> {
        let whole = (block.first, f64::MIN) >= self.after && block.last.0 < sink.end();
        if !(whole && sink.summary(block.first, block.last.0, &block.summary)) {
            let (times, values) = block.readings(db)?;
            if late.is_empty() {
                self.pour((times, values), sink);
                return Ok(());
            }
            late.extend(times.into_iter().zip(values));
            late.sort_by(order);
        }
        self.pour(late.into_iter().unzip(), sink);
        Ok(())
    }

    /// Passes on the sorted readings that lie after the cursor and before the end.
    fn pour(&self, (times, values): (Vec<i64>, Vec<f64>), sink: &mut impl Sink) {
        let earlier = times.partition_point(|time| *time < self.after.0);
        let from =
            earlier + (earlier..times.len()).take_while(|at| (times[*at], values[*at]) <= self.after).count();
        let to = times.partition_point(|time| *time < sink.end());
        if from < to {
            sink.readings(&times[from..to], &values[from..to]);
        }
    }
}
