//! How a stream says where it has got to. Each edge numbers a kind's readings in the order of
//! storing. The gateway keeps those numbers, and gives the scheduler a token in their place.

use dssp_schemas::Span;
use serde::{Deserialize, Serialize};

/// The most readings that one call of a stream may return, whatever it asks for.
pub const MAX_STREAM_READINGS: u64 = 16_384;

/// Stands for a stream's place on every edge of a domain. It has one size, and looks random.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Token(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// A task's part in a stream.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StreamTask {
    pub stream: u64,
    /// From the last answer that the scheduler kept.
    pub token: Option<Token>,
    /// How long ago the stream began, or its areas changed. Edges new to it start there. `None` is now.
    pub age: Option<Span>,
    /// The domain was out of the stream's reach for a time, so no edge goes further back than `age`.
    pub rejoining: bool,
    pub limit: usize,
}

/// A place in one store's order of storing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub store: String,
    pub seq: i64,
}

/// A subtask's part in a stream. It starts from the later of `after` and `age`, or with neither, now.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StreamSubtask {
    pub after: Option<Mark>,
    pub age: Option<Span>,
    pub limit: usize,
}

/// Where a call of a stream got to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reached {
    /// From an edge.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark: Option<Mark>,
    /// From a gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<Token>,
    /// Whether the limit held readings back.
    pub more: bool,
}
