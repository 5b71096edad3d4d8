//! What a domain's operator sees of a running gateway: its page, health and metrics.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use axum::{Router, extract::State, response::Response, routing::get};
use dssp_protocol::{Load, market::Contract};
use dssp_schemas::{BuyerName, Code, Error, Percentile, Time};
use dssp_slo::{Estimate, unloaded_tail};
use dssp_web::{
    Failure, Watched,
    metrics::{Counters, Latencies, Metrics, label},
};
use parking_lot::Mutex;
use serde_json::json;

use crate::{Shared, admin};

/// What has been counted since the gateway started. It is by buyer, as a buyer can make any number of services.
#[derive(Default)]
pub(crate) struct Monitor {
    tasks: Counters,
    latencies: Latencies,
    refusals: Mutex<BTreeMap<(BuyerName, Code), (u64, Time)>>,
}

impl Monitor {
    pub(crate) fn served(&self, contract: &Contract, met: bool, elapsed: Duration) {
        self.tasks.get_or_create(&vec![label("buyer", &contract.buyer), label("met", met)]).inc();
        self.latencies.0.get_or_create(&vec![label("buyer", &contract.buyer)]).observe(elapsed.as_secs_f64());
    }

    pub(crate) fn refused(&self, contract: &Contract, why: &Code) {
        let (mut refusals, now) = (self.refusals.lock(), Time::now());
        let (count, last) = refusals.entry((contract.buyer.clone(), why.clone())).or_insert((0, now));
        (*count, *last) = (*count + 1, now);
    }
}

impl Watched for Shared {
    fn readiness(&self) -> Result<(), &'static str> {
        if self.dealing.load(Ordering::Relaxed) { Ok(()) } else { Err("it is not on the federation's bus") }
    }

    fn measure(&self, metrics: &mut Metrics) {
        let edges = Vec::from_iter(
            self.roster.all().iter().map(|edge| (vec![label("edge", &edge.name)], edge.peer.view())),
        );
        let each = |read: fn(&Load) -> u64| {
            edges.iter().filter_map(move |(labels, view)| Some((labels.clone(), read(view.load.as_ref()?))))
        };
        metrics.gauges(
            "gateway_edge_up",
            "Whether an edge answers",
            edges.iter().map(|(labels, view)| (labels.clone(), (view.up == Some(true)).into())),
        );
        metrics.gauges(
            "gateway_edge_queued",
            "Subtasks that wait at an edge",
            each(|load| load.queued as u64).map(|(labels, count)| (labels, count as f64)),
        );
        metrics.counters(
            "gateway_edge_subtasks",
            "Subtasks that an edge has started",
            each(|load| load.started),
        );
        metrics.counters(
            "gateway_edge_deadline_misses",
            "Subtasks that an edge started after their deadline",
            each(|load| load.late),
        );
        let tails = self.roster.all().into_iter().flat_map(|edge| {
            let tail = |(size, estimate): (_, &Estimate)| {
                (
                    vec![label("edge", &edge.name), label("work", size)],
                    unloaded_tail(&[estimate.tail()], Percentile::from_fraction(0.99)).as_secs_f64(),
                )
            };
            Vec::from_iter(edge.estimates.lock().measured().map(tail))
        });
        metrics.gauges(
            "gateway_edge_unloaded_seconds",
            "The estimated 99th percentile of an edge's response time with no queue",
            tails,
        );
        metrics.gauges(
            "gateway_edge_workers",
            "Subtasks that an edge may run at once",
            each(|load| load.workers as u64).map(|(labels, count)| (labels, count as f64)),
        );
        metrics.gauge(
            "gateway_overloaded",
            "Whether too many tasks have been late, so that it may refuse some",
            self.admission.lock().is_wary().into(),
        );
        metrics.gauges(
            "gateway_contracts",
            "Contracts in force",
            self.book.committed().iter().map(|one| (vec![label("buyer", &one.buyer)], 1.0)),
        );
        metrics.kept(
            "gateway_tasks",
            "Tasks served, by whether they were complete within their budget",
            &self.monitor.tasks,
        );
        metrics.kept("gateway_task_seconds", "From a task's arrival to its end", &self.monitor.latencies.0);
        let refusals = self.monitor.refusals.lock();
        let refusals = refusals
            .iter()
            .map(|((buyer, why), (count, _))| (vec![label("buyer", buyer), label("reason", why)], *count));
        metrics.counters("gateway_refusals", "Tasks refused", refusals);
    }
}

/// What the page shows. It is the page's own, and may change with it.
async fn overview(State(shared): State<Arc<Shared>>) -> Result<Response, Failure> {
    let stored = async {
        anyhow::Ok((
            shared.meter.read(None, Some(Time::now())).await?,
            shared.store.with(|db| admin::requests(db)).await?,
        ))
    };
    let (usage, requests) =
        stored.await.map_err(|error| Error::new(Code::FAILED, format_args!("{error:#}")))?;
    let edges = Vec::from_iter(shared.roster.all().iter().map(|edge| {
        let view = edge.peer.view();
        let areas = Vec::from_iter(view.coverage.iter().flat_map(|coverage| coverage.areas.keys()));
        json!({"name": edge.name, "up": view.up == Some(true), "areas": areas, "load": view.load})
    }));
    let refusals = Vec::from_iter(shared.monitor.refusals.lock().iter().map(|((buyer, reason), (count, last))| json!({"buyer": buyer, "reason": reason, "count": count, "last": last})));
    Ok(dssp_web::json(&json!({
        "domain": shared.config.name, "linked": shared.readiness().is_ok(), "edges": edges, "contracts": shared.book.committed(),
        "requests": requests, "usage": usage, "refusals": refusals,
    })))
}

pub(crate) fn routes(shared: Arc<Shared>) -> Router {
    Router::new().route("/console/overview", get(overview)).with_state(shared)
}
