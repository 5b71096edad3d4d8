//! One request's calls: sent together, merged as they answer, and cancelled when it is dropped.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dssp_protocol::{Chunk, End, Gap, Pace, Plan, Run, header::Headers, stream::MAX_STREAM_READINGS};
use dssp_schemas::{Area, Code, DomainName};
use tokio::sync::mpsc;

use crate::{Merger, Peer, peer::Event};

/// What to ask of one peer.
pub struct Call {
    pub peer: Arc<Peer>,
    pub subject: String,
    pub headers: Headers,
    pub payload: Bytes,
    /// Rows from outside these areas fail the call. None means any.
    pub areas: Vec<Area>,
    /// To put on its rows, if the plan shows domains.
    pub domain: Option<DomainName>,
}

/// How one call went.
#[derive(Debug, Clone)]
pub struct Outcome {
    /// The peer's last word, or why there was none.
    pub end: Result<End, Code>,
    pub sent: Instant,
    pub ended: Instant,
    /// The readings behind the rows that it sent.
    pub readings: u64,
}

impl Outcome {
    pub fn round_trip(&self) -> Duration {
        self.ended - self.sent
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

struct Slot {
    peer: Arc<Peer>,
    areas: Vec<Area>,
    domain: Option<DomainName>,
    /// Set while the call is open.
    number: Option<u64>,
    outcome: Outcome,
    /// For a stream: its rows so far.
    held: Vec<Run>,
}

pub struct Gather {
    plan: Plan,
    is_stream: bool,
    slots: Vec<Slot>,
    merger: Merger,
    events: mpsc::UnboundedReceiver<Event>,
}

impl Gather {
    /// Sends the calls. A peer that is known to be down fails at once.
    pub async fn start(plan: Plan, pace: Pace, calls: Vec<Call>) -> Self {
        let (sender, events) = mpsc::unbounded_channel();
        let mut gather = Self {
            merger: Merger::new(plan.order(), calls.len()),
            plan,
            is_stream: false,
            slots: Vec::new(),
            events,
        };
        for (index, Call { peer, subject, headers, payload, areas, domain }) in calls.into_iter().enumerate()
        {
            let sent = Instant::now();
            let number = peer.call((subject, headers, payload), index, pace.window, &sender).await;
            let outcome = Outcome { end: Err(Code::TIMEOUT), sent, ended: sent, readings: 0 };
            let domain = domain.filter(|_| gather.plan.shows_domains());
            gather.slots.push(Slot {
                peer,
                areas,
                domain,
                number: number.clone().ok(),
                outcome,
                held: Vec::new(),
            });
            if let Err(reason) = number {
                gather.close(index, Err(reason), sent);
            }
        }
        gather
    }

    /// Takes the calls as a stream's. A call's rows then count only once it has said where it got
    /// to, as those of one that fails will be asked for again.
    pub fn of_stream(mut self) -> Self {
        (self.is_stream, self.plan.range) = (true, Some(i64::MIN..i64::MAX));
        self
    }

    /// The next rows, about `bytes` of them or all that are left. A peer that holds them up for
    /// longer than `timeout` is given up.
    pub async fn next(&mut self, bytes: usize, timeout: Duration) -> Vec<Run> {
        let mut deadline = Instant::now() + timeout;
        loop {
            let merged = self.merger.pull(bytes);
            for slot in self.merger.take_used().into_iter().map(|index| &self.slots[index]) {
                slot.number.inspect(|number| slot.peer.credit(*number));
            }
            if let Some(runs) = merged {
                return runs;
            }
            match tokio::time::timeout_at(deadline.into(), self.events.recv()).await {
                Ok(Some((index, event))) => self.receive(index, event),
                _ => {
                    for index in 0..self.slots.len() {
                        if self.merger.waits_for(index) {
                            self.close(index, Err(Code::TIMEOUT), Instant::now());
                        }
                    }
                    // The others were only waiting for credit, and need a moment to use it.
                    deadline = Instant::now() + timeout / 20;
                }
            }
        }
    }

    fn receive(&mut self, index: usize, event: Result<(Chunk, Instant), Code>) {
        let slot = &mut self.slots[index];
        let (Chunk { mut runs, end, .. }, arrived) = match event {
            _ if slot.number.is_none() => return,
            Ok(chunk) => chunk,
            Err(reason) => return self.close(index, Err(reason), Instant::now()),
        };
        let mut sound = runs.iter().all(|run| self.plan.admits(run, &slot.areas))
            && end.as_ref().map_or(!runs.is_empty(), End::is_sound);
        runs.iter_mut().for_each(|run| run.key.domain = slot.domain.clone());
        let readings = runs.iter().map(Run::readings).fold(slot.outcome.readings, u64::saturating_add);
        if self.is_stream && sound {
            slot.held.append(&mut runs);
            match &end {
                _ if readings > MAX_STREAM_READINGS => sound = false,
                Some(End { refusal: Some(_), .. }) => {}
                Some(End { reached, .. }) => {
                    (sound, runs) = (reached.is_some(), std::mem::take(&mut slot.held))
                }
                None => {}
            }
        }
        if !sound || !self.merger.push(index, runs) {
            return self.close(index, Err(Code::FAILED), arrived);
        }
        slot.outcome.readings = readings;
        if let Some(end) = end {
            self.close(index, Ok(end), arrived);
        }
    }

    fn close(&mut self, index: usize, end: Result<End, Code>, at: Instant) {
        let slot = &mut self.slots[index];
        slot.number.take().inspect(|number| slot.peer.cancel(*number));
        (slot.outcome.end, slot.outcome.ended) = (end, at.max(slot.outcome.sent));
        self.merger.finish(index);
    }

    /// Whether `next` has given the last rows.
    pub fn is_done(&self) -> bool {
        self.merger.is_done()
    }

    /// In the order of the calls. One that is still open reads as timed out.
    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.slots.iter().map(|slot| &slot.outcome)
    }
}

impl Drop for Gather {
    fn drop(&mut self) {
        for slot in &self.slots {
            slot.number.inspect(|number| slot.peer.cancel(*number));
        }
    }
}
