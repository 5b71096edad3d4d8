//! The latest reading of every sensor, beside the bare relay.

use std::time::Duration;

use anyhow::{Result, ensure};
use dssp_schemas::Query;

use super::{Bench, app::App, data, deploy::Site, median, relay::Relay, report};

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
        app.until_answered(query).await?;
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
        let (site, relay, latest) =
            (Site::start(bench, domains, edges).await?, Relay::new(0)?, Query::default());
        let (_servers, bare) = relay.federation(domains, edges).await?;
        for (domain, edge) in (0..domains * edges).map(|number| (number / edges, number % edges)) {
            site.sensor(domain, edge)
                .await?
                .load("dht22", "temperature", &data::walk(bench.seed, 0, 60))
                .await?;
        }
        let truth = vec![data::walk(bench.seed, 0, 60)[59]; domains * edges];
        ensure!(
            site.app.ask("temperature", &latest).await?.readings()? == truth,
            "the latest readings are wrong"
        );
        let sides = [&site.app, &bare];
        race(&format!("Small queries at {domains} × {edges}"), sides, &latest, 64, 300).await?;
    }
    Ok(())
}
