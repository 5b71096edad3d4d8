//! Turns merged runs into an app's messages, each of an exactly known size.

use std::collections::VecDeque;

use dssp_protocol::{Cells, Key, Run, Summary};
use dssp_schemas::{Aggregate, Answer, Encoding, Query, Row, Time};

use crate::run::Running;

/// How much to merge at a time, in the runs' own packed bytes.
const MERGE_BYTES: usize = 32 << 10;

/// A query's rows, as its app wants them written.
pub(crate) struct Rows {
    pub running: Running,
    encoding: Encoding,
    aggregates: Vec<Aggregate>,
    bucketed: bool,
    /// An aggregate with no groups has its one row even when there is no data.
    owes_row: bool,
    runs: VecDeque<Run>,
    next: usize,
}

impl Rows {
    pub(crate) fn new(running: Running, query: &Query, encoding: Encoding) -> Self {
        let (aggregates, bucketed) = (query.aggregate.clone(), query.bucket.is_some());
        let owes_row = !aggregates.is_empty() && !bucketed && query.by.is_none();
        Self { running, encoding, aggregates, bucketed, owes_row, runs: VecDeque::new(), next: 0 }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.running.is_done() && self.runs.is_empty() && !self.owes_row
    }

    /// Whether there is a row to come, which is then at hand.
    async fn has_row(&mut self, yielding: bool) -> bool {
        while self.runs.is_empty() && !self.is_done() {
            self.runs = self.running.next(MERGE_BYTES).await.into();
            if std::mem::take(&mut self.owes_row) && self.runs.is_empty() {
                let cells = Cells::Summaries(vec![Summary::default()]);
                self.runs.push_back(Run { key: Key::default(), times: vec![0], cells });
            }
            // Writing rows is the scheduler's longest work, and other queries have deadlines.
            if yielding {
                tokio::task::yield_now().await;
            }
        }
        !self.runs.is_empty()
    }

    fn step(&mut self) {
        self.next += 1;
        if self.next == self.runs[0].times.len() {
            self.runs.pop_front();
            self.next = 0;
        }
    }

    /// The next rows, written out in at most `limit` bytes.
    pub(crate) async fn page(&mut self, limit: usize) -> Vec<u8> {
        let mut page = Vec::new();
        while self.has_row(!page.is_empty()).await {
            let row = self.encoding.encode(&self.row(&self.runs[0]));
            if !page.is_empty() && page.len() + row.len() >= limit {
                break;
            }
            page.extend((self.encoding == Encoding::Json && !page.is_empty()).then_some(b','));
            page.extend(row);
            self.step();
        }
        page
    }

    /// The next rows, up to `most` of them.
    pub(crate) async fn take(&mut self, most: usize) -> Vec<Row> {
        let mut rows = Vec::new();
        while self.has_row(!rows.is_empty()).await && rows.len() < most {
            rows.push(self.row(&self.runs[0]));
            self.step();
        }
        rows
    }

    fn row(&self, run: &Run) -> Row {
        let (mut row, time) = (Row::default(), Time::from_micros(run.times[self.next]));
        (row.domain, row.area) = (run.key.domain.clone(), run.key.area.clone());
        row.sensor = run.key.sensor.as_deref().map(str::to_owned);
        match &run.cells {
            Cells::Values(values) => (row.time, row.value) = (Some(time), Some(values[self.next])),
            Cells::Summaries(all) => {
                row.time = self.bucketed.then_some(time);
                row.aggregates =
                    self.aggregates.iter().map(|name| (*name, all[self.next].get(*name))).collect();
            }
        }
        row
    }
}

/// An answer with `page` as its rows. They are its last field, so they go in place of its empty list.
pub(crate) fn message(encoding: Encoding, answer: &Answer, page: &[u8]) -> Vec<u8> {
    let bytes = encoding.encode(answer);
    let (empty, open, close): (&[u8], &[u8], &[u8]) = match encoding {
        Encoding::Json => (b"[]}", b"[", b"]}"),
        _ => (b"\x80\xff", b"\x9f", b"\xff\xff"),
    };
    match bytes.strip_suffix(empty).filter(|_| answer.error.is_none()) {
        Some(head) => [head, open, page, close].concat(),
        None => bytes,
    }
}

#[cfg(test)]
mod tests {
    use dssp_schemas::{Status, decode};

    use super::*;

    #[test]
    fn rows_written_apart_read_back_as_part_of_the_answer() {
        let (mut row, mut answer) = (Row::default(), Answer::default());
        (row.value, answer.status, answer.next) = (Some(1.5), Status::More, Some("a.b".into()));
        for encoding in [Encoding::Json, Encoding::Cbor] {
            let read: Answer = decode(&message(encoding, &answer, &encoding.encode(&row))).unwrap();
            assert_eq!((read.rows, read.next), (vec![row.clone()], answer.next.clone()));
        }
    }
}
