//! Internal to DSSP. What a buyer's commands do: ask, listen, discover and negotiate.

mod cursor;
mod feed;
mod json;
mod market;
mod negotiate;
mod profile;
mod query;
mod standing;
mod tail;

use anyhow::Result;
pub use cursor::{Cursor, CursorFile};
use dssp_broker::nats::{Bus, Connection};
use dssp_protocol::Trace;
use dssp_schemas::BuyerName;
pub use json::JsonPages;
pub use market::{Discovery, UsageLine};
pub use negotiate::Event;
pub use profile::Profile;
pub use query::Pages;
pub use tail::{Filter, Step, Tail};

/// A buyer's connection to the federation.
#[derive(Clone)]
pub struct Client {
    buyer: BuyerName,
    bus: Bus,
    connection: Connection,
    /// Goes with each query.
    pub trace: Option<Trace>,
}

impl Client {
    pub async fn connect(profile: &Profile) -> Result<Self> {
        Self::on(profile.federation.open(&(&profile.buyer).into())?).await
    }

    pub async fn on(bus: Bus) -> Result<Self> {
        Ok(Self { buyer: bus.party().into(), connection: bus.connect().await?, bus, trace: None })
    }

    pub fn is_closed(&self) -> bool {
        self.connection.is_closed()
    }

    pub fn buyer(&self) -> &BuyerName {
        &self.buyer
    }
}
