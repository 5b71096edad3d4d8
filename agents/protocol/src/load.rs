//! What an edge tells its gateway of itself. None of it leaves the domain.

use std::{collections::BTreeMap, ops::Range};

use dssp_schemas::{Kind, Span, Time};
use serde::{Deserialize, Serialize};

/// What a gateway needs to know of an edge to size work and sell it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Load {
    pub stock: BTreeMap<Kind, Stock>,
    /// The recent mean execution time of a subtask, once enough have run.
    pub execution: Option<Span>,
    pub workers: usize,
    pub max_workers: usize,
    /// Subtasks that have arrived and not ended.
    pub open: usize,
    /// Those of them that wait for a worker.
    pub queued: usize,
    /// Subtasks started since the edge did, and how many of them after their deadline.
    pub started: u64,
    pub late: u64,
    /// MQTT messages that were rejected in the life of the store, by reason, and the last few.
    pub rejected: BTreeMap<String, u64>,
    pub rejects: Vec<Rejected>,
}

/// The last of the messages on one topic that were rejected for one reason.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Rejected {
    pub time: Time,
    pub topic: String,
    pub reason: String,
    pub detail: String,
    /// Its first 200 bytes.
    pub payload: String,
    pub count: u64,
}

/// How much an edge holds of one kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Stock {
    pub sensors: u64,
    pub readings: u64,
    pub first: i64,
    pub last: i64,
}

impl Stock {
    /// About how many readings lie in `range`, if they are spread evenly.
    pub fn readings_in(&self, range: &Range<i64>) -> f64 {
        let overlap = range.end.min(self.last.saturating_add(1)) as f64 - range.start.max(self.first) as f64;
        self.readings as f64 * (overlap / (self.last as f64 - self.first as f64 + 1.0)).clamp(0.0, 1.0)
    }
}
