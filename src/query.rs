//! `dssp query`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use dssp_protocol::Trace;
use dssp_schemas::{
    Aggregate, Answer, By, Code, Error, Promise, Query, QueryId, ServiceName, Span, Status, Time,
};

use crate::{
    ProfileArg,
    output::{self, Format, note},
    place::Where,
    process::Stop,
    results,
    standing::Repeat,
};

const PARTIAL: u8 = 3;
const INTERRUPTED: i32 = 130;

#[derive(Args)]
#[command(group(clap::ArgGroup::new("figures").args(["agg", "when"]).multiple(true)))]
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
    /// Any of count, sum, min, max, mean and quantiles such as p95, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    agg: Vec<Aggregate>,
    /// One row for each such span, aligned to the Unix epoch
    #[arg(long, value_name = "DURATION", requires = "agg")]
    bucket: Option<Span>,
    /// One row for each domain, area or sensor
    #[arg(long, value_name = "KEY", requires = "figures")]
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
    /// A W3C trace to carry through every hop
    #[arg(long, env = "TRACEPARENT", value_name = "HEADER")]
    traceparent: Option<String>,
    /// How to print the result
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    #[command(flatten)]
    profile: ProfileArg,
    #[command(flatten)]
    repeat: Repeat,
}

impl Ask {
    fn query(&self, id: &QueryId) -> Result<Query> {
        let mut query = Query::default();
        (query.id, query.areas, query.place) =
            (Some(id.clone()), self.within.areas.clone(), self.within.place()?);
        (query.last, query.from, query.to) = (self.last, self.from, self.to);
        (query.aggregate, query.bucket, query.by) = (self.agg.clone(), self.bucket, self.by);
        (query.slo, query.timeout, query.explain) = (self.slo, self.timeout, self.explain);
        match self.repeat.standing(&query) {
            Some(standing) => standing.check()?,
            None => query.check()?,
        }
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
        let mut client = match self.profile.connect().await {
            Ok(client) => client,
            Err(why) => return self.fail(Error::new(Code::NO_ANSWER, format_args!("{why:#}"))),
        };
        client.trace = self.traceparent.as_ref().and_then(|header| header.parse::<Trace>().ok());
        if let Some(standing) = self.repeat.standing(&query) {
            match client.stand(&self.service, &standing).await {
                Ok(listing) if self.format == Format::Json => output::line(serde_json::to_string(&listing)?)?,
                Ok(listing) => {
                    note(format_args!(
                        "Made the {} query. Follow it with `dssp tail --id {id}`, and end it with `dssp standing cancel {id}`.",
                        listing.style
                    ));
                    output::line(id)?;
                }
                Err(error) => return self.fail(error),
            }
            return Ok(ExitCode::SUCCESS);
        }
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
