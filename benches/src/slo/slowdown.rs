//! One edge turns three times slower for a while, in real time.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_load::{Ending, Sample};
use dssp_sim::plot::{Line, Panel};
use futures_util::future::try_join;

use super::rig::{Rig, Setup};

/// The testbed's fastest edge, a third of whose time is used.
const WORKLOAD: &str = "
fixed = '3ms'\nspread = 'uniform'\nnoise = 0.3\nsliced = false
[[domain]]\nedges = 1\nexecution = ['35ms']
[[class]]\nname = '1'\nshare = 1\nslo = 'p99=500ms'
";
const RATE: f64 = 10.0;
const SLO: Duration = Duration::from_millis(500);
/// The queries that it is slow for, and how many there are.
const SLOW: std::ops::Range<usize> = 600..2100;
const QUERIES: usize = 3000;

struct Run {
    samples: Vec<Sample>,
    /// Each second: the gateway's estimate of the unloaded p99 in ms, and the edge's workers.
    watched: Vec<(f64, [f64; 2])>,
}

async fn watch(rig: &Rig, watched: &mut Vec<(f64, [f64; 2])>) -> Result<Vec<Sample>> {
    let start = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let text = rig.metrics().await?;
        let value = |name: &str| {
            text.lines().find(|line| line.starts_with(name))?.rsplit(' ').next()?.parse::<f64>().ok()
        };
        let both = value("dssp_gateway_edge_unloaded_seconds").zip(value("dssp_gateway_edge_workers"));
        watched
            .extend(both.map(|(seconds, workers)| (start.elapsed().as_secs_f64(), [1e3 * seconds, workers])));
    }
}

async fn once(seed: u64, max_workers: usize) -> Result<Run> {
    let setup = Setup::new(dssp_files::config::parse(WORKLOAD, "".as_ref())?, seed, 1.0);
    let slowness = Arc::new(|number, _| if SLOW.contains(&number) { 3.0 } else { 1.0 });
    let (rig, mut watched) = (Setup { max_workers, slowness, ..setup }.start().await?, Vec::new());
    let samples = tokio::select! {
        samples = rig.run(RATE, QUERIES) => samples?,
        failed = watch(&rig, &mut watched) => failed?,
    };
    rig.stop().await;
    Ok(Run { samples, watched })
}

fn is_late(sample: &Sample) -> bool {
    sample.ending != Ending::Complete || sample.latency > SLO
}

fn describe(name: &str, Run { samples, watched }: &Run) {
    let (slow, time) = (&samples[SLOW], |sample: &Sample| sample.due.as_secs_f64());
    let (began, ended) = (time(&slow[0]), time(&samples[SLOW.end]));
    // The first query from which 99% of the next 300, and of all that follow while it is slow, are on time.
    let holds = |some: &[Sample]| 100 * some.iter().filter(|one| is_late(one)).count() <= some.len();
    let restored = (0..slow.len() - 300).find(|at| holds(&slow[*at..at + 300]) && holds(&slow[*at..]));
    let estimate = |when: f64| watched.iter().rfind(|(at, _)| *at <= when).map_or(0.0, |(_, both)| both[0]);
    let (before, after) = (estimate(began), estimate(ended));
    let followed = watched
        .iter()
        .find(|(at, both)| *at > began && both[0] >= before + 0.9 * (after - before))
        .map(|(at, _)| at - began);
    let mut workers = Vec::from_iter(watched.iter().map(|(at, both)| (at - began, both[1])));
    workers.dedup_by_key(|(_, count)| *count);
    let seconds = |time: Option<f64>| time.map_or("never".to_owned(), |time| format!("{time:.1} s"));
    println!(
        "| {name} | {before:.0} to {after:.0} ms, nine tenths of it in {} | {} | {} | {} of {} |",
        seconds(followed),
        Vec::from_iter(workers.iter().skip(1).map(|(at, count)| format!("{count} at {at:.0} s"))).join(", "),
        seconds(restored.map(|at| time(&slow[at]) - began)),
        slow.iter().filter(|one| is_late(one)).count(),
        slow.len(),
    );
}

pub(crate) async fn run(seed: u64) -> Result<Vec<Panel>> {
    let (fixed, scaling) = try_join(once(seed, 1), once(seed, 4)).await?;
    let runs = [("one worker", 1, &fixed), ("up to four", 3, &scaling)];
    println!(
        "It is slow for {:.0} s.\n",
        (fixed.samples[SLOW.end].due - fixed.samples[SLOW.start].due).as_secs_f64()
    );
    println!(
        "| Edge | Estimated unloaded p99 | Workers | SLO restored after | Late while slow |\n|---|---|---|---|---|"
    );
    runs.iter().for_each(|(name, _, run)| describe(name, run));
    let panel = |title: &str, unit, limit, points: fn(&Run) -> Vec<(f64, f64)>| {
        let lines = runs
            .iter()
            .map(|(name, colour, run)| Line { name: name.to_string(), colour: *colour, points: points(run) })
            .collect();
        Panel { title: title.to_owned(), axes: ["seconds", unit], lines, limit }
    };
    let slowest = |run: &Run| {
        let point = |some: &[Sample]| {
            (
                some[0].due.as_secs_f64(),
                some.iter().map(|one| 1e3 * one.latency.as_secs_f64()).fold(0.0, f64::max),
            )
        };
        run.samples.chunks(30).map(point).collect()
    };
    Ok(vec![
        panel("The slowest of each 30 queries", "ms", Some(1e3 * SLO.as_secs_f64()), slowest),
        panel("The estimated unloaded p99", "ms", None, |run| {
            run.watched.iter().map(|(at, both)| (*at, both[0])).collect()
        }),
        panel("Workers", "workers", None, |run| {
            run.watched.iter().map(|(at, both)| (*at, both[1])).collect()
        }),
    ])
}
