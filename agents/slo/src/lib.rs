//! Internal to DSSP. Budgets, latency estimates, queue policies, admission, scaling and sizing.
//!
//! Nothing here does I/O or reads a clock: time is an argument, as a `Duration` since any fixed
//! instant, so that the agents, the simulator and tests drive the same code.

mod admission;
mod budget;
mod cost;
mod estimate;
pub mod queue;
mod rate;
mod scaling;
pub mod sizing;
mod triage;

pub use admission::Admission;
pub use budget::{QueueBudget, patience, queue_budget, task_percentile, unloaded_tail};
pub use cost::{Cost, Costs};
pub use estimate::{Estimate, Estimates, Tail, WorkSize};
pub use rate::RateLimit;
pub use scaling::Scaler;
