//! A stream's subtask: the readings stored after a mark, whatever their own times are.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_protocol::{
    Cells, End, Gap, Key, Location, Run, Subtask,
    stream::{MAX_STREAM_READINGS, Mark, Reached, StreamSubtask},
};
use dssp_schemas::Code;
use rusqlite::Connection;

use crate::{
    scan::select,
    store::{Catalog, Earliest, order, snapshot},
};

pub(crate) struct Catchup {
    store: String,
    head: i64,
    /// Whether the store is behind the mark, as it is when it was restored from a backup.
    rewound: bool,
    unread: Vec<i64>,
    keys: HashMap<i64, Key>,
    earliest: Earliest,
}

impl Catchup {
    pub(crate) fn new(
        catalog: &Catalog,
        subtask: &Subtask,
        stream: &StreamSubtask,
        home: Option<Location>,
    ) -> Self {
        let (timeline, kind) = (&catalog.timeline, &subtask.kind);
        let head = timeline.head(kind);
        let rewound = stream.after.as_ref().is_some_and(|mark| mark.store == catalog.id && mark.seq > head);
        let marked = stream.after.as_ref().map(|mark| match mark.store == catalog.id {
            true if rewound => timeline.at_opening(kind),
            true => mark.seq,
            false => 0,
        });
        let after = marked.max(stream.age.map(|age| timeline.before(kind, age.duration()))).unwrap_or(head);
        let news = select(catalog, subtask, home).into_iter().filter(|(_, series)| series.newest_seq > after);
        let keys: HashMap<i64, Key> = news.map(|(key, series)| (series.id, key)).collect();
        let earliest = Earliest::new(after, head, stream.limit.min(MAX_STREAM_READINGS as usize));
        Self {
            store: catalog.id.clone(),
            head,
            rewound,
            unread: keys.keys().copied().collect(),
            keys,
            earliest,
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.unread.is_empty()
    }

    /// Works for about `time`. Which readings are the earliest is known only at the end, so they all come then.
    pub(crate) fn slice(&mut self, db: &Connection, time: Duration) -> Result<Vec<Run>> {
        let (snapshot, until) = (snapshot(db)?, Instant::now() + time);
        while let Some(series) = self.unread.pop() {
            self.earliest.read(&snapshot, series)?;
            if !self.is_done() && Instant::now() >= until {
                return Ok(Vec::new());
            }
        }
        let mut found = std::mem::take(&mut self.earliest.found);
        found.sort_by(|a, b| a.0.cmp(&b.0).then(order(&a.1, &b.1)));
        let run = |readings: &[(i64, (i64, f64), i64)]| {
            let (times, values) = readings.iter().map(|reading| reading.1).unzip();
            Some(Run { key: self.keys.remove(&readings[0].0)?, times, cells: Cells::Values(values) })
        };
        let mut runs: Vec<Run> = found.chunk_by(|a, b| a.0 == b.0).filter_map(run).collect();
        runs.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(runs)
    }

    /// Where it got to. Its gateway fills in the areas of a gap.
    pub(crate) fn end(&self) -> End {
        let mark = Some(Mark { store: self.store.clone(), seq: self.earliest.upto });
        let gaps = Vec::from_iter(self.rewound.then_some(Gap { areas: Vec::new(), reason: Code::EXPIRED }));
        End {
            reached: Some(Reached { mark, token: None, more: self.earliest.upto < self.head }),
            gaps,
            ..End::default()
        }
    }
}
