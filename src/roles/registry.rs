//! `dssp registry`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use dssp_broker::nats::{Keeper, members::Member};
use dssp_registry::{Registry, RegistryConfig, Role, admin::Admin};
use dssp_schemas::Name;
use dssp_site::init;
use serde_json::json;

use super::{FEDERATION, Http, OwnBus, Trust, introduce, report_added, report_revoked};
use crate::{
    output::{FormatArg, line, note, row, table},
    process::Stop,
};

#[derive(Args)]
pub(crate) struct RegistryRole {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "registry.toml", global = true)]
    config: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Write the config of the registry, or of a mirror
    Init {
        #[command(flatten)]
        bus: OwnBus,
        /// Set up a read-only mirror with this name, and print its public key
        #[arg(long, value_name = "NAME", conflicts_with_all = ["listen", "bus_url", "cert_file"])]
        mirror: Option<Name>,
        /// For a mirror: the federation's bus
        #[arg(long, value_name = "URL", default_value = FEDERATION, requires = "mirror")]
        federation: String,
        #[command(flatten)]
        trust: Trust,
        #[command(flatten)]
        http: Http,
    },
    /// Run the federation's NATS server, or keep the users of yours, until stopped
    Bus,
    /// Run the registry or mirror until stopped
    Run {
        /// Do the work of `dssp registry bus` too, so that queries stop when this process does
        #[arg(long)]
        with_bus: bool,
    },
    /// Enrol a public key
    Add {
        /// buyer, scheduler, domain or mirror
        role: Role,
        /// The party's name; for a scheduler, its buyer's
        name: Name,
        key: String,
        /// Give a revoked name back to the organisation that had it
        #[arg(long)]
        reinstate: bool,
    },
    /// Revoke one key, or a party with all its keys and contracts
    Revoke { name_or_key: String },
    /// List the enrolled keys
    List(FormatArg),
    /// Print the `authorization` block for a NATS server that you run
    NatsConfig,
}

async fn keep_bus(config: &RegistryConfig) -> Result<Keeper> {
    let keeper = dssp_registry::keep_bus(config).await?;
    keeper.address().inspect(|address| tracing::info!("the federation's bus is on {address}"));
    Ok(keeper)
}

impl RegistryRole {
    pub(crate) async fn run(self) -> Result<()> {
        let path = &self.config;
        let load = || dssp_files::config::load::<RegistryConfig>(path);
        match self.action {
            Action::Init { mirror: Some(name), federation, trust, http, .. } => {
                let key = init::mirror(path, &name, &trust.access(&federation, path), http.listen)?;
                introduce(path, &key, "registry's", format_args!("registry add mirror {name}"))?;
            }
            Action::Init { bus, trust, http, .. } => {
                init::registry(path, &bus.config(FEDERATION, &trust)?, http.listen)?;
                note(format_args!(
                    "Wrote {}. Run both `dssp registry bus` and `dssp registry run`.",
                    path.display()
                ));
            }
            Action::Bus => {
                let (config, stop) = (load()?, Stop::catch()?);
                let kept =
                    config.bus.as_ref().is_none_or(|bus| bus.listen.is_some() || bus.auth_file.is_some());
                ensure!(
                    kept,
                    "[bus] has neither `listen` nor `auth_file`, so there is nothing to keep; see `dssp \
                     registry nats-config`"
                );
                stop.then(keep_bus(&config).await?.stop()).await;
            }
            Action::Run { with_bus } => {
                let (config, stop) = (load()?, Stop::catch()?);
                let bus = if with_bus { Some(keep_bus(&config).await?) } else { None };
                let registry = Registry::start(&config, bus.as_ref().and_then(Keeper::address)).await?;
                tracing::info!(
                    "the {} is running",
                    if config.mirror.is_some() { "mirror" } else { "registry" }
                );
                let finish = async {
                    drop(registry);
                    if let Some(bus) = bus {
                        bus.stop().await;
                    }
                };
                stop.then(finish).await;
            }
            Action::Add { role, name, key, reinstate } => {
                let config = load()?;
                let mut admin = Admin::open(&config)?;
                let key = key.parse()?;
                if reinstate {
                    admin.reinstate(&name)?;
                }
                admin.add(role, &name, key)?;
                report_added(&name, admin.applied()?);
            }
            Action::Revoke { name_or_key } => {
                let config = load()?;
                let mut admin = Admin::open(&config)?;
                report_revoked(&admin.revoke(&name_or_key)?, admin.applied()?);
            }
            Action::List(format) => {
                let members = Admin::open(&load()?)?.members()?;
                let object =
                    |one: &Member| json!({"name": one.party, "role": one.role, "key": one.key.to_string()});
                let json: Vec<_> = members.iter().map(object).collect();
                format.show(&json, || {
                    table(
                        &["name", "role", "key"],
                        members.iter().map(|one| row![one.party, one.role, one.key]),
                    )
                })?;
            }
            Action::NatsConfig => line(Admin::open(&load()?)?.nats_config()?.trim_end())?,
        }
        Ok(())
    }
}
