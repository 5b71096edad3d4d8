//! The config file of a registry or a mirror.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use dssp_broker::nats::{Access, BusConfig};
use dssp_files::config::{Config, anchor};
use dssp_schemas::Name;
use dssp_web::HttpConfig;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RegistryConfig {
    #[serde(default = "default_store")]
    pub store: PathBuf,
    /// For the registry: the federation's bus, which it is in charge of.
    pub bus: Option<BusConfig>,
    /// For a mirror: its name, and how it reaches the bus.
    pub mirror: Option<Name>,
    pub federation: Option<Access>,
    /// Health and metrics.
    pub http: Option<HttpConfig>,
}

fn default_store() -> PathBuf {
    "registry.db".into()
}

impl Config for RegistryConfig {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor(directory, &mut self.store);
        HttpConfig::settle(&mut self.http, directory, &self.store)?;
        match (&mut self.bus, &self.mirror, &mut self.federation) {
            (Some(bus), None, None) => bus.settle(directory),
            (None, Some(_), Some(access)) => access.settle(directory),
            _ => {
                bail!("a registry has a [bus] table; a mirror has `mirror` and a [federation] table instead")
            }
        }
    }
}
