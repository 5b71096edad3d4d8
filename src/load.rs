//! `dssp load`.

use std::{cell::Cell, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Result, ensure};
use clap::Args;
use dssp_load::{ClassReport, Report, Target, drive};
use dssp_schemas::{ServiceName, Span};
use dssp_sim::Workload;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use crate::{
    ProfileArg,
    output::{FormatArg, line, or_dash, row, some, table},
    process::Stop,
};

const MISSED: u8 = 3;

#[derive(Args)]
pub(crate) struct Load {
    /// The service to ask
    service: ServiceName,
    /// Queries a second, at Poisson arrivals
    #[arg(long)]
    rate: f64,
    /// How long to send for; Ctrl-C ends it early, with a report
    #[arg(long = "for", value_name = "DURATION", default_value = "30s")]
    duration: Span,
    /// The classes to send [default: the paper's testbed mix, which needs four domains]
    #[arg(long, value_name = "FILE")]
    workload: Option<PathBuf>,
    /// The same seed gives the same queries
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

fn show(classes: &[ClassReport]) -> Result<()> {
    let ms = |time: Option<f64>| or_dash(time.map(|ms| format!("{ms:.1} ms")));
    let rows = classes.iter().map(|one| {
        let (failed, verdict) = (
            one.failed.iter().map(|(why, count)| format!("{count} {why}")),
            one.slo_met.map(|met| if met { "met" } else { "MISSED" }),
        );
        row![
            one.class,
            one.sent,
            one.on_time,
            one.late,
            one.refused,
            ms(one.median_ms),
            ms(one.tail_ms),
            or_dash(one.slo),
            or_dash(verdict),
            some(failed)
        ]
    });
    table(
        &["class", ">sent", ">on time", ">late", ">refused", ">median", ">tail", "slo", "verdict", "failed"],
        rows,
    )
}

impl Load {
    pub(crate) async fn run(self) -> Result<ExitCode> {
        ensure!((0.001..=100_000.0).contains(&self.rate), "--rate must be from 0.001 to 100000");
        ensure!(self.duration.duration() <= Duration::from_secs(7 * 86_400), "--for may be at most 7d");
        let workload =
            self.workload.as_deref().map_or_else(|| Ok(Workload::testbed()), dssp_files::config::load)?;
        let client = self.profile.connect().await?;
        let (target, mut report) =
            (Target::find(&client, &workload, &self.service).await?, Report::new(&workload));
        let expected = (self.rate * self.duration.duration().as_secs_f64()) as u64;
        let bar = ProgressBar::new(expected)
            .with_style(ProgressStyle::with_template("{bar:40} {pos} of about {len} queries")?);
        let (stopped, mut stop) = (Cell::new(false), Stop::catch()?);
        let ended = {
            let shots = target.shots(self.seed).take_while(|_| !stopped.get());
            let mut sending =
                std::pin::pin!(drive(&client, shots, self.rate, self.duration.duration(), |sample| {
                    report.add(&sample);
                    bar.inc(1);
                }));
            match stop.unless(&mut sending).await {
                Some(ended) => ended,
                // The queries that are open are the slowest, so the report would flatter without them.
                None => {
                    stopped.set(true);
                    stop.unless(sending).await.unwrap_or_else(|| {
                        Err(anyhow::anyhow!("the report leaves out the queries that were still open"))
                    })
                }
            }
        };
        bar.finish_and_clear();
        let (classes, lag) = (report.classes(), report.lag_ms());
        self.format.show(&json!({"rate": self.rate, "seed": self.seed, "lag_ms": lag, "classes": classes}), || {
            show(&classes)?;
            line(format_args!("\nLatencies count from when each query was due. 99% were sent within {lag:.1} ms of that."))
        })?;
        ended?;
        Ok(if classes.iter().any(|class| class.slo_met == Some(false)) {
            MISSED.into()
        } else {
            ExitCode::SUCCESS
        })
    }
}
