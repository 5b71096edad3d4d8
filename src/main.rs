//! The `dssp` command: arguments, output and wiring.

mod demo;
mod discover;
mod keys;
mod load;
mod output;
mod place;
mod process;
mod publish;
mod query;
mod results;
mod roles;
mod service;
mod sim;
mod standing;
mod tail;
mod up;
mod usage;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::{Args, CommandFactory, Parser, Subcommand};
use dssp_client::{Client, Profile};

/// Query many organisations' sensors by area, with a tail-latency promise on every query.
///
/// Start with `dssp demo`. Exit codes: 0 success, 1 error, 2 usage, 3 a partial answer or, for `load`, a missed SLO.
#[derive(Parser)]
#[command(name = "dssp", version, max_term_width = 110)]
struct Cli {
    /// How much to log: error, warn, info or debug
    #[arg(long, global = true, env = "DSSP_LOG", value_name = "LEVEL", help_heading = "Logging")]
    log: Option<tracing::Level>,
    /// How to write the log: as text, or as one JSON object a line
    #[arg(long, global = true, env = "DSSP_LOG_FORMAT", value_name = "FORMAT", value_parser = ["text", "json"], help_heading = "Logging")]
    log_format: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run four domains of eight edges with simulated sensors, and query them
    Demo(demo::Demo),
    /// Run a whole federation on this machine, from a site file
    Up(up::Up),
    /// Send a log file, this machine's sensor devices, or simulated sensors over MQTT
    Publish(publish::Publish),
    /// Ask a service for readings or aggregates, once or as a standing query
    Query(Box<query::Ask>),
    /// Show the results of standing and published queries as they come
    Tail(tail::Tail),
    /// List, change and cancel standing queries
    Standing(standing::Manage),
    /// Find the domains that offer a kind in an area or place
    Discover(discover::Discover),
    /// Create, change and end a buyer's services
    Service(service::Services),
    /// Show what a buyer has used and what it costs, by both sides' meters
    Usage(usage::Usage),
    /// Simulate a workload, and find each queue policy's highest rate that meets every SLO
    Sim(sim::Sim),
    /// Send a workload to a deployment, and compare each class's tail with its SLO
    Load(load::Load),
    /// Set up a buyer
    Buyer(roles::buyer::Buyer),
    /// Set up and run a scheduler, which serves one buyer's queries
    Scheduler(roles::buyer::SchedulerRole),
    /// Set up, run and inspect an edge, which stores sensors' readings
    Edge(roles::edge::EdgeRole),
    /// Set up and run a domain's gateway, and enrol its edges
    Gateway(roles::gateway::GatewayRole),
    /// Set up and run the registry and the federation's bus, and enrol parties
    Registry(roles::registry::RegistryRole),
    /// Make a TLS certificate for a server, signed by a local authority
    Cert(keys::Cert),
    /// Print the public half of a key
    Key(keys::ShowKey),
    /// Print the path of the nats-server that DSSP runs, installing one if there is none
    NatsPath,
    /// Print the script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// Which buyer a command acts for.
#[derive(Args)]
struct ProfileArg {
    /// The buyer's profile [default: that of the last `dssp up` or `dssp demo`]
    #[arg(long, env = "DSSP_PROFILE", value_name = "FILE", global = true, display_order = 100)]
    profile: Option<PathBuf>,
}

impl ProfileArg {
    fn path(&self) -> Result<PathBuf> {
        self.profile.clone().map_or_else(Profile::last, Ok)
    }

    async fn connect(&self) -> Result<Client> {
        let connected = Client::connect(&dssp_files::config::load(&self.path()?)?).await;
        match self.profile {
            Some(_) => connected,
            None => connected.context("the last `dssp up` or `dssp demo` seems to have stopped"),
        }
    }
}

async fn run(command: Command) -> Result<ExitCode> {
    let done = match command {
        Command::Query(args) => return args.run().await,
        Command::Load(args) => return args.run().await,
        Command::Sim(args) => args.run(),
        Command::Demo(args) => args.run().await,
        Command::Up(args) => args.run().await,
        Command::Publish(args) => args.run().await,
        Command::Tail(args) => args.run().await,
        Command::Standing(args) => args.run().await,
        Command::Discover(args) => args.run().await,
        Command::Service(args) => args.run().await,
        Command::Usage(args) => args.run().await,
        Command::Buyer(args) => args.run(),
        Command::Scheduler(args) => args.run().await,
        Command::Edge(args) => args.run().await,
        Command::Gateway(args) => args.run().await,
        Command::Registry(args) => args.run().await,
        Command::Cert(args) => args.run(),
        Command::Key(args) => args.run(),
        Command::NatsPath => output::line(dssp_broker::nats::find_server()?.display()),
        Command::Completions { shell } => {
            // The library panics if its reader has gone.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "dssp", &mut script);
            output::line(String::from_utf8_lossy(&script).trim_end())
        }
    };
    done.map(|()| ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    let Cli { log, log_format, command } = Cli::parse();
    let json = log_format.is_some_and(|format| format == "json");
    let quiet = matches!(command, Command::Demo(_) | Command::Up(_));
    process::prepare(log.unwrap_or(if quiet { tracing::Level::WARN } else { tracing::Level::INFO }), json);
    let is_role = matches!(
        command,
        Command::Up(_)
            | Command::Edge(_)
            | Command::Gateway(_)
            | Command::Scheduler(_)
            | Command::Registry(_)
    );
    let outcome = process::runtime(is_role).map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(command));
        runtime.shutdown_timeout(std::time::Duration::from_secs(2));
        outcome
    });
    outcome.unwrap_or_else(|error| {
        if output::is_broken_pipe(&error) {
            return ExitCode::SUCCESS;
        }
        if json {
            tracing::error!("{error:#}");
        } else {
            output::note(format_args!("error: {error:#}"));
        }
        ExitCode::FAILURE
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
