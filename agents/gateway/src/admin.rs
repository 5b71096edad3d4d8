//! What a domain's operator does, whether or not the gateway is running.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use dssp_broker::nats::{
    Key, PublicKey, User, authorization,
    members::{self, Member},
};
use dssp_files::{
    Lock,
    database::{json, parsed, rows},
};
use dssp_protocol::{
    Coverage, Load,
    market::{Contract, Terms, Usage},
    subject::Channel,
};
use dssp_schemas::{Area, BuyerName, Kind, Name, ServiceName, Time};
use dssp_slo::sizing::Capacity;
use rusqlite::Connection;
use serde::Serialize;

use crate::{
    GatewayConfig,
    quote::{demand_on, unsold},
    store::FORMAT,
};

const GATEWAY: &str = "_gateway";

/// Who the gateway is on its own bus. The key is not its federation key, so that neither server
/// could pass on a signature to the other.
pub(crate) fn bus_identity(config: &GatewayConfig) -> Result<(Name, Key)> {
    Ok((GATEWAY.parse()?, Key::load_or_create(&config.store.with_extension("bus.nk"))?))
}

/// An edge can hear and answer only its own subtasks.
pub(crate) fn bus_users(gateway: &PublicKey, edges: &[Member]) -> Vec<User> {
    let sides =
        |channel: Channel| (vec![channel.all_answers(), channel.presence], vec![channel.work, channel.flow]);
    let (answers, calls) = sides(Channel::domain("*"));
    let own = GATEWAY.parse().map(|name| User::new(&name, gateway.clone(), calls, answers));
    let edges = edges.iter().map(|edge| {
        let (answers, calls) = sides(Channel::domain(&edge.party));
        User::new(&edge.party, edge.key.clone(), answers, calls)
    });
    own.into_iter().chain(edges).collect()
}

#[derive(Debug, Serialize)]
pub struct EdgeStatus {
    pub name: Name,
    /// `up`, `down` or `never seen`.
    pub state: &'static str,
    pub areas: Vec<Area>,
    pub kinds: Vec<Kind>,
    pub workers: usize,
    pub max_workers: usize,
}

#[derive(Debug, Serialize)]
pub struct ContractStatus {
    /// False for a reservation.
    pub committed: bool,
    #[serde(flatten)]
    pub contract: Contract,
}

/// A proposal under manual approval.
#[derive(Debug, Serialize)]
pub struct Request {
    pub buyer: BuyerName,
    pub service: ServiceName,
    pub terms: Terms,
    pub asked: Time,
    /// `None` while it waits.
    pub approved: Option<bool>,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub running: bool,
    pub edges: Vec<EdgeStatus>,
    pub contracts: Vec<ContractStatus>,
    pub requests: Vec<Request>,
}

pub(crate) fn requests(db: &Connection) -> Result<Vec<Request>> {
    Ok(rows(db, "SELECT buyer, service, terms, asked, approved FROM requests ORDER BY asked", [], |row| {
        let (asked, approved) = (Time::from_micros(row.get(3)?), row.get(4)?);
        Ok(Request {
            buyer: parsed(row, 0)?,
            service: parsed(row, 1)?,
            terms: json(row, 2)?,
            asked,
            approved,
        })
    })?)
}

pub struct Admin<'a> {
    config: &'a GatewayConfig,
    db: Connection,
}

impl<'a> Admin<'a> {
    pub fn open(config: &'a GatewayConfig) -> Result<Self> {
        Ok(Self { config, db: FORMAT.open(&config.store)? })
    }

    pub fn edges(&self) -> Result<Vec<Member>> {
        members::list(&self.db)
    }

    /// Enrols an edge. A name has one key, as two edges with one name would both answer.
    pub fn add(&mut self, party: &Name, key: PublicKey) -> Result<()> {
        let change = self.db.transaction()?;
        let taken = members::list(&change)?.iter().any(|edge| edge.party == *party && edge.key != key);
        ensure!(!taken && party.as_str() != GATEWAY, "the name `{party}` is taken; revoke that edge first");
        members::add(&change, &Member { party: party.clone(), role: "edge".into(), key })?;
        Ok(change.commit()?)
    }

