//! Internal to DSSP. Budgets, latency estimates, queue policies and sizing.
//!
//! Nothing here does I/O or reads a clock: time is an argument, as a `Duration` since any fixed
//! instant, so that agents and tests drive the same code.

mod budget;
mod estimate;
pub mod queue;
mod rate;
pub mod sizing;

pub use budget::{QueueBudget, queue_budget, task_percentile, unloaded_tail};
pub use estimate::{Estimate, Tail, WorkSize};
pub use rate::RateLimit;
