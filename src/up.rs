//! `dssp up`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use dssp_client::Profile;
use dssp_files::config::load;
use dssp_site::{Site, SiteConfig};

use crate::{
    output::{line, note, row, table},
    process::Stop,
};

pub(crate) fn remember(site: &Site) -> Result<()> {
    if let Err(why) = Profile::remember(&site.endpoints.profile) {
        note(format_args!(
            "Other commands will need --profile {}: {why:#}",
            site.endpoints.profile.display()
        ));
    }
    site.announce()
}

pub(crate) fn consoles(site: &Site, config: &SiteConfig) -> Result<()> {
    line("")?;
    table(&["console", "link"], site.consoles(config).into_iter().map(|(whose, link)| row![whose, link]))
}

#[derive(Args)]
pub(crate) struct Up {
    /// The site file: [[domain]] tables, each with its [[domain.edge]] tables
    site: PathBuf,
    /// Where to keep stores, keys and endpoints.json
    #[arg(long, default_value = "dssp-data")]
    dir: PathBuf,
}

impl Up {
    pub(crate) async fn run(self) -> Result<()> {
        let (config, mut stop) = (load(&self.site)?, Stop::catch()?);
        let Some(site) = stop.unless(Site::start(&config, &self.site, &self.dir)).await.transpose()? else {
            return Ok(());
        };
        remember(&site)?;
        let edges = site.endpoints.mqtt.iter().map(|(edge, address)| row![edge, address]);
        // A site must not stop because nobody reads its output.
        let _unread =
            table(&["edge", "mqtt"], edges).and_then(|()| consoles(&site, &config)).and_then(|()| {
                line(format_args!(
                    "\nReady on {}. Try `dssp query temperature` in another terminal; Ctrl-C stops it.",
                    site.endpoints.nats
                ))
            });
        stop.then(site.stop()).await;
        Ok(())
    }
}
