//! The writer's loop: it reads what has arrived, commits it, and only then lets it be acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_broker::{
    Trouble, blocking,
    mqtt::{Arrival, Deliveries, Delivery},
};
use dssp_protocol::{Coverage, Grid, Location, Rejected};
use dssp_readings::{Outcome, Reader, Reject};
use dssp_schemas::{Area, Kind, Span, Time};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    EdgeConfig,
    pacing::Pacing,
    retention_clock::RetentionClock,
    store::{Entry, Store},
};

const MAX_BATCH: usize = 4096;
/// A batch is cut once it has this many readings, which bounds its memory.
const BATCH_READINGS: usize = 32_768;
/// A batch that takes this much of the intake is not held back for more.
const WORTH_A_COMMIT: usize = 512 << 10;
const UPKEEP: Duration = Duration::from_secs(1);
/// Moving sensors would otherwise have the edge announce itself at every commit.
const BETWEEN_ANNOUNCEMENTS: Duration = Duration::from_millis(100);

/// Each heartbeat carries this many, for the gateway's page.
const REJECTS_SHOWN: usize = 5;

/// How ingest is going, as of the last second.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tallies {
    pub counters: BTreeMap<String, u64>,
    pub rejects: Vec<Rejected>,
    /// Whether acknowledgements are being withheld.
    pub blocked: bool,
}

impl Tallies {
    /// The counters whose names start with `prefix`, by the rest of their names.
    pub(crate) fn under(&self, prefix: &str) -> BTreeMap<String, u64> {
        self.counters
            .iter()
            .filter_map(|(name, count)| Some((name.strip_prefix(prefix)?.to_owned(), *count)))
            .collect()
    }
}

pub(crate) struct Ingest {
    store: Store,
    reader: Reader,
    area: Area,
    location: Option<Location>,
    units: BTreeMap<Kind, String>,
    coverage: watch::Sender<Arc<Coverage>>,
    pub tallies: watch::Sender<Tallies>,
    /// The catalog's revision that the coverage shows, and when it was made.
    announced: (u64, Instant),
    /// In order of arrival. The first of them have been read into `entries`.
    waiting: Vec<Delivery>,
    entries: Vec<Entry>,
    pacing: Pacing,
    clock: RetentionClock,
    next_upkeep: Instant,
    commit_trouble: Trouble,
    upkeep_trouble: Trouble,
}

impl Ingest {
    pub(crate) fn new(config: &EdgeConfig, mut store: Store) -> Result<Self> {
        let mut reader = config.reader()?;
        reader.recall(store.hints()?);
        store.declare(reader.vocabulary().units())?;
        let mut ingest = Self {
            units: store.units()?,
            store,
            reader,
            area: config.area.clone(),
            location: config.location(),
            coverage: watch::Sender::default(),
            tallies: watch::Sender::default(),
            announced: (0, Instant::now()),
            waiting: Vec::new(),
            entries: Vec::new(),
            pacing: Pacing::new(config.commit_interval.map_or(Duration::ZERO, Span::duration)),
            clock: RetentionClock::default(),
            next_upkeep: Instant::now(),
            commit_trouble: Trouble::default(),
            upkeep_trouble: Trouble::default(),
        };
        ingest.announce();
        Ok(ingest)
    }

    pub(crate) fn coverage(&self) -> watch::Receiver<Arc<Coverage>> {
        self.coverage.subscribe()
    }

    pub(crate) async fn run(
        mut self,
        mut deliveries: Deliveries,
        hurry: CancellationToken,
        stopping: CancellationToken,
    ) {
        loop {
            let due =
                if self.is_announced() { self.next_upkeep } else { self.announced.1 + BETWEEN_ANNOUNCEMENTS };
            // While a batch cannot be stored, nothing more is taken, and so nothing is acknowledged.
            let open = self.waiting.is_empty();
            tokio::select! {
                () = stopping.cancelled() => break,
                1.. = deliveries.recv_many(&mut self.waiting, MAX_BATCH), if open => {}
                () = tokio::time::sleep_until(due.into()) => {}
            }
            if open && !self.waiting.is_empty() {
                self.fill(&mut deliveries, &hurry).await;
            }
            let work = move || {
                self.work();
                Ok(self)
            };
            match blocking(work).await {
                Ok(this) => self = this,
                Err(error) => return tracing::error!("the store's writer has stopped: {error:#}"),
            }
        }
        if let Err(error) = blocking(move || self.store.close()).await {
            tracing::warn!("cannot tidy the store, though nothing is lost: {error:#}");
        }
    }

