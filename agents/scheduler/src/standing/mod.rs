//! Standing queries. Each has a task of its own, which asks its rounds and answers for it.
//!
//! They all start from the store on each new connection, so a lost link and a `kill -9` take one path.

mod board;
mod owner;
mod record;
mod round;
mod schedule;
mod store;
mod trigger;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
pub(crate) use board::Board;
use dssp_broker::{
    Trouble,
    nats::{Bus, Connection, Inbound},
};
use dssp_protocol::subject;
use dssp_schemas::{Answer, Code, Encoding, Error, Standing, Time, subject as apps};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use self::record::Record;
use crate::{Shared, front::parse, parts};

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long the other schedulers get to say what they own, before this one speaks for them all.
const INTRODUCTIONS: Duration = Duration::from_millis(250);
/// Above the buyer's limit and the ended queries that are kept, this leaves room for requests being checked.
const MAX_TASKS: usize = 2048;

/// What the tasks of one connection share.
#[derive(Clone)]
struct Shift {
    shared: Arc<Shared>,
    connection: Connection,
    closing: CancellationToken,
}

/// Where and how a request is answered.
struct Requester {
    subject: String,
    encoding: Encoding,
}

impl Shift {
    fn requester(&self, request: &Inbound) -> Option<Requester> {
        let subject = request.reply_to(&(&self.shared.buyer).into())?.to_owned();
        Some(Requester { subject, encoding: Encoding::of(request.payload()) })
    }

    async fn answer(&self, to: Option<Requester>, reply: Result<impl Serialize, Error>) {
        let Some(Requester { subject, encoding }) = to else { return };
        let fitting = reply.map(|reply| encoding.encode(&reply)).and_then(|bytes| {
            match bytes.len() <= self.connection.max_payload() {
                true => Ok(bytes),
                false => Err(Error::new(Code::TOO_LARGE, "the reply does not fit one message")),
            }
        });
        let _lost = self
            .connection
            .publish(subject, fitting.unwrap_or_else(|error| encoding.encode(&Answer::from(error))))
            .await;
    }

    /// Tells the buyer's other schedulers what this one owns.
    async fn announce(&self, hello: bool) {
        let _lost = self
            .connection
            .publish(subject::owned(&self.shared.buyer), self.shared.board.announcement(hello))
            .await;
    }

    async fn listen(&self, owners: &mut JoinSet<()>) -> Result<()> {
        let (Shared { buyer, board, store, .. }, connection) = (&*self.shared, &self.connection);
        let mut peers = connection.subscribe(subject::owned(buyer)).await?;
        let records = store.with(|db| store::load(db)).await?;
        board.reset(&records);
        for record in records {
            owners.spawn(owner::run(self.clone(), record, true, None).in_current_span());
        }
        self.announce(true).await;
        let (mut requests, mut heartbeat) = (None, tokio::time::interval(HEARTBEAT));
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut introduced = std::pin::pin!(tokio::time::sleep(INTRODUCTIONS));
        loop {
            let request = async {
                let (stands, lists): &mut (dssp_broker::nats::Subscription, dssp_broker::nats::Subscription) =
                    requests.as_mut()?;
                Some(tokio::select! { one = stands.next() => one, one = lists.next() => one })
            };
            tokio::select! {
                // Peers first: a list must show a query that its caller has just made on another scheduler.
                biased;
                Some(_) = owners.join_next() => {}
                message = peers.next() => if board.hear(message?.payload()) { self.announce(false).await },
                _ = heartbeat.tick() => if board.review() { self.announce(false).await },
                () = &mut introduced, if !board.is_open() => {
                    requests = Some((connection.share(subject::stands(buyer), "schedulers").await?, connection.share(apps::listings(buyer), "schedulers").await?));
                    connection.barrier().await?;
                    board.set_open(true);
                }
                Some(request) = request => self.accept(request?, owners).await,
            }
        }
    }

    async fn accept(&self, request: Inbound, owners: &mut JoinSet<()>) {
        let (this, requester) = (self.clone(), self.requester(&request));
        if request.subject() == apps::listings(&self.shared.buyer) {
            return self.answer(requester, Ok(self.shared.board.all())).await;
        }
        if owners.len() >= MAX_TASKS {
            return self
                .answer(
                    requester,
                    Err::<(), _>(Error::new(
                        Code::OVERLOADED,
                        "too many standing queries are being made at once",
                    )),
                )
                .await;
        }
        let make = async move {
            match this.make(&request).await {
                Ok(record) => owner::run(this, record, false, requester).await,
                Err(error) => this.answer(requester, Err::<(), _>(error)).await,
            }
        };
        owners.spawn(make.in_current_span());
    }

    /// Checks and stores a new standing query.
    async fn make(&self, request: &Inbound) -> Result<Record, Error> {
        let service = subject::last_token(request.subject())
            .parse()
            .map_err(|why| Error::new(Code::UNKNOWN_SERVICE, why))?;
        let (standing, encoding) = (parse::<Standing>(request.payload())?, Encoding::of(request.payload()));
        let record = Record::new(service, standing, encoding, request.trace(), Time::now())?;
        parts::check(&self.shared, &record.definition.service, &record.definition.standing.query).await?;
        self.shared.board.claim(&record)?;
        let copy = record.clone();
        let stored = self.shared.store.with(move |db| store::define(db, &copy)).await;
        stored.inspect_err(|_| self.shared.board.remove(record.key)).map_err(store::failed)?;
        Ok(record)
    }
}

pub(crate) async fn serve(shared: Arc<Shared>, bus: Bus, stopping: CancellationToken) {
    let mut trouble = Trouble::default();
    while let Some(connection) = stopping.run_until_cancelled(crate::front::connect(&shared, &bus)).await {
        let (shift, mut owners) =
            (Shift { shared: shared.clone(), connection, closing: stopping.child_token() }, JoinSet::new());
        let fault = tokio::select! {
            ended = shift.listen(&mut owners) => ended.err().filter(|error| !error.is::<dssp_broker::nats::LinkError>()),
            () = shift.connection.closed() => None,
            () = stopping.cancelled() => None,
        };
        shared.board.set_open(false);
        // They are asked and not aborted, so that none is still writing when they start again.
        shift.closing.cancel();
        while owners.join_next().await.is_some() {}
        if let Some(fault) = fault {
            trouble.report(fault.context("cannot run the standing queries"));
            stopping.run_until_cancelled(tokio::time::sleep(HEARTBEAT)).await;
        }
    }
}