    /// Removes an edge. Its areas are then no longer covered, rather than missing.
    pub fn revoke(&mut self, name_or_key: &str) -> Result<Vec<Member>> {
        let change = self.db.transaction()?;
        let removed = members::revoke(&change, name_or_key)?;
        change.execute("DELETE FROM edges WHERE name NOT IN (SELECT party FROM members)", [])?;
        change.commit()?;
        Ok(removed)
    }

    /// Waits for the bus to enforce the changes. Gives false if nothing keeps it at present.
    pub fn applied(&self) -> Result<bool> {
        Ok(members::await_applied(&self.db, &self.config.store)? && self.config.bus.is_enforced())
    }

    /// The `authorization` block for a server that the operator runs.
    pub fn nats_config(&self) -> Result<String> {
        Ok(authorization(&bus_users(&bus_identity(self.config)?.1.public(), &self.edges()?)))
    }

    pub fn decide(&self, buyer: &BuyerName, service: &ServiceName, approved: bool) -> Result<()> {
        let sql = "UPDATE requests SET approved = ? WHERE buyer = ? AND service = ?";
        let changed = self.db.execute(sql, (approved, buyer.as_str(), service.as_str()))?;
        ensure!(
            changed > 0,
            "`{buyer}` has proposed no service `{service}`; `dssp gateway status` lists the requests"
        );
        Ok(())
    }

    pub fn status(&self) -> Result<Status> {
        let running = Lock::try_take(&self.config.store)?.is_none();
        let sql = "SELECT party, up, ifnull(coverage, 'null'), ifnull(load, 'null')
                   FROM members LEFT JOIN edges ON name = party ORDER BY party";
        let edges = rows(&self.db, sql, [], |row| {
            let coverage = json::<Option<Coverage>>(row, 2)?.unwrap_or_default();
            let Load { workers, max_workers, .. } = json::<Option<Load>>(row, 3)?.unwrap_or_default();
            let state = row
                .get::<_, Option<bool>>(1)?
                .map_or("never seen", |up| if up && running { "up" } else { "down" });
            let (areas, kinds) =
                (coverage.areas.into_keys().collect(), coverage.kinds.keys().cloned().collect());
            Ok(EdgeStatus { name: parsed(row, 0)?, state, areas, kinds, workers, max_workers })
        })?;
        let contract =
            |row: &rusqlite::Row<'_>| Ok(ContractStatus { committed: row.get(0)?, contract: json(row, 1)? });
        let contracts = rows(&self.db, "SELECT committed, body FROM contracts ORDER BY rowid", [], contract)?;
        Ok(Status { running, edges, contracts, requests: requests(&self.db)? })
    }

    /// Each enrolled edge, with what the contracts in force take of it.
    pub fn capacities(&self) -> Result<BTreeMap<Name, Capacity>> {
        let sql = "SELECT party, ifnull(coverage, 'null'), ifnull(load, 'null') FROM members LEFT JOIN edges ON name = party";
        let mut edges: Vec<(Name, Option<Coverage>, Capacity)> = rows(&self.db, sql, [], |row| {
            Ok((parsed(row, 0)?, json(row, 1)?, unsold(self.config, json::<Option<Load>>(row, 2)?.as_ref())))
        })?;
        for Contract { terms, .. } in
            rows(&self.db, "SELECT body FROM contracts WHERE committed", [], |row| json(row, 0))?
        {
            let is_sold =
                |coverage: &Coverage| coverage.areas.keys().any(|area| area.is_within(&terms.areas));
            let touched =
                Vec::from_iter(edges.iter_mut().filter(|edge| edge.1.as_ref().is_some_and(is_sold)));
            let demand = demand_on(touched.len(), &terms);
            touched.into_iter().for_each(|(.., capacity)| capacity.sold.extend(demand));
        }
        Ok(edges.into_iter().map(|(name, _, capacity)| (name, capacity)).collect())
    }

    pub fn usage(&self, since: Option<Time>) -> Result<Vec<Usage>> {
        dssp_scatter::meter::totals(&self.db, None, since)
    }
}
