//! Internal to DSSP. Setting parties up: each role's first config, and a whole federation in one process.

mod config;
pub mod demo;
pub mod init;
mod up;

pub use config::SiteConfig;
pub use up::{Endpoints, Site};
