//! One edge's three days: raw reads and means through all tiers, the store alone, disk and memory.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use dssp_edge::probe::Probe;
use dssp_protocol::{Cells, Grouping, Pace, Plan, Scope, Subtask};
use dssp_schemas::{Aggregate, Query};

use super::{
    Bench,
    app::{self, App, Reply},
    child::bytes_in,
    data::{self, KINDS, Series, THREE_DAYS, is_mean, within},
    deploy::{Roles, area},
    median,
    mqtt::Mqtt,
    peers::{Peer, averaged, exported, selected},
    relay::Relay,
    repeated, report, timed,
};

/// Each side answers the same reads, a turn of so many at a time. The first turn is not counted.
const TURNS: usize = 7;
const TURN: usize = 50;

pub(super) async fn both(app: &App, query: &Query) -> Result<[Reply; 2]> {
    Ok(tokio::try_join!(app.ask(KINDS[0], query), app.ask(KINDS[1], query))?.into())
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let (data, areas) = (data::edge(bench.seed), [area(0, 0)]);
    let ((roles, mut edge), mut victoria, mut influx) =
        (Roles::start(bench).await?, Peer::victoria().await?, Peer::influx().await?);
    for (kind, series) in KINDS.iter().zip(&data) {
        Mqtt::connect(edge.port).await?.load("dht22", kind, series).await?;
    }
    for peer in [&mut victoria, &mut influx] {
        peer.http.load(&areas[0], &data)?;
        peer.settle().await?;
    }
    edge.process.stop()?;
    let each = |bytes: u64| bytes as f64 / (2 * THREE_DAYS) as f64;
    let (ours, rows) = (each(bytes_in(&edge.store)?), in_the_store(&edge.store, &data)?);
    for (peer, bytes) in
        [("VictoriaMetrics", victoria.bytes()?), ("InfluxDB", influx.bytes()?), ("SQLite rows", rows)]
    {
        report("Disk a reading", " B", ours, peer, each(bytes));
    }
    edge.process.restart()?;
    roles.until_answering().await?;

    let (mut rng, mut samples) = (fastrand::Rng::with_seed(bench.seed), <[Vec<f64>; 8]>::default());
    let (app, vm, db) = (&roles.app, &victoria.http, &influx.http);
    for turn in 0..TURNS {
        let spans = Vec::from_iter((0..TURN).map(|_| data::any_span(&mut rng)));
        for (way, samples) in samples.iter_mut().enumerate() {
            // The answers are checked after the turn, so that nothing runs between its reads.
            let (mut replies, mut bodies) = (Vec::new(), Vec::new());
            for span in &spans {
                let mut query = app::query(&areas, Some(span))?;
                query.columns = way == 0;
                match way {
                    0 | 1 => replies.push(timed(samples, both(app, &query)).await?),
                    2 => replies.push(timed(samples, both(app, &app::mean_of(query))).await?),
                    3 => bodies.push(timed(samples, async { vm.export("", &areas, span) }).await?),
                    4 => bodies.push(timed(samples, async { vm.export("/native", &areas, span) }).await?),
                    5 => bodies.push(timed(samples, async { db.select("value", &areas[0], span) }).await?),
                    6 => bodies.push(timed(samples, async { vm.average(&areas[0], span) }).await?),
                    _ => bodies
                        .push(timed(samples, async { db.select("mean(value)", &areas[0], span) }).await?),
                }
            }
            for ((read, span), kind) in spans.iter().enumerate().flat_map(|read| [(read, 0), (read, 1)]) {
                let (truth, name) = (within(&data[kind], span), KINDS[kind]);
                let right = match way {
                    0 | 1 => replies[read][kind].readings()? == truth,
                    2 => is_mean(replies[read][kind].mean()?, truth),
                    3 => exported(&bodies[read], name)? == truth,
                    // The native format is VictoriaMetrics' own, so only the series' presence is checked.
                    4 => bodies[read].windows(name.len()).any(|bytes| bytes == name.as_bytes()),
                    5 => selected(&bodies[read], name)? == truth,
                    6 => is_mean(averaged(&bodies[read], name)?, truth),
                    _ => is_mean(selected(&bodies[read], name)?[0].1, truth),
                };
                ensure!(right, "way {way} gave a wrong answer for {name} in {span:?}");
            }
            samples.drain(..if turn == 0 { TURN } else { 0 });
        }
    }
    // What the messages alone cost, at the size of the median read and of a mean.
    let mut floors = Vec::new();
    for readings in [5400, 0] {
        let (relay, mut samples) = (Relay::new(readings)?, Vec::new());
        let (_servers, bare) = relay.federation(1, 1).await?;
        for _ in 0..TURNS * TURN {
            timed(&mut samples, both(&bare, &Query::default())).await?;
        }
        floors.push(median(samples));
    }
    let [columns, rows, mean, json, native, select, average, select_mean] = samples.map(median);
    report("Raw read, as columns", " ms", columns, "VictoriaMetrics, JSON", json);
    report("Raw read, as columns", " ms", columns, "VictoriaMetrics, native", native);
    report("Raw read, as columns", " ms", columns, "InfluxDB", select);
    report("Raw read, as columns", " ms", columns, "Bare relay", floors[0]);
    report("Raw read, as a row a reading", " ms", rows, "VictoriaMetrics, JSON", json);
    report("Mean", " ms", mean, "VictoriaMetrics", average);
    report("Mean", " ms", mean, "InfluxDB", select_mean);
    report("Mean", " ms", mean, "Bare relay", floors[1]);
    for (name, peer) in [("VictoriaMetrics", &victoria), ("InfluxDB", &influx)] {
        report(
            "Edge's memory under those reads",
            " MB",
            edge.process.megabytes()?,
            name,
            peer.process.megabytes()?,
        );
    }
    Ok(())
}

