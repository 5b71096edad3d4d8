//! The task that owns one standing query. Only it changes the query, and so only between rounds.

use std::time::Duration;

use dssp_broker::{
    Trouble,
    nats::{Inbound, LinkError},
};
use dssp_protocol::subject;
use dssp_schemas::{Code, Error, Listing, Log, Phase, ReadLog, Time, subject as apps};
use dssp_web::metrics::label;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::{
    Requester, Shift,
    record::Record,
    round::{self, Round},
    store,
};
use crate::{deliver::expired, front::parse, parts};

/// How long the log of one that is over can be read.
const KEPT_MICROS: i64 = 86_400_000_000;
/// The longest that a new stream's maker waits for the domains to say where they stand.
const FIRST_ROUND: Duration = Duration::from_secs(5);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

struct Owner {
    shift: Shift,
    record: Record,
    /// The round that is awaited or being asked. Dropping it cancels its tasks.
    round: Option<AbortOnDropHandle<Round>>,
    /// Whether no round has been stored since it was read from the store.
    resumed: bool,
    trouble: Trouble,
}

/// Runs until the query is forgotten, or the shift ends. `maker` waits to hear that it is made.
pub(super) async fn run(shift: Shift, record: Record, resumed: bool, mut maker: Option<Requester>) {
    let mut owner = Owner { shift, record, round: None, resumed, trouble: Trouble::default() };
    owner.await_round(Duration::ZERO);
    while let Ok(true) = owner.serve(maker.take()).await {}
}

impl Owner {
    fn await_round(&mut self, rest: Duration) {
        let next = round::next(self.shift.shared.clone(), self.record.clone(), rest, self.resumed);
        self.round = self
            .record
            .progress
            .over
            .is_none()
            .then(|| AbortOnDropHandle::new(tokio::spawn(next.in_current_span())));
    }

    /// Gives true if it must listen again, under a new id.
    async fn serve(&mut self, maker: Option<Requester>) -> Result<bool, LinkError> {
        let shift = self.shift.clone();
        let (shared, connection, key) = (&shift.shared, &shift.connection, self.record.key);
        let mut requests =
            connection.subscribe(subject::standing(&shared.buyer, &self.record.definition.id)).await?;
        let mut fetches = connection.subscribe(round::chunk_prefix(shared, key) + ".*.*").await?;
        let mut reviews = shared.board.reviews.subscribe();
        if !self.resumed {
            shift.announce(false).await;
        }
        if maker.is_some() {
            // A reading that is sent after the reply must lie after the stream's start.
            let standing = &self.record.definition.standing;
            if standing.stream
                && standing.start <= Some(Time::now())
                && let Some(round) = &mut self.round
            {
                match tokio::time::timeout(FIRST_ROUND, round).await {
                    Ok(Ok(round)) => self.commit(round).await,
                    // Asked again, it reaches back to the start.
                    _ => self.await_round(Duration::ZERO),
                }
            }
            shift.answer(maker, Ok(self.record.full_listing())).await;
        }
        loop {
            tokio::select! {
                () = shift.closing.cancelled() => return Ok(false),
                Some(ended) = async { Some(self.round.as_mut()?.await) } => match ended {
                    Ok(round) => self.commit(round).await,
                    Err(_) => self.await_round(AFTER_FAILURE),
                },
                request = requests.next() => self.handle(&request?).await,
                request = fetches.next() => self.fetch(&request?).await?,
                Ok(()) = reviews.changed() => if let Some(renamed) = self.review().await { return Ok(renamed) },
            }
        }
    }

    /// A result is published only once it is stored, so none is ever numbered twice.
    async fn commit(&mut self, mut round: Round) {
        let (shared, connection) = (self.shift.shared.clone(), self.shift.connection.clone());
        // What failed because our own link is lost says nothing of the domains.
        if connection.is_closed() {
            return self.round = None;
        }
        let stored = shared.store.with(move |db| store::commit(db, &mut round).map(|()| round)).await;
        let paused = |error: anyhow::Error| {
            error.context(format!("the standing query `{}` is held up", self.record.definition.id))
        };
        let Some(Round { record, results, skipped, rest, trace, .. }) =
            self.trouble.check(stored.map_err(paused))
        else {
            // Each try is charged for, so a rare query is not asked every second.
            return self.await_round(
                self.record.definition.standing.interval().duration().clamp(AFTER_FAILURE, 5 * AFTER_FAILURE),
            );
        };
        (self.record, self.resumed) = (record, false);
        self.await_round(rest);
        let definition = &self.record.definition;
        shared.monitor.skipped.get_or_create(&vec![label("service", &definition.service)]).inc_by(skipped);
        for result in results {
            let _in_the_log = connection
                .publish_traced(
                    apps::result(&shared.buyer, &definition.service, &definition.id),
                    result.message,
                    trace,
                )
                .await;
        }
        shared.board.update(&self.record);
    }

