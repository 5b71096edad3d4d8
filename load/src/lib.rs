//! Internal to DSSP. Drives a deployment with a workload's queries, at Poisson arrivals.
//!
//! It is open-loop: a query is sent when it is due, whatever became of those before, and its
//! latency counts from then. So a stall shows in the tail, and does not just thin the load.

mod report;
mod target;

use std::time::{Duration, Instant};

use anyhow::Result;
use dssp_client::Client;
use dssp_schemas::{Answer, Code, Query, ServiceName, Status};
pub use report::{ClassReport, Report};
pub use target::Target;
use tokio::task::JoinSet;

/// A query that falls due with this many open is not sent, and counts as failed.
const MAX_OPEN: usize = 8192;

/// One query to send.
pub struct Shot {
    /// The time since the one before, at one query a second.
    pub gap: f64,
    /// Which of the reported classes it is in.
    pub class: usize,
    pub service: ServiceName,
    pub query: Query,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Ending {
    Complete,
    /// A domain refused it, as overloaded or beyond the contract's rate.
    Refused,
    /// Why it was partial or failed otherwise.
    Failed(Code),
}

#[derive(Debug, Clone)]
pub struct Sample {
    pub class: usize,
    /// When it was due, from the start.
    pub due: Duration,
    /// How much later than that it was sent, and its last row came.
    pub lag: Duration,
    pub latency: Duration,
    pub ending: Ending,
}

fn ending(answer: &Answer) -> Ending {
    let reasons =
        || answer.error.iter().map(|error| &error.code).chain(answer.missing.iter().map(|gap| &gap.reason));
    match reasons().find(|code| ![Code::OVERLOADED, Code::RATE_LIMITED].contains(code)) {
        _ if answer.status == Status::Complete => Ending::Complete,
        Some(code) => Ending::Failed(code.clone()),
        None => Ending::Refused,
    }
}

/// Sends `shots` at `rate` a second for at most `duration`, and gives each to `seen` as it ends.
pub async fn drive(
    client: &Client,
    shots: impl IntoIterator<Item = Shot>,
    rate: f64,
    duration: Duration,
    mut seen: impl FnMut(Sample),
) -> Result<()> {
    let (start, mut open, mut seconds) = (Instant::now(), JoinSet::new(), 0.0);
    for Shot { gap, class, service, query } in shots {
        seconds += gap / rate;
        let Some(due) = Duration::try_from_secs_f64(seconds).ok().filter(|due| *due < duration) else {
            break;
        };
        if start.elapsed() < due {
            tokio::time::sleep_until((start + due).into()).await;
        }
        while let Some(sample) = open.try_join_next() {
            seen(sample?);
        }
        anyhow::ensure!(!client.is_closed(), "the connection to NATS was lost");
        let since = move || (start + due).elapsed();
        if open.len() >= MAX_OPEN {
            seen(Sample {
                class,
                due,
                lag: since(),
                latency: since(),
                ending: Ending::Failed(Code::TOO_MANY),
            });
            continue;
        }
        let mut pages = client.query(&service, query);
        open.spawn(async move {
            let (lag, mut last) = (since(), Answer::default());
            while let Some(page) = pages.next().await {
                last = page;
            }
            Sample { class, due, lag, latency: since(), ending: ending(&last) }
        });
    }
    while let Some(sample) = open.join_next().await {
        seen(sample?);
    }
    Ok(())
}
