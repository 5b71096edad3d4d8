//! The domain's edges: which are enrolled, what they cover, and how fast each answers.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use dssp_broker::{
    Owned, Trouble,
    nats::{Lanes, members},
};
use dssp_files::database::{Json, json, rows};
use dssp_protocol::{Coverage, Scope, subject::Channel};
use dssp_scatter::{Peer, View};
use dssp_schemas::{Area, Name};
use dssp_slo::Estimates;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};

use crate::{GatewayConfig, Shared, quote};

const POLL: Duration = Duration::from_millis(250);

pub(crate) struct Edge {
    pub name: Name,
    pub channel: Channel,
    pub peer: Arc<Peer>,
    /// Of its unloaded response time.
    pub estimates: Mutex<Estimates>,
    /// What the store was last told.
    saved: Mutex<View>,
    _attending: Owned,
}

/// An edge that a call concerns.
pub(crate) struct Touched {
    pub edge: Arc<Edge>,
    pub view: View,
    pub areas: Vec<Area>,
}

pub(crate) struct Roster {
    lanes: Lanes,
    edges: RwLock<BTreeMap<Name, Arc<Edge>>>,
    revision: Mutex<Option<i64>>,
    news: Arc<Notify>,
    /// What the federation is told. It includes edges that are down, so that they are missed.
    pub coverage: watch::Sender<Arc<Coverage>>,
}

fn same_coverage(a: &View, b: &View) -> bool {
    a.coverage.as_ref().map(Arc::as_ptr) == b.coverage.as_ref().map(Arc::as_ptr)
}

impl Roster {
    pub(crate) fn new(lanes: Lanes) -> Self {
        let (edges, revision, news, coverage) = Default::default();
        Self { lanes, edges, revision, news, coverage }
    }

    pub(crate) fn all(&self) -> Vec<Arc<Edge>> {
        self.edges.read().values().cloned().collect()
    }

    pub(crate) fn has(&self, name: &Name) -> bool {
        self.edges.read().contains_key(name)
    }

    pub(crate) fn touched_by(&self, scope: &Scope) -> Vec<Touched> {
        let touched = |edge: &Arc<Edge>| {
            let view = edge.peer.view();
            let areas: Vec<Area> = view.coverage.as_ref()?.touched_by(scope).cloned().collect();
            (!areas.is_empty()).then(|| Touched { edge: edge.clone(), view, areas })
        };
        self.edges.read().values().filter_map(touched).collect()
    }

    /// Whether every edge is up, and part of the coverage.
    pub(crate) fn is_complete(&self) -> bool {
        self.edges.read().values().all(|edge| edge.saved.lock().up == Some(true))
    }

    fn enrol(&self, name: Name, coverage: Option<Coverage>) -> Arc<Edge> {
        let (channel, news, last) = (Channel::domain(&name), self.news.clone(), Mutex::new(View::default()));
        let peer = Peer::new(channel.clone(), coverage);
        let _attending = peer.attend(self.lanes.seat(), move |view| {
            if !same_coverage(&std::mem::replace(&mut last.lock(), view.clone()), view) {
                news.notify_one();
            }
        });
        Arc::new(Edge {
            name,
            channel,
            peer,
            estimates: Mutex::default(),
            saved: Mutex::default(),
            _attending,
        })
    }

