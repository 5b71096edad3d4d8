//! A workload file: classes of queries, and for the simulator, the edges that serve them.

use std::{ops::Range, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use dssp_files::config::{Config, parse};
use dssp_schemas::{Aggregate, Promise, ServiceName, Span};
use fastrand::Rng;
use serde::Deserialize;

const MAX_DOMAINS: usize = 1000;
const MAX_EDGES: usize = 10_000;
const MAX_CLASSES: usize = 32;
const LONGEST: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Workload {
    /// What a query takes outside the edges.
    pub overhead: Option<Span>,
    /// The mean of each subtask's time on the network, which is exponential.
    communication: Option<Span>,
    /// The part of an execution time that does not depend on how much is read.
    fixed: Option<Span>,
    /// How the rest is distributed.
    #[serde(default)]
    spread: Spread,
    /// The σ of log-normal noise, of mean 1, on each execution time.
    #[serde(default)]
    noise: f64,
    /// The σ of log-normal error in an edge's idea of how much a subtask will read.
    #[serde(default)]
    doubt: f64,
    /// By default an edge's own 2 ms.
    slice: Option<Span>,
    /// Whether every policy runs in slices, as on a real edge. `triage` always does.
    sliced: Option<bool>,
    #[serde(default)]
    domain: Vec<Domain>,
    pub class: Vec<Class>,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Spread {
    Constant,
    Uniform,
    #[default]
    Exponential,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Domain {
    /// How many such domains there are.
    #[serde(default = "one")]
    count: usize,
    edges: usize,
    #[serde(default = "one")]
    workers: usize,
    /// Mean execution times, each for an equal part of the edges.
    execution: Vec<Span>,
}

fn one() -> usize {
    1
}

/// Tables with one name are reported as one class.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Class {
    pub name: String,
    /// Relative to the others'.
    share: f64,
    pub slo: Promise,
    #[serde(default)]
    domains: Reach,
    /// In each of those domains. `dssp load` takes an area for an edge.
    #[serde(default)]
    edges: Reach,
    /// The rest are for `dssp load`. `last` is one span, or the bounds of a uniform one.
    pub service: Option<ServiceName>,
    #[serde(default)]
    pub last: Vec<Span>,
    #[serde(default)]
    pub aggregate: Vec<Aggregate>,
}

/// Which members of a tier a query reaches.
#[derive(Debug, Clone, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "write a number to pick at random, \"all\", a list such as [1, 4], or { mean = 0.3, sd = 0.1 }"
)]
enum Reach {
    Random(usize),
    All(All),
    /// Counted from 1.
    These(Vec<usize>),
    /// A normally distributed share of the tier, about its middle.
    Central {
        mean: f64,
        sd: f64,
    },
}

#[derive(Debug, Clone, Deserialize)]
enum All {
    #[serde(rename = "all")]
    All,
}

impl Default for Reach {
    fn default() -> Self {
        Self::Random(1)
    }
}

/// Members of a tier, in order.
#[derive(Debug, Clone)]
pub enum Edges {
    Between(Range<usize>),
    These(Box<[usize]>),
}

impl Edges {
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        let (range, list): (_, &[usize]) = match self {
            Self::Between(range) => (range.clone(), &[]),
            Self::These(list) => (0..0, list),
        };
        range.chain(list.iter().copied())
    }

    pub(crate) fn contains(&self, member: usize) -> bool {
        match self {
            Self::Between(range) => range.contains(&member),
            Self::These(list) => list.binary_search(&member).is_ok(),
        }
    }
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

fn normal(rng: &mut Rng) -> f64 {
    (2.0 * exponential(rng)).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}

fn log_normal(sigma: f64, rng: &mut Rng) -> f64 {
    if sigma == 0.0 { 1.0 } else { (sigma * normal(rng) - sigma * sigma / 2.0).exp() }
}

/// A generator of its own for each `path`, so that a draw does not depend on what was drawn before.
fn generator(seed: u64, path: [usize; 3]) -> Rng {
    Rng::with_seed(
        path.into_iter()
            .fold(Rng::with_seed(seed).u64(..), |seed, part| Rng::with_seed(seed ^ part as u64).u64(..)),
    )
}

