//! The paper's testbed, live. It sends the simulator's own queries, so that the two differ by the
//! system and not by chance.

use anyhow::{Context, Result, ensure};
use clap::Args;
use dssp_load::ClassReport;
use dssp_sim::{
    Simulation, Workload, crossing, find_max_rates,
    plot::{Line, Panel},
};
use dssp_slo::queue::PolicyName;
use futures_util::future::try_join_all;

use super::rig::{Rig, Setup};

const POLICIES: [PolicyName; 4] =
    [PolicyName::Fifo, PolicyName::Priority, PolicyName::Edfq, PolicyName::Triage];
/// From one rate to the next.
const STEP: f64 = 1.12;
const MOST_RATES: usize = 6;

#[derive(Args)]
pub(crate) struct Scale {
    /// How many times faster than the model to run
    #[arg(long, default_value_t = 1.0)]
    speed: f64,
    /// Queries at each rate
    #[arg(long, default_value_t = 6000)]
    queries: usize,
}

fn simulated(policies: &[PolicyName], seed: u64, queries: Option<usize>) -> Result<Vec<f64>> {
    let workload = Workload::testbed();
    Ok(find_max_rates(&mut Simulation::new(&workload, seed, queries, &|_| ())?, policies, |_| ())
        .iter()
        .map(|one| one.max_rate)
        .collect())
}

/// As in the simulator, the first twentieth is left out while the estimates settle.
async fn trial(rig: &Rig, rate: f64, queries: usize) -> Result<Vec<ClassReport>> {
    let report = rig.report(&rig.run(rate, queries).await?[queries / 20..]);
    let classes = report.classes();
    ensure!(classes.iter().all(|class| class.failed.is_empty()), "queries failed: {classes:?}");
    let late = Vec::from_iter(classes.iter().map(|class| 100.0 * class.late as f64 / class.sent as f64));
    eprintln!(
        "at {rate:.2} a second, {late:.2?}% late; the generator's p99 lag was {:.1} ms of model time",
        report.lag_ms()
    );
    Ok(classes)
}

fn used(classes: &[ClassReport]) -> Vec<f64> {
    let share = |class: &ClassReport| {
        Some(
            (class.sent - class.on_time) as f64
                / class.sent as f64
                / (1.0 - class.slo?.percentile.get() / 100.0),
        )
    };
    classes.iter().filter_map(share).collect()
}

/// Steps up or down from `start` until the SLOs' limit lies between two rates.
async fn search(rig: &Rig, start: f64, queries: usize) -> Result<(f64, Vec<(f64, Vec<ClassReport>)>)> {
    let (mut points, mut rate) = (Vec::new(), start);
    for _ in 0..MOST_RATES {
        points.insert(if rate > start { points.len() } else { 0 }, (rate, trial(rig, rate, queries).await?));
        match crossing(&Vec::from_iter(points.iter().map(|(rate, classes)| (*rate, used(classes))))) {
            None => rate *= STEP,
            Some(0.0) => rate /= STEP,
            Some(found) => return Ok((found, points)),
        }
    }
    None.context("the highest rate is far from the simulator's")
}

/// The policies run side by side, each on a site of its own, which is what lets time run slowly.
pub(crate) async fn policies(scale: &Scale, seed: u64) -> Result<Vec<Panel>> {
    let (long, same) = (simulated(&POLICIES, seed, None)?, simulated(&POLICIES, seed, Some(scale.queries))?);
    let rigs = try_join_all(
        POLICIES.map(|policy| Setup { policy, ..Setup::new(Workload::testbed(), seed, scale.speed) }.start()),
    )
    .await?;
    let live =
        try_join_all(rigs.iter().zip(&same).map(|(rig, rate)| search(rig, rate * 0.93, scale.queries)))
            .await?;
    println!(
        "| Policy | Live | Simulated, same queries | Simulated, in full | Live against that |\n|---|---|---|---|---|"
    );
    for (at, (policy, (found, _))) in POLICIES.iter().zip(&live).enumerate() {
        println!(
            "| `{policy}` | {found:.2} | {:.2} | {:.2} | {:+.1}% |",
            same[at],
            long[at],
            100.0 * (found / long[at] - 1.0)
        );
    }
    for rig in rigs {
        rig.stop().await;
    }
    let panel = |(at, class): (usize, &ClassReport)| {
        let lines = POLICIES.iter().zip(&live).map(|(policy, (_, points))| {
            let points =
                points.iter().map(|(rate, classes)| (*rate, classes[at].tail_ms.unwrap_or(0.0))).collect();
            Line { name: policy.to_string(), colour: *policy as usize, points }
        });
        let (title, limit) =
            (format!("Class {}, live", class.class), class.slo.map(|slo| slo.latency.micros() as f64 / 1e3));
        Panel { title, axes: ["queries a second", "p99 latency, ms"], lines: lines.collect(), limit }
    };
    Ok(live[0].1[0].1.iter().enumerate().map(panel).collect())
}

pub(crate) async fn overload(scale: &Scale, seed: u64) -> Result<Vec<Panel>> {
    let highest = simulated(&[PolicyName::Edfq], seed, None)?[0];
    let cases = [(2.0, "admission = false"), (2.0, ""), (0.8, "")];
    let run = async |(times, domain_keys): (f64, &'static str)| {
        let rig = Setup { domain_keys, ..Setup::new(Workload::testbed(), seed, scale.speed) }.start().await?;
        let samples = rig.run(times * highest, (scale.queries as f64 * times / 2.0) as usize).await?;
        let result =
            (rig.report(&samples).classes(), samples.last().context("nothing was sent")?.due.as_secs_f64());
        rig.stop().await;
        anyhow::Ok(result)
    };
    let results = try_join_all(cases.map(run)).await?;
    println!("The highest rate is {highest:.2} a second.\n");
    println!(
        "| Load | Admission | Admitted | A second | Of the highest rate | On time | Admitted, by class | On time, by class |\n|---|---|---|---|---|---|---|---|"
    );
    for ((times, keys), (classes, seconds)) in cases.iter().zip(results) {
        let total = |read: fn(&ClassReport) -> u64| classes.iter().map(read).sum::<u64>() as f64;
        let (admitted, state) =
            (total(|one| one.sent - one.refused), if keys.is_empty() { "on" } else { "off" });
        let each = |read: fn(&ClassReport) -> (u64, u64)| {
            Vec::from_iter(
                classes
                    .iter()
                    .map(read)
                    .map(|(part, all)| format!("{:.1}", 100.0 * part as f64 / all as f64)),
            )
            .join(", ")
        };
        println!(
            "| {times}× | {state} | {:.1}% | {:.1} | {:.0}% | {:.2}% | {} | {} |",
            100.0 * admitted / total(|one| one.sent),
            admitted / seconds,
            100.0 * admitted / seconds / highest,
            100.0 * total(|one| one.on_time) / admitted,
            each(|one| (one.sent - one.refused, one.sent)),
            each(|one| (one.on_time, one.sent - one.refused)),
        );
    }
    Ok(Vec::new())
}
