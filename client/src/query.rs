//! Asking a query, and fetching its chunks.

use std::time::Duration;

use anyhow::Result;
use dssp_broker::{
    Owned,
    nats::{LinkError, Outbound},
};
use dssp_protocol::subject::{chunks, has_tokens, usage};
use dssp_schemas::{Answer, Code, Encoding, Error, Promise, Query, QueryId, ServiceName, decode, subject};
use tokio::time::timeout;

use crate::Client;

/// A scheduler answers at its timeout with what it has, so we wait a little longer than that.
const SLACK: Duration = Duration::from_secs(2);
/// Well within the minute that a scheduler keeps an unfetched result for.
const REMINDER: Duration = Duration::from_secs(20);

pub(crate) fn no_answer(why: impl std::fmt::Display) -> Answer {
    Error::new(Code::NO_ANSWER, why).into()
}

pub(crate) fn unanswered(error: LinkError) -> Error {
    match error {
        LinkError::TooLarge { .. } => Error::new(Code::BAD_QUERY, error),
        _ => Error::new(Code::NO_ANSWER, format_args!("no scheduler answered: {error}")),
    }
}

/// The messages of one result. All but the last have the status `more`.
pub struct Pages {
    client: Client,
    step: Step,
    patience: Duration,
    chunk: u32,
    /// Keeps the result alive while its reader is busy, as under `| less`.
    reminder: Option<Owned>,
    /// Whether the last message is our own word that no scheduler answered.
    pub broken: bool,
}

enum Step {
    Ask(ServiceName, Box<Query>),
    Have(Box<Answer>),
    Fetch(String),
    Done,
}

impl Client {
    pub(crate) fn no_scheduler(&self) -> Error {
        Error::new(Code::NO_ANSWER, format_args!("no scheduler is running for `{}`", self.buyer))
    }

    /// Nothing is sent until the first page is asked for.
    pub fn query(&self, service: &ServiceName, mut query: Query) -> Pages {
        query.chunks = true;
        let patience = query.timeout_under(query.slo.and_then(Promise::slo)) + SLACK;
        Pages {
            client: self.clone(),
            step: Step::Ask(service.clone(), query.into()),
            patience,
            chunk: 0,
            reminder: None,
            broken: false,
        }
    }

    /// Sends a query whose result goes to `dssp tail`.
    pub async fn publish(&self, service: &ServiceName, query: &Query) -> Result<(), Error> {
        // A message with no reply subject would vanish without a word.
        let present = self.connection.request(&usage(&self.buyer), Vec::new(), Duration::from_secs(10)).await;
        present.map_err(|_| self.no_scheduler())?;
        let send = async {
            self.connection
                .publish_traced(
                    subject::query(&self.buyer, service),
                    Encoding::Json.encode(query),
                    self.trace,
                )
                .await?;
            self.connection.barrier().await
        };
        send.await.map_err(|error| Error::new(Code::NO_ANSWER, error))
    }

    /// Stops a running query, down to the edges' stores.
    pub async fn cancel(&self, id: &QueryId) -> Result<()> {
        self.connection.publish(subject::cancel(&self.buyer, id), Vec::new()).await?;
        Ok(self.connection.barrier().await?)
    }
}

impl Pages {
    /// A result that was published, which may be a handle to its chunks.
    pub(crate) fn published(client: &Client, answer: Answer) -> Self {
        Self {
            client: client.clone(),
            step: Step::Have(answer.into()),
            patience: Duration::from_secs(30),
            chunk: 0,
            reminder: None,
            broken: false,
        }
    }

    /// The next message. A failure is a last message with the status `error`.
    pub async fn next(&mut self) -> Option<Answer> {
        let answer = match std::mem::replace(&mut self.step, Step::Done) {
            Step::Done => return None,
            Step::Have(answer) => *answer,
            Step::Ask(service, query) => {
                let own_slo = (query.slo.is_none() && query.timeout.is_none()).then_some((&service, &*query));
                self.exchange(
                    &subject::query(&self.client.buyer, &service),
                    Encoding::Cbor.encode(&query),
                    own_slo,
                )
                .await
            }
            Step::Fetch(next) => self.exchange(&next, Vec::new(), None).await,
        };
        self.broken = answer.number.is_none()
            && answer.error.as_ref().is_some_and(|error| error.code == Code::NO_ANSWER);
        if answer.chunk.is_some_and(|chunk| chunk != self.chunk) {
            return Some(no_answer("a chunk of the result was lost; ask again"));
        }
        self.chunk += u32::from(answer.chunk.is_some());
        match &answer.next {
            Some(next) if has_tokens(next, &chunks(&self.client.buyer), 3) => {
                self.step = Step::Fetch(next.clone())
            }
            Some(_) => return Some(no_answer("the result names a subject that is not one of its chunks")),
            None => {}
        }
        self.reminder = answer.next.as_ref().and_then(|next| next.rsplit_once('.')).zip(answer.chunk).map(
            |((result, _), chunk)| {
                let (connection, subject) = (self.client.connection.clone(), format!("{result}.{chunk}"));
                Owned::spawn(async move {
                    loop {
                        tokio::time::sleep(REMINDER).await;
                        let again = Outbound {
                            subject: subject.clone(),
                            reply: Some(connection.new_inbox()),
                            ..Outbound::default()
                        };
                        let _lost = connection.send(again).await;
                    }
                })
            },
        );
        Some(answer)
    }

    /// With `own_slo`, the timeout follows from the service's SLO, which is looked up only if it matters.
    async fn exchange(
        &mut self,
        subject: &str,
        payload: Vec<u8>,
        own_slo: Option<(&ServiceName, &Query)>,
    ) -> Answer {
        let (client, fetching) = (&self.client, payload.is_empty());
        let exchange = async {
            let mut replies = client
                .connection
                .ask(subject, client.connection.new_inbox(), payload.into(), client.trace)
                .await?;
            let mut reply = timeout(self.patience, replies.next()).await;
            if let (Err(_), Some((service, query))) = (&reply, own_slo)
                && let Ok(service) = client.service(service).await
            {
                let waited =
                    std::mem::replace(&mut self.patience, query.timeout_under(Some(service.slo)) + SLACK);
                reply = timeout(self.patience.saturating_sub(waited), replies.next()).await;
            }
            reply.map_err(|_| LinkError::TimedOut)?
        };
        match exchange.await {
            Ok(reply) if reply.is_no_responders() && fetching => {
                no_answer("the scheduler stopped before the last chunk")
            }
            Ok(reply) if reply.is_no_responders() => client.no_scheduler().into(),
            Ok(reply) => decode(reply.payload())
                .unwrap_or_else(|why| no_answer(format_args!("the answer is malformed: {why}"))),
            Err(error) => unanswered(error).into(),
        }
    }
}
