//! One request's calls: sent together, merged as they answer, and cancelled when it is dropped.
//!
//! A call and its backups are one part of the answer. The first of them to send rows that nothing
//! is wrong with is chosen, and the rest are cancelled, so no reading counts twice.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use dssp_protocol::{Chunk, End, Pace, Plan, Run, header::Headers, stream::MAX_STREAM_READINGS};
use dssp_schemas::Code;
use tokio::sync::mpsc;

use crate::{Call, Merger, Outcome, Share, peer::Event};

/// What all of a request's calls have in common.
pub struct Request {
    pub plan: Plan,
    pub pace: Pace,
    pub budget: Option<Duration>,
    /// The longest that its caller waits.
    pub timeout: Duration,
    /// The headers of a call that is sent so long after the first.
    pub headers: Box<dyn Fn(Duration) -> Headers + Send + Sync>,
    /// A stream's rows count only from a call that says where it got to, as they are otherwise asked for again.
    pub is_stream: bool,
}

struct Slot {
    call: Call,
    part: usize,
    /// Set while the call is open.
    number: Option<u64>,
    outcome: Outcome,
    /// Rows that may not come to count.
    held: Vec<Run>,
}

struct Part {
    slots: Range<usize>,
    chosen: Option<usize>,
    /// When to send its next backup.
    impatient_at: Option<Instant>,
}

pub struct Gather {
    request: Request,
    started: Instant,
    headers: Headers,
    slots: Vec<Slot>,
    parts: Vec<Part>,
    has_backups: bool,
    merger: Merger,
    sender: mpsc::UnboundedSender<Event>,
    events: mpsc::UnboundedReceiver<Event>,
}

impl Gather {
    /// Sends the calls. A peer that is known to be down fails at once.
    pub async fn start(mut request: Request, calls: Vec<Call>) -> Self {
        let (started, mut slots, mut parts) = (Instant::now(), Vec::new(), Vec::<Part>::new());
        for (index, call) in calls.into_iter().enumerate() {
            match parts.last_mut().filter(|_| call.is_backup) {
                Some(part) => (part.slots.end, part.chosen) = (index + 1, None),
                None => parts.push(Part { slots: index..index + 1, chosen: Some(index), impatient_at: None }),
            }
            let outcome = Outcome {
                share: Share::Unsent,
                end: Err(Code::TIMEOUT),
                began: started,
                sent: started,
                ended: started,
                readings: 0,
            };
            slots.push(Slot { call, part: parts.len() - 1, number: None, outcome, held: Vec::new() });
        }
        if request.is_stream {
            request.plan.range = Some(i64::MIN..i64::MAX);
        }
        let (merger, headers) =
            (Merger::new(request.plan.order(), parts.len()), (request.headers)(Duration::ZERO));
        let ((sender, events), has_backups) = (mpsc::unbounded_channel(), slots.len() > parts.len());
        let mut gather =
            Self { request, started, headers, slots, parts, has_backups, merger, sender, events };
        for part in 0..gather.parts.len() {
            gather.send_next(part).await;
        }
        gather
    }

    /// Sends the first of a part's calls that is still unsent and can be sent.
    async fn send_next(&mut self, part: usize) {
        let Range { start, end } = self.parts[part].slots;
        while let Some(index) = (start..end).find(|index| self.slots[*index].outcome.share == Share::Unsent) {
            let (Slot { call, number, outcome, .. }, sent) = (&mut self.slots[index], Instant::now());
            let headers = if index == start {
                self.headers.clone()
            } else {
                (self.request.headers)(sent - self.started)
            };
            let due = self.request.budget.map(|budget| self.started + budget);
            (outcome.share, outcome.sent) = (Share::Counts, sent);
            match call.peer.call(call, headers, due, (index, self.request.pace.window), &self.sender).await {
                Ok(sent_as) => {
                    *number = Some(sent_as);
                    let first = &self.slots[start].call;
                    self.parts[part].impatient_at = (index + 1 < end).then(|| {
                        sent + first.peer.patience(
                            first.size,
                            self.request.timeout.min(self.request.budget.unwrap_or(Duration::MAX)),
                        )
                    });
                    return;
                }
                Err(reason) => self.close(index, Err(reason), sent),
            }
        }
        self.parts[part].impatient_at = None;
    }

    /// The next rows, about `bytes` of them or all that are left. A peer that holds them up for
    /// longer than `timeout` is given up.
    pub async fn next(&mut self, bytes: usize, timeout: Duration) -> Vec<Run> {
        let mut deadline = Instant::now() + timeout;
        loop {
            let merged = self.merger.pull(bytes);
            for slot in self
                .merger
                .take_used()
                .into_iter()
                .filter_map(|part| self.parts[part].chosen)
                .map(|index| &self.slots[index])
            {
                slot.number.inspect(|number| slot.call.peer.credit(*number));
            }
            if let Some(runs) = merged {
                return runs;
            }
            let waiting = self.parts.iter().enumerate().take_while(|_| self.has_backups);
            let impatient = waiting
                .filter_map(|(index, part)| Some((part.impatient_at?, index)))
                .min()
                .filter(|(at, _)| *at < deadline);
            match (
                tokio::time::timeout_at(impatient.map_or(deadline, |(at, _)| at).into(), self.events.recv())
                    .await,
                impatient,
            ) {
                (Ok(Some((index, event))), _) => self.receive(index, event),
                (_, Some((_, part))) => self.send_next(part).await,
                _ => {
                    self.give_up();
                    // The others were only waiting for credit, and need a moment to use it.
                    deadline = Instant::now() + timeout / 20;
                }
            }
        }
    }

