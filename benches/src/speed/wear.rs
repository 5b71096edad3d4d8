//! What an edge costs an SD card and a battery: two sensors at 1 Hz, and none.

use std::time::Duration;

use anyhow::{Result, ensure};
use dssp_edge::inspect::Snapshot;
use futures_util::future::try_join_all;

use super::{
    Bench,
    data::{self, KINDS},
    deploy::Roles,
    figure,
    mqtt::{Mqtt, payload},
};

/// Long enough for each sensor's rows to be sealed once.
const SECONDS: usize = 300;

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let (roles, idle) = Roles::start(bench).await?;
    let intervals = ["10s", "1m"].map(|interval| format!("commit_interval = '{interval}'"));
    let mut edges = vec![("Idle", idle), ("At 1 Hz", roles.edge(1, "").await?)];
    for (number, keys) in intervals.iter().enumerate() {
        edges.push((keys, roles.edge(2 + number, keys).await?));
    }
    let spent = || {
        edges
            .iter()
            .map(|(_, edge)| Ok((edge.process.bytes_written()?, edge.process.cpu_seconds()?)))
            .collect::<Result<Vec<_>>>()
    };
    let sensor = async |(port, kind): (u16, usize)| {
        let (mut mqtt, mut second) =
            (Mqtt::connect(port).await?, tokio::time::interval(Duration::from_secs(1)));
        for reading in data::walk(bench.seed, kind, SECONDS) {
            second.tick().await;
            mqtt.send(&format!("sensors/dht22/{}", KINDS[kind]), &payload(&reading)).await?;
        }
        mqtt.acknowledged(SECONDS).await
    };
    let (before, start) = (spent()?, std::time::Instant::now());
    try_join_all(edges[1..].iter().flat_map(|(_, edge)| [(edge.port, 0), (edge.port, 1)]).map(sensor))
        .await?;
    println!("\n| Edge | Bytes written | A reading | Share of one core |\n|---|---|---|---|");
    for (((name, edge), after), before) in edges.iter().zip(spent()?).zip(before) {
        let stored: u64 =
            Snapshot::open(&edge.store)?.status()?.sensors.iter().map(|sensor| sensor.readings).sum();
        ensure!(
            stored == if *name == "Idle" { 0 } else { 2 * SECONDS as u64 },
            "an edge stored {stored} readings"
        );
        let (bytes, share) =
            (after.0 - before.0, 100.0 * (after.1 - before.1) / start.elapsed().as_secs_f64());
        println!("| {name} | {bytes} | {:.0} | {}% |", bytes / stored.max(1) as f64, figure(share));
    }
    Ok(())
}
