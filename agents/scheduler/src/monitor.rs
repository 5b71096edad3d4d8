//! A scheduler's health and metrics, and the recent latencies that its console shows.

use std::collections::VecDeque;

use dssp_schemas::{ServiceName, Time};
use dssp_web::{
    Watched,
    metrics::{Counters, Latencies, Metrics, label},
};
use parking_lot::Mutex;
use serde::Serialize;

use crate::Shared;

const RECENT: usize = 1000;

/// One query, or one round, that sent tasks.
#[derive(Clone, Serialize)]
pub(crate) struct Sample {
    pub time: Time,
    pub service: ServiceName,
    pub status: &'static str,
    pub latency_ms: f64,
    pub slo_ms: Option<f64>,
}

#[derive(Default)]
pub(crate) struct Monitor {
    pub errors: Counters,
    pub skipped: Counters,
    pub recent: Mutex<VecDeque<Sample>>,
    queries: Counters,
    latencies: Latencies,
}

impl Monitor {
    pub(crate) fn note(&self, sample: Sample) {
        let met =
            |slo: f64| if sample.status == "complete" && sample.latency_ms <= slo { "met" } else { "missed" };
        let service = label("service", &sample.service);
        self.queries
            .get_or_create(&vec![
                service.clone(),
                label("status", sample.status),
                label("slo", sample.slo_ms.map_or("none", met)),
            ])
            .inc();
        self.latencies.0.get_or_create(&vec![service]).observe(sample.latency_ms / 1e3);
        let mut recent = self.recent.lock();
        if recent.len() == RECENT {
            recent.pop_front();
        }
        recent.push_back(sample);
    }
}

impl Watched for Shared {
    /// A domain that is down makes answers partial, which another scheduler would not mend.
    fn readiness(&self) -> Result<(), &'static str> {
        if self.is_serving() {
            Ok(())
        } else {
            Err("it is not on the federation's bus, or has never reached the registry")
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        let (watch, pools) = (&self.monitor, self.pools.snapshot());
        metrics.kept("scheduler_queries", "Queries and rounds that sent tasks", &watch.queries);
        metrics.kept("scheduler_query_seconds", "From a query's arrival to its last row", &watch.latencies.0);
        metrics.kept("scheduler_errors", "Queries that the scheduler itself refused", &watch.errors);
        metrics.kept(
            "scheduler_skipped_rounds",
            "Rounds of standing queries that were left out",
            &watch.skipped,
        );
        let domains = pools.members.iter().map(|(name, member)| {
            (vec![label("domain", name)], (member.peer.view().up == Some(true)).into())
        });
        metrics.gauges("scheduler_domain_up", "Whether a domain's gateway answers", domains);
        let own = self
            .board
            .own()
            .into_iter()
            .map(|one| (vec![label("style", one.style), label("phase", one.phase)], 1.0));
        metrics.gauges("scheduler_standing_queries", "Standing queries that this scheduler owns", own);
    }
}