    fn give_up(&mut self) {
        for part in 0..self.parts.len() {
            if self.merger.waits_for(part) {
                let open = Vec::from_iter(
                    self.parts[part].slots.clone().filter(|index| self.slots[*index].number.is_some()),
                );
                open.into_iter().for_each(|index| self.close(index, Err(Code::TIMEOUT), Instant::now()));
                self.choose_least_bad(part);
            }
        }
    }

    fn receive(&mut self, index: usize, event: Result<(Chunk, Instant), Code>) {
        let (slot, plan) = (&mut self.slots[index], &self.request.plan);
        let (Chunk { mut runs, end, .. }, arrived) = match event {
            _ if slot.number.is_none() => return,
            Ok(chunk) => chunk,
            Err(reason) => return self.close(index, Err(reason), Instant::now()),
        };
        let mut sound = runs.iter().all(|run| plan.admits(run, &slot.call.areas))
            && end.as_ref().map_or(!runs.is_empty(), End::is_sound);
        runs.iter_mut()
            .for_each(|run| run.key.domain = slot.call.domain.clone().filter(|_| plan.shows_domains()));
        let (part, readings) =
            (slot.part, runs.iter().map(Run::readings).fold(slot.outcome.readings, u64::saturating_add));
        if self.request.is_stream && sound {
            slot.held.append(&mut runs);
            match &end {
                _ if readings > MAX_STREAM_READINGS => sound = false,
                Some(End { refusal: None, reached, .. }) => {
                    (sound, runs) = (reached.is_some(), std::mem::take(&mut slot.held))
                }
                _ => {}
            }
        }
        if sound && self.parts[part].chosen.is_none() {
            if let Some(flawed) = end.as_ref().filter(|end| end.refusal.is_some() || !end.gaps.is_empty()) {
                slot.held = runs;
                return self.close(index, Ok(flawed.clone()), arrived);
            }
            self.choose(part, index);
            let first = &self.slots[self.parts[part].slots.start].call;
            first.peer.took(first.size, arrived.saturating_duration_since(self.started));
        }
        if !sound || !self.merger.push(part, runs) {
            return self.close(index, Err(Code::FAILED), arrived);
        }
        self.slots[index].outcome.readings = readings;
        if let Some(end) = end {
            self.close(index, Ok(end), arrived);
        }
    }

    fn close(&mut self, index: usize, end: Result<End, Code>, at: Instant) {
        let slot = &mut self.slots[index];
        slot.number.take().inspect(|number| slot.call.peer.cancel(*number));
        (slot.outcome.end, slot.outcome.ended) = (end, at.max(slot.outcome.sent));
        let part = slot.part;
        let all = &self.slots[self.parts[part].slots.clone()];
        match self.parts[part].chosen {
            Some(chosen) if chosen == index => self.merger.finish(part),
            Some(_) => {}
            None if all.iter().any(|slot| slot.outcome.share == Share::Unsent) => {
                self.parts[part].impatient_at = Some(at)
            }
            None if all.iter().all(|slot| slot.number.is_none()) => self.choose_least_bad(part),
            None => {}
        }
    }

    fn choose(&mut self, part: usize, chosen: usize) {
        (self.parts[part].chosen, self.parts[part].impatient_at) = (Some(chosen), None);
        for index in self.parts[part].slots.clone().filter(|index| *index != chosen) {
            if self.slots[index].number.is_some() {
                self.close(index, Err(Code::TIMEOUT), Instant::now());
            }
            let share = &mut self.slots[index].outcome.share;
            *share = if *share == Share::Unsent { Share::Unsent } else { Share::Replaced };
        }
    }

    /// When all of a part's calls have fallen short: a partial answer is better than a refusal, and that than silence.
    fn choose_least_bad(&mut self, part: usize) {
        let badness = |index: &usize| {
            self.slots[*index].outcome.end.as_ref().map_or(2, |end| u8::from(end.refusal.is_some()))
        };
        let Some(index) =
            self.parts[part].slots.clone().min_by_key(badness).filter(|_| self.parts[part].chosen.is_none())
        else {
            return;
        };
        self.choose(part, index);
        let Slot { held, outcome, .. } = &mut self.slots[index];
        outcome.readings = held.iter().map(Run::readings).fold(0, u64::saturating_add);
        if !self.merger.push(part, std::mem::take(held)) {
            outcome.end = Err(Code::FAILED);
        }
        self.merger.finish(part);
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
            slot.number.inspect(|number| slot.call.peer.cancel(*number));
        }
    }
}
