//! Time and memory at ten times the history, the sensors, the edges and the result.

use anyhow::{Result, ensure};

use super::{
    Bench, app,
    data::{self, THREE_DAYS, is_mean, within},
    deploy::Site,
    figure,
};

#[derive(Clone, Copy)]
struct Size {
    edges: usize,
    sensors: usize,
    history: usize,
    /// The seconds that a raw read takes.
    read: usize,
}

/// The milliseconds of a latest, a raw read and a mean of everything, and the site's megabytes.
async fn measure(bench: &Bench, Size { edges, sensors, history, read }: Size) -> Result<[f64; 4]> {
    let (site, series) = (Site::start(bench, 1, edges).await?, data::walk(bench.seed, 0, history));
    for edge in 0..edges {
        let mut mqtt = site.sensor(0, edge).await?;
        for sensor in 0..sensors {
            mqtt.load(&format!("s{sensor}"), "temperature", &series).await?;
        }
    }
    let (site, span) = (site.restart().await?, data::span(read, 0));
    let (latest, raw) = (app::query(&[], None)?, app::query(&[], Some(&span))?);
    let (mean, ask) = (app::mean_of(app::query(&[], Some(&data::span(history, 0)))?), async |query| {
        site.app.ask("temperature", query).await
    });
    ensure!(
        ask(&latest).await?.readings()? == [series[history - 1]].repeat(edges * sensors)
            && ask(&raw).await?.readings()? == within(&series, &span).repeat(edges * sensors)
            && is_mean(ask(&mean).await?.mean()?, &series),
        "an answer is wrong"
    );
    let app = &site.app;
    Ok([
        app.latency(&latest, 300).await?,
        app.latency(&raw, 30).await?,
        app.latency(&mean, 100).await?,
        site.process.megabytes()?,
    ])
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let (long, short) = (
        Size { edges: 1, sensors: 1, history: THREE_DAYS, read: 3600 },
        Size { edges: 1, sensors: 1, history: 600, read: 600 },
    );
    let month = Size { history: 10 * THREE_DAYS, ..long };
    println!("\n| Grown | Latest, ms | Raw read, ms | Mean of all, ms | Memory, MB |\n|---|---|---|---|---|");
    for (name, before, after) in [
        ("History: 3 to 30 days", long, month),
        (
            "Sensors, and the result: 100 to 1,000",
            Size { sensors: 100, ..short },
            Size { sensors: 1000, ..short },
        ),
        ("Edges: 8 to 80", Size { edges: 8, ..short }, Size { edges: 80, ..short }),
    ] {
        let cells = measure(bench, before).await?.into_iter().zip(measure(bench, after).await?);
        println!(
            "| {name} | {} |",
            Vec::from_iter(cells.map(|(one, ten)| format!("{} → {}", figure(one), figure(ten)))).join(" | ")
        );
    }
    Ok(())
}
