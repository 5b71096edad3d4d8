//! Prometheus metrics. Most are read from a role's own state when they are asked for.

use std::{fmt::Display, sync::atomic::AtomicU64};

use prometheus_client::{
    encoding::prometheus_text,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram},
    registry::{Metric, Registry},
};

use crate::Watched;

pub type Labels = Vec<(&'static str, String)>;
/// Counters that a role keeps. Their labels must come from a bounded set, and never from a request.
pub type Counters = Family<Labels, Counter>;

pub fn label(name: &'static str, value: impl Display) -> (&'static str, String) {
    (name, value.to_string())
}

/// Histograms of seconds, from half a millisecond to 16 s.
#[derive(Clone)]
pub struct Latencies(pub Family<Labels, histogram::Histogram>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Family::new_with_constructor(|| {
            histogram::Histogram::new(histogram::exponential_buckets(0.0005, 2.0, 16))
        }))
    }
}

/// One scrape. Each name gets `dssp_` before it, and a counter's gets `_total` after it.
pub struct Metrics(Registry);

impl Metrics {
    pub(crate) fn of(role: &dyn Watched) -> String {
        let (mut metrics, mut text) = (Self(Registry::with_prefix("dssp")), String::new());
        metrics.gauges(
            "build_info",
            "The release",
            [(vec![label("version", env!("CARGO_PKG_VERSION"))], 1.0)],
        );
        metrics.gauge("ready", "Whether the role can do its job", role.readiness().is_ok().into());
        role.measure(&mut metrics);
        let _infallible = prometheus_text::encode(&mut text, &metrics.0);
        text
    }

    pub fn kept(&mut self, name: &str, help: &str, metric: &(impl Metric + Clone)) {
        self.0.register(name, help, metric.clone());
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [(Vec::new(), value)]);
    }

    pub fn gauges(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        for (labels, value) in values {
            family.get_or_create(&labels).inc_by(value);
        }
        self.kept(name, help, &family);
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.counters(name, help, [(Vec::new(), value)]);
    }

    pub fn counters(&mut self, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Counters::default();
        for (labels, value) in values {
            family.get_or_create(&labels).inc_by(value);
        }
        self.kept(name, help, &family);
    }
}