    /// Adds to a batch until it is due or large.
    async fn fill(&mut self, deliveries: &mut Deliveries, hurry: &CancellationToken) {
        let (due, mut counted, mut bytes) = (self.pacing.due(Instant::now()), 0, 0);
        while Instant::now() < due {
            bytes += self.waiting[counted..].iter().map(Delivery::size).sum::<usize>();
            counted = self.waiting.len();
            if bytes >= WORTH_A_COMMIT {
                break;
            }
            let more =
                tokio::time::timeout_at(due.into(), deliveries.recv_many(&mut self.waiting, MAX_BATCH));
            if !matches!(hurry.run_until_cancelled(more).await, Some(Ok(1..))) {
                break;
            }
        }
    }

    fn work(&mut self) {
        while !self.waiting.is_empty() {
            if let Err(error) = self.commit() {
                self.commit_trouble.report(format_args!("withholding acknowledgements: {error:#}"));
                break;
            }
            self.pacing.committed(Instant::now());
            self.commit_trouble.clear("storing readings again");
        }
        if Instant::now() >= self.next_upkeep {
            self.upkeep_trouble.check(self.store.upkeep(self.clock.read(Time::now(), Instant::now())));
            let (counters, rejects) = self.store.tallies(REJECTS_SHOWN).unwrap_or_default();
            self.tallies.send_replace(Tallies { counters, rejects, blocked: !self.waiting.is_empty() });
            self.next_upkeep = Instant::now() + UPKEEP;
        }
        if !self.is_announced() && self.announced.1.elapsed() >= BETWEEN_ANNOUNCEMENTS {
            self.announce();
        }
    }

    fn commit(&mut self) -> Result<()> {
        let mut readings: usize = self.entries.iter().map(|entry| entry.outcome.readings.len()).sum();
        for Delivery { arrival, received, .. } in &self.waiting[self.entries.len()..] {
            if readings >= BATCH_READINGS {
                break;
            }
            let entry = match arrival {
                Arrival::Message(message) => {
                    let outcome = self.reader.read(&message.topic, &message.payload, *received);
                    let entry = Entry::new(message.topic.clone(), &message.payload, *received, outcome);
                    Entry { replayed: message.replayed, ..entry }
                }
                Arrival::Refused { topic, reason, detail } => {
                    let reject = Some(Reject { reason, detail: detail.clone() });
                    Entry::new(topic.clone(), &[], *received, Outcome { reject, ..Outcome::default() })
                }
                Arrival::Mark => Entry::new(String::new(), &[], *received, Outcome::default()),
            };
            readings += entry.outcome.readings.len();
            self.entries.push(entry);
        }
        let rejects = self.store.commit(&self.entries, &self.area)?;
        self.entries.clear();
        for (delivery, reject) in self.waiting.drain(..rejects.len()).zip(rejects) {
            delivery.committed(reject.map(|Reject { reason, detail }| format!("{reason}: {detail}")));
        }
        Ok(())
    }

    fn is_announced(&self) -> bool {
        self.store.catalog().read().revision == self.announced.0
    }

    /// Areas from the config are announced before they have sensors, so that a query finds a first reading.
    fn announce(&mut self) {
        let cell = |location: Option<Location>| location.or(self.location).map(|at| at.cell(Grid::default()));
        let mut coverage = Coverage::default();
        coverage.areas.extend(self.reader.areas().into_iter().map(|area| (area, BTreeSet::new())));
        coverage.areas.entry(self.area.clone()).or_default().extend(cell(None));
        let catalog = self.store.catalog();
        let catalog = catalog.read();
        for (kind, key, series) in catalog.all() {
            Arc::make_mut(&mut coverage.kinds)
                .entry(kind.clone())
                .or_insert_with(|| self.units.get(kind).cloned().unwrap_or_default());
            if let Some(area) = &key.area {
                coverage.areas.entry(area.clone()).or_default().extend(cell(series.location));
            }
        }
        self.announced = (catalog.revision, Instant::now());
        if **self.coverage.borrow() != coverage {
            self.coverage.send_replace(Arc::new(coverage));
        }
    }
}
