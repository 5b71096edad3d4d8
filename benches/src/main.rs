//! The experiments behind `docs/slo.md` and `docs/speed.md`. Each prints a Markdown table.

mod slo;
mod speed;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};
use slo::{slowdown, straggler, testbed};

#[derive(Parser)]
#[command(about)]
struct Cli {
    #[command(subcommand)]
    experiment: Experiment,
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Write the experiment's chart here
    #[arg(long, global = true)]
    svg: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Experiment {
    /// Each policy's highest rate on the paper's testbed, beside the simulator's
    Testbed(testbed::Scale),
    /// The testbed at twice its highest rate, with and without admission
    Overload(testbed::Scale),
    /// An edge turns three times slower, with and without scaling
    Slowdown,
    /// A straggler alone, and with a replica
    Straggler,
    /// DSSP beside VictoriaMetrics, InfluxDB, Mosquitto, SQLite and a bare relay
    Speed(speed::Speed),
    /// Keeps one core from sleeping
    #[command(hide = true)]
    Spin,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Cli { experiment, seed, svg } = Cli::parse();
    let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    files.current = files.maximum.map(|most| most.min(10_240)).max(files.current);
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files)?;
    let panels = match experiment {
        Experiment::Testbed(scale) => testbed::policies(&scale, seed).await?,
        Experiment::Overload(scale) => testbed::overload(&scale, seed).await?,
        Experiment::Speed(speed) => return speed.run(seed).await,
        Experiment::Spin => loop {
            std::hint::spin_loop();
        },
        Experiment::Slowdown => slowdown::run(seed).await?,
        Experiment::Straggler => straggler::run(seed).await?,
    };
    svg.map_or(Ok(()), |path| Ok(std::fs::write(path, dssp_sim::plot::svg(&panels)?)?))
}
