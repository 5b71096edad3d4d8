//! One NATS connection, which never reconnects.
//!
//! async-nats queues what is published while a link is down and sends it late. Here a lost link
//! is closed for good, everything that waits on it fails, and its owner opens a new one.

use std::{
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use async_nats::{
    Auth, AuthError, Client, ConnectErrorKind, ConnectOptions, Event, HeaderMap, HeaderName, ServerAddr,
    StatusCode,
};
use bytes::Bytes;
use dssp_protocol::{
    Trace,
    market::{Request, Response},
};
use dssp_schemas::{Name, subject};
use futures_util::{FutureExt, StreamExt};
use tokio_util::sync::CancellationToken;

use super::{PublicKey, access::Target};
use crate::unique_token;

/// On every part of a reply but the last.
const MORE: &str = "Dssp-More";
const REPLY_PART: usize = 256 << 10;
const MAX_REPLY: usize = 32 << 20;
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("cannot connect to NATS at {server}: {cause}")]
    Connect { server: String, cause: String },
    #[error("NATS at {server} does not know the key {key}; ask its operator to add it for `{party}`")]
    NotEnrolled { server: String, key: PublicKey, party: Name },
    #[error("the key {key} may not act as `{party}` in this role; check the name that it was added under")]
    WrongName { key: PublicKey, party: Name },
    #[error("the connection to NATS was lost")]
    Closed,
    #[error("the message is {size} bytes, and NATS takes {limit}")]
    TooLarge { size: usize, limit: usize },
    #[error("nobody is listening")]
    NoResponders,
    #[error("there was no reply in time")]
    TimedOut,
}

/// A message to send.
#[derive(Debug, Default)]
pub struct Outbound {
    pub subject: String,
    pub reply: Option<String>,
    /// Values are written by agents, never taken from users' text.
    pub headers: Vec<(&'static str, String)>,
    pub payload: Bytes,
}

/// A message received.
#[derive(Debug)]
pub struct Inbound(async_nats::Message);

impl Inbound {
    pub fn subject(&self) -> &str {
        &self.0.subject
    }

    /// Whatever the sender named. It must be checked before use.
    pub fn reply(&self) -> Option<&str> {
        self.0.reply.as_deref()
    }

    pub fn payload(&self) -> &Bytes {
        &self.0.payload
    }

    pub fn header(&self, name: &'static str) -> Option<&str> {
        // There are few, and a lookup would first parse and copy the name.
        let (_, values) =
            self.0.headers.as_ref()?.iter().find(|(key, _)| AsRef::<str>::as_ref(key) == name)?;
        Some(values.first()?.as_str())
    }

    /// A span for this hop, if the message is part of a trace.
    pub fn trace(&self) -> Option<Trace> {
        Trace::continuing(self.header(Trace::HEADER))
    }

    /// The reply subject, if it is in `party`'s own inbox. The server does not check that.
    pub fn reply_to(&self, party: &Name) -> Option<&str> {
        self.reply().filter(|reply| subject::is_own_inbox(party, reply))
    }

