//! Internal to DSSP. The agents' own budgets, estimates and queues, on a virtual clock.
//!
//! An unloaded response time does not depend on load, so budgets are worked out once. After that
//! no edge affects another, and each is run alone, at every rate and under every policy.

mod edge;
pub mod plot;
mod run;
mod search;
#[cfg(test)]
mod tests;
mod workload;

pub use run::{ClassResult, Point, Simulation};
pub use search::{Finding, crossing, find_max_rates};
pub use workload::{Class, Draw, Edges, Work, Workload};
