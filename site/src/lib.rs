//! Internal to DSSP. Setting parties up: each role's first config, a domain's manifests, and a whole federation in one process.

mod config;
pub mod demo;
pub mod init;
pub mod k3s;
mod up;

pub use config::SiteConfig;
pub use up::{Endpoints, Site};