    /// Whether this is the server saying that nobody subscribes to what was sent.
    pub fn is_no_responders(&self) -> bool {
        self.0.status == Some(StatusCode::NO_RESPONDERS)
    }
}

pub struct Subscription(async_nats::Subscriber);

impl Subscription {
    /// The next message. It ends shortly after the connection does.
    pub async fn next(&mut self) -> Result<Inbound, LinkError> {
        self.0.next().await.map(Inbound).ok_or(LinkError::Closed)
    }
}

#[derive(Clone)]
pub struct Connection {
    client: Client,
    closed: CancellationToken,
    inbox: Arc<str>,
}

impl Connection {
    pub(super) async fn open(target: &Target, server: &ServerAddr) -> Result<Self, LinkError> {
        let (closed, denied) = (CancellationToken::new(), CancellationToken::new());
        let established = Arc::new(AtomicBool::new(false));
        let (key, spent) = (target.key.clone(), established.clone());
        let mut options = ConnectOptions::with_auth_callback(move |nonce| {
            // The library always tries to reconnect once. Refusing to sign makes that fail.
            let signature = key.sign(&nonce).filter(|_| !spent.load(Ordering::Relaxed));
            let mut auth = Auth::new();
            auth.nkey = Some(key.public().to_string());
            auth.signature = signature;
            async move { if auth.signature.is_some() { Ok(auth) } else { Err(AuthError::new("closed")) } }
        });
        let (on_close, on_denial) = (closed.clone(), denied.clone());
        options = options
            .name(target.party.as_str())
            .max_reconnects(1)
            .ignore_discovered_servers()
            .ping_interval(Duration::from_secs(2))
            .connection_timeout(PATIENCE)
            .subscription_capacity(8192)
            .event_callback(move |event| {
                match event {
                    Event::Disconnected | Event::Closed => on_close.cancel(),
                    Event::ServerError(error) if error.to_string().contains("ermissions") => {
                        tracing::debug!("NATS denied an operation: {error}");
                        on_denial.cancel();
                    }
                    Event::SlowConsumer(_) => {
                        tracing::debug!("messages were dropped: a subscription is full")
                    }
                    _ => {}
                }
                std::future::ready(())
            });
        if let Some(tls) = &target.tls {
            options = options.require_tls(true).tls_client_config(tls.clone());
        }
        let (key, party) = (target.key.public(), target.party.clone());
        let client = options.connect(server.clone()).await.map_err(|error| {
            let server = format!("{}:{}", server.host(), server.port());
            match error.kind() {
                ConnectErrorKind::AuthorizationViolation => {
                    LinkError::NotEnrolled { server, key: key.clone(), party: party.clone() }
                }
                _ => LinkError::Connect { server, cause: error.to_string() },
            }
        })?;
        established.store(true, Ordering::Relaxed);
        let connection = Self { client, closed, inbox: subject::inbox(&party).into() };
        // A denied operation otherwise looks like a timeout, much later.
        denied
            .run_until_cancelled(connection.barrier())
            .await
            .ok_or(LinkError::WrongName { key, party })??;
        Ok(connection)
    }

    /// Resolves when the link is lost.
    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// The largest message that the server takes, headers included.
    pub fn max_payload(&self) -> usize {
        self.client.max_payload()
    }

    /// `work` is pinned by the caller, or each layer of future would hold a copy of it.
    async fn while_open<T, E>(
        &self,
        work: Pin<&mut impl Future<Output = Result<T, E>>>,
    ) -> Result<T, LinkError> {
        self.closed.run_until_cancelled(work).await.and_then(Result::ok).ok_or(LinkError::Closed)
    }

    pub async fn send(&self, message: Outbound) -> Result<(), LinkError> {
        let Outbound { subject, reply, headers, payload } = message;
        let size =
            payload.len() + headers.iter().map(|(name, value)| name.len() + value.len() + 16).sum::<usize>();
        if size > self.max_payload() {
            return Err(LinkError::TooLarge { size, limit: self.max_payload() });
        }
        let mut map = HeaderMap::new();
        headers.into_iter().for_each(|(name, value)| {
            map.insert(HeaderName::from_static(name), async_nats::HeaderValue::from_lossy(&value))
        });
        let client = &self.client;
        match reply {
            Some(reply) => {
                self.while_open(pin!(client.publish_with_reply_and_headers(subject, reply, map, payload)))
                    .await
            }
            None => self.while_open(pin!(client.publish_with_headers(subject, map, payload))).await,
        }
    }

    pub async fn publish(
        &self,
        subject: impl Into<String>,
        payload: impl Into<Bytes>,
    ) -> Result<(), LinkError> {
        self.publish_traced(subject, payload, None).await
    }

    /// As `publish`, within a trace.
    pub async fn publish_traced(
        &self,
        subject: impl Into<String>,
        payload: impl Into<Bytes>,
        trace: Option<Trace>,
    ) -> Result<(), LinkError> {
        self.send(Outbound {
            subject: subject.into(),
            reply: None,
            headers: Trace::headers(trace),
            payload: payload.into(),
        })
        .await
    }

    pub async fn subscribe(&self, subject: impl Into<String>) -> Result<Subscription, LinkError> {
        self.while_open(pin!(self.client.subscribe(subject.into()))).await.map(Subscription)
    }

