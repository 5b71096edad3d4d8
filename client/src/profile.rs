//! A buyer's profile: who it is, and where the federation is.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dssp_broker::nats::Access;
use dssp_files::config::{Config, quote, user_directory};
use dssp_schemas::BuyerName;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    pub buyer: BuyerName,
    pub federation: Access,
}

impl Config for Profile {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        self.federation.settle(directory)
    }
}

/// Holds the path of the profile that the last `dssp up` or `dssp demo` wrote.
fn pointer() -> Result<PathBuf> {
    Ok(user_directory("XDG_STATE_HOME", ".local/state")?.join("last-profile"))
}

impl Profile {
    /// A profile's text. A scheduler's config starts the same way.
    pub fn to_toml(&self) -> String {
        format!("buyer = {}\n\n[federation]\n{}", quote(&self.buyer), self.federation.to_toml())
    }

    /// Makes `path` the profile of commands that name none.
    pub fn remember(path: &Path) -> Result<()> {
        dssp_files::replace(&pointer()?, path.to_str().context("its path is not UTF-8")?)
    }

    /// The profile of the last `dssp up` or `dssp demo`.
    pub fn last() -> Result<PathBuf> {
        let remedy =
            "start one with `dssp demo` or `dssp up`, or name a profile with --profile or DSSP_PROFILE";
        let path = std::fs::read_to_string(pointer()?)
            .map(PathBuf::from)
            .ok()
            .with_context(|| format!("no site is known; {remedy}"))?;
        ensure!(path.exists(), "the last site has stopped; {remedy}");
        Ok(path)
    }
}
