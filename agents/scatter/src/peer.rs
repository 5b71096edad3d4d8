//! A caller's view of one callee: whether it is up, what it covers, and the calls open to it.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use dssp_broker::{
    Owned,
    nats::{Connection, Inbound, LinkError, Outbound, Seat},
};
use dssp_protocol::{
    Chunk, Coverage, Flow, Load, Presence, decode, encode,
    header::Headers,
    subject::{Channel, last_token},
};
use dssp_schemas::Code;
use dssp_slo::{Estimates, WorkSize};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

use crate::{Call, TICKS_PER_HEARTBEAT, TICKS_UNTIL_DOWN, ticker};

/// How long a call waits for the first word from a peer that has only just been added.
const FIRST_CONTACT: Duration = Duration::from_millis(1500);
/// The call number that greetings name as their reply, to hear at once if nobody is there.
const GREETING: u64 = 0;

/// What happened to a call, with the slot that its `Gather` knows it by.
pub(crate) type Event = (usize, Result<(Chunk, Instant), Code>);

/// What is known of a peer.
#[derive(Debug, Clone, Default)]
pub struct View {
    /// `None` until it has been heard from, or found absent.
    pub up: Option<bool>,
    /// The last that it announced. It outlasts the peer, to say what is missing.
    pub coverage: Option<Arc<Coverage>>,
    pub load: Option<Arc<Load>>,
}

struct OpenCall {
    slot: usize,
    /// Unbounded in name only: a chunk beyond the call's credit fails the call.
    events: mpsc::UnboundedSender<Event>,
    next: u32,
    credit: u32,
    /// When its budget ends, and how long it should keep the peer busy.
    due: Option<Instant>,
    expected: Duration,
}

#[derive(Default)]
struct Line {
    connection: Option<Connection>,
    calls: HashMap<u64, OpenCall>,
    last_call: u64,
    /// At most one message for each call, so it is bounded as they are.
    to_credit: HashMap<u64, u32>,
    to_cancel: Vec<u64>,
    provision: Option<usize>,
}

/// One callee.
pub struct Peer {
    channel: Channel,
    caller: String,
    added: Instant,
    view: watch::Sender<View>,
    line: Mutex<Line>,
    /// Where it has replicas: the time until one of them answered.
    answered_in: Mutex<Estimates>,
    wake: Notify,
}

impl Peer {
    /// `coverage` is what it was last known to cover.
    pub fn new(channel: Channel, coverage: Option<Coverage>) -> Arc<Self> {
        Arc::new(Self {
            channel,
            caller: dssp_broker::unique_token(),
            added: Instant::now(),
            view: watch::Sender::new(View { coverage: coverage.map(Arc::new), ..View::default() }),
            line: Mutex::default(),
            answered_in: Mutex::default(),
            wake: Notify::new(),
        })
    }

    pub fn view(&self) -> View {
        self.view.borrow().clone()
    }

    /// Waits, if the peer is new, until it has had the time to say that it is there.
    pub async fn first_contact(&self) {
        if self.view.borrow().up.is_none() {
            let (mut view, deadline) = (self.view.subscribe(), self.added + FIRST_CONTACT);
            let _ = tokio::time::timeout_at(deadline.into(), view.wait_for(|view| view.up.is_some())).await;
        }
    }

    /// Tells an edge how many workers its domain's contracts need.
    pub fn provision(&self, workers: usize) {
        self.line.lock().provision = Some(workers);
        self.wake.notify_one();
    }

    /// How many open calls are due from now until `horizon`, and how long they should take together.
    pub fn backlog(&self, now: Instant, horizon: Instant) -> (usize, Duration) {
        let line = self.line.lock();
        let pressing =
            line.calls.values().filter(|call| call.due.is_some_and(|due| (now..=horizon).contains(&due)));
        pressing
            .fold((0, Duration::ZERO), |(count, time), call| (count + 1, time.saturating_add(call.expected)))
    }

    /// How long to wait for it before asking a replica.
    pub(crate) fn patience(&self, size: WorkSize, budget: Duration) -> Duration {
        dssp_slo::patience(self.answered_in.lock().of(size).tail(), budget)
    }

