//! `dssp buyer` and `dssp scheduler`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use dssp_scheduler::{Scheduler, SchedulerConfig};
use dssp_schemas::BuyerName;
use dssp_site::init;
use dssp_web::HttpConfig;

use super::{FEDERATION, Http, Trust, introduce};
use crate::{output::line, process::Stop};

#[derive(Args)]
struct Party {
    /// The buyer's name in the federation
    buyer: BuyerName,
    /// The federation's bus; for a cluster, several URLs with commas between
    #[arg(long, value_name = "URL", default_value = FEDERATION)]
    federation: String,
    #[command(flatten)]
    trust: Trust,
}

#[derive(Args)]
pub(crate) struct Buyer {
    /// The profile to write
    #[arg(long, value_name = "FILE", default_value = "profile.toml", global = true)]
    profile: PathBuf,
    #[command(subcommand)]
    action: BuyerAction,
}

#[derive(Subcommand)]
enum BuyerAction {
    /// Write a profile and a key for the buyer's apps, and print the public key
    Init(Party),
}

impl Buyer {
    pub(crate) fn run(self) -> Result<()> {
        let BuyerAction::Init(Party { buyer, federation, trust }) = self.action;
        let key = init::buyer(&self.profile, &buyer, &trust.access(&federation, &self.profile))?;
        introduce(&self.profile, &key, "registry's", format_args!("registry add buyer {buyer}"))
    }
}

#[derive(Args)]
pub(crate) struct SchedulerRole {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "scheduler.toml", global = true)]
    config: PathBuf,
    #[command(subcommand)]
    action: SchedulerAction,
}

#[derive(Subcommand)]
enum SchedulerAction {
    /// Write a config and a key, and print the public key
    Init {
        #[command(flatten)]
        party: Party,
        #[command(flatten)]
        http: Http,
    },
    /// Serve queries until stopped
    Run,
    /// Print the link to the console, with its token
    Console,
}

impl SchedulerRole {
    pub(crate) async fn run(self) -> Result<()> {
        match self.action {
            SchedulerAction::Console => line(HttpConfig::link(
                dssp_files::config::load::<SchedulerConfig>(&self.config)?.http.as_ref(),
            )?),
            SchedulerAction::Init { party: Party { buyer, federation, trust }, http } => {
                let key = init::scheduler(
                    &self.config,
                    &buyer,
                    &trust.access(&federation, &self.config),
                    http.listen,
                )?;
                introduce(&self.config, &key, "registry's", format_args!("registry add scheduler {buyer}"))
            }
            SchedulerAction::Run => {
                let (config, stop) =
                    (dssp_files::config::load::<SchedulerConfig>(&self.config)?, Stop::catch()?);
                let scheduler = Scheduler::start(&config).await?;
                tracing::info!("scheduling for `{}`", config.buyer);
                stop.then(scheduler.stop()).await;
                Ok(())
            }
        }
    }
}
