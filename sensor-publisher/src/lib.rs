//! Internal to DSSP. Sources of readings, and their delivery over MQTT.

mod deliver;
pub mod devices;
pub mod log;
pub mod simulate;

use std::sync::Arc;

pub use deliver::{Delivered, Patience, deliver};
use dssp_protocol::Location;
use dssp_schemas::{Kind, Time};

/// One reading to send.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    pub sensor: Arc<str>,
    pub kind: Kind,
    pub value: f64,
    /// `None` leaves it to the edge's clock.
    pub time: Option<Time>,
    /// `None` is the kind's own.
    pub unit: Option<Arc<str>>,
    pub location: Option<Location>,
}

/// Takes a source's readings. It blocks while the broker is behind, and fails once delivery has.
pub type Outlet<'a> = &'a mut dyn FnMut(Sample) -> anyhow::Result<()>;

/// Calls `round` at each multiple of `every` from now, `count` times or for ever. Late rounds are skipped.
pub fn every(
    every: std::time::Duration,
    count: Option<u64>,
    mut round: impl FnMut() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let start = std::time::Instant::now();
    for number in 0..count.unwrap_or(u64::MAX) {
        if number > 0 {
            std::thread::sleep(
                every
                    - std::time::Duration::from_nanos((start.elapsed().as_nanos() % every.as_nanos()) as u64),
            );
        }
        round()?;
    }
    Ok(())
}
