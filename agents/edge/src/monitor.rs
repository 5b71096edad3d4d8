//! An edge's health and metrics.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use dssp_web::{
    Watched,
    metrics::{Metrics, label},
};

use crate::serve::Server;

pub(crate) struct Monitor {
    pub server: Arc<Server>,
    /// Whether it is on its domain's bus.
    pub linked: AtomicBool,
}

impl Watched for Monitor {
    /// An edge that is cut off from its gateway must still be sent readings, so it is still ready.
    fn readiness(&self) -> Result<(), &'static str> {
        let tallies = &self.server.tallies;
        if tallies.borrow().blocked || tallies.has_changed().is_err() {
            Err("it cannot store readings; see its log")
        } else {
            Ok(())
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        let (load, tallies, catalog) =
            (self.server.workers.load(), self.server.tallies.borrow().clone(), self.server.catalog.read());
        let stock = catalog.stock();
        let kinds = || stock.iter().map(|(kind, stock)| (vec![label("kind", kind)], kind, stock));
        metrics.gauge(
            "edge_linked",
            "Whether it is on its domain's bus",
            self.linked.load(Ordering::Relaxed).into(),
        );
        metrics.gauges(
            "edge_sensors",
            "Sensors with readings",
            kinds().map(|(labels, _, stock)| (labels, stock.sensors as f64)),
        );
        metrics.gauges(
            "edge_readings",
            "Readings in the store",
            kinds().map(|(labels, _, stock)| (labels, stock.readings as f64)),
        );
        metrics.counters(
            "edge_stored",
            "Readings ever stored",
            kinds().map(|(labels, kind, _)| (labels, catalog.timeline.head(kind) as u64)),
        );
        for (name, help) in [
            ("rejected", "Messages rejected"),
            ("ignored", "Messages ignored"),
            ("removed", "Readings removed by a setting"),
        ] {
            let by_reason = tallies
                .under(&format!("{name}."))
                .into_iter()
                .map(|(reason, count)| (vec![label("reason", reason)], count));
            metrics.counters(&format!("edge_{name}"), help, by_reason);
        }
        metrics.gauge("edge_workers", "Subtasks that it may run at once", load.workers as f64);
        metrics.gauge("edge_queued", "Subtasks that wait for a worker", load.queued as f64);
        metrics.counter("edge_subtasks", "Subtasks started", load.started);
        metrics.counter("edge_deadline_misses", "Subtasks started after their deadline", load.late);
    }
}
