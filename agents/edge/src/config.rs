//! An edge's config file, which is also a `[[domain.edge]]` table of a site.

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, anyhow, ensure};
use dssp_broker::{
    mqtt::{BridgeConfig, ListenerConfig},
    nats::Access,
};
use dssp_files::config::Config;
use dssp_protocol::Location;
use dssp_readings::{KindConfig, Reader, Rule};
use dssp_schemas::{Area, Name, Span};
use dssp_slo::queue::PolicyName;
use dssp_web::HttpConfig;
use serde::Deserialize;

use crate::{Stretch, store::Limits};

const MAX_WORKERS: usize = 256;
const MAX_SENSORS: usize = 50_000;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EdgeConfig {
    /// Known only inside the domain.
    pub name: Name,
    /// The area of its sensors, unless a rule gives another. It is public.
    pub area: Area,
    /// Where its sensors are, unless they or a rule say otherwise.
    pub lat: Option<f64>,
    pub lon: Option<f64>,
    /// The SQLite file. By default `<name>.db`.
    pub store: Option<PathBuf>,
    /// Subtasks served at once, at the least. By default 2.
    pub workers: Option<usize>,
    /// The most that contracts or missed deadlines may raise that to. By default 4, or `workers` if that is set.
    pub max_workers: Option<usize>,
    #[serde(default)]
    pub policy: PolicyName,
    /// Readings older than this are removed. By default none are.
    pub retention: Option<Span>,
    /// Beyond this, the oldest readings are removed. By default 1 GiB.
    pub max_size: Option<Size>,
    /// With less than this free on the disk, nothing is taken in. By default 32 MiB.
    pub min_free: Option<Size>,
    /// The least time between commits, for an SD card's sake. Acknowledgements wait for it. By default none.
    pub commit_interval: Option<Span>,
    /// A sensor counts once for each kind that it reports. By default 10,000.
    pub max_sensors: Option<usize>,
    /// The embedded broker. By default on 127.0.0.1:1883.
    pub mqtt: Option<ListenerConfig>,
    /// The domain's bus.
    pub gateway: Option<Access>,
    /// Health and metrics.
    pub http: Option<HttpConfig>,
    #[serde(default)]
    pub bridge: Vec<BridgeConfig>,
    #[serde(default)]
    pub rule: Vec<Rule>,
    #[serde(default)]
    pub kind: Vec<KindConfig>,
    /// No config file can set this.
    #[serde(skip)]
    pub stretch: Option<Arc<dyn Stretch>>,
}

impl Config for EdgeConfig {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        Location::from_keys(self.lat, self.lon).map_err(|error| anyhow!(error))?;
        let workers = self.worker_bounds();
        ensure!(
            1 <= workers.0 && workers.0 <= workers.1 && workers.1 <= MAX_WORKERS,
            "`workers` must be at least 1, and `max_workers` from `workers` to {MAX_WORKERS}"
        );
        let limits = self.limits();
        ensure!(limits.max_size >= Size(1 << 20), "`max_size` must be at least 1MiB");
        ensure!(
            (1..=MAX_SENSORS).contains(&limits.max_sensors),
            "`max_sensors` must be from 1 to {MAX_SENSORS}"
        );
        ensure!(
            self.commit_interval.is_none_or(|span| span.duration().as_secs_f64() <= 60.0),
            "`commit_interval` may be at most 1m"
        );
        ensure!(self.bridge.len() <= 16, "an edge takes at most 16 bridges");
        ensure!(self.reader()?.areas().len() < 1000, "an edge's rules may name fewer than 1,000 areas");
        let store = directory.join(self.store());
        HttpConfig::settle(&mut self.http, directory, self.store.insert(store))?;
        let mut listener = self.listener();
        listener.users_file.get_or_insert_with(|| format!("{}.users.toml", self.name).into());
        listener.settle(directory)?;
        self.mqtt = Some(listener);
        self.bridge.iter_mut().try_for_each(|bridge| bridge.settle(directory))?;
        self.gateway.as_mut().map_or(Ok(()), |access| access.settle(directory))
    }
}

impl EdgeConfig {
    pub fn store(&self) -> PathBuf {
        self.store.clone().unwrap_or_else(|| format!("{}.db", self.name).into())
    }

    pub fn listener(&self) -> ListenerConfig {
        self.mqtt.clone().unwrap_or_else(|| SocketAddr::from(([127, 0, 0, 1], 1883)).into())
    }

    /// What reads this edge's messages.
    pub fn reader(&self) -> Result<Reader> {
        Reader::new(&self.kind, &self.rule)
    }

    pub(crate) fn location(&self) -> Option<Location> {
        Location::from_keys(self.lat, self.lon).ok().flatten()
    }

    pub fn worker_bounds(&self) -> (usize, usize) {
        let most = self.max_workers.or(self.workers).unwrap_or(4);
        (self.workers.unwrap_or(most.min(2)), most)
    }

    pub fn max_size(&self) -> Size {
        self.max_size.unwrap_or(Size(1 << 30))
    }

    pub(crate) fn limits(&self) -> Limits {
        Limits {
            retention: self.retention,
            max_size: self.max_size(),
            min_free: self.min_free.unwrap_or(Size(32 << 20)),
            max_sensors: self.max_sensors.unwrap_or(10_000),
        }
    }
}

/// A number of bytes, written as `500MB` or `2GiB`.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let size = || {
            let (number, unit) = dssp_readings::number::split(&text)?;
            let unit = unit.to_ascii_lowercase();
            let (prefix, base) =
                unit.strip_suffix("ib").map_or((unit.strip_suffix('b')?, 1000f64), |prefix| (prefix, 1024.0));
            let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix)?;
            number
                .parse::<f64>()
                .ok()
                .filter(|number| *number >= 0.0)
                .map(|number| number * base.powi(power as i32))
        };
        size()
            .map(|bytes| Self(bytes as u64))
            .ok_or_else(|| format!("invalid size {text:.40?}: write it as 500MB or 2GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shift, unit) = [(30, "GiB"), (20, "MiB")]
            .into_iter()
            .find(|(shift, _)| self.0 >> shift > 0)
            .unwrap_or((10, "KiB"));
        write!(f, "{:.1} {unit}", self.0 as f64 / f64::from(1 << shift))
    }
}
