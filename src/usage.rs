//! `dssp usage`.

use anyhow::Result;
use clap::Args;
use dssp_protocol::market::Counts;
use dssp_schemas::Time;

use crate::{
    ProfileArg,
    output::{FormatArg, line, row, table},
};

#[derive(Args)]
pub(crate) struct Usage {
    /// From the start of this UTC day [default: ever]
    #[arg(long, value_name = "DATE")]
    since: Option<Time>,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

pub(crate) const COUNTS: [&str; 5] = [">tasks", ">refused", ">readings", ">budgets met", ">cost"];

pub(crate) fn counts_cells(counts: &Counts, currency: &str) -> Vec<String> {
    row![
        counts.tasks,
        counts.refused,
        counts.readings,
        counts.met,
        format!("{:.4} {currency}", counts.cost).trim_end()
    ]
}

impl Usage {
    pub(crate) async fn run(self) -> Result<()> {
        let (lines, schedulers) = self.profile.connect().await?.usage(self.since).await?;
        self.format.show(&serde_json::json!({ "schedulers": schedulers, "usage": lines }), || {
            let rows = lines.iter().flat_map(|one| {
                let theirs =
                    one.domain_meter.map_or(row!["no answer"], |counts| counts_cells(&counts, &one.currency));
                [
                    [row![one.service, one.domain, "buyer"], counts_cells(&one.buyer_meter, &one.currency)]
                        .concat(),
                    [row!["", "", "domain"], theirs].concat(),
                ]
            });
            table(&[&["service", "domain", "meter"][..], &COUNTS].concat(), rows)?;
            line(format_args!("The buyer's meter is the total of the schedulers that answered: {schedulers}"))
        })
    }
}
