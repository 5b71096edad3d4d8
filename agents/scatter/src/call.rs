//! What is asked of one peer, and how it went.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dssp_protocol::{End, Gap, Plan, Stock};
use dssp_schemas::{Area, Code, DomainName};
use dssp_slo::WorkSize;

use crate::Peer;

pub struct Call {
    pub peer: Arc<Peer>,
    pub subject: String,
    pub payload: Bytes,
    /// Rows from outside these areas fail the call. None means any.
    pub areas: Vec<Area>,
    /// To put on its rows, if the plan shows domains.
    pub domain: Option<DomainName>,
    pub size: WorkSize,
    /// How long it should keep the peer busy, for [`Peer::backlog`].
    pub expected: Duration,
    /// Whether it stands in for the call before it, and is sent only if that is late or fails.
    pub is_backup: bool,
}

/// The size of a plan's work on `stock`, and about how many readings it reads.
pub fn work_size(plan: &Plan, stock: &Stock) -> (WorkSize, f64) {
    let readings = plan.range.as_ref().map_or(stock.sensors as f64, |range| stock.readings_in(range));
    let size = match plan.grouping {
        _ if plan.range.is_none() => WorkSize::Latest,
        None => WorkSize::Raw,
        // These make an edge unpack blocks that it would otherwise take from their summaries.
        Some(grouping) if grouping.bucket.is_some() || grouping.sketch => WorkSize::Buckets,
        Some(_) => WorkSize::Aggregate,
    };
    (size(WorkSize::class(readings)), readings)
}

/// For each of some callees, the areas that its replicas have and it lacks. Each comes with whether it is a backup.
pub fn lacking<'a>(callees: impl Iterator<Item = (&'a [Area], bool)>) -> Vec<Vec<Area>> {
    let callees = Vec::from_iter(callees);
    let of_group = |group: &[(&[Area], bool)]| {
        let all = BTreeSet::from_iter(group.iter().filter(|_| group.len() > 1).flat_map(|(areas, _)| *areas));
        Vec::from_iter(group.iter().map(|(own, _)| {
            all.iter().filter(|area| own.binary_search(area).is_err()).map(|area| (*area).clone()).collect()
        }))
    };
    callees.chunk_by(|_, (_, is_backup)| *is_backup).flat_map(of_group).collect()
}

/// A call's share in the answer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Share {
    Counts,
    /// It was sent, and a replica's answer was taken in its place.
    Replaced,
    Unsent,
}

/// How one call went.
#[derive(Debug, Clone)]
pub struct Outcome {
    pub share: Share,
    /// The peer's last word, or why there was none.
    pub end: Result<End, Code>,
    /// When its request began, which is before a backup is sent.
    pub began: Instant,
    pub sent: Instant,
    pub ended: Instant,
    /// The readings behind the rows that were taken from it.
    pub readings: u64,
}

impl Outcome {
    pub fn round_trip(&self) -> Duration {
        self.ended - self.sent
    }

    /// What counts against the budget.
    pub fn elapsed(&self) -> Duration {
        self.ended - self.began
    }

    pub fn is_complete(&self) -> bool {
        self.end.as_ref().is_ok_and(|end| end.refusal.is_none() && end.gaps.is_empty())
    }

    /// What it leaves out, given the areas that it was asked about.
    pub fn gaps(&self, asked: &[Area]) -> Vec<Gap> {
        match &self.end {
            Ok(End { refusal: None, gaps, .. }) => gaps.clone(),
            Ok(End { refusal: Some(dssp_schemas::Error { code: reason, .. }), .. }) | Err(reason) => {
                vec![Gap { areas: asked.to_vec(), reason: reason.clone() }]
            }
        }
    }

    /// One gap for each reason, with each area once, so that nothing counts the callees behind them.
    pub fn fold_gaps(gaps: impl IntoIterator<Item = Gap>) -> Vec<Gap> {
        let mut by_reason: BTreeMap<Code, BTreeSet<Area>> = BTreeMap::new();
        gaps.into_iter().for_each(|gap| by_reason.entry(gap.reason).or_default().extend(gap.areas));
        by_reason
            .into_iter()
            .map(|(reason, areas)| Gap { areas: areas.into_iter().collect(), reason })
            .collect()
    }
}
