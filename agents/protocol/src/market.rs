//! The control plane: offers, negotiation, contracts, services and usage.

use std::{collections::BTreeMap, fmt, str::FromStr, sync::Arc};

use dssp_schemas::{
    Area, BuyerName, DomainName, Kind, Name, Percentile, Place, ServiceName, Slo, Span, Time,
};
use serde::{Deserialize, Serialize};

use crate::{Coverage, Region, Replicas, is_label};

/// The rates that a contract may name, in tasks a second.
pub const RATES: std::ops::RangeInclusive<f64> = 0.0001..=1e6;

/// How much a domain shows, from least to most.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Share {
    Aggregates,
    #[default]
    Pseudonyms,
    Named,
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Aggregates => "aggregates",
            Self::Pseudonyms => "pseudonyms",
            Self::Named => "named",
        })
    }
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let levels = [Self::Aggregates, Self::Pseudonyms, Self::Named];
        levels
            .into_iter()
            .find(|level| level.to_string() == text)
            .ok_or("use named, pseudonyms or aggregates")
    }
}

/// What a buyer asks of one domain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub kind: Kind,
    /// None means all that the domain has, now and later.
    pub areas: Vec<Area>,
    /// Tasks a second. `None` lifts this limit and the two below.
    pub rate: Option<f64>,
    /// The tightest budget that a task may have, and the highest percentile.
    pub budget: Span,
    pub percentile: Percentile,
}

impl Terms {
    pub fn is_sound(&self) -> bool {
        self.rate.is_none_or(|rate| RATES.contains(&rate)) && self.areas.len() <= 1000
    }
}

/// Terms that a domain has agreed to. The gateway's own copy is the one that binds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Contract {
    pub id: Name,
    pub buyer: BuyerName,
    pub service: ServiceName,
    pub domain: DomainName,
    pub terms: Terms,
    pub unit: String,
    pub share: Share,
    /// For a thousand tasks.
    pub price: f64,
    pub currency: String,
}

impl Contract {
    pub fn is_sound(&self) -> bool {
        self.terms.is_sound()
            && (0.0..=1e12).contains(&self.price)
            && is_label(&self.unit, crate::MAX_UNIT)
            && is_label(&self.currency, 16)
    }
}

/// What a buyer wants of a service, kept so that it can be renegotiated.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Wish {
    pub search: Search,
    /// Only these domains, if any are named.
    pub domains: Vec<DomainName>,
    pub dropped: Vec<DomainName>,
    pub rate: Option<f64>,
    /// For queries that name none.
    pub slo: Slo,
    /// The tightest budget, if it is not the SLO's latency.
    pub tightest: Option<Span>,
    /// How far a counter-offer may relax the rate and the budget.
    pub min_rate: Option<f64>,
    pub max_latency: Option<Span>,
    /// The least that a domain must share, and the most that it may charge.
    pub share: Share,
    pub max_price: Option<f64>,
    /// Domains that hold the same readings.
    #[serde(default)]
    pub replicas: Replicas,
}

impl Wish {
    /// Every domain that offers `kind`, on any terms, with no limit on the rate and an SLO of p99=1s.
    pub fn any(kind: Kind) -> Self {
        Self {
            search: Search { kind: Some(kind), ..Search::default() },
            domains: Vec::new(),
            dropped: Vec::new(),
            rate: None,
            slo: "p99=1s".parse().expect("a valid SLO"),
            tightest: None,
            min_rate: None,
            max_latency: None,
            share: Share::Aggregates,
            max_price: None,
            replicas: Replicas::default(),
        }
    }
}

/// One buyer, one kind, and the pool of domains under contract for it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub name: ServiceName,
    pub kind: Kind,
    pub unit: String,
    /// The wish's, as negotiation has relaxed them.
    pub slo: Slo,
    pub rate: Option<f64>,
    pub wish: Wish,
    pub contracts: Vec<Contract>,
    /// Counts changes, so that two at once cannot undo each other.
    pub version: u64,
}