impl Reach {
    fn check(&self, tier: usize) -> Result<()> {
        match self {
            Self::Random(count) => ensure!((1..=tier).contains(count), "it cannot pick {count} of {tier}"),
            Self::These(list) => ensure!(
                !list.is_empty()
                    && list.is_sorted_by(|a, b| a < b)
                    && list.iter().all(|one| (1..=tier).contains(one)),
                "list numbers from 1 to {tier}, in rising order"
            ),
            Self::Central { mean, sd } => ensure!(
                [mean, sd].iter().all(|share| (0.0..=1.0).contains(*share)),
                "`mean` and `sd` are shares, from 0 to 1"
            ),
            Self::All(_) => {}
        }
        Ok(())
    }

    fn draw(&self, tier: usize, rng: &mut Rng) -> Edges {
        let from = |first: usize, count: usize| Edges::Between(first..first + count);
        match self {
            Self::Random(1) => from(rng.usize(..tier), 1),
            Self::Random(count) => {
                let mut chosen = rng.choose_multiple(0..tier, *count);
                chosen.sort_unstable();
                Edges::These(chosen.into())
            }
            Self::All(_) => from(0, tier),
            Self::These(list) => Edges::These(list.iter().map(|one| one - 1).collect()),
            Self::Central { mean, sd } => {
                let count = (((mean + sd * normal(rng)) * tier as f64).round() as usize).clamp(1, tier);
                from((tier - count) / 2, count)
            }
        }
    }
}

/// One query.
pub struct Draw {
    /// The time since the one before, at one query a second.
    pub gap: f64,
    /// Which `[[class]]` table it is from.
    pub class: usize,
    /// Its domains, each with its edges.
    pub tasks: Vec<(usize, Edges)>,
    /// From 0 to 1: where its `last` lies between its bounds.
    pub span: f64,
}

/// One subtask.
pub struct Work {
    /// How much its edge expects it to read.
    pub readings: f64,
    /// In seconds.
    pub execution: f64,
    pub communication: f64,
}

impl Config for Workload {
    fn settle(&mut self, _: &Path) -> Result<()> {
        ensure!(
            (1..=MAX_CLASSES).contains(&self.class.len()),
            "a workload has 1 to {MAX_CLASSES} [[class]] tables"
        );
        ensure!(
            [self.noise, self.doubt].iter().all(|sigma| (0.0..=3.0).contains(sigma)),
            "`noise` and `doubt` must be from 0 to 3"
        );
        let times = [self.overhead, self.communication, self.fixed, self.slice].into_iter().flatten();
        let means = self.domain.iter().flat_map(|domain| domain.execution.iter().copied());
        ensure!(
            times.chain(means.clone()).all(|time| time.duration() <= LONGEST),
            "a time may be at most 1m"
        );
        ensure!(
            means.clone().all(|mean| Some(mean) >= self.fixed),
            "`fixed` is a part of `execution`, and cannot be above it"
        );
        ensure!(
            means.clone().all(|mean| mean.duration() <= 10_000 * self.slice()),
            "`slice` must be at least a 10,000th of `execution`"
        );
        let domains = self.domain.iter().fold(0usize, |all, domain| all.saturating_add(domain.count));
        ensure!(
            domains <= MAX_DOMAINS && self.domain.iter().all(|domain| domain.count > 0),
            "a workload has 1 to {MAX_DOMAINS} domains"
        );
        for Domain { edges, workers, execution, .. } in &self.domain {
            ensure!(
                (1..=MAX_EDGES).contains(edges) && (1..=256).contains(workers),
                "a domain has 1 to {MAX_EDGES} `edges`, with 1 to 256 `workers`"
            );
            ensure!(
                (1..=*edges).contains(&execution.len()),
                "`execution` lists from one mean to one for each edge"
            );
        }
        for Class { name, share, slo, last, .. } in &self.class {
            ensure!(
                (1..=64).contains(&name.len()) && !name.contains(char::is_control),
                "a class's `name` is 1 to 64 bytes of plain text"
            );
            ensure!((1e-9..=1e9).contains(share), "the class `{name}` needs a `share` above 0");
            ensure!(
                last.len() <= 2 && last.is_sorted(),
                "in the class `{name}`, `last` is one span, or the least and the greatest"
            );
            ensure!(
                self.class.iter().all(|other| other.name != *name || other.slo == *slo),
                "the class `{name}` has two SLOs"
            );
        }
        Ok(())
    }
}

impl Workload {
    pub fn testbed() -> Self {
        parse(include_str!("../workloads/testbed.toml"), Path::new(""))
            .expect("the built-in workload is valid")
    }

