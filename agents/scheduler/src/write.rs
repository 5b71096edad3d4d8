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

/// Writes times as `Time` does, but works the calendar out only once a minute.
#[derive(Default)]
struct Stamps {
    minute: Option<i64>,
    text: String,
}

impl Stamps {
    fn text(&mut self, micros: i64) -> &str {
        const MINUTE: i64 = 60_000_000;
        let micros = Time::from_micros(micros).micros();
        let (minute, mut rest) = (micros - micros.rem_euclid(MINUTE), micros.rem_euclid(MINUTE));
        if self.minute.replace(minute) != Some(minute) {
            self.text = Time::from_micros(minute).to_string();
        }
        self.text.truncate("2026-03-14T09:26:".len());
        for unit in [10_000_000, 1_000_000, 100_000, 10_000, 1000, 100, 10, 1] {
            if rest == 0 && unit < 1_000_000 {
                break;
            }
            self.text.extend((unit == 100_000).then_some('.'));
            self.text.push(char::from(b'0' + (rest / unit) as u8));
            rest %= unit;
        }
        self.text.push('Z');
        &self.text
    }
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
        let (mut around, mut stamps) = (None, Stamps::default());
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
                    encoding.append(&stamps.text(run.times[next]), page);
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
    fn stamps_read_as_times_do() {
        let (mut stamps, mut rng, mut time) = (Stamps::default(), fastrand::Rng::with_seed(1), -90_000_000);
        for _ in 0..5000 {
            let unit = 10i64.pow(rng.u32(..8));
            time = (time / unit + rng.i64(0..9)) * unit;
            assert_eq!(stamps.text(time), Time::from_micros(time).to_string());
        }
    }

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