/// From a buyer to a gateway.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Deal {
    /// Replaces the reservation of an earlier round of the same `talks`, and no other: two
    /// negotiations of one service may race to the registry.
    Propose {
        service: ServiceName,
        terms: Terms,
        talks: u64,
    },
    Release {
        contract: Name,
    },
    /// Asks the gateway to read the registry now, where the buyer has committed.
    Settle,
    Usage {
        since: Option<Time>,
    },
}

/// A gateway's reply to a [`Deal`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    /// Accepted, and reserved for a short time.
    Quote(Contract),
    /// What it could hold instead.
    Counter {
        terms: Terms,
        reason: String,
    },
    /// The domain's operator must approve first.
    Pending,
    Refused(String),
    /// The contracts that it now holds with this buyer.
    Holding(Vec<Name>),
    Usage(Vec<Usage>),
}

/// What to discover.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Search {
    pub kind: Option<Kind>,
    pub areas: Vec<Area>,
    pub place: Option<Place>,
}

impl Search {
    /// The domains whose offers match.
    pub fn among(&self, offers: &BTreeMap<DomainName, Coverage>) -> Vec<Found> {
        let region = self.place.as_ref().map(Region::new);
        let offering = offers
            .iter()
            .filter(|(_, offer)| self.kind.as_ref().is_none_or(|kind| offer.kinds.contains_key(kind)));
        let found = offering.filter_map(|(domain, offer)| {
            let (_, areas) = offer.touch(&self.areas, region.as_ref());
            (!areas.is_empty()).then(|| Found { domain: domain.clone(), kinds: offer.kinds.clone(), areas })
        });
        found.collect()
    }
}

/// A domain that matches a [`Search`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Found {
    pub domain: DomainName,
    /// Each with its unit.
    pub kinds: Arc<BTreeMap<Kind, String>>,
    /// Those of its areas that match.
    pub areas: Vec<Area>,
}

/// To the registry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Discover(Search),
    /// A domain's offer.
    Register(Coverage),
    /// A domain asks which contracts its buyers have committed.
    Contracts,
    /// A buyer asks for its services, unless they are still at revision `known`.
    Pools {
        known: Option<u64>,
    },
    /// Commits a service. Its version must be one above the stored one, or 1 if it is new.
    Put(Box<Service>),
    End(ServiceName),
    /// A mirror asks for all that is public, unless it is still at revision `known`.
    Snapshot {
        known: Option<u64>,
    },
}

/// A contract that its buyer has committed, by its id.
pub type Commitment = (BuyerName, ServiceName, Name);

/// From the registry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Done,
    Unchanged,
    Refused(String),
    Found(Vec<Found>),
    /// `registered` says whether the registry has an offer from this domain.
    Contracts {
        committed: Vec<Commitment>,
        registered: bool,
    },
    Pools(Pools),
    Snapshot {
        revision: u64,
        parties: Vec<Name>,
        offers: BTreeMap<DomainName, Coverage>,
    },
}

/// All that a buyer's scheduler needs to work without the registry.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Pools {
    pub revision: u64,
    pub services: Vec<Service>,
    pub offers: BTreeMap<DomainName, Coverage>,
}

/// What one side has counted under a contract.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub buyer: BuyerName,
    pub service: ServiceName,
    pub domain: DomainName,
    pub currency: String,
    pub counts: Counts,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    /// Tasks that the domain took on.
    pub tasks: u64,
    pub refused: u64,
    /// The readings behind the rows delivered.
    pub readings: u64,
    /// Tasks answered in full within their budget.
    pub met: u64,
    pub cost: f64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.tasks = self.tasks.saturating_add(other.tasks);
        self.refused = self.refused.saturating_add(other.refused);
        self.readings = self.readings.saturating_add(other.readings);
        self.met = self.met.saturating_add(other.met);
        self.cost += other.cost;
    }
}
