//! A site whose edges take as long as a workload says, and the load to drive it with.

use std::{fmt::Write, sync::Arc, time::Duration};

use anyhow::Result;
use dssp_client::Client;
use dssp_edge::{Stretch, Stretched};
use dssp_load::{Report, Sample, Shot, Target, drive};
use dssp_protocol::Subtask;
use dssp_schemas::{Promise, Slo, Time};
use dssp_sim::Workload;
use dssp_site::{Site, SiteConfig};
use dssp_slo::queue::PolicyName;

/// How many times longer than the workload says a subtask takes, given its query's number and its edge.
pub(crate) type Slowness = Arc<dyn Fn(usize, [usize; 2]) -> f64 + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Setup {
    pub workload: Workload,
    pub seed: u64,
    /// All times are divided by this, and rates multiplied. Samples are given in the model's time.
    pub speed: f64,
    pub policy: PolicyName,
    pub max_workers: usize,
    /// Keys for each `[[domain]]` table.
    pub domain_keys: &'static str,
    pub slowness: Slowness,
}

struct Model {
    setup: Setup,
    edge: [usize; 2],
}

impl std::fmt::Debug for Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the model of the edge {:?}", self.edge)
    }
}

impl Stretch for Model {
    /// A query's range starts at its number, so that each subtask costs what it does in the simulator.
    fn stretch(&self, subtask: &Subtask) -> Stretched {
        let (Setup { workload, seed, speed, policy, slowness, .. }, [domain, edge]) =
            (&self.setup, self.edge);
        let number = subtask.plan.range.as_ref().map_or(0, |range| range.start as usize);
        let work = workload.work(*seed, [number, domain, edge], workload.edge(domain, edge).1);
        let time = Duration::from_secs_f64(work.execution * slowness(number, self.edge) / speed);
        Stretched {
            readings: work.readings,
            time,
            slice: workload.slice_under(*policy).map(|slice| slice.div_f64(*speed)),
        }
    }
}

pub(crate) struct Rig {
    setup: Setup,
    site: Site,
    client: Client,
    directory: tempfile::TempDir,
}

impl Setup {
    pub(crate) fn new(workload: Workload, seed: u64, speed: f64) -> Self {
        Self {
            workload,
            seed,
            speed,
            policy: PolicyName::Edfq,
            max_workers: 1,
            domain_keys: "admission = false",
            slowness: Arc::new(|_, _| 1.0),
        }
    }

    pub(crate) async fn start(self) -> Result<Rig> {
        let (directory, mut text) = (tempfile::tempdir()?, String::new());
        for (domain, edges) in self.workload.shape().into_iter().enumerate() {
            writeln!(text, "[[domain]]\nname = 'd{domain}'\n{}", self.domain_keys)?;
            for edge in 0..edges {
                let (policy, most) = (self.policy, self.max_workers);
                let area = if self.domain_keys.contains("replicas") { 0 } else { edge };
                writeln!(
                    text,
                    "[[domain.edge]]\nname = 'e{edge}'\narea = 'd{domain}/e{area}'\npolicy = '{policy}'\nworkers = 1\nmax_workers = {most}"
                )?;
            }
        }
        let mut config: SiteConfig = dssp_files::config::parse(&text, directory.path())?;
        config
            .edges_mut()
            .for_each(|(edge, config)| config.stretch = Some(Arc::new(Model { setup: self.clone(), edge })));
        let site = Site::start(&config, directory.path(), directory.path()).await?;
        let client = Client::connect(&dssp_files::config::load(&site.endpoints.profile)?).await?;
        Ok(Rig { setup: self, site, client, directory })
    }
}

impl Rig {
    /// Sends the workload's first `count` queries. The samples are in the order that they were due.
    pub(crate) async fn run(&self, rate: f64, count: usize) -> Result<Vec<Sample>> {
        let Setup { workload, seed, speed, .. } = &self.setup;
        let (target, mut samples) =
            (Target::find(&self.client, workload, &"temperature".parse()?).await?, Vec::new());
        let adapt = |(number, mut shot): (usize, Shot)| {
            let quicker = |slo: Slo| {
                Slo::new(slo.percentile, slo.latency.duration().div_f64(*speed).into())
                    .ok()
                    .map(Promise::Within)
            };
            (shot.query.last, shot.query.from) = (None, Some(Time::from_micros(number as i64)));
            shot.query.slo = shot.query.slo.and_then(Promise::slo).and_then(quicker);
            shot
        };
        let keep = |one: Sample| {
            samples.push(Sample {
                due: one.due.mul_f64(*speed),
                lag: one.lag.mul_f64(*speed),
                latency: one.latency.mul_f64(*speed),
                ..one
            })
        };
        drive(
            &self.client,
            target.shots(*seed).take(count).enumerate().map(adapt),
            rate * speed,
            Duration::MAX,
            keep,
        )
        .await?;
        samples.sort_by_key(|sample| sample.due);
        Ok(samples)
    }

    pub(crate) fn report(&self, samples: &[Sample]) -> Report {
        let mut report = Report::new(&self.setup.workload);
        samples.iter().for_each(|sample| report.add(sample));
        report
    }

    /// The first domain's gateway's metrics.
    pub(crate) async fn metrics(&self) -> Result<String> {
        let url = format!("{}/metrics", self.site.endpoints.domain_http[&"d0".parse()?]);
        let token = dssp_files::read_secret(&self.directory.path().join("domains/d0/gateway.token"))?;
        let agent = ureq::config::Config::builder().proxy(None).build().new_agent();
        dssp_broker::blocking(move || {
            Ok(agent
                .get(url)
                .header("authorization", format!("Bearer {token}"))
                .call()?
                .body_mut()
                .read_to_string()?)
        })
        .await
    }

    pub(crate) async fn stop(self) {
        self.site.stop().await;
    }
}
