//! The bare relay: as many NATS messages as a query takes, through as many tiers and connections,
//! with no headers, no permissions and no work.

use std::collections::HashMap;

use anyhow::Result;
use async_nats::{Client, Subject};
use bytes::Bytes;
use dssp_schemas::{Answer, Encoding, Query, Row, Status};
use futures_util::{StreamExt, stream::select_all};
use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
};

use super::{
    app::{self, App},
    child::{Child, command, free_port, until_listening},
};

/// A server that admits anyone, on loopback.
pub(super) async fn server() -> Result<(Child, String)> {
    let port = free_port()?;
    let mut command =
        command(dssp_broker::nats::find_server()?, &format!("-a 127.0.0.1 -p {port}"), &std::env::temp_dir());
    // As DSSP runs its own.
    command.env("GOGC", "400");
    let process = Child::spawn(command)?;
    until_listening(port).await.map(|()| (process, format!("nats://127.0.0.1:{port}")))
}

/// Has one thread of its own, as `dssp` has beside the benchmark. It ends when this is dropped.
pub(super) struct Relay {
    thread: Handle,
    answer: Bytes,
    _running: oneshot::Sender<()>,
}

impl Relay {
    /// Its answers are as large as so many `readings` in columns.
    pub(super) fn new(readings: usize) -> Result<Self> {
        let (mut answer, mut row) = (Answer::default(), Row::default());
        (row.times, row.values) = (vec![0; readings], vec![0.0; readings]);
        (answer.status, answer.rows) = (Status::Complete, vec![row]);
        let (runtime, (_running, dropped)) =
            (Builder::new_current_thread().enable_all().build()?, oneshot::channel());
        let thread = runtime.handle().clone();
        std::thread::spawn(move || runtime.block_on(dropped));
        Ok(Self { thread, answer: Encoding::Cbor.encode(&answer).into(), _running })
    }

    /// Starts all the tiers. Gives their servers, and an app.
    pub(super) async fn federation(
        &self,
        domains: usize,
        edges: usize,
    ) -> Result<(Vec<(Child, String)>, App)> {
        let mut servers = Vec::new();
        for _ in 0..=domains {
            servers.push(server().await?);
        }
        let (federation, named) = (&servers[0].1, |prefix: &str, count| {
            Vec::from_iter((0..count).map(|number| format!("{prefix}.{number}")))
        });
        let (tasks, subtasks) = (named("task", domains), named("subtask", edges));
        for (task, (_, bus)) in tasks.iter().zip(&servers[1..]) {
            subtasks.iter().for_each(|subtask| self.tier((bus, subtask.clone()), ("", Vec::new()), 0));
            self.tier((federation, task.clone()), (bus, subtasks.clone()), 1);
        }
        self.tier((federation, app::subject("*")), (federation, tasks), domains);
        let app = App::connect(federation, None).await?;
        app.until_answered(&Query::default()).await.map(|()| (servers, app))
    }

    /// Answers each request on `subject` once all of `callees` have. They are given with their
    /// server, and share so many connections to it.
    pub(super) fn tier(
        &self,
        (url, subject): (&str, String),
        (below, callees): (&str, Vec<String>),
        connections: usize,
    ) {
        let (url, below, answer) = (url.to_owned(), below.to_owned(), self.answer.clone());
        let serve = async move {
            let mut lanes = Vec::new();
            for _ in 0..connections {
                lanes.push(async_nats::connect(&below).await?);
            }
            pass_on(async_nats::connect(url).await?, subject, lanes, callees, answer).await
        };
        self.thread.spawn(serve);
    }
}

async fn pass_on(
    above: Client,
    subject: String,
    lanes: Vec<Client>,
    callees: Vec<String>,
    answer: Bytes,
) -> Result<()> {
    let callees = Vec::from_iter(callees.into_iter().map(Subject::from));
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
