//! The bare relay: as many NATS messages as a query takes, through as many tiers and connections,
//! with no headers, no permissions and no work.

use std::collections::HashMap;

use anyhow::Result;
use async_nats::{Client, Subject};
use bytes::Bytes;
use dssp_schemas::{Answer, Encoding, Status};
use futures_util::{StreamExt, stream::select_all};
use tokio::runtime::Runtime;

use super::child::{Child, free_port, until_listening};

/// A server that admits anyone, on loopback.
pub(super) async fn server() -> Result<(Child, String)> {
    let port = free_port()?;
    let process = Child::start(
        dssp_broker::nats::find_server()?,
        &format!("-a 127.0.0.1 -p {port}"),
        &std::env::temp_dir(),
    )?;
    until_listening(port).await.map(|()| (process, format!("nats://127.0.0.1:{port}")))
}

/// Has threads of its own, as `dssp` has beside the benchmark.
pub(super) struct Relay(Option<Runtime>);

impl Relay {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Some(Runtime::new()?)))
    }

    /// Answers each request on `subject` once all of `callees` have. They are given with their
    /// server, and share so many connections to it.
    pub(super) fn tier(
        &self,
        (url, subject): (&str, String),
        (below, callees): (&str, Vec<String>),
        connections: usize,
    ) {
        let (url, below) = (url.to_owned(), below.to_owned());
        let serve = async move {
            let mut lanes = Vec::new();
            for _ in 0..connections {
                lanes.push(async_nats::connect(&below).await?);
            }
            pass_on(async_nats::connect(url).await?, subject, lanes, callees).await
        };
        self.0.as_ref().map(|runtime| runtime.spawn(serve));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

async fn pass_on(above: Client, subject: String, lanes: Vec<Client>, callees: Vec<String>) -> Result<()> {
    let mut answer = Answer::default();
    answer.status = Status::Complete;
    let (answer, callees) =
        (Bytes::from(Encoding::Cbor.encode(&answer)), Vec::from_iter(callees.into_iter().map(Subject::from)));
    let (inboxes, mut replies) = (Vec::from_iter(lanes.iter().map(Client::new_inbox)), Vec::new());
    for (lane, inbox) in lanes.iter().zip(&inboxes) {
        replies.push(lane.subscribe(format!("{inbox}.*")).await?);
    }
    let (mut requests, mut replies) = (above.subscribe(subject).await?, select_all(replies));
    let (mut open, mut number) = (HashMap::new(), 0u64);
    loop {
        let done = tokio::select! {
            Some(request) = requests.next() => {
                number += 1;
                for (callee, (lane, inbox)) in callees.iter().zip(lanes.iter().zip(&inboxes).cycle()) {
                    lane.publish_with_reply(callee.clone(), format!("{inbox}.{number}"), request.payload.clone()).await?;
                }
                if callees.is_empty() { request.reply } else { open.insert(number, (request.reply, callees.len())).and(None) }
            }
            Some(reply) = replies.next() => {
                let number: u64 = dssp_protocol::subject::last_token(&reply.subject).parse()?;
                // A callee that is not there yet leaves the request unanswered.
                let waiting = open.get_mut(&number).filter(|_| reply.status.is_none()).map(|(_, left)| {
                    *left -= 1;
                    *left
                });
                waiting.filter(|left| *left == 0).and_then(|_| open.remove(&number)?.0)
            }
            else => return Ok(()),
        };
        if let Some(caller) = done {
            above.publish(caller, answer.clone()).await?;
        }
    }
}
