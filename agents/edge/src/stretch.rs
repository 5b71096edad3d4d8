//! How a benchmark makes a fast machine's edges as slow as those that it models.

use std::time::Duration;

use dssp_protocol::Subtask;

pub trait Stretch: Send + Sync + std::fmt::Debug {
    fn stretch(&self, subtask: &Subtask) -> Stretched;
}

pub struct Stretched {
    /// How much the edge is to think that it will read.
    pub readings: f64,
    /// How long it holds a worker before its real work.
    pub time: Duration,
    /// `None` holds it in one piece.
    pub slice: Option<Duration>,
}