    /// Takes in changes of enrolment and coverage, and saves them.
    pub(crate) async fn refresh(&self, shared: &Shared) -> Result<()> {
        let revision = shared.store.with(|db| members::revision(db)).await?;
        let enrolment_changed = *self.revision.lock() != Some(revision);
        if enrolment_changed {
            let sql = "SELECT party, ifnull(coverage, 'null') FROM members LEFT JOIN edges ON name = party";
            let read =
                |row: &rusqlite::Row<'_>| Ok((dssp_files::database::parsed::<Name>(row, 0)?, json(row, 1)?));
            let enrolled = shared.store.with(move |db| Ok(rows(db, sql, [], read)?)).await?;
            let mut edges = self.edges.write();
            let keep_or_add = |(name, coverage): (Name, _)| {
                (name.clone(), edges.get(&name).cloned().unwrap_or_else(|| self.enrol(name, coverage)))
            };
            *edges = enrolled.into_iter().map(keep_or_add).collect();
            *self.revision.lock() = Some(revision);
            for name in
                shared.config.replicas.groups().iter().flatten().filter(|name| !edges.contains_key(name))
            {
                tracing::warn!(
                    "`replicas` names `{name}`, which is not enrolled; if it is misspelt, its readings count twice"
                );
            }
        }
        let views: Vec<(Arc<Edge>, View)> =
            self.all().into_iter().map(|edge| (edge.clone(), edge.peer.view())).collect();
        if enrolment_changed || views.iter().any(|(edge, view)| !same_coverage(&edge.saved.lock(), view)) {
            let coverage =
                combine(&shared.config, views.iter().filter_map(|(_, view)| view.coverage.as_deref()));
            if **self.coverage.borrow() != coverage {
                self.coverage.send_replace(Arc::new(coverage));
                shared.registrar.link.wake();
            }
        }
        for (edge, view) in views.into_iter().filter(|(_, view)| view.coverage.is_some()) {
            let (saved, workers) =
                (edge.saved.lock().clone(), |view: &View| view.load.as_ref().map(|load| load.workers));
            if same_coverage(&saved, &view) && (saved.up, workers(&saved)) == (view.up, workers(&view)) {
                continue;
            }
            let row = (
                edge.name.to_string(),
                view.up == Some(true),
                Json(view.coverage.clone()),
                Json(view.load.clone()),
            );
            shared
                .store
                .with(move |db| Ok(db.execute("INSERT OR REPLACE INTO edges VALUES (?, ?, ?, ?)", row)?))
                .await?;
            match (saved.up, view.up) {
                (Some(true), Some(false)) => tracing::warn!("the edge `{}` is down", edge.name),
                (Some(false), Some(true)) => tracing::info!("the edge `{}` is up", edge.name),
                _ => {}
            }
            *edge.saved.lock() = view;
        }
        Ok(())
    }
}

/// The domain's coverage, in which nothing tells one edge from another.
fn combine<'a>(config: &GatewayConfig, edges: impl Iterator<Item = &'a Coverage>) -> Coverage {
    let mut all = Coverage { grid: config.grid(), ..Coverage::default() };
    for edge in edges {
        all.add_areas(edge);
        Arc::make_mut(&mut all.kinds).extend(BTreeMap::clone(&edge.kinds));
    }
    if let Some(offered) = &config.kinds {
        let unit = |kind: &dssp_schemas::Kind| {
            let declared = config.units.get(kind).or(all.kinds.get(kind)).map(String::as_str);
            Some((kind.clone(), kind.built_in_unit().or(declared)?.to_owned()))
        };
        all.kinds = Arc::new(offered.iter().filter_map(unit).collect());
    }
    all
}

/// Keeps the roster current, and each edge at the workers that the contracts need.
pub(crate) async fn keep(shared: Arc<Shared>) {
    let (mut trouble, mut told) = (Trouble::default(), HashMap::<Name, usize>::new());
    loop {
        let _ = tokio::time::timeout(POLL, shared.roster.news.notified()).await;
        trouble.check(shared.roster.refresh(&shared).await);
        let capacities = quote::capacities(&shared, shared.book.committed().iter());
        for (edge, capacity) in capacities.values() {
            let (needed, running) =
                (capacity.workers_needed(), edge.peer.view().load.map(|load| load.workers));
            // Told again while it has too few, as it may have restarted.
            if told.insert(edge.name.clone(), needed) != Some(needed)
                || running.is_some_and(|running| running < needed)
            {
                edge.peer.provision(needed);
            }
        }
        told.retain(|name, _| capacities.contains_key(name));
    }
}
