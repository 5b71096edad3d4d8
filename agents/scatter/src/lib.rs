//! Internal to DSSP. Scatter, wait and merge: what a scheduler does to gateways, and a gateway to edges.
//!
//! The caller holds a [`Peer`] for each callee and a [`Gather`] for each request. The callee runs
//! a [`Desk`], which gives it a [`Reply`] for each call.

mod call;
mod desk;
mod gather;
mod merge;
pub mod meter;
mod peer;

use std::time::Duration;

pub use call::{Call, Outcome, Share, lacking, work_size};
pub use desk::{Desk, Gone, Handler, Reply};
pub use gather::{Gather, Request};
pub use merge::Merger;
pub use peer::{Peer, View};

/// Silence is counted in ticks, not read from a clock, so that a process that was itself paused
/// does not wake to find everyone else dead.
const TICK: Duration = Duration::from_millis(250);
const TICKS_PER_HEARTBEAT: u32 = 4;
/// A callee that has been silent this long is down.
const TICKS_UNTIL_DOWN: u32 = 13;
/// A call that its caller has not renewed for this long is cancelled.
const TICKS_UNTIL_ABANDONED: u32 = 20;

fn ticker() -> tokio::time::Interval {
    let mut ticker = tokio::time::interval(TICK);
    ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticker
}

/// A duration in whole microseconds, as messages carry it.
pub fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
