//! A buyer's app on a stock NATS client. It stops its clock at the last byte, as the peers' clients do.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use async_nats::{Client, ConnectOptions};
use bytes::Bytes;
use dssp_schemas::{Aggregate, Answer, Encoding, Query, Row, Status, Time, decode};
use futures_util::future::try_join_all;

use super::{child::until, data::Series, median, timed};

#[derive(Clone)]
pub(super) struct App(Client);

/// The messages of one answer.
pub(super) struct Reply(Vec<Bytes>);

pub(super) fn query(areas: &[String], span: Option<&Range<i64>>) -> Result<Query> {
    let mut query = Query::default();
    query.areas = areas.iter().map(|area| area.parse()).collect::<Result<_, _>>()?;
    (query.from, query.to) =
        span.map(|span| (Time::from_micros(1000 * span.start), Time::from_micros(1000 * span.end))).unzip();
    (query.chunks, query.columns) = (true, span.is_some());
    Ok(query)
}

pub(super) fn mean_of(mut query: Query) -> Query {
    (query.aggregate, query.columns) = (vec![Aggregate::Mean], false);
    query
}

pub(super) fn subject(service: &str) -> String {
    format!("dssp.v1.query.local.{service}")
}

/// All of a CBOR answer but its rows, which come last.
fn head(message: &[u8]) -> Result<Answer> {
    let rows = message.windows(5).position(|key| key == b"\x64rows");
    Ok(decode(&rows.map_or_else(|| message.to_vec(), |at| [&message[..at], b"\xff"].concat()))?)
}

impl App {
    pub(super) async fn connect(url: &str, seed: Option<String>) -> Result<Self> {
        let options = seed.map_or_else(ConnectOptions::new, ConnectOptions::with_nkey);
        Ok(Self(options.custom_inbox_prefix("_INBOX_local").connect(url).await?))
    }

    async fn request(&self, subject: String, payload: Bytes) -> Result<Bytes> {
        Ok(self.0.request(subject, payload).await?.payload)
    }

    /// Fails unless the answer is complete.
    pub(super) async fn ask(&self, service: &str, query: &Query) -> Result<Reply> {
        let mut messages = vec![self.request(subject(service), Encoding::Cbor.encode(query).into()).await?];
        loop {
            let answer = head(&messages[messages.len() - 1])?;
            let Some(next) = answer.next else {
                ensure!(
                    answer.status == Status::Complete,
                    "a query failed: {}",
                    serde_json::to_string(&answer)?
                );
                return Ok(Reply(messages));
            };
            messages.push(self.request(next, Bytes::new()).await?);
        }
    }

    /// A query that is sent while the tiers start may never be answered.
    pub(super) async fn until_answered(&self, query: &Query) -> Result<()> {
        let ask = || tokio::time::timeout(Duration::from_secs(1), self.ask("temperature", query));
        until("an answer", async || ask().await.is_ok_and(|reply| reply.is_ok())).await
    }

    /// The median milliseconds of one query at a time.
    pub(super) async fn latency(&self, query: &Query, times: usize) -> Result<f64> {
        let mut samples = Vec::new();
        for _ in 0..times {
            timed(&mut samples, self.ask("temperature", query)).await?;
        }
        Ok(median(samples))
    }

    /// Answers a second, with `open` queries always in flight.
    pub(super) async fn rate(&self, query: &Query, open: usize, lasting: Duration) -> Result<f64> {
        let start = Instant::now();
        let one_after_another = async |_| {
            let mut count = 0;
            while start.elapsed() < lasting {
                self.ask("temperature", query).await?;
                count += 1;
            }
            anyhow::Ok(f64::from(count))
        };
        Ok(try_join_all((0..open).map(one_after_another)).await?.iter().sum::<f64>()
            / start.elapsed().as_secs_f64())
    }
}

impl Reply {
    pub(super) fn last(&self) -> Result<Answer> {
        Ok(decode(&self.0[self.0.len() - 1])?)
    }

    pub(super) fn readings(&self) -> Result<Series> {
        let answers =
            self.0.iter().map(|message| decode::<Answer>(message)).collect::<Result<Vec<_>, _>>()?;
        let rows = answers.into_iter().flat_map(|answer| answer.rows).flat_map(Row::unfolded);
        rows.map(|row| {
            row.time.map(|time| time.micros() / 1000).zip(row.value).context("a row is no reading")
        })
        .collect()
    }

    pub(super) fn mean(&self) -> Result<f64> {
        self.last()?.rows.first().and_then(|row| row.get(Aggregate::Mean)).context("the answer has no mean")
    }
}
