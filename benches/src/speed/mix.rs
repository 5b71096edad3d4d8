//! The paper's three classes of raw reads on 4 × 8 full stores: the highest rate within their SLOs.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use dssp_schemas::{Promise, Slo};
use dssp_sim::Workload;
use tokio::task::JoinSet;

use super::{
    Bench,
    app::{self, App},
    data::{self, KINDS},
    deploy::{Site, area},
    peers::{Http, Peer, exported},
    reads::both,
    report,
};

const SHAPE: [usize; 4] = [8; 4];
const TRIAL: Duration = Duration::from_secs(10);
/// A trial with this many reads open has failed, and need not go on.
const HOPELESS: usize = 500;

struct Read {
    gap: f64,
    class: usize,
    slo: Slo,
    areas: Vec<String>,
    span: Range<i64>,
}

fn reads(seed: u64) -> impl Iterator<Item = Read> {
    let (workload, mut rng) = (Workload::testbed(), fastrand::Rng::with_seed(seed));
    let classes = workload.reported_as();
    (0..).filter_map(move |number| {
        let draw = workload.query(seed, number, &SHAPE);
        let mut areas = Vec::from_iter(
            draw.tasks.iter().flat_map(|(domain, edges)| edges.iter().map(|edge| area(*domain, edge))),
        );
        areas.sort();
        let slo = workload.class[draw.class].slo.slo()?;
        Some(Read { gap: draw.gap, class: classes[draw.class], slo, areas, span: data::any_span(&mut rng) })
    })
}

#[derive(Clone)]
enum Side {
    Dssp(App),
    /// With its export's format.
    Victoria(Http, &'static str),
}

impl Side {
    async fn read(self, Read { slo, areas, span, .. }: Read) -> Result<()> {
        match self {
            Self::Dssp(app) => {
                let mut query = app::query(&areas, Some(&span))?;
                query.slo = Some(Promise::Within(slo));
                both(&app, &query).await.map(drop)
            }
            Self::Victoria(http, format) => {
                dssp_broker::blocking(move || http.export(format, &areas, &span).map(drop)).await
            }
        }
    }

    /// Whether 99% of each class is on time at `rate`, counting from when each read was due.
    async fn holds(&self, rate: f64, seed: u64) -> Result<bool> {
        let (start, mut due, mut open, mut ended) =
            (Instant::now(), Duration::ZERO, JoinSet::new(), Vec::new());
        for read in reads(seed) {
            due += Duration::from_secs_f64(read.gap / rate);
            ended.extend(std::iter::from_fn(|| open.try_join_next()).collect::<Result<Vec<_>, _>>()?);
            if due > TRIAL || open.len() > HOPELESS {
                break;
            }
            tokio::time::sleep_until((start + due).into()).await;
            let (side, class, deadline) =
                (self.clone(), read.class, start + due + read.slo.latency.duration());
            open.spawn(async move { (class, side.read(read).await.is_ok() && Instant::now() <= deadline) });
        }
        ended.extend(open.join_all().await);
        let class_holds = |class: usize| {
            let all = || ended.iter().filter(|(its, _)| *its == class);
            100 * all().filter(|(_, on_time)| !on_time).count() <= all().count()
        };
        Ok(due > TRIAL && (0..3).all(class_holds))
    }
}

/// To within 5%.
async fn highest_rate(guess: f64, mut holds: impl AsyncFnMut(f64) -> Result<bool>) -> Result<f64> {
    let (mut held, mut failed, mut rate) = (0.0, f64::INFINITY, guess);
    while failed > 1.05 * held {
        ensure!(rate > 1.0, "no rate meets the SLOs");
        *(if holds(rate).await? { &mut held } else { &mut failed }) = rate;
        rate = if failed.is_infinite() {
            1.5 * held
        } else if held == 0.0 {
            failed / 1.5
        } else {
            (held * failed).sqrt()
        };
    }
    Ok(held)
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let (site, mut victoria) = (Site::start(bench, 4, 8).await?, Peer::victoria().await?);
    for (domain, edge) in (0..32).map(|number| (number / 8, number % 8)) {
        let (data, http) = (data::edge(bench.seed + (8 * domain + edge) as u64), victoria.http.clone());
        let (copy, mut sensor) = (data.clone(), site.sensor(domain, edge).await?);
        let theirs = tokio::task::spawn_blocking(move || http.load(&area(domain, edge), &copy));
        for (kind, series) in KINDS.iter().zip(&data) {
            sensor.load("dht22", kind, series).await?;
        }
        theirs.await??;
    }
    victoria.settle().await?;
    let site = site.restart().await?;
    for Read { areas, span, .. } in reads(bench.seed).take(30) {
        let (ours, theirs) = (
            both(&site.app, &app::query(&areas, Some(&span))?).await?,
            victoria.http.export("", &areas, &span)?,
        );
        for (reply, kind) in ours.iter().zip(KINDS) {
            let readings = reply.readings()?;
            ensure!(
                !readings.is_empty() && readings == exported(&theirs, kind)?,
                "the two differ on {areas:?} in {span:?}"
            );
        }
    }
    let export =
        async |format, rate| Side::Victoria(victoria.http.clone(), format).holds(rate, bench.seed).await;
    let json = highest_rate(60.0, async |rate| export("", rate).await).await?;
    let native = highest_rate(1500.0, async |rate| export("/native", rate).await).await?;
    // Afresh for each trial, or a gateway that one has overloaded would still be refusing in the next.
    let mut last = Some(site);
    let ours = highest_rate(json, async |rate| {
        let site = last.take().context("the site has stopped")?.restart().await?;
        Side::Dssp(last.insert(site).app.clone()).holds(rate, bench.seed).await
    })
    .await?;
    for (peer, theirs) in [("VictoriaMetrics, JSON", json), ("VictoriaMetrics, native", native)] {
        report("The paper's mix on 4 × 8, as columns", "/s", ours, peer, theirs);
    }
    Ok(())
}
