//! The latest reading of every sensor, beside the bare relay.

use std::time::Duration;

use anyhow::{Result, ensure};
use dssp_schemas::Query;

use super::{
    Bench,
    app::{self, App},
    child::until,
    data,
    deploy::Site,
    median,
    relay::{self, Relay},
    report,
};

/// Both sides' rate with `open` queries in flight, and their latency alone, in turns.
pub(super) async fn race(
    measure: &str,
    sides: [&App; 2],
    query: &Query,
    open: usize,
    alone: usize,
) -> Result<()> {
    let (mut rates, mut latencies) = <([Vec<f64>; 2], [Vec<f64>; 2])>::default();
    for app in sides {
        let answers = async || {
            tokio::time::timeout(Duration::from_secs(1), app.ask("temperature", query))
                .await
                .is_ok_and(|reply| reply.is_ok())
        };
        until("an answer", answers).await?;
    }
    for (side, app) in sides.iter().enumerate().cycle().take(10) {
        rates[side].push(app.rate(query, open, Duration::from_secs(2)).await?);
        latencies[side].push(app.latency(query, alone).await?);
    }
    let ([ours, theirs], [our_time, their_time]) = (rates.map(median), latencies.map(median));
    report(measure, "/s", ours, "Bare relay", theirs);
    report(&format!("{measure}, alone"), " ms", our_time, "Bare relay", their_time);
    Ok(())
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    for (domains, edges) in [(1, 1), (4, 8)] {
        let (site, relay, mut servers) =
            (Site::start(bench, domains, edges).await?, Relay::new()?, vec![relay::server().await?]);
        let tasks = Vec::from_iter((0..domains).map(|domain| format!("task.{domain}")));
        for (domain, task) in tasks.iter().enumerate() {
            let (bus, subtasks) =
                (relay::server().await?, Vec::from_iter((0..edges).map(|edge| format!("subtask.{edge}"))));
            for (edge, subtask) in subtasks.iter().enumerate() {
                site.sensor(domain, edge)
                    .await?
                    .load("dht22", "temperature", &data::walk(bench.seed, 0, 60))
                    .await?;
                relay.tier((&bus.1, subtask.clone()), ("", Vec::new()), 0);
            }
            relay.tier((&servers[0].1, task.clone()), (&bus.1, subtasks), 1);
            servers.push(bus);
        }
        let (federation, latest) = (&servers[0].1, Query::default());
        relay.tier((federation, app::subject("temperature")), (federation, tasks), domains);
        let truth = vec![data::walk(bench.seed, 0, 60)[59]; domains * edges];
        ensure!(
            site.app.ask("temperature", &latest).await?.readings()? == truth,
            "the latest readings are wrong"
        );
        let sides = [&site.app, &App::connect(federation, None).await?];
        race(&format!("Small queries at {domains} × {edges}"), sides, &latest, 64, 300).await?;
    }
    Ok(())
}
