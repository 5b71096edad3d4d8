//! Internal to DSSP. What a buyer's commands do: ask, listen, discover and negotiate.

mod market;
mod negotiate;
mod profile;
mod query;

use anyhow::Result;
use dssp_broker::nats::{Bus, Connection};
use dssp_schemas::BuyerName;
pub use market::{Discovery, UsageLine};
pub use negotiate::Event;
pub use profile::Profile;
pub use query::{Pages, Tail};

/// A buyer's connection to the federation.
#[derive(Clone)]
pub struct Client {
    buyer: BuyerName,
    bus: Bus,
    connection: Connection,
}

impl Client {
    pub async fn connect(profile: &Profile) -> Result<Self> {
        let bus = profile.federation.open(&(&profile.buyer).into())?;
        Ok(Self { buyer: profile.buyer.clone(), connection: bus.connect().await?, bus })
    }

    pub fn buyer(&self) -> &BuyerName {
        &self.buyer
    }
}
