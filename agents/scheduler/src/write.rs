//! Writes a run's rows as an app wants them.

use dssp_protocol::{Cells, Run};
use dssp_schemas::{Aggregate, Encoding, Query, Row, Time};

/// More than a row of columns takes beside its numbers.
const KEY_BYTES: usize = 2048;

pub(crate) struct Writer {
    encoding: Encoding,
    aggregates: Vec<Aggregate>,
    bucketed: bool,
    columns: bool,
}

fn keyed(run: &Run) -> Row {
    let mut row = Row::default();
    (row.domain, row.area) = (run.key.domain.clone(), run.key.area.clone());
    row.sensor = run.key.sensor.as_deref().map(str::to_owned);
    row
}

impl Writer {
    pub(crate) fn new(query: &Query, encoding: Encoding) -> Self {
        Self {
            encoding,
            aggregates: query.aggregate.clone(),
            bucketed: query.bucket.is_some(),
            columns: query.columns,
        }
    }

    pub(crate) fn row(&self, run: &Run, index: usize) -> Row {
        let (mut row, time) = (keyed(run), Time::from_micros(run.times[index]));
        match &run.cells {
            Cells::Values(values) => (row.time, row.value) = (Some(time), Some(values[index])),
            Cells::Summaries(all) => {
                row.time = self.bucketed.then_some(time);
                row.aggregates = self.aggregates.iter().map(|name| (*name, all[index].get(*name))).collect();
            }
        }
        row
    }

    /// Adds the run's rows from `next` on to `page` while it stays within `limit`, and always one
    /// to an empty page. Gives the first that it left.
    pub(crate) fn fill(&self, page: &mut Vec<u8>, limit: usize, run: &Run, mut next: usize) -> usize {
        let (encoding, is_json) = (self.encoding, self.encoding == Encoding::Json);
        // Readings differ only in their time and value, so the rest of their rows is encoded once.
        let mut around = None;
        while next < run.times.len() {
            let (before, mut to) = (page.len(), next + 1);
            page.extend((is_json && before > 0).then_some(b','));
            match &run.cells {
                Cells::Values(values) if self.columns => {
                    let fit = limit.saturating_sub(before + KEY_BYTES) / if is_json { 48 } else { 16 };
                    let mut row = keyed(run);
                    to = values.len().min(next + fit.max(1));
                    (row.times, row.values) = (run.times[next..to].to_vec(), values[next..to].to_vec());
                    page.reserve(16 * (to - next) + 256);
                    encoding.append(&row, page);
                }
                Cells::Values(values) => {
                    let [open, key, close] = around.get_or_insert_with(|| self.around(run));
                    page.extend_from_slice(open);
                    encoding.append(&Time::from_micros(run.times[next]), page);
                    page.extend_from_slice(key);
                    encoding.append(&values[next], page);
                    page.extend_from_slice(close);
                }
                Cells::Summaries(_) => encoding.append(&self.row(run, next), page),
            }
            if before > 0 && page.len() > limit {
                page.truncate(before);
                break;
            }
            next = to;
        }
        next
    }

    /// What stands before a reading's time, between that and its value, and after its value.
    fn around(&self, run: &Run) -> [Vec<u8>; 3] {
        let key = self.encoding.encode(&keyed(run));
        let key = &key[1..key.len() - 1];
        match self.encoding {
            Encoding::Json => [b"{\"time\":".into(), [b",", key, b",\"value\":"].concat(), b"}".into()],
            _ => [b"\xbf\x64time".into(), [key, b"\x65value"].concat(), b"\xff".into()],
        }
    }
}

#[cfg(test)]
mod tests {
    use dssp_protocol::Key;
    use dssp_schemas::{Answer, Status, decode};

    use super::*;

    #[test]
    fn pages_of_rows_or_columns_keep_their_limit_and_hold_every_reading() {
        let rng = &mut fastrand::Rng::with_seed(7);
        for _ in 0..200 {
            let (encoding, mut query) = ([Encoding::Json, Encoding::Cbor][rng.usize(..2)], Query::default());
            query.columns = rng.bool();
            let (count, limit) = (rng.usize(1..400), rng.usize(2100..9000));
            let sensor = "\"é".repeat(rng.usize(1..85));
            let run = Run {
                key: Key { domain: "d".parse().ok(), area: "a/b".parse().ok(), sensor: Some(sensor.into()) },
                times: (0..count).map(|_| rng.i64(Time::MIN.micros()..Time::MAX.micros())).collect(),
                cells: Cells::Values(
                    (0..count).map(|_| -rng.f64() * 10f64.powi(rng.i32(-200..15))).collect(),
                ),
            };
            let (writer, mut next, mut rows) = (Writer::new(&query, encoding), 0, Vec::new());
            let mut answer = Answer::default();
            answer.status = Status::More;
            while next < count {
                let mut page = Vec::new();
                next = writer.fill(&mut page, limit, &run, next);
                assert!(page.len() <= limit);
                rows.extend(decode::<Answer>(&crate::page::message(encoding, &answer, &page)).unwrap().rows);
            }
            assert!(rows.iter().all(|row| row.time.is_none() == query.columns));
            assert!(
                rows.into_iter().flat_map(Row::unfolded).eq((0..count).map(|index| writer.row(&run, index)))
            );
        }
    }
}