    /// Stores a changed query. A round in progress is dropped, and asked again as the query now is.
    async fn replace(&mut self, record: Record) -> Result<Listing, Error> {
        self.record = self
            .shift
            .shared
            .store
            .with(move |db| store::define(db, &record).map(|()| record))
            .await
            .map_err(store::failed)?;
        self.await_round(Duration::ZERO);
        self.shift.shared.board.update(&self.record);
        self.shift.announce(false).await;
        Ok(self.record.full_listing())
    }

    async fn change(&mut self, payload: &[u8]) -> Result<Listing, Error> {
        let changed = self.record.changed(parse(payload)?, Time::now())?;
        let (definition, before) = (&changed.definition, &self.record.definition.standing.query);
        if definition.standing.query != *before {
            parts::check(&self.shift.shared, &definition.service, &definition.standing.query).await?;
        }
        self.replace(changed).await
    }

    async fn cancel(&mut self) -> Result<Listing, Error> {
        let mut record = self.record.clone();
        record.progress.over.get_or_insert((Phase::Cancelled, Time::now()));
        self.replace(record).await
    }

    async fn read(&self, payload: &[u8]) -> Result<Log, Error> {
        let (key, after) = (self.record.key, parse::<ReadLog>(payload)?.after);
        let mut log = self
            .shift
            .shared
            .store
            .with(move |db| store::read(db, key, after))
            .await
            .map_err(store::failed)?;
        log.last = self.record.progress.last;
        log.results.iter_mut().for_each(|result| result.id = Some(self.record.definition.id.clone()));
        Ok(log)
    }

    async fn handle(&mut self, request: &Inbound) {
        let (shift, payload) = (self.shift.clone(), request.payload());
        if shift.shared.board.must_yield(self.record.key, &self.record.definition.id) {
            return;
        }
        let listing = match subject::last_token(request.subject()) {
            "log" => return shift.answer(shift.requester(request), self.read(payload).await).await,
            "get" => Ok(self.record.full_listing()),
            "change" => self.change(payload).await,
            "cancel" => self.cancel().await,
            _ => Err(Error::new(Code::BAD_QUERY, "the subject must end in get, change, cancel or log")),
        };
        shift.answer(shift.requester(request), listing).await;
    }

    async fn fetch(&self, request: &Inbound) -> Result<(), LinkError> {
        let Some(Requester { subject, encoding }) = self.shift.requester(request) else { return Ok(()) };
        let (key, mut tokens) = (self.record.key, request.subject().rsplit('.'));
        let (chunk, number) =
            (tokens.next().unwrap_or_default().parse(), tokens.next().unwrap_or_default().parse());
        let found = self.shift.shared.store.with(move |db| store::chunk(db, key, number?, chunk?)).await;
        self.shift
            .connection
            .publish(subject, found.ok().flatten().unwrap_or_else(|| encoding.encode(&expired())))
            .await
    }

    /// Gives `Some(false)` if the query is now forgotten, and `Some(true)` if it has a new id.
    async fn review(&mut self) -> Option<bool> {
        let (shared, key, id) =
            (self.shift.shared.clone(), self.record.key, self.record.definition.id.clone());
        match (self.record.progress.over, shared.board.must_yield(key, &id)) {
            (Some((_, since)), yields) if yields || Time::now().micros() - since.micros() > KEPT_MICROS => {
                self.trouble.check(shared.store.with(move |db| store::remove(db, key)).await)?;
                shared.board.remove(key);
                self.shift.announce(false).await;
                Some(false)
            }
            // Two were made with one id while their schedulers could not hear each other. Neither is lost.
            (None, true) => {
                let (mut record, new) =
                    (self.record.clone(), format!("{id:.55}-{:08x}", key as u32).parse().ok()?);
                tracing::warn!(
                    "another scheduler has an older standing query `{id}`, so this one is now `{new}`"
                );
                record.definition.id = new;
                record.definition.standing.id = Some(record.definition.id.clone());
                self.replace(record).await.ok().map(|_| true)
            }
            _ => None,
        }
    }
}
