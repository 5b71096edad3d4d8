//! `dssp gateway`.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use dssp_gateway::{
    Gateway, GatewayConfig,
    admin::{Admin, Status},
};
use dssp_protocol::market::Share;
use dssp_schemas::{BuyerName, DomainName, Name, ServiceName, Time};
use dssp_site::{
    init,
    k3s::{Cluster, Node, Placement},
};
use dssp_web::HttpConfig;

use super::{DOMAIN_BUS, FEDERATION, Http, OwnBus, Trust, introduce, report_added, report_revoked};
use crate::{
    output::{FormatArg, line, note, row, some, table},
    process::Stop,
    service::terms_cells,
    usage::{COUNTS, counts_cells},
};

#[derive(Args)]
pub(crate) struct GatewayRole {
    /// The config file
    #[arg(short, long, value_name = "FILE", default_value = "gateway.toml", global = true)]
    config: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Write a config and a key, and print the public key
    Init {
        /// The domain's name in the federation
        name: DomainName,
        /// The federation's bus; for a cluster, several URLs with commas between
        #[arg(long, value_name = "URL", default_value = FEDERATION)]
        federation: String,
        /// What buyers see: aggregates, pseudonyms or named
        #[arg(long, default_value_t)]
        share: Share,
        #[command(flatten)]
        bus: OwnBus,
        #[command(flatten)]
        trust: Trust,
        #[command(flatten)]
        http: Http,
    },
    /// Run the gateway and the domain's bus until stopped
    Run,
    /// Print the link to the operator's page, with its token
    Console,
    /// Print the domain's manifests for K3s, sized by its contracts; they hold its edges' secrets
    K3s {
        /// Each edge's config, with its node unless that has the edge's name
        #[arg(value_name = "FILE[=NODE]", required = true)]
        edges: Vec<Placement>,
        /// Run the gateway in the cluster too, on this node, which must have its files
        #[arg(long, value_name = "NODE")]
        gateway_node: Option<Node>,
        /// The image, as `compose/image` builds it
        #[arg(long, default_value = "dssp:local")]
        image: String,
        /// The namespace [default: dssp-DOMAIN]
        #[arg(long)]
        namespace: Option<String>,
        /// For the edges' stores; it must be a disk of the node itself
        #[arg(long, value_name = "NAME", default_value = "local-path")]
        storage_class: String,
    },
    #[command(flatten)]
    Admin(AdminAction),
}

#[derive(Subcommand)]
enum AdminAction {
    /// Enrol an edge by its public key
    Add { edge: Name, key: String },
    /// Revoke an edge
    Revoke { name_or_key: String },
    /// Show the edges, the contracts, and the proposals that await approval
    Status(FormatArg),
    /// Approve a buyer's proposal, under manual approval
    Approve { buyer: BuyerName, service: ServiceName },
    /// Decline a buyer's proposal
    Decline { buyer: BuyerName, service: ServiceName },
    /// Show what each buyer has used and owes
    Usage {
        /// From the start of this UTC day [default: ever]
        #[arg(long, value_name = "DATE")]
        since: Option<Time>,
        #[command(flatten)]
        format: FormatArg,
    },
    /// Print the `authorization` block for a NATS server that you run
    NatsConfig,
}

fn show(status: &Status) -> Result<()> {
    line(if status.running { "The gateway is running.\n" } else { "The gateway is not running.\n" })?;
    let edges = status.edges.iter().map(|edge| {
        row![
            edge.name,
            edge.state,
            some(&edge.areas),
            some(&edge.kinds),
            format!("{} of {}", edge.workers, edge.max_workers)
        ]
    });
    table(&["edge", "state", "areas", "kinds", "workers"], edges)?;
    let contracts = status.contracts.iter().map(|one| {
        (
            &one.contract.buyer,
            &one.contract.service,
            &one.contract.terms,
            if one.committed { "in force" } else { "reserved" },
        )
    });
    let taken_up = |buyer, service| {
        status.contracts.iter().any(|one| (&one.contract.buyer, &one.contract.service) == (buyer, service))
    };
    let requests = status
        .requests
        .iter()
        .filter(|one| one.approved != Some(true) || !taken_up(&one.buyer, &one.service))
        .map(|one| {
            (
                &one.buyer,
                &one.service,
                &one.terms,
                one.approved.map_or("awaits approval", |yes| if yes { "approved" } else { "declined" }),
            )
        });
    line("")?;
    let rows = contracts
        .chain(requests)
        .map(|(buyer, service, terms, state)| [row![buyer, service, state], terms_cells(terms)].concat());
    table(&["buyer", "service", "state", "kind", "areas", "rate", "budget"], rows)
}

impl GatewayRole {
    pub(crate) async fn run(self) -> Result<()> {
        let path = &self.config;
        let load = || dssp_files::config::load::<GatewayConfig>(path);
        match self.action {
            Action::Console => line(HttpConfig::link(load()?.http.as_ref())?),
            Action::K3s { edges, gateway_node, image, namespace, storage_class } => line(
                Cluster { image, namespace, storage_class, gateway_node }.render(path, &edges)?.trim_end(),
            ),
            Action::Init { name, federation, share, bus, trust, http } => {
                let key = init::gateway(
                    path,
                    &name,
                    share,
                    &trust.access(&federation, path),
                    &bus.config(DOMAIN_BUS, &trust)?,
                    http.listen,
                )?;
                introduce(path, &key, "registry's", format_args!("registry add domain {name}"))
            }
            Action::Run => {
                let (config, stop) = (load()?, Stop::catch()?);
                let gateway = Gateway::start(&config).await?;
                tracing::info!(
                    "the gateway of `{}` is running; its edges connect to {}",
                    config.name,
                    gateway.bus_url()
                );
                stop.then(async { gateway.close().await.stop().await }).await;
                Ok(())
            }
            Action::Admin(action) => administer(Admin::open(&load()?)?, action),
        }
    }
}

fn administer(mut admin: Admin<'_>, action: AdminAction) -> Result<()> {
    match action {
        AdminAction::Add { edge, key } => {
            admin.add(&edge, key.parse()?)?;
            report_added(&edge, admin.applied()?);
        }
        AdminAction::Revoke { name_or_key } => report_revoked(&admin.revoke(&name_or_key)?, admin.applied()?),
        AdminAction::Status(format) => {
            admin.status().and_then(|status| format.show(&status, || show(&status)))?
        }
        AdminAction::Approve { buyer, service } => {
            admin.decide(&buyer, &service, true)?;
            note(format_args!("Approved; `{buyer}` will be accepted when it next proposes `{service}`"));
        }
        AdminAction::Decline { buyer, service } => {
            admin.decide(&buyer, &service, false)?;
            note(format_args!("Declined; `{buyer}` will be refused when it next proposes `{service}`"));
        }
        AdminAction::Usage { since, format } => {
            let all = admin.usage(since)?;
            let rows = all
                .iter()
                .map(|one| [row![one.buyer, one.service], counts_cells(&one.counts, &one.currency)].concat());
            format.show(&all, || table(&[&["buyer", "service"][..], &COUNTS].concat(), rows))?;
        }
        AdminAction::NatsConfig => line(admin.nats_config()?.trim_end())?,
    }
    Ok(())
}
