//! Getting a result to its app: in one message, in chunks that the app fetches, or by a handle.

use std::{
    collections::HashMap,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use dssp_broker::{blocking, nats::Connection, unique_token};
use dssp_protocol::{Trace, subject};
use dssp_schemas::{Answer, BuyerName, Code, Encoding, Error, QueryId, ServiceName, Status};
use dssp_web::metrics::{Counters, label};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use crate::page::{self, Rows};

/// Small enough not to hold up other answers on a slow link.
pub(crate) const CHUNK_BYTES: usize = 256 << 10;
/// How long a caller may take to ask for the next chunk.
const FETCH_PATIENCE: Duration = Duration::from_secs(60);
/// How long a large published result is kept, and how many KiB of them all together.
const KEPT_FOR: Duration = Duration::from_secs(600);
const KEPT_KIB: usize = 1 << 20;

/// A request for a chunk: its number, and where to send it.
type Fetch = (u32, String);

/// The results whose chunks can be fetched from this scheduler.
pub(crate) struct Shelf {
    prefix: String,
    directory: PathBuf,
    /// By token.
    open: Mutex<HashMap<String, mpsc::Sender<Fetch>>>,
    room: Semaphore,
}

/// A result's place on the shelf, which ends when it is dropped.
struct Slot<'a> {
    shelf: &'a Shelf,
    token: String,
    fetches: mpsc::Receiver<Fetch>,
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.shelf.open.lock().remove(&self.token);
    }
}

impl Slot<'_> {
    fn subject(&self, chunk: u32) -> String {
        format!("{}.{}.{chunk}", self.shelf.prefix, self.token)
    }
}

pub(crate) fn expired() -> Answer {
    Error::new(Code::EXPIRED, "that chunk is no longer kept; ask the query again").into()
}

impl Shelf {
    pub(crate) fn new(buyer: &BuyerName, store: &Path) -> Self {
        let (prefix, directory) = (
            format!("{}.{}", subject::chunks(buyer), unique_token()),
            store.parent().unwrap_or(store).to_owned(),
        );
        Self { prefix, directory, open: Mutex::default(), room: Semaphore::new(KEPT_KIB) }
    }

    pub(crate) fn subscription(&self) -> String {
        format!("{}.*.*", self.prefix)
    }

    fn slot(&self) -> Slot<'_> {
        let (token, (sender, fetches)) = (unique_token(), mpsc::channel(64));
        self.open.lock().insert(token.clone(), sender);
        Slot { shelf: self, token, fetches }
    }

    /// Passes a request on to its result. Gives false if there is none.
    pub(crate) fn fetch(&self, subject: &str, reply: &str) -> bool {
        let mut tokens = subject.rsplit('.');
        let (chunk, token) =
            (tokens.next().and_then(|number| number.parse().ok()), tokens.next().unwrap_or_default());
        chunk
            .zip(self.open.lock().get(token))
            .is_some_and(|(chunk, result)| result.try_send((chunk, reply.into())).is_ok())
    }
}

/// Where and how one query is answered.
pub(crate) struct Caller {
    pub connection: Connection,
    /// The reply subject, or the result subject.
    pub subject: String,
    pub encoding: Encoding,
    pub id: QueryId,
    pub service: Option<ServiceName>,
    pub trace: Option<Trace>,
    pub errors: Counters,
}

impl Caller {
    fn write(&self, mut answer: Answer, page: &[u8]) -> Bytes {
        (answer.id, answer.service) = (Some(self.id.clone()), self.service.clone());
        page::message(self.encoding, &answer, page).into()
    }

    /// The last message of a result, or with `next` one before the last.
    fn message(&self, rows: &Rows, page: &[u8], chunk: Option<u32>, next: Option<String>) -> Bytes {
        let mut answer = if next.is_some() { Answer::default() } else { rows.running.verdict() };
        if next.is_some() {
            answer.status = Status::More;
        }
        (answer.unit, answer.chunk, answer.next) = (Some(rows.running.unit().to_owned()), chunk, next);
        self.write(answer, page)
    }

    async fn send(&self, subject: &str, mut message: Bytes) {
        if message.len() > self.connection.max_payload() {
            message = self.write(self.too_large().into(), &[]);
        }
        let _lost = self.connection.publish_traced(subject, message, self.trace).await;
    }

    pub(crate) async fn fail(&self, error: Error) {
        self.errors.get_or_create(&vec![label("code", &error.code)]).inc();
        self.send(&self.subject, self.write(error.into(), &[])).await;
    }

