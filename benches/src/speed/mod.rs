//! The measurements behind `docs/speed.md`. DSSP is the release binary, run as its users run it.

mod app;
mod child;
mod data;
mod deploy;
mod fan_out;
mod growth;
mod ingest;
mod mix;
mod mqtt;
mod peers;
mod planning;
mod reads;
mod relay;
mod small;
mod wear;

use std::{path::PathBuf, time::Instant};

use anyhow::Result;
use clap::{Args, ValueEnum};

#[derive(Args)]
pub(crate) struct Speed {
    /// The binary to measure
    dssp: PathBuf,
    /// What to measure [default: everything]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Reads,
    Mix,
    Small,
    FanOut,
    Ingest,
    Planning,
    Growth,
    Wear,
}

/// What every part starts from.
struct Bench {
    dssp: PathBuf,
    seed: u64,
}

impl Speed {
    pub(crate) async fn run(self, seed: u64) -> Result<()> {
        let bench = &Bench { dssp: self.dssp.canonicalize()?, seed };
        // Waking a virtual machine's idle core can take a millisecond. These run only when nothing else would.
        let spin = |core| {
            let mut command =
                child::command("taskset", &format!("-c {core} chrt --idle 0"), &std::env::temp_dir());
            command.arg(std::env::current_exe()?).arg("spin");
            child::Child::spawn(command)
        };
        let _awake =
            (0..std::thread::available_parallelism()?.get()).map(spin).collect::<Result<Vec<_>>>()?;
        println!("| Measure | DSSP | Peer | Its figure | Ratio |\n|---|---|---|---|---|");
        for part in
            Part::value_variants().iter().filter(|part| self.parts.is_empty() || self.parts.contains(part))
        {
            match part {
                Part::Reads => reads::run(bench).await?,
                Part::Mix => mix::run(bench).await?,
                Part::Small => small::run(bench).await?,
                Part::FanOut => fan_out::run(bench).await?,
                Part::Ingest => ingest::run(bench).await?,
                Part::Planning => planning::run(bench)?,
                Part::Growth => growth::run(bench).await?,
                Part::Wear => wear::run(bench).await?,
            }
        }
        Ok(())
    }
}

/// To three significant digits, or as a whole number.
fn figure(number: f64) -> String {
    format!("{number:.*}", (2.0 - number.log10().floor()).clamp(0.0, 4.0) as usize)
}

/// A row of the table. Its ratio is above 1 where DSSP is ahead.
fn report(measure: &str, unit: &str, ours: f64, peer: &str, theirs: f64) {
    let ratio = if unit == "/s" { ours / theirs } else { theirs / ours };
    println!(
        "| {measure} | {}{unit} | {peer} | {}{unit} | {} |",
        figure(ours),
        figure(theirs),
        figure(ratio)
    );
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Runs `work`, and adds its milliseconds to `samples`.
async fn timed<T>(samples: &mut Vec<f64>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let start = Instant::now();
    work.await.inspect(|_| samples.push(start.elapsed().as_secs_f64() * 1e3))
}

/// The median milliseconds of `work`, and what it gave last.
fn repeated<T>(times: usize, mut work: impl FnMut() -> Result<T>) -> Result<(f64, T)> {
    let (mut samples, mut last) = (Vec::new(), work()?);
    for _ in 0..times {
        let start = Instant::now();
        last = std::hint::black_box(work()?);
        samples.push(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok((median(samples), last))
}
