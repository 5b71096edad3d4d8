//! `dssp demo`.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use dssp_client::Client;
use dssp_files::config::load;
use dssp_load::{Shot, Target};
use dssp_schemas::{Aggregate, Span, Status};
use dssp_sim::Workload;
use dssp_site::{Site, SiteConfig, demo};

use crate::{
    output::{line, or_dash, row, table},
    process::Stop,
    up::{consoles, remember},
};

const DEMO_QUERIES: usize = 200;
/// Of the paper's three classes.
const REACH: [&str; 3] = ["one edge", "one edge in each domain", "all 32 edges"];

#[derive(Args)]
pub(crate) struct Demo {
    /// Exit after the first queries, with an error if one of them failed
    #[arg(long)]
    once: bool,
    /// How much history each sensor starts with, up to 3d
    #[arg(long, value_name = "DURATION", default_value = "3h")]
    history: Span,
    /// Where to keep its files [default: a temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl Demo {
    pub(crate) async fn run(self) -> Result<()> {
        ensure!(self.history.duration() <= Duration::from_secs(3 * 86_400), "--history may be at most 3d");
        let (mut stop, started) = (Stop::catch()?, Instant::now());
        let scratch = self
            .dir
            .is_none()
            .then(|| tempfile::Builder::new().prefix("dssp-demo-").tempdir())
            .transpose()?;
        let dir =
            self.dir.as_deref().or(scratch.as_ref().map(tempfile::TempDir::path)).unwrap_or(Path::new("."));
        let file = dir.join("demo-site.toml");
        dssp_files::replace(&file, demo::site_file())?;
        let config = load(&file)?;
        let Some(site) = stop.unless(Site::start(&config, &file, dir)).await.transpose()? else {
            return Ok(());
        };
        let outcome = stop.unless(self.show(&site, &config, started)).await.unwrap_or(Ok(()));
        stop.unless(site.stop()).await;
        outcome
    }

    async fn show(&self, site: &Site, config: &SiteConfig, started: Instant) -> Result<()> {
        let seconds = |since: Instant| format!("{:.1} s", since.elapsed().as_secs_f64());
        line(format_args!(
            "Started 4 domains of 8 edges, a registry and a scheduler in {}.",
            seconds(started)
        ))?;
        let loading = Instant::now();
        let (loaded, _sensors) = demo::start_sensors(&site.endpoints, self.history.duration()).await?;
        line(format_args!(
            "Loaded {} of temperature and humidity over MQTT: {loaded} readings in {}.\n",
            self.history,
            seconds(loading)
        ))?;
        let (client, workload) =
            (Client::connect(&load(&site.endpoints.profile)?).await?, Workload::testbed());
        let target = Target::find(&client, &workload, &"temperature".parse()?).await?;
        let mut shots = target.shots(1);
        measure(&client, &workload, shots.by_ref().take(DEMO_QUERIES)).await?;
        if self.once {
            return Ok(());
        }
        demo::stand(&client).await?;
        remember(site)?;
        consoles(site, config)?;
        line(
            "\nThe sensors go on at 1 Hz. Try these in another terminal, and stop this one with Ctrl-C:\n\n  \
             dssp tail\n  \
             dssp query temperature --area north\n  \
             dssp query humidity --last 1h --agg mean,max --by domain --slo p99=100ms --explain\n  \
             dssp query temperature --area east/room3 --last 30m --agg mean --bucket 5m --format csv\n  \
             dssp query temperature --when 'value > 24' --clear 23.5 --hold 5s\n  \
             dssp load temperature --rate 50 --for 10s\n  \
             dssp edge status north/pi1\n",
        )?;
        if std::env::var_os("CARGO").is_some() {
            line("Without installing it, `dssp` is `cargo run --release --`.")?;
        }
        let mut trouble = dssp_broker::Trouble::default();
        for Shot { service, query, .. } in shots {
            trouble.check(client.publish(&service, &query).await.map_err(Into::into));
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }
}

/// Asks queries of the paper's three classes, one at a time, and shows their latency from app to app.
async fn measure(client: &Client, workload: &Workload, shots: impl Iterator<Item = Shot>) -> Result<()> {
    let mut seen: [Vec<(Duration, f64, bool)>; 3] = Default::default();
    for Shot { class, service, query, .. } in shots {
        let (limit, sent) =
            (query.slo.and_then(|promise| promise.slo()).map(|slo| slo.latency.duration()), Instant::now());
        let answer = client.query(&service, query).next().await.context("a query had no answer")?;
        let latency = sent.elapsed();
        ensure!(answer.status == Status::Complete, "a query failed: {}", serde_json::to_string(&answer)?);
        seen[class].push((
            latency,
            answer.rows.iter().filter_map(|row| row.get(Aggregate::Count)).sum(),
            Some(latency) <= limit,
        ));
    }
    let rows = workload.reported().into_iter().zip(seen).zip(REACH).map(|((class, mut all), reach)| {
        all.sort_by_key(|(latency, ..)| *latency);
        let ms = |index: usize| format!("{:.1} ms", all[index].0.as_secs_f64() * 1e3);
        let readings = all.iter().map(|(_, readings, _)| readings).sum::<f64>() / all.len() as f64;
        let met = format!("{} of {}", all.iter().filter(|(.., met)| *met).count(), all.len());
        row![
            class.name,
            reach,
            readings.round(),
            ms(all.len() / 2),
            ms(all.len() - 1),
            or_dash(class.slo.slo()),
            met
        ]
    });
    table(&["class", "reach", ">readings a query", ">median", ">slowest", "slo", ">within it"], rows)
}