    fn too_large(&self) -> Error {
        let limit = self.connection.max_payload();
        let remedy = "narrow the query, or set `\"chunks\": true` and fetch each `next`";
        Error::new(
            Code::TOO_LARGE,
            format_args!("the result does not fit one message of {limit} bytes; {remedy}"),
        )
    }

    fn chunk_bytes(&self) -> usize {
        CHUNK_BYTES.min(self.connection.max_payload() / 2)
    }

    /// All in one message, or an error.
    pub(crate) async fn whole(&self, mut rows: Rows) {
        let page = rows.page(self.connection.max_payload()).await;
        if !rows.is_done() {
            return self.fail(self.too_large()).await;
        }
        self.finish(&self.subject, self.message(&rows, &page, None, None), rows).await;
    }

    /// Dropping the rows meters the query, which must be done by the time that its app has the answer.
    async fn finish(&self, subject: &str, message: Bytes, rows: Rows) {
        drop(rows);
        self.send(subject, message).await;
    }

    /// A chunk for each request, with one more made ready meanwhile. Nothing else is held.
    pub(crate) async fn paced(&self, mut rows: Rows, shelf: &Shelf) {
        let mut page = rows.page(self.chunk_bytes()).await;
        if rows.is_done() {
            return self.finish(&self.subject, self.message(&rows, &page, None, None), rows).await;
        }
        let (mut slot, mut to, mut number) = (shelf.slot(), self.subject.clone(), 0);
        while !rows.is_done() {
            let sent = self.message(&rows, &page, Some(number), Some(slot.subject(number + 1)));
            self.send(&to, sent.clone()).await;
            page = rows.page(self.chunk_bytes()).await;
            to = loop {
                match tokio::time::timeout(FETCH_PATIENCE, slot.fetches.recv()).await {
                    Ok(Some((asked, reply))) if asked == number + 1 => break reply,
                    Ok(Some((asked, reply))) if asked == number => self.send(&reply, sent.clone()).await,
                    Ok(Some((_, reply))) => self.send(&reply, self.write(expired(), &[])).await,
                    _ => return,
                }
            };
            number += 1;
        }
        self.finish(&to, self.message(&rows, &page, Some(number), None), rows).await;
    }

    /// On the result subject. A large result is written to disk, and a handle goes in its place.
    pub(crate) async fn published(&self, mut rows: Rows, shelf: &Shelf, stopping: &CancellationToken) {
        let mut page = rows.page(self.connection.max_payload().saturating_sub(self.chunk_bytes() / 8)).await;
        if rows.is_done() {
            return self.finish(&self.subject, self.message(&rows, &page, None, None), rows).await;
        }
        let (mut slot, mut spans, mut held) = (shelf.slot(), Vec::<(u64, usize)>::new(), Vec::new());
        let handle = self.message(&rows, &[], None, Some(slot.subject(0)));
        let spool = async {
            let file = Arc::new(tempfile::tempfile_in(&shelf.directory)?);
            loop {
                let (number, done) = (spans.len() as u32, rows.is_done());
                let message =
                    self.message(&rows, &page, Some(number), (!done).then(|| slot.subject(number + 1)));
                held.push(
                    shelf
                        .room
                        .try_acquire_many(message.len().div_ceil(1024) as u32)
                        .map_err(|_| anyhow::anyhow!("1 GiB is kept already"))?,
                );
                let (offset, writer) =
                    (spans.last().map_or(0, |(offset, length)| offset + *length as u64), file.clone());
                spans.push((offset, message.len()));
                blocking(move || Ok(writer.write_all_at(&message, offset)?)).await?;
                if done {
                    return anyhow::Ok(file);
                }
                page = rows.page(self.chunk_bytes()).await;
            }
        };
        let file = match spool.await {
            Ok(file) => file,
            Err(why) => {
                let message = format!(
                    "the result cannot be kept for fetching ({why}); narrow it, or ask with a reply subject"
                );
                return self.fail(Error::new(Code::TOO_LARGE, message)).await;
            }
        };
        self.finish(&self.subject, handle, rows).await;
        let serve = async {
            while let Some((number, reply)) = slot.fetches.recv().await {
                let (span, file) = (spans.get(number as usize).copied(), file.clone());
                let read = blocking(move || {
                    let (offset, length) = span.ok_or_else(|| anyhow::anyhow!("no such chunk"))?;
                    let mut bytes = vec![0; length];
                    Ok(file.read_exact_at(&mut bytes, offset).map(|()| Bytes::from(bytes))?)
                });
                self.send(&reply, read.await.unwrap_or_else(|_| self.write(expired(), &[]))).await;
            }
        };
        let _ = stopping.run_until_cancelled(tokio::time::timeout(KEPT_FOR, serve)).await;
    }
}