    pub fn scale(domains: usize, edges: usize) -> Result<Self> {
        let mut this: Self = parse(include_str!("../workloads/scale.toml"), Path::new(""))?;
        (this.domain[0].count, this.domain[0].edges) = (domains, edges);
        this.settle(Path::new("")).map(|()| this)
    }

    fn domains(&self) -> impl Iterator<Item = &Domain> {
        self.domain.iter().flat_map(|domain| std::iter::repeat_n(domain, domain.count))
    }

    /// The number of edges in each domain.
    pub fn shape(&self) -> Vec<usize> {
        self.domains().map(|domain| domain.edges).collect()
    }

    /// An edge's workers, and its mean execution time in seconds.
    pub fn edge(&self, domain: usize, edge: usize) -> (usize, f64) {
        let of = |domain: &Domain| {
            (
                domain.workers,
                domain.execution[edge * domain.execution.len() / domain.edges].duration().as_secs_f64(),
            )
        };
        self.domains().nth(domain).map_or((1, 0.0), of)
    }

    fn slice(&self) -> Duration {
        self.slice.map_or(dssp_slo::queue::SLICE, Span::duration)
    }

    /// The length of a slice, if work is cut into them under `policy`.
    pub fn slice_under(&self, policy: dssp_slo::queue::PolicyName) -> Option<Duration> {
        (self.sliced != Some(false) || policy == dssp_slo::queue::PolicyName::Triage).then(|| self.slice())
    }

    /// Checks that the classes can be drawn from domains with so many edges each.
    pub fn fits(&self, shape: &[usize]) -> Result<()> {
        ensure!(!shape.is_empty(), "there is no domain");
        for class in &self.class {
            class
                .domains
                .check(shape.len())
                .with_context(|| format!("`domains` of the class `{}`", class.name))?;
            let possible = if let Reach::These(list) = &class.domains {
                list.iter().map(|one| shape[one - 1]).min()
            } else {
                shape.iter().min().copied()
            };
            class
                .edges
                .check(possible.unwrap_or(0))
                .with_context(|| format!("`edges` of the class `{}`", class.name))?;
        }
        Ok(())
    }

    /// The first table of each class that is reported.
    pub fn reported(&self) -> Vec<&Class> {
        let is_first =
            |(at, class): &(usize, &Class)| self.class[..*at].iter().all(|other| other.name != class.name);
        self.class.iter().enumerate().filter(is_first).map(|(_, class)| class).collect()
    }

    /// Which reported class each table belongs to.
    pub fn reported_as(&self) -> Vec<usize> {
        let reported = self.reported();
        self.class
            .iter()
            .filter_map(|class| reported.iter().position(|first| first.name == class.name))
            .collect()
    }

    /// The query of this number, for a `shape` that fits.
    pub fn query(&self, seed: u64, number: usize, shape: &[usize]) -> Draw {
        let rng = &mut generator(seed, [number, usize::MAX, 0]);
        let mut left = rng.f64() * self.class.iter().map(|class| class.share).sum::<f64>();
        let class = self.class.iter().position(|class| {
            left -= class.share;
            left < 0.0
        });
        let (class, gap, span) = (class.unwrap_or(0), exponential(rng), rng.f64());
        let Class { domains, edges, .. } = &self.class[class];
        let tasks = domains
            .draw(shape.len(), rng)
            .iter()
            .map(|domain| (domain, edges.draw(shape[domain], rng)))
            .collect();
        Draw { gap, class, tasks, span }
    }

    /// The subtask of a query, a domain and an edge whose mean execution time is `mean`.
    pub fn work(&self, seed: u64, path: [usize; 3], mean: f64) -> Work {
        let (rng, seconds) = (&mut generator(seed, path), |time: Option<Span>| {
            time.map_or(0.0, |time| time.micros() as f64 / 1e6)
        });
        let size = match self.spread {
            Spread::Constant => 1.0,
            Spread::Uniform => 2.0 * rng.f64(),
            Spread::Exponential => exponential(rng),
        };
        let execution =
            (seconds(self.fixed) + size * (mean - seconds(self.fixed))) * log_normal(self.noise, rng);
        let communication = self.communication.map_or(0.0, |mean| seconds(Some(mean)) * exponential(rng));
        // On the testbed, the mean subtask reads an hour and a half of two sensors.
        Work { execution, communication, readings: 10_800.0 * size * log_normal(self.doubt, rng) }
    }
}
