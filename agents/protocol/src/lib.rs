//! Internal to DSSP. The messages that agents send each other, in CBOR.
//!
//! Parties upgrade at different times, so a message only ever gains fields, each with a default.

mod coverage;
pub mod header;
mod load;
pub mod market;
mod region;
mod replicas;
mod rows;
mod sketch;
pub mod stream;
pub mod subject;
mod topic;
mod trace;
mod work;

pub use coverage::{Cell, Coverage, Grid, Location, Scope, Tiles};
use dssp_schemas::Encoding;
pub use load::{Load, Rejected, Stock};
pub use region::Region;
pub use replicas::Replicas;
pub use rows::{Cells, Key, Run, Summary};
use serde::{Serialize, de::DeserializeOwned};
pub use sketch::Sketch;
pub use topic::{TopicFilter, is_topic};
pub use trace::Trace;
pub use work::{Chunk, End, Flow, Gap, Grouping, Order, Pace, Plan, Presence, Subtask, Task};

/// The longest sensor name, in bytes.
pub const MAX_SENSOR_NAME: usize = 256;
/// The longest unit, in bytes.
pub const MAX_UNIT: usize = 32;
/// The largest magnitude of a reading, so that no sum can overflow.
pub const MAX_VALUE: f64 = 1e15;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    Encoding::Cbor.encode(message)
}

/// The error never quotes the message, which is another party's text.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    ciborium::de::from_reader_with_recursion_limit(bytes, 32).map_err(|_| Malformed)
}

/// A peer's message could not be read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Malformed;

impl std::fmt::Display for Malformed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the message is malformed, or needs a newer dssp")
    }
}

impl std::error::Error for Malformed {}

/// Whether `text` is short enough to be a label, such as a unit, and safe to print.
pub fn is_label(text: &str, max_bytes: usize) -> bool {
    text.len() <= max_bytes && !text.chars().any(char::is_control)
}
