//! The callee's side: it announces itself, takes calls, and sends each answer at its caller's pace.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use dssp_broker::{
    Trouble, last_orders,
    nats::{Connection, Inbound, LinkError},
};
use dssp_protocol::{
    Chunk, Coverage, End, Flow, Load, Pace, Presence, Run, Trace, decode, encode, subject::Channel,
};
use dssp_schemas::{Code, Error};
use tokio::{
    sync::watch,
    task::{AbortHandle, Id, JoinSet},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{TICKS_PER_HEARTBEAT, TICKS_UNTIL_ABANDONED, micros, ticker};

/// Coverage can be large, so a stream of greetings gets one reply in this time.
const BETWEEN_GREETINGS: Duration = Duration::from_millis(50);

/// What a callee does.
pub trait Handler: Send + Sync + 'static {
    /// Answers one call. The future is dropped if the caller goes away.
    fn call(self: Arc<Self>, request: Inbound, reply: Reply)
    -> impl Future<Output = Result<(), Gone>> + Send;

    /// What an edge adds to its heartbeat.
    fn load(&self, _open_calls: usize) -> Option<Load> {
        None
    }

    /// An edge is told how many workers to keep.
    fn provision(&self, _workers: usize) {}
}

/// The caller can no longer be reached.
#[derive(Debug)]
pub struct Gone;

/// The way back to one caller.
pub struct Reply {
    connection: Connection,
    subject: String,
    arrived: Instant,
    credit: watch::Receiver<u32>,
    window: u32,
    next: u32,
    stalled: Duration,
    trace: Option<Trace>,
}

impl Reply {
    pub fn arrived(&self) -> Instant {
        self.arrived
    }

    /// This hop's span, if the call is traced.
    pub fn trace(&self) -> Option<Trace> {
        self.trace
    }

    /// The time spent so far waiting for credit.
    pub fn stalled(&self) -> Duration {
        self.stalled
    }

    /// Takes the caller's pace, within our own bounds, and gives the size of a chunk.
    pub fn pace(&mut self, asked: Pace) -> usize {
        self.window = asked.bounded().window;
        asked.bounded().bytes
    }

    /// Whether a chunk could go now.
    pub fn has_credit(&self) -> bool {
        self.next < self.window.max(*self.credit.borrow())
    }

    /// Waits until the caller has room for another chunk.
    pub async fn ready(&mut self) -> Result<(), Gone> {
        if self.next >= self.window {
            let (since, next) = (Instant::now(), self.next);
            self.credit.wait_for(|credit| *credit > next).await.map_err(|_| Gone)?;
            self.stalled += since.elapsed();
        }
        Ok(())
    }

    async fn publish(&mut self, runs: Vec<Run>, mut end: Option<End>) -> Result<(), Gone> {
        self.ready().await?;
        if let Some(end) = &mut end {
            end.elapsed_us = micros(self.arrived.elapsed());
            if let Some(trace) = self.trace {
                let refusal = end.refusal.as_ref().map(|refusal| refusal.code.as_str());
                tracing::info!(traceparent = %trace, elapsed_us = end.elapsed_us, waited_us = end.waited_us, refusal, "answered a traced call");
            }
        }
        let chunk = encode(&Chunk { number: self.next, runs, end });
        self.next = self.next.checked_add(1).ok_or(Gone)?;
        self.connection.publish_traced(&self.subject, chunk, self.trace).await.map_err(|_| Gone)
    }

    /// Sends rows, with more to follow.
    pub async fn send(&mut self, runs: Vec<Run>) -> Result<(), Gone> {
        if runs.is_empty() { Ok(()) } else { self.publish(runs, None).await }
    }

    /// Sends the last rows.
    pub async fn finish(mut self, runs: Vec<Run>, end: End) -> Result<(), Gone> {
        self.publish(runs, Some(end)).await
    }

    pub async fn refuse(self, code: Code, message: impl std::fmt::Display) -> Result<(), Gone> {
        self.finish(Vec::new(), Error::new(code, message).into()).await
    }
}

struct Open {
    credit: watch::Sender<u32>,
    task: AbortHandle,
    silent: u32,
}

/// Serves one channel.
pub struct Desk<H> {
    pub channel: Channel,
    pub handler: Arc<H>,
    pub coverage: watch::Receiver<Arc<Coverage>>,
    /// Calls beyond this many at once are refused as overloaded.
    pub max_calls: usize,
}

/// A desk's state on one connection.
struct Shift<'a, H> {
    desk: &'a Desk<H>,
    connection: &'a Connection,
    coverage: watch::Receiver<Arc<Coverage>>,
    instance: u64,
    revision: u64,
    /// By reply subject.
    open: HashMap<String, Open>,
    running: JoinSet<()>,
    subjects: HashMap<Id, String>,
    greeted: Option<Instant>,
    owes_greeting: bool,
    trouble: Trouble,
}

