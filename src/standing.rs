//! The flags that make a query a standing one, and `dssp standing`.

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand};
use dssp_schemas::{Area, Change, Condition, Listing, Query, QueryId, Span, Standing, Time};

use crate::{
    ProfileArg,
    output::{FormatArg, line, printable, row, table},
};

#[derive(Args)]
#[command(next_help_heading = "Standing queries", group(ArgGroup::new("repeats").args(["every", "when", "stream"]).multiple(true)))]
pub(crate) struct Repeat {
    /// Ask again at this interval, for `dssp tail` [default with --when or --stream: 1s]
    #[arg(long, value_name = "DURATION")]
    every: Option<Span>,
    /// Report only when this starts or stops holding, such as 'value > 50' or, with --last, 'mean <= 3'
    #[arg(long, value_name = "CONDITION")]
    when: Option<Condition>,
    /// The threshold that ends the condition [default: the one that starts it]
    #[arg(long, value_name = "NUMBER", requires = "when", allow_negative_numbers = true)]
    clear: Option<f64>,
    /// How long a start or an end must last before it is reported
    #[arg(long, value_name = "DURATION", requires = "when")]
    hold: Option<Span>,
    /// The age at which a sensor's latest reading is stale [default: 10m]
    #[arg(long, value_name = "DURATION", requires = "when")]
    stale: Option<Span>,
    /// Give every reading that is stored from now on, once
    #[arg(long, conflicts_with = "when")]
    stream: bool,
    /// When the first round is due [default: now]
    #[arg(long, value_name = "TIME", requires = "repeats")]
    start: Option<Time>,
    /// When it ends [default: never]
    #[arg(long, value_name = "TIME", requires = "repeats")]
    until: Option<Time>,
    /// How long after its start it ends
    #[arg(long = "for", value_name = "DURATION", requires = "repeats", conflicts_with = "until")]
    lasting: Option<Span>,
    /// How many results its log keeps [default: 10000]
    #[arg(long, value_name = "N", requires = "repeats")]
    keep: Option<u64>,
}

impl Repeat {
    /// `query` as a standing one, if a flag asks for that.
    pub(crate) fn standing(&self, query: &Query) -> Option<Standing> {
        let mut new = Standing::default();
        new.query = query.clone();
        (new.id, new.every, new.stream, new.keep) = (new.query.id.take(), self.every, self.stream, self.keep);
        (new.when, new.clear, new.hold, new.stale) = (self.when, self.clear, self.hold, self.stale);
        (new.start, new.until, new.lasting) = (self.start, self.until, self.lasting);
        (self.every.is_some() || self.when.is_some() || self.stream).then_some(new)
    }
}

#[derive(Args)]
pub(crate) struct Manage {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

#[derive(Subcommand)]
enum Action {
    /// List the buyer's standing queries, on all its schedulers
    List,
    /// Show one in full
    Show { id: QueryId },
    /// Change one, from its next round
    #[command(group(ArgGroup::new("changes").required(true).multiple(true)))]
    Change {
        id: QueryId,
        /// Replace its areas; may be repeated
        #[arg(long = "area", value_name = "AREA", group = "changes")]
        areas: Vec<Area>,
        /// Ask the whole pool
        #[arg(long, group = "changes", conflicts_with = "areas")]
        all_areas: bool,
        /// Replace its interval
        #[arg(long, value_name = "DURATION", group = "changes")]
        every: Option<Span>,
        /// Replace its end
        #[arg(long, value_name = "TIME", group = "changes")]
        until: Option<Time>,
    },
    /// End one. Its log can be read for another day
    Cancel { id: QueryId },
}

fn show(all: &[Listing]) -> Result<()> {
    let rows = all
        .iter()
        .map(|one| row![one.id, one.service, one.style, one.every, one.phase, one.last, one.created]);
    table(&["id", "service", "style", ">every", "phase", ">results", "created"], rows)
}

impl Manage {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.profile.connect().await?;
        let listing = match self.action {
            Action::List => {
                let all = client.listings().await?;
                return self.format.show(&all, || show(&all.standing));
            }
            Action::Show { id } => client.listing(&id).await?,
            Action::Cancel { id } => client.cancel_standing(&id).await?,
            Action::Change { id, areas, all_areas, every, until } => {
                let mut change = Change::default();
                (change.areas, change.every, change.until) =
                    ((all_areas || !areas.is_empty()).then_some(areas), every, until);
                client.change(&id, &change).await?
            }
        };
        self.format.show(&listing, || {
            show(std::slice::from_ref(&listing))?;
            line(format_args!("\n{}", printable(&serde_json::to_string(&listing.standing)?)))
        })
    }
}
