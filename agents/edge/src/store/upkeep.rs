//! What the writer does between commits: sealing, retention, the size cap, and giving space back.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use dssp_files::database::rows;
use dssp_schemas::Time;

use super::{Series, Store, block, write::Change};
use crate::Size;

/// A row takes twenty times the space of a sealed reading, so rows do not wait for a full block.
const SEAL_AT: u64 = 256;
/// Sensors sealed or trimmed in one round, so that acknowledgements never wait long behind it.
const PER_ROUND: usize = 256;
/// Free pages are kept for reuse up to this many.
const SPARE_PAGES: u64 = 1024;
/// The timeline is not worth wearing an SD card for.
const BETWEEN_TIMELINES: Duration = Duration::from_secs(600);
const HOUR: i64 = 3_600_000_000;

impl Change<'_> {
    /// Brings the series that are `due`, and at `most` so many, into this change.
    fn touch(&mut self, most: usize, due: impl Fn(&Series) -> bool) {
        let due = self.catalog.all().filter(|(_, _, series)| due(series)).take(most);
        self.series.extend(due.map(|(kind, key, series)| ((kind.clone(), key.clone()), series.clone())));
    }

    /// Removes readings before `cutoff` from the series in this change, and gives how many.
    fn remove_before(&mut self, cutoff: i64, counter: &str) -> Result<u64> {
        let mut removed = 0;
        for series in self.series.values_mut() {
            let before = series.count;
            block::remove_before(self.db, series.id, cutoff)?;
            series.recount(self.db)?;
            removed += before.saturating_sub(series.count);
            if series.count == 0 {
                self.db.execute("DELETE FROM series WHERE id = ?", [series.id])?;
            }
        }
        if removed > 0 {
            self.count(counter, removed);
        }
        self.save_sequences().map(|()| removed)
    }
}

impl Store {
    /// A nearly full disk stops ingest. It never makes us delete.
    pub(super) fn check_space(&self) -> Result<()> {
        let disk = rustix::fs::statvfs(&self.path)?;
        let (free, least) = (Size(disk.f_bavail.saturating_mul(disk.f_frsize)), self.limits.min_free);
        ensure!(free >= least, "the disk of {} has less than {least} free", self.path.display());
        Ok(())
    }

    /// Runs about once a second.
    pub(crate) fn upkeep(&mut self, now: Time) -> Result<()> {
        if let Some(retention) = self.limits.retention.map(|span| span.micros()) {
            // With some slack, or every sensor's oldest block would be rewritten every second.
            let (cutoff, slack) = (now.micros() - retention, (retention / 10).min(HOUR));
            self.remove(cutoff, slack, "retention")?;
        }
        self.seal(SEAL_AT, PER_ROUND)?;
        if self.pages()?.0 > self.limits.max_size {
            self.shrink()?;
        }
        if !self.unsaved.is_empty() {
            self.change(|_| Ok(()))?;
        }
        if self.timeline_saved.0.elapsed() >= BETWEEN_TIMELINES {
            self.save_timeline()?;
        }
        if self.pages()?.1 > SPARE_PAGES { self.vacuum(8 * SPARE_PAGES) } else { Ok(()) }
    }

    /// Seals everything and shrinks the file, for a clean stop.
    pub(crate) fn close(&mut self) -> Result<()> {
        self.seal(1, usize::MAX)?;
        self.change(|_| Ok(()))?;
        self.save_timeline()?;
        self.vacuum(0)?;
        Ok(self.db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
    }

    fn save_timeline(&mut self) -> Result<()> {
        if self.timeline_saved.1 != self.next_seq {
            self.catalog.read().timeline.save(&self.db)?;
            self.timeline_saved = (Instant::now(), self.next_seq.clone());
        }
        Ok(())
    }

    pub(super) fn seal(&mut self, rows: u64, most: usize) -> Result<()> {
        let due = |series: &Series| series.fresh >= rows && !series.damaged;
        if !self.catalog.read().all().any(|(_, _, series)| due(series)) {
            return Ok(());
        }
        self.change(|change| {
            change.touch(most, due);
            change.seal_if(due)
        })
    }

    fn remove(&mut self, cutoff: i64, slack: i64, setting: &str) -> Result<()> {
        let due = |series: &Series| series.first.is_some_and(|first| first < cutoff - slack);
        if !self.catalog.read().all().any(|(_, _, series)| due(series)) {
            return Ok(());
        }
        let removed = self.change(|change| {
            change.touch(if slack > 0 { PER_ROUND } else { usize::MAX }, due);
            change.remove_before(cutoff, &format!("removed.{setting}"))
        })?;
        if removed > 0 {
            tracing::info!(
                "`{setting}` removed {removed} readings from before {}",
                Time::from_micros(cutoff)
            );
        }
        Ok(())
    }

    /// The bytes in use, and the number of free pages.
    fn pages(&self) -> Result<(Size, u64)> {
        let pragma = |sql: &str| self.db.prepare_cached(sql)?.query_row([], |row| row.get::<_, u64>(0));
        let free = pragma("PRAGMA freelist_count")?;
        Ok((Size((pragma("PRAGMA page_count")? - free) * pragma("PRAGMA page_size")?), free))
    }

    /// Removes the oldest readings, down to about a twentieth below the cap.
    fn shrink(&mut self) -> Result<()> {
        self.seal(1, usize::MAX)?;
        let (used, cap) = (self.pages()?.0.0 as f64, self.limits.max_size.0 as f64);
        if used <= cap {
            return Ok(());
        }
        let sql = "SELECT first, last, length(times) + length(vals) + length(seqs) FROM blocks JOIN \
                   block_data ON id = data";
        let blocks: Vec<(i64, i64, f64)> = rows(&self.db, sql, [], |row| row.try_into())?;
        let bytes_before = |time: i64| {
            let share =
                |first: i64, last: i64| ((time - first) as f64 / (last - first + 1) as f64).clamp(0.0, 1.0);
            blocks.iter().map(|(first, last, bytes)| bytes * share(*first, *last)).sum::<f64>()
        };
        let (mut low, mut high) = (Time::MIN.micros(), Time::MAX.micros());
        let excess = bytes_before(high) * (1.0 - 0.95 * cap / used);
        while high - low > 1 {
            let middle = low.midpoint(high);
            if bytes_before(middle) < excess { low = middle } else { high = middle }
        }
        self.remove(high, 0, "max_size")
    }

    /// Gives up to `pages` free pages back to the file system, or all of them for 0.
    fn vacuum(&mut self, pages: u64) -> Result<()> {
        let mut statement = self.db.prepare(&format!("PRAGMA incremental_vacuum({pages})"))?;
        let mut steps = statement.query([])?;
        while steps.next()?.is_some() {}
        Ok(())
    }
}
