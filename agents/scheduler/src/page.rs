//! Turns merged runs into an app's messages, each of an exactly known size.

use std::collections::VecDeque;

use dssp_protocol::{Cells, Key, Run, Summary};
use dssp_schemas::{Answer, Encoding, Query, Row};

use crate::{run::Running, write::Writer};

/// How much to merge between yields, in the runs' own packed bytes. Columns are little more than copied.
const MERGE_BYTES: usize = 32 << 10;
const MERGE_COLUMN_BYTES: usize = 256 << 10;

/// A query's rows, as its app wants them written.
pub(crate) struct Rows {
    pub running: Box<Running>,
    writer: Writer,
    merge_bytes: usize,
    /// An aggregate with no groups has its one row even when there is no data.
    owes_row: bool,
    runs: VecDeque<Run>,
    next: usize,
}

impl Rows {
    pub(crate) fn new(running: Running, query: &Query, encoding: Encoding) -> Self {
        let owes_row = !query.aggregate.is_empty() && query.bucket.is_none() && query.by.is_none();
        let merge_bytes = if query.columns { MERGE_COLUMN_BYTES } else { MERGE_BYTES };
        Self {
            running: running.into(),
            writer: Writer::new(query, encoding),
            merge_bytes,
            owes_row,
            runs: VecDeque::new(),
            next: 0,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.running.is_done() && self.runs.is_empty() && !self.owes_row
    }

    /// Whether there is a row to come, which is then at hand.
    async fn has_row(&mut self, yielding: bool) -> bool {
        while self.runs.is_empty() && !self.is_done() {
            self.runs = self.running.next(self.merge_bytes).await.into();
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

    /// Moves on to a row of the first run. Gives whether that run is used up.
    fn step(&mut self, next: usize) -> bool {
        let used_up = self.runs.pop_front_if(|run| next == run.times.len()).is_some();
        self.next = if used_up { 0 } else { next };
        used_up
    }

    /// The next rows, written out in at most `limit` bytes.
    pub(crate) async fn page(&mut self, limit: usize) -> Vec<u8> {
        let mut page = Vec::new();
        while self.has_row(!page.is_empty()).await {
            if !self.step(self.writer.fill(&mut page, limit, &self.runs[0], self.next)) {
                break;
            }
        }
        page
    }

    /// The next rows, up to `most` of them.
    pub(crate) async fn take(&mut self, most: usize) -> Vec<Row> {
        let mut rows = Vec::new();
        while self.has_row(!rows.is_empty()).await && rows.len() < most {
            rows.push(self.writer.row(&self.runs[0], self.next));
            self.step(self.next + 1);
        }
        rows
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
