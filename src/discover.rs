//! `dssp discover`.

use anyhow::Result;
use clap::Args;
use dssp_protocol::market::Search;
use dssp_schemas::Kind;

use crate::{
    ProfileArg,
    output::{FormatArg, line, note, row, some, table},
    place::Where,
};

#[derive(Args)]
pub(crate) struct Discover {
    /// Only domains that offer this kind
    kind: Option<Kind>,
    #[command(flatten)]
    within: Where,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

impl Discover {
    pub(crate) async fn run(self) -> Result<()> {
        let search = Search { kind: self.kind, place: self.within.place()?, areas: self.within.areas };
        let discovery = self.profile.connect().await?.discover(&search).await?;
        if discovery.mirrored {
            note("The registry is down; this is a mirror's copy");
        }
        self.format.show(&discovery.found, || match &discovery.found[..] {
            [] => line("No domain matches"),
            all => table(
                &["domain", "areas", "kinds"],
                all.iter().map(|one| row![one.domain, some(&one.areas), some(one.kinds.keys())]),
            ),
        })
    }
}
