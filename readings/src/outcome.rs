//! What was made of one message.

use std::sync::Arc;

use dssp_protocol::Location;
use dssp_schemas::{Area, Kind, Time};

use crate::Hint;

#[derive(Debug, Clone, PartialEq)]
pub struct Reading {
    pub kind: Kind,
    pub sensor: Arc<str>,
    /// In the kind's unit.
    pub value: f64,
    pub time: When,
    /// Set by a rule, in place of the edge's own.
    pub area: Option<Area>,
    pub location: Option<Location>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum When {
    Device(Time),
    /// Arrival time plus `offset` microseconds. `fallback` says why a device's time was not used.
    Arrival {
        offset: i64,
        fallback: Option<&'static str>,
    },
}

/// A fault in a message that its sender or the operator should put right.
#[derive(Debug, Clone, PartialEq)]
pub struct Reject {
    /// What it is counted under.
    pub reason: &'static str,
    pub detail: String,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub family: &'static str,
    pub readings: Vec<Reading>,
    /// The first fault. Sound readings in the same message are still taken.
    pub reject: Option<Reject>,
    /// Why there is rightly no reading, as a word to count it under.
    pub ignored: Option<&'static str>,
    /// What it taught about other topics, for the store to keep.
    pub hints: Vec<(String, Hint)>,
    /// The reasoning, field by field, if it was asked for.
    pub notes: Option<Vec<String>>,
}

impl Outcome {
    pub(crate) fn note(&mut self, note: impl FnOnce() -> String) {
        if let Some(notes) = self.notes.as_mut().filter(|notes| notes.len() < 1000) {
            notes.push(note());
        }
    }

    pub(crate) fn refuse(&mut self, reason: &'static str, detail: impl std::fmt::Display) {
        if self.reject.is_none() {
            self.reject = Some(Reject { reason, detail: detail.to_string().chars().take(300).collect() });
        }
    }

    pub(crate) fn ignore(&mut self, reason: &'static str, why: impl FnOnce() -> String) {
        self.ignored.get_or_insert(reason);
        self.note(why);
    }
}
