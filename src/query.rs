//! `dssp query` and `dssp tail`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use dssp_schemas::{
    Aggregate, Answer, By, Code, Error, Promise, Query, QueryId, ServiceName, Span, Status, Time,
};

use crate::{
    ProfileArg,
    output::{self, Format, FormatArg, note},
    place::Where,
    process::Stop,
    results,
};

const PARTIAL: u8 = 3;
const INTERRUPTED: i32 = 130;

#[derive(Args)]
pub(crate) struct Ask {
    /// The service to ask. Under `dssp up` there is one for each kind, such as `temperature`
    service: ServiceName,
    #[command(flatten)]
    within: Where,
    /// The range that ends now, such as 10m [default: each sensor's latest reading]
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["from", "to"])]
    last: Option<Span>,
    /// The start of the range, included; UTC unless it has an offset
    #[arg(long, value_name = "TIME")]
    from: Option<Time>,
    /// The end of the range, not included
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
    /// Any of count, sum, min, max and mean, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    agg: Vec<Aggregate>,
    /// One row for each such span, aligned to the Unix epoch
    #[arg(long, value_name = "DURATION", requires = "agg")]
    bucket: Option<Span>,
    /// One row for each domain, area or sensor
    #[arg(long, value_name = "KEY", requires = "agg")]
    by: Option<By>,
    /// Such as p99=500ms, or `none` for best effort [default: the service's own]
    #[arg(long)]
    slo: Option<Promise>,
    /// How long to wait for a silent domain [default: four times the SLO's latency, and at least 10s]
    #[arg(long, value_name = "DURATION")]
    timeout: Option<Span>,
    /// Show the fan-out, each task's budget and where the time went
    #[arg(long)]
    explain: bool,
    /// Print the query's id, and send its result to `dssp tail`
    #[arg(long)]
    publish: bool,
    /// Choose the query's id
    #[arg(long)]
    id: Option<QueryId>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    profile: ProfileArg,
}

impl Ask {
    fn query(&self, id: &QueryId) -> Result<Query> {
        let mut query = Query::default();
        (query.id, query.areas, query.place) =
            (Some(id.clone()), self.within.areas.clone(), self.within.place()?);
        (query.last, query.from, query.to) = (self.last, self.from, self.to);
        (query.aggregate, query.bucket, query.by) = (self.agg.clone(), self.bucket, self.by);
        (query.slo, query.timeout, query.explain) = (self.slo, self.timeout, self.explain);
        query.check()?;
        Ok(query)
    }

    /// Reports a failure of our own in the form of a scheduler's.
    fn fail(&self, error: Error) -> Result<ExitCode> {
        match self.format {
            Format::Json => output::line(serde_json::to_string(&Answer::from(error))?)?,
            _ => note(format_args!("error: {error}")),
        }
        Ok(ExitCode::FAILURE)
    }

    pub(crate) async fn run(self) -> Result<ExitCode> {
        let id = self.id.clone().unwrap_or_else(|| dssp_broker::unique_number().into());
        let query = match self.query(&id) {
            Ok(query) => query,
            Err(why) => return self.fail(Error::new(Code::BAD_QUERY, format_args!("{why:#}"))),
        };
        let client = match self.profile.connect().await {
            Ok(client) => client,
            Err(why) => return self.fail(Error::new(Code::NO_ANSWER, format_args!("{why:#}"))),
        };
        if self.publish {
            let shown = if self.format == Format::Json {
                serde_json::json!({ "id": id }).to_string()
            } else {
                id.to_string()
            };
            return match client.publish(&self.service, &query).await {
                Ok(()) => output::line(shown).map(|()| ExitCode::SUCCESS),
                Err(error) => self.fail(error),
            };
        }
        let mut pages = client.query(&self.service, query.clone());
        let (canceller, running) = (client.clone(), id.clone());
        let _on_signal =
            Stop::catch()?.exit_after(INTERRUPTED, async move { drop(canceller.cancel(&running).await) });
        let ended = results::print(&mut pages, Some(&query), self.format).await;
        if ended.is_err() {
            let _unreachable = client.cancel(&id).await;
        }
        Ok(match ended? {
            Status::Complete => ExitCode::SUCCESS,
            Status::Partial => PARTIAL.into(),
            _ => ExitCode::FAILURE,
        })
    }
}

#[derive(Args)]
pub(crate) struct Tail {
    /// Only this service's results
    service: Option<ServiceName>,
    /// Exit after this many results
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

impl Tail {
    pub(crate) async fn run(self) -> Result<()> {
        let _on_signal = Stop::catch()?.exit_after(0, async {});
        let (mut client, mut shown) = (self.profile.connect().await?, 0);
        if let Some(name) = &self.service
            && let Err(why) = client.service(name).await
            && !why.is::<dssp_broker::nats::LinkError>()
        {
            return Err(why);
        }
        let format = if self.format.is_json() { Format::Json } else { Format::Table };
        loop {
            if let Ok(mut tail) = client.tail(self.service.as_ref()).await {
                note(format_args!("Listening for the results of `{}`", client.buyer()));
                while self.count != Some(shown) {
                    let Ok(mut pages) = tail.next().await else { break };
                    results::print(&mut pages, None, format).await?;
                    shown += 1;
                }
            }
            if self.count == Some(shown) {
                return Ok(());
            }
            note("The connection is lost, and results are missed until it is back");
            // A site that is started again has another port, so the profile is read each time.
            client = loop {
                tokio::time::sleep(std::time::Duration::from_millis(500)).await;
                if let Ok(client) = self.profile.connect().await {
                    break client;
                }
            };
        }
    }
}