    /// Shares a subject with the other members of `group`: each message goes to one of them.
    pub async fn share(&self, subject: impl Into<String>, group: &str) -> Result<Subscription, LinkError> {
        self.while_open(pin!(self.client.queue_subscribe(subject.into(), group.to_owned())))
            .await
            .map(Subscription)
    }

    /// Returns once the server has seen all that was sent before. `flush` does not wait for that.
    pub async fn barrier(&self) -> Result<(), LinkError> {
        let subject = self.new_inbox();
        let mut echo = self.subscribe(&subject).await?;
        self.publish(subject, Bytes::new()).await?;
        tokio::time::timeout(PATIENCE, echo.next()).await.map_err(|_| LinkError::TimedOut)?.map(drop)
    }

    /// Ends a subscription, and gives the messages that the server had sent it by then. Those of the
    /// next round trip are lost; the library's `drain` loses more.
    pub async fn close(&self, subscription: Option<Subscription>) -> Result<Vec<Inbound>, LinkError> {
        self.barrier().await?;
        let Some(Subscription(mut messages)) = subscription else { return Ok(Vec::new()) };
        Ok(std::iter::from_fn(|| tokio::task::unconstrained(messages.next()).now_or_never()?)
            .map(Inbound)
            .collect())
    }

    /// A fresh subject in this party's own inbox.
    pub fn new_inbox(&self) -> String {
        format!("{}.{}", self.inbox, unique_token())
    }

    /// Sends a message, and gives the subscription that its replies arrive on.
    pub async fn ask(
        &self,
        subject: &str,
        reply: String,
        payload: Bytes,
        trace: Option<Trace>,
    ) -> Result<Subscription, LinkError> {
        let replies = self.subscribe(&reply).await?;
        self.send(Outbound {
            subject: subject.into(),
            reply: Some(reply),
            payload,
            headers: Trace::headers(trace),
        })
        .await?;
        Ok(replies)
    }

    /// Sends a request and waits for its reply in this party's inbox.
    pub async fn request(
        &self,
        subject: &str,
        payload: Vec<u8>,
        timeout: Duration,
    ) -> Result<Bytes, LinkError> {
        self.request_via(subject, self.new_inbox(), payload, timeout).await
    }

    /// Sends a request and waits for its reply, in however many parts, on `reply`.
    pub async fn request_via(
        &self,
        subject: &str,
        reply: String,
        payload: Vec<u8>,
        timeout: Duration,
    ) -> Result<Bytes, LinkError> {
        let exchange = async {
            let mut replies = self.ask(subject, reply, payload.into(), None).await?;
            let mut whole = Vec::new();
            loop {
                let part = replies.next().await?;
                if part.is_no_responders() {
                    return Err(LinkError::NoResponders);
                }
                whole.extend_from_slice(part.payload());
                match part.header(MORE) {
                    None => return Ok(whole.into()),
                    Some(_) if whole.len() > MAX_REPLY => {
                        return Err(LinkError::TooLarge { size: whole.len(), limit: MAX_REPLY });
                    }
                    Some(_) => {}
                }
            }
        };
        tokio::time::timeout(timeout, exchange).await.map_err(|_| LinkError::TimedOut)?
    }

    /// Asks the registry, or a mirror of it. A refusal is an error.
    pub async fn ask_registry(&self, subject: &str, request: &Request) -> anyhow::Result<Response> {
        let reply = self.request(subject, dssp_protocol::encode(request), PATIENCE).await;
        match dssp_protocol::decode(&reply.context("the registry does not answer")?)? {
            Response::Refused(why) => anyhow::bail!("the registry refuses: {why}"),
            response => Ok(response),
        }
    }

    /// Replies to another agent's request, in parts if need be.
    pub async fn reply(&self, subject: &str, payload: Vec<u8>) -> Result<(), LinkError> {
        let mut rest = Bytes::from(payload);
        while rest.len() > REPLY_PART {
            let (headers, payload) = (vec![(MORE, "true".to_owned())], rest.split_to(REPLY_PART));
            self.send(Outbound { subject: subject.to_owned(), reply: None, headers, payload }).await?;
        }
        self.publish(subject, rest).await
    }
}
