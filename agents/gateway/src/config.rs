//! A gateway's config file, with the domain's policy for selling.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use dssp_broker::nats::{Access, BusConfig};
use dssp_files::config::{Config, anchor};
use dssp_protocol::{
    Grid, Replicas, Summary, is_label,
    market::{RATES, Share},
};
use dssp_schemas::{Area, BuyerName, DomainName, Kind, Span};
use dssp_web::HttpConfig;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayConfig {
    /// The domain's name in the federation.
    pub name: DomainName,
    #[serde(default = "default_store")]
    pub store: PathBuf,
    /// The side, in degrees, of the grid that locations are rounded to. By default 0.1.
    pub location_precision: Option<f64>,
    /// The kinds on offer. By default, those that the edges have readings of.
    pub kinds: Option<Vec<Kind>>,
    /// The units of declared kinds in `kinds` that no edge has reported yet.
    #[serde(default)]
    pub units: BTreeMap<Kind, String>,
    /// What sizing takes a subtask to cost on an edge that has not measured it yet. By default 5 ms.
    pub assumed_execution: Option<Span>,
    /// Edges that hold the same readings.
    #[serde(default)]
    pub replicas: Replicas,
    /// Whether to refuse tasks under overload. By default true.
    pub admission: Option<bool>,
    pub federation: Access,
    /// The domain's own bus.
    pub bus: BusConfig,
    /// The operator's page, health and metrics.
    pub http: Option<HttpConfig>,
    #[serde(default)]
    pub policy: Policy,
    /// For single buyers, keys that replace those of `policy`.
    #[serde(default)]
    pub buyer: BTreeMap<BuyerName, Policy>,
}

fn default_store() -> PathBuf {
    "gateway.db".into()
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Approval {
    #[default]
    Automatic,
    /// The operator approves each proposal.
    Manual,
}

/// On what terms the domain sells.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    /// Whether to serve at all. By default, every enrolled buyer is served.
    pub serve: Option<bool>,
    pub approval: Option<Approval>,
    /// By default `pseudonyms`.
    pub share: Option<Share>,
    /// Under `aggregates`: the fewest sensors behind a row. By default 3.
    pub min_sensors: Option<usize>,
    /// The areas on sale. By default all.
    pub areas: Option<Vec<Area>>,
    /// For a thousand tasks. By default nothing.
    pub price: Option<f64>,
    pub currency: Option<String>,
    /// The most tasks a second that one buyer may hold, over all its contracts.
    pub max_rate: Option<f64>,
    /// The tightest budget on sale. A tight one needs edges kept idle, which leaves less for others.
    pub min_budget: Option<Span>,
    /// Permits contracts with no limit on rate or budget, which can spend other buyers' SLOs.
    pub unlimited: Option<bool>,
}

/// The policy for one buyer, with every key decided.
pub(crate) struct Stance<'a> {
    pub serve: bool,
    pub approval: Approval,
    pub share: Share,
    pub min_sensors: usize,
    pub areas: &'a [Area],
    pub price: f64,
    pub currency: &'a str,
    pub max_rate: Option<f64>,
    pub min_budget: Option<Span>,
    pub unlimited: bool,
}

impl Policy {
    fn check(&self) -> Result<()> {
        let most = Summary::MAX_WITNESSES;
        ensure!(
            self.min_sensors.is_none_or(|n| (1..=most).contains(&n)),
            "`min_sensors` must be from 1 to {most}"
        );
        ensure!(
            self.price.is_none_or(|price| (0.0..=1e12).contains(&price)),
            "`price` must be from 0 to 1e12"
        );
        ensure!(self.currency.as_ref().is_none_or(|text| is_label(text, 16)), "`currency` may have 16 bytes");
        ensure!(
            self.max_rate.is_none_or(|rate| RATES.contains(&rate)),
            "`max_rate` must be within {RATES:?}"
        );
        let listed = |areas: &Vec<Area>| (1..=1000).contains(&areas.len());
        ensure!(
            self.areas.as_ref().is_none_or(listed),
            "`areas` must name 1 to 1,000; to sell none, set `serve = false`"
        );
        Ok(())
    }
}

impl Config for GatewayConfig {
    fn settle(&mut self, directory: &Path) -> Result<()> {
        anchor(directory, &mut self.store);
        HttpConfig::settle(&mut self.http, directory, &self.store)?;
        self.location_precision
            .map(Grid::from_degrees)
            .transpose()
            .map_err(|why| anyhow!("`location_precision`: {why}"))?;
        ensure!(
            self.units.values().all(|unit| is_label(unit, dssp_protocol::MAX_UNIT)),
            "a unit may have 32 bytes"
        );
        self.policy.check().context("in [policy]")?;
        for (buyer, policy) in &self.buyer {
            policy.check().with_context(|| format!("in [buyer.{buyer}]"))?;
        }
        self.federation.settle(directory)?;
        self.bus.settle(directory)
    }
}

impl GatewayConfig {
    pub(crate) fn grid(&self) -> Grid {
        Grid::from_degrees(self.location_precision.unwrap_or(0.1)).unwrap_or_default()
    }

    pub(crate) fn assumed_execution(&self) -> Duration {
        self.assumed_execution.map_or(Duration::from_millis(5), Span::duration)
    }

    pub(crate) fn stance(&self, buyer: &BuyerName) -> Stance<'_> {
        let (own, all) = (self.buyer.get(buyer).unwrap_or(&self.policy), &self.policy);
        Stance {
            serve: own.serve.or(all.serve).unwrap_or(true),
            approval: own.approval.or(all.approval).unwrap_or_default(),
            share: own.share.or(all.share).unwrap_or_default(),
            min_sensors: own.min_sensors.or(all.min_sensors).unwrap_or(3),
            areas: own.areas.as_deref().or(all.areas.as_deref()).unwrap_or_default(),
            price: own.price.or(all.price).unwrap_or(0.0),
            currency: own.currency.as_deref().or(all.currency.as_deref()).unwrap_or_default(),
            max_rate: own.max_rate.or(all.max_rate),
            min_budget: own.min_budget.or(all.min_budget),
            unlimited: own.unlimited.or(all.unlimited).unwrap_or(false),
        }
    }
}