impl<H: Handler> Desk<H> {
    /// Serves until the connection is lost, or until `stopping` and the calls in flight have ended.
    pub async fn serve(
        &self,
        connection: &Connection,
        stopping: &CancellationToken,
        listening: impl FnOnce(),
    ) {
        let mut shift = Shift {
            desk: self,
            connection,
            coverage: self.coverage.clone(),
            instance: dssp_broker::unique_number(),
            revision: 0,
            open: HashMap::new(),
            running: JoinSet::new(),
            subjects: HashMap::new(),
            greeted: None,
            owes_greeting: false,
            trouble: Trouble::default(),
        };

        tokio::select! {
            _ = shift.work(stopping, listening) => {}
            () = connection.closed() => {}
            () = last_orders(stopping) => {}
        }
    }
}

impl<H: Handler> Shift<'_, H> {
    async fn work(
        &mut self,
        stopping: &CancellationToken,
        listening: impl FnOnce(),
    ) -> Result<(), LinkError> {
        let mut work = Some(self.connection.subscribe(&self.desk.channel.work).await?);
        let mut flow = self.connection.subscribe(&self.desk.channel.flow).await?;
        self.announce(true).await?;
        self.connection.barrier().await?;
        listening();
        let (mut ticker, mut ticks) = (ticker(), 0u32);
        while work.is_some() || !self.running.is_empty() {
            tokio::select! {
                // Work first: a cancellation must find the call that it followed.
                biased;
                _ = ticker.tick() => {
                    ticks = ticks.wrapping_add(1);
                    self.tick(ticks % TICKS_PER_HEARTBEAT == 0).await?;
                }
                Some(ended) = self.running.join_next_with_id() => {
                    let id = ended.map_or_else(|error| error.id(), |(id, ())| id);
                    self.subjects.remove(&id).map(|subject| self.open.remove(&subject));
                }
                () = stopping.cancelled(), if work.is_some() => for request in self.connection.close(work.take()).await? {
                    self.accept(request).await;
                },
                Some(request) = async { Some(work.as_mut()?.next().await) } => self.accept(request?).await,
                message = flow.next() => self.steer(&message?).await?,
                Ok(()) = self.coverage.changed() => {
                    self.revision += 1;
                    self.announce(true).await?;
                }
            }
        }
        self.connection.barrier().await
    }

    async fn accept(&mut self, request: Inbound) {
        let Some(subject) = request.reply().filter(|reply| self.desk.channel.is_answer(reply)) else {
            return tracing::debug!("ignoring a call whose reply subject is not its sender's own");
        };
        let (subject, (credit, granted)) = (subject.to_owned(), watch::channel(0));
        let reply = Reply {
            connection: self.connection.clone(),
            subject: subject.clone(),
            arrived: Instant::now(),
            credit: granted,
            window: 1,
            next: 0,
            stalled: Duration::ZERO,
            trace: request.trace(),
        };
        if self.open.contains_key(&subject) {
            return;
        }
        if self.open.len() >= self.desk.max_calls {
            let _ = reply.refuse(Code::OVERLOADED, "too many calls are in progress; try again shortly").await;
            return;
        }
        // Its kilobytes would otherwise be copied by each layer of the spawn, and again when it ends.
        let call = Box::pin(self.desk.handler.clone().call(request, reply));
        let task = self.running.spawn(async { drop(call.await) }.in_current_span());
        self.subjects.insert(task.id(), subject.clone());
        self.open.insert(subject, Open { credit, task, silent: 0 });
    }

    async fn steer(&mut self, message: &Inbound) -> Result<(), LinkError> {
        let subject = |caller: &str, call: u64| format!("{}.{caller:.64}.{call}", self.desk.channel.answers);
        match decode(message.payload()) {
            Ok(Flow::Hello) if self.greeted.is_some_and(|at| at.elapsed() < BETWEEN_GREETINGS) => {
                self.owes_greeting = true;
            }
            Ok(Flow::Hello) => {
                self.greeted = Some(Instant::now());
                self.announce(true).await?;
            }
            Ok(Flow::Credit { caller, calls }) => {
                for (call, credit) in calls {
                    if let Some(open) = self.open.get_mut(&subject(&caller, call)) {
                        open.silent = 0;
                        open.credit.send_replace(credit);
                    }
                }
            }
            Ok(Flow::Cancel { caller, call }) => {
                self.open.get(&subject(&caller, call)).inspect(|open| open.task.abort());
            }
            Ok(Flow::Provision { workers }) => self.desk.handler.provision(workers),
            Err(error) => tracing::debug!("ignoring a flow message: {error}"),
        }
        Ok(())
    }

    async fn tick(&mut self, heartbeat: bool) -> Result<(), LinkError> {
        for open in self.open.values_mut() {
            open.silent += 1;
            if open.silent > TICKS_UNTIL_ABANDONED {
                open.task.abort();
            }
        }
        let greeting = std::mem::take(&mut self.owes_greeting);
        if heartbeat || greeting { self.announce(greeting).await } else { Ok(()) }
    }

    async fn announce(&mut self, with_coverage: bool) -> Result<(), LinkError> {
        let presence = Presence {
            instance: self.instance,
            revision: self.revision,
            coverage: with_coverage.then(|| Coverage::clone(&self.coverage.borrow())),
            load: self.desk.handler.load(self.open.len()),
        };
        match self.connection.publish(&self.desk.channel.presence, encode(&presence)).await {
            Err(error @ LinkError::TooLarge { .. }) => {
                self.trouble.report(format_args!("cannot announce so many areas and locations: {error}"));
                Ok(())
            }
            sent => sent,
        }
    }
}