    pub(crate) fn took(&self, size: WorkSize, time: Duration) {
        self.answered_in.lock().of(size).record(time);
    }

    /// Sends a call, unless the peer is known to be down.
    pub(crate) async fn call(
        &self,
        call: &Call,
        headers: Headers,
        due: Option<Instant>,
        (slot, window): (usize, u32),
        events: &mpsc::UnboundedSender<Event>,
    ) -> Result<u64, Code> {
        let (connection, number) = {
            let mut line = self.line.lock();
            let connection = line.connection.clone().filter(|_| self.view.borrow().up == Some(true));
            let connection = connection.ok_or(Code::UNREACHABLE)?;
            line.last_call += 1;
            let number = line.last_call;
            line.calls.insert(
                number,
                OpenCall {
                    slot,
                    events: events.clone(),
                    next: 0,
                    credit: window,
                    due,
                    expected: call.expected,
                },
            );
            (connection, number)
        };
        let (subject, payload) = (call.subject.clone(), call.payload.clone());
        let sent =
            connection.send(Outbound { subject, reply: Some(self.reply(number)), headers, payload }).await;
        sent.map(|()| number).map_err(|error| {
            self.line.lock().calls.remove(&number);
            if matches!(error, LinkError::TooLarge { .. }) { Code::TOO_LARGE } else { Code::UNREACHABLE }
        })
    }

    fn reply(&self, call: u64) -> String {
        format!("{}.{}.{call}", self.channel.answers, self.caller)
    }

    /// Lets a call send one more chunk.
    pub(crate) fn credit(&self, number: u64) {
        let line = &mut *self.line.lock();
        if let Some(call) = line.calls.get_mut(&number) {
            call.credit = call.credit.saturating_add(1);
            line.to_credit.insert(number, call.credit);
            self.wake.notify_one();
        }
    }

    pub(crate) fn cancel(&self, number: u64) {
        let mut line = self.line.lock();
        if line.calls.remove(&number).is_some() {
            line.to_cancel.push(number);
            self.wake.notify_one();
        }
    }

    /// Fails every open call, and marks the peer as up or down.
    fn reset(&self, up: bool) {
        let line = &mut *self.line.lock();
        for (number, call) in line.calls.drain() {
            let _ = call.events.send((call.slot, Err(Code::UNREACHABLE)));
            line.to_cancel.push(number);
        }
        self.view.send_if_modified(|view| view.up.replace(up) != Some(up));
    }

    /// Stays in touch with the peer for as long as the result is kept. `heard` is told of each heartbeat.
    pub fn attend(self: &Arc<Self>, mut seat: Seat, heard: impl Fn(&View) + Send + Sync + 'static) -> Owned {
        let peer = self.clone();
        Owned::spawn(async move {
            loop {
                peer.until_lost(seat.connection().await, &heard).await;
            }
        })
    }

    async fn until_lost(&self, connection: Connection, heard: &impl Fn(&View)) {
        struct HangUp<'a>(&'a Peer);

