//! What a scheduler hears from its buyer's apps: queries, cancellations, and requests for chunks or usage.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use dssp_broker::{
    last_orders,
    nats::{Bus, Connection, Inbound, LinkError},
};
use dssp_protocol::{encode, subject};
use dssp_schemas::{Code, Encoding, Error, Name, Query, QueryId, ServiceName, Time, decode, subject as apps};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::{
    Shared,
    deliver::{Caller, expired},
    page::Rows,
    run::{Asked, Running},
};

/// Queries beyond this many at once are refused as overloaded.
const MAX_QUERIES: usize = 4096;

pub(crate) async fn connect(shared: &Shared, bus: &Bus) -> Connection {
    shared.pools.known().await;
    bus.connect_patiently().await
}

pub(crate) async fn serve(shared: Arc<Shared>, bus: Bus, stopping: CancellationToken) {
    while let Some(connection) = stopping.run_until_cancelled(connect(&shared, &bus)).await {
        let (party, running, ids) = (bus.party().clone(), JoinSet::new(), HashMap::new());
        let mut front =
            Front { shared: &shared, connection: &connection, stopping: &stopping, party, running, ids };
        tokio::select! {
            _ = front.listen() => {}
            () = connection.closed() => {}
            () = last_orders(&stopping) => {}
        }
        shared.listening.store(false, Ordering::Relaxed);
    }
}

struct Front<'a> {
    shared: &'a Arc<Shared>,
    connection: &'a Connection,
    stopping: &'a CancellationToken,
    party: Name,
    running: JoinSet<()>,
    ids: HashMap<Id, (QueryId, AbortHandle)>,
}

pub(crate) fn bad(why: impl std::fmt::Display) -> Error {
    Error::new(Code::BAD_QUERY, format_args!("{:.400}", why.to_string()))
}

/// An app's message. An empty one stands for an empty object.
pub(crate) fn parse<T: DeserializeOwned + Default>(payload: &[u8]) -> Result<T, Error> {
    if payload.trim_ascii().is_empty() { Ok(T::default()) } else { decode(payload).map_err(bad) }
}

/// The query in a message, and its id even if the rest is malformed, so that the error reaches its owner.
fn read(payload: &[u8]) -> (Option<QueryId>, Result<Query, Error>) {
    #[derive(Deserialize)]
    struct Named {
        id: QueryId,
    }

    match parse::<Query>(payload).and_then(|query| query.check().map(|()| query).map_err(bad)) {
        Ok(query) => (query.id.clone(), Ok(query)),
        Err(error) => (decode::<Named>(payload).ok().map(|named| named.id), Err(error)),
    }
}

impl Front<'_> {
    async fn listen(&mut self) -> Result<(), LinkError> {
        let (connection, buyer) = (self.connection, &self.shared.buyer);
        let mut queries = Some(connection.share(subject::queries(buyer), "schedulers").await?);
        let mut cancellations = connection.subscribe(subject::cancellations(buyer)).await?;
        let mut fetches = connection.subscribe(self.shared.shelf.subscription()).await?;
        let mut usage = connection.subscribe(subject::usage(buyer)).await?;
        connection.barrier().await?;
        self.shared.listening.store(true, Ordering::Relaxed);
        while queries.is_some() || !self.running.is_empty() {
            tokio::select! {
                // Queries before cancellations, which must find the query that they followed.
                biased;
                Some(ended) = self.running.join_next_with_id() => {
                    self.ids.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                }
                () = self.stopping.cancelled(), if queries.is_some() => for query in connection.close(queries.take()).await? {
                    self.accept(&query).await;
                },
                message = fetches.next() => self.fetch(&message?).await?,
                Some(message) = async { Some(queries.as_mut()?.next().await) } => self.accept(&message?).await,
                message = cancellations.next() => {
                    let message = message?;
                    let named = self.ids.values().filter(|(id, _)| id.as_str() == subject::last_token(message.subject()));
                    named.for_each(|(_, task)| task.abort());
                }
                message = usage.next() => self.usage(&message?),
            }
        }
        connection.barrier().await
    }

    async fn accept(&mut self, message: &Inbound) {
        let (asked, (id, query)) = (Asked::now(message.trace()), read(message.payload()));
        let id = id.unwrap_or_else(|| dssp_broker::unique_number().into());
        let service = subject::last_token(message.subject()).parse::<ServiceName>();
        let subject = match (message.reply(), message.reply_to(&self.party), &service) {
            (_, Some(reply), _) => reply.to_owned(),
            (None, _, Ok(service)) => apps::result(&self.shared.buyer, service, &id),
            _ => return tracing::debug!("ignoring a query whose reply subject is not in the buyer's inbox"),
        };
        let (connection, encoding) = (self.connection.clone(), Encoding::of(message.payload()));
        let caller = Caller {
            connection,
            subject,
            encoding,
            id: id.clone(),
            service: service.clone().ok(),
            trace: asked.trace,
            errors: self.shared.monitor.errors.clone(),
        };
        let (service, query) = match (service, query) {
            (Err(why), _) => return caller.fail(Error::new(Code::UNKNOWN_SERVICE, why)).await,
            (_, Err(error)) => return caller.fail(error).await,
            _ if self.running.len() >= MAX_QUERIES => {
                let why = format!("this scheduler has {MAX_QUERIES} queries in progress; try again shortly");
                return caller.fail(Error::new(Code::OVERLOADED, why)).await;
            }
            (Ok(service), Ok(query)) => (service, query),
        };
        let (shared, stopping, published) =
            (self.shared.clone(), self.stopping.clone(), message.reply().is_none());
        let answer = async move {
            match Running::start(&shared, &service, &query, asked, None)
                .await
                .map(|running| Rows::new(running, &query, encoding))
            {
                Err(error) => caller.fail(error).await,
                Ok(rows) if published => Box::pin(caller.published(rows, &shared.shelf, &stopping)).await,
                Ok(rows) if query.chunks => caller.paced(rows, &shared.shelf).await,
                Ok(rows) => caller.whole(rows).await,
            }
        };
        let task = self.running.spawn(Box::pin(answer).in_current_span());
        self.ids.insert(task.id(), (id, task));
    }

    async fn fetch(&self, message: &Inbound) -> Result<(), LinkError> {
        match message.reply_to(&self.party).filter(|reply| !self.shared.shelf.fetch(message.subject(), reply))
        {
            Some(reply) => {
                self.connection.publish(reply, Encoding::of(message.payload()).encode(&expired())).await
            }
            None => Ok(()),
        }
    }

    /// An empty request asks only whether a scheduler is there.
    fn usage(&mut self, message: &Inbound) {
        let Some(reply) =
            message.reply_to(&self.party).filter(|_| self.running.len() < 2 * MAX_QUERIES).map(str::to_owned)
        else {
            return;
        };
        let (shared, connection, since) = (
            self.shared.clone(),
            self.connection.clone(),
            dssp_protocol::decode::<Option<Time>>(message.payload()),
        );
        self.running.spawn(async move {
            let totals = async {
                let Ok(since) = since else { return Ok(Vec::new()) };
                shared.meter.read(None, since).await
            };
            match totals.await {
                Ok(totals) => drop(connection.publish(reply, encode(&totals)).await),
                Err(error) => tracing::warn!("cannot read the meter: {error:#}"),
            }
        });
    }
}