/// Times a three-day mean in the store and in plain rows. Gives the size of those.
fn in_the_store(store: &Path, data: &[Series; 2]) -> Result<u64> {
    let plain = store.with_extension("rows");
    let mut db = rusqlite::Connection::open(&plain)?;
    let change = db.transaction()?;
    change.execute(
        "CREATE TABLE readings (series, time, value, PRIMARY KEY (series, time)) WITHOUT ROWID",
        [],
    )?;
    for (series, (time, value)) in
        data.iter().enumerate().flat_map(|(id, all)| all.iter().map(move |one| (id, one)))
    {
        change.prepare_cached("INSERT INTO readings VALUES (?, ?, ?)")?.execute((series, time, value))?;
    }
    change.commit()?;
    // Both ends cut a block, as a user's range would.
    let span = data::span(THREE_DAYS - 2, 1);
    let mut select =
        db.prepare("SELECT avg(value) FROM readings WHERE series = 0 AND time >= ? AND time < ?")?;
    let (theirs, their_mean) =
        repeated(30, || Ok(select.query_row((span.start, span.end), |row| row.get(0))?))?;

    let (probe, range) = (Probe::open(store)?, 1000 * span.start..1000 * span.end);
    let subtask = Subtask {
        kind: KINDS[0].parse()?,
        scope: Scope::default(),
        plan: Plan { range: Some(range.clone()), grouping: Some(Grouping::default()) },
        pace: Pace::for_fan_out(1),
        latency: None,
        allowance: 0.0,
        pseudonyms: None,
        witnesses: 0,
        stream: None,
    };
    let (ours, runs) = repeated(300, || probe.scan(&subtask, &range))?;
    let mean = match &runs[0].cells {
        Cells::Summaries(all) => all[0].get(Aggregate::Mean),
        Cells::Values(_) => None,
    };
    let truth = within(&data[0], &span);
    ensure!(
        is_mean(mean.context("the store gave no mean")?, truth) && is_mean(their_mean, truth),
        "a mean is wrong"
    );
    report("Mean of three days, in the store", " ms", ours, "SQLite rows", theirs);
    bytes_in(&plain)
}