        impl Drop for HangUp<'_> {
            fn drop(&mut self) {
                self.0.line.lock().connection = None;
                self.0.reset(false);
            }
        }

        let _hang_up = HangUp(self);
        tokio::select! {
            _ = self.converse(&connection, heard) => {}
            () = connection.closed() => {}
        }
    }

    async fn converse(
        &self,
        connection: &Connection,
        heard: &impl Fn(&View),
    ) -> Result<Infallible, LinkError> {
        let mut answers = connection.subscribe(format!("{}.{}.*", self.channel.answers, self.caller)).await?;
        let mut presence = connection.subscribe(&self.channel.presence).await?;
        self.line.lock().connection = Some(connection.clone());
        let greet = || {
            let (subject, reply) = (self.channel.flow.clone(), Some(self.reply(GREETING)));
            connection.send(Outbound {
                subject,
                reply,
                payload: encode(&Flow::Hello).into(),
                headers: Vec::new(),
            })
        };
        greet().await?;
        let (mut ticker, mut ticks, mut silent) = (ticker(), 0u32, 0);
        let mut known: Option<(u64, u64)> = None;
        loop {
            tokio::select! {
                message = answers.next() => {
                    let message = message?;
                    if !message.is_no_responders() {
                        silent = 0;
                    }
                    self.receive(&message);
                }
                message = presence.next() => {
                    let Ok(beat) = decode::<Presence>(message?.payload()) else { continue };
                    silent = 0;
                    if self.note(beat, &mut known) { heard(&self.view()) } else { greet().await? }
                }
                () = self.wake.notified() => self.send_flow(connection, false).await?,
                _ = ticker.tick() => {
                    (ticks, silent) = (ticks.wrapping_add(1), TICKS_UNTIL_DOWN.min(silent) + 1);
                    if silent == TICKS_UNTIL_DOWN {
                        self.reset(false);
                    }
                    self.send_flow(connection, ticks % TICKS_PER_HEARTBEAT == 0).await?;
                }
            }
        }
    }

    /// Takes in a heartbeat. Gives false if it refers to coverage that we have not seen.
    fn note(&self, beat: Presence, known: &mut Option<(u64, u64)>) -> bool {
        if known.take_if(|(instance, _)| *instance != beat.instance).is_some() {
            self.reset(false);
        }
        let coverage = beat.coverage.filter(Coverage::is_sound);
        if coverage.is_some() {
            *known = Some((beat.instance, beat.revision));
        }
        let current = *known == Some((beat.instance, beat.revision));
        if current {
            self.view.send_modify(|view| {
                (view.up, view.load) = (Some(true), beat.load.map(Arc::new));
                view.coverage = coverage.map(Arc::new).or(view.coverage.take());
            });
        }
        current
    }

    fn receive(&self, message: &Inbound) {
        let Ok(number) = last_token(message.subject()).parse::<u64>() else { return };
        if number == GREETING {
            self.view.send_if_modified(|view| view.up.is_none() && view.up.replace(false).is_none());
            return;
        }
        let arrived = Instant::now();
        let chunk = match message.is_no_responders() {
            true => Err(Code::UNREACHABLE),
            false => decode::<Chunk>(message.payload()).map_err(|_| Code::FAILED),
        };
        let line = &mut *self.line.lock();
        let Some(call) = line.calls.get_mut(&number) else { return };
        // NATS drops messages silently when a reader is full, so a gap must fail the call.
        let in_turn = |chunk: &Chunk| chunk.number == call.next && chunk.number < call.credit;
        let chunk = chunk.and_then(|chunk| if in_turn(&chunk) { Ok(chunk) } else { Err(Code::FAILED) });
        call.next += 1;
        let (failed, ended) = (chunk.is_err(), chunk.as_ref().is_ok_and(|chunk| chunk.end.is_some()));
        let unwanted = call.events.send((call.slot, chunk.map(|chunk| (chunk, arrived)))).is_err();
        if failed || ended || unwanted {
            line.calls.remove(&number);
            line.to_cancel.extend((!ended).then_some(number));
        }
    }

    /// Sends what is due. With `renew`, every open call is named, which keeps it alive at the callee.
    async fn send_flow(&self, connection: &Connection, renew: bool) -> Result<(), LinkError> {
        let mut messages = Vec::new();
        {
            let line = &mut *self.line.lock();
            if renew {
                line.to_credit.extend(line.calls.iter().map(|(number, call)| (*number, call.credit)));
            }
            if !line.to_credit.is_empty() {
                messages.push(Flow::Credit {
                    caller: self.caller.clone(),
                    calls: line.to_credit.drain().collect(),
                });
            }
            messages.extend(
                line.to_cancel.drain(..).map(|call| Flow::Cancel { caller: self.caller.clone(), call }),
            );
            messages.extend(line.provision.take().map(|workers| Flow::Provision { workers }));
        }
        for message in messages {
            connection.publish(&self.channel.flow, encode(&message)).await?;
        }
        Ok(())
    }
}
