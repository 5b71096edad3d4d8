//! `dssp sim`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use dssp_sim::{Finding, Simulation, Workload, find_max_rates, plot};
use dssp_slo::queue::PolicyName;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Map, Value, json};

use crate::output::{FormatArg, line, note, or_dash, row, table};

#[derive(Args)]
pub(crate) struct Sim {
    /// `testbed` or `scale`, which are the paper's, or a workload file
    workload: PathBuf,
    /// For `scale`: how many domains [default: 4]
    #[arg(long, value_name = "N")]
    domains: Option<usize>,
    /// For `scale`: how many edges in each [default: 25]
    #[arg(long, value_name = "M")]
    edges: Option<usize>,
    /// The policies to compare, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_values_t = PolicyName::ALL)]
    policy: Vec<PolicyName>,
    /// The same seed gives the same figures
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Queries at each rate [default: 400000, or as many as make 40 million subtasks]
    #[arg(long, value_name = "N")]
    queries: Option<usize>,
    /// Write a chart of tail latency against load
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    format: FormatArg,
}

fn show(findings: &[Finding]) -> Result<()> {
    let edfq = findings.iter().find(|one| one.policy == PolicyName::Edfq && one.max_rate > 0.0);
    let digits = if findings.iter().any(|one| one.max_rate < 1.0 && one.max_rate > 0.0) { 4 } else { 2 };
    let rows =
        findings.iter().map(|Finding { policy, max_rate, interval: [low, high], limited_by, .. }| {
            let gain = or_dash(
                edfq.filter(|edfq| edfq.policy != *policy)
                    .map(|edfq| format!("{:+.1}%", 100.0 * (max_rate / edfq.max_rate - 1.0))),
            );
            row![
                policy,
                format!("{max_rate:.digits$}"),
                format!("{low:.digits$} to {high:.digits$}"),
                gain,
                or_dash(limited_by.as_ref())
            ]
        });
    table(&["policy", ">queries a second", ">95% interval", ">against edfq", "first class to miss"], rows)?;
    if findings.iter().any(|one| one.limited_by.is_none()) {
        line("Where no class misses, the rate is that at which the busiest edge is never idle.")?;
    }
    if findings.iter().any(|one| one.max_rate == 0.0) {
        line("A rate of 0 means that the class misses its SLO even on edges that are nearly idle.")?;
    }
    Ok(())
}

impl Sim {
    fn workload(&self) -> Result<Workload> {
        if self.workload.as_os_str() == "scale" {
            return Workload::scale(self.domains.unwrap_or(4), self.edges.unwrap_or(25));
        }
        ensure!(self.domains.or(self.edges).is_none(), "--domains and --edges go only with `scale`");
        if self.workload.as_os_str() == "testbed" {
            Ok(Workload::testbed())
        } else {
            dssp_files::config::load(&self.workload)
        }
    }

    pub(crate) fn run(mut self) -> Result<()> {
        self.policy.sort_by_key(|policy| *policy as usize);
        self.policy.dedup();
        let (workload, bar) = (
            self.workload()?,
            ProgressBar::new(1).with_style(ProgressStyle::with_template("{bar:40} {percent}%, {eta} left")?),
        );
        let advance = |subtasks| bar.inc(subtasks);
        let mut simulation = Simulation::new(&workload, self.seed, self.queries, &advance)?;
        let findings =
            find_max_rates(&mut simulation, &self.policy, |left| bar.set_length(bar.position() + left));
        bar.finish_and_clear();
        for class in
            findings.iter().flat_map(|one| one.points.first()).take(1).flat_map(|point| &point.classes)
        {
            if class.slo.is_some_and(|slo| class.queries as f64 * (1.0 - slo.percentile.get() / 100.0) < 10.0)
            {
                note(format_args!(
                    "The class `{}` has only {} queries, too few for its percentile; raise --queries",
                    class.class, class.queries
                ));
            }
        }
        let each = |read: fn(&Finding) -> Value| {
            Map::from_iter(findings.iter().map(|one| (one.policy.to_string(), read(one))))
        };
        let all = json!({
            "seed": self.seed, "queries": simulation.queries(), "max_rate": each(|one| json!(one.max_rate)),
            "interval": each(|one| json!(one.interval)), "limited_by": each(|one| json!(one.limited_by)), "points": each(|one| json!(one.points)),
        });
        self.format.show(&all, || {
            line(format_args!(
                "The highest rate that meets every SLO, from {} queries at each rate with the seed {}:\n",
                simulation.queries(),
                self.seed
            ))?;
            show(&findings)
        })?;
        let Some(path) = self.svg else { return Ok(()) };
        std::fs::write(&path, plot::tails(&findings)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}
