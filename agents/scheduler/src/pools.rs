//! The buyer's services and their domains, kept on disk so that the registry is never needed for a query.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use anyhow::{Result, ensure};
use dssp_broker::{
    Owned,
    nats::{Bus, Lanes, RegistryLink},
};
use dssp_files::database::{Json, json, meta, rows, set_meta};
use dssp_protocol::{
    Coverage,
    market::{Pools, Request, Response, Service},
    subject::Channel,
};
use dssp_scatter::Peer;
use dssp_schemas::{BuyerName, Code, DomainName, Error, ServiceName};

use tokio::sync::watch;

use crate::Shared;

/// A domain's gateway. A query that holds it keeps it attended after it has left the pools.
pub(crate) struct Member {
    pub peer: Arc<Peer>,
    _attending: Owned,
}

/// One unchanging view of the pools.
#[derive(Default)]
pub(crate) struct Snapshot {
    revision: u64,
    pub services: BTreeMap<ServiceName, Arc<Service>>,
    offers: HashMap<DomainName, Arc<Coverage>>,
    pub members: HashMap<DomainName, Arc<Member>>,
}

impl Snapshot {
    /// What a domain has said itself, or else what the registry has for it.
    pub(crate) fn coverage(&self, domain: &DomainName) -> Option<Arc<Coverage>> {
        self.members.get(domain)?.peer.view().coverage.or_else(|| self.offers.get(domain).cloned())
    }
}

pub(crate) struct PoolCache {
    buyer: BuyerName,
    lanes: Lanes,
    current: watch::Sender<Option<Arc<Snapshot>>>,
    registry: RegistryLink,
}

impl PoolCache {
    pub(crate) fn load(db: &rusqlite::Connection, buyer: &BuyerName, bus: &Bus) -> Result<Self> {
        match meta::<String>(db, "buyer")? {
            Some(owner) => ensure!(owner == buyer.as_str(), "the store belongs to a scheduler of `{owner}`"),
            None => set_meta(db, "buyer", buyer.as_str())?,
        }
        let (lanes, registry) = (Lanes::new(bus.clone()), RegistryLink::new(bus.clone()));
        let cache = Self { buyer: buyer.clone(), lanes, current: watch::Sender::default(), registry };
        for pools in rows(db, "SELECT value FROM meta WHERE key = 'pools'", [], |row| json(row, 0))? {
            cache.adopt(pools);
        }
        Ok(cache)
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.current.borrow().clone().unwrap_or_default()
    }

    /// Waits until there are pools. A scheduler without them would take queries only to fail them.
    pub(crate) async fn known(&self) {
        let _ = self.current.subscribe().wait_for(Option::is_some).await;
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.registry.has_read()
            && self.snapshot().members.values().all(|member| member.peer.view().up == Some(true))
    }

    fn adopt(&self, Pools { revision, services, offers }: Pools) {
        let (old, mut members) = (self.snapshot(), HashMap::new());
        for domain in services.iter().flat_map(|service| &service.contracts).map(|contract| &contract.domain)
        {
            let attend = || {
                let peer = Peer::new(Channel::federation(&self.buyer, domain), None);
                Arc::new(Member { _attending: peer.attend(self.lanes.seat(), |_| ()), peer })
            };
            members
                .entry(domain.clone())
                .or_insert_with(|| old.members.get(domain).cloned().unwrap_or_else(attend));
        }
        let services =
            services.into_iter().map(|service| (service.name.clone(), Arc::new(service))).collect();
        let offers = offers.into_iter().map(|(domain, offer)| (domain, Arc::new(offer))).collect();
        self.current.send_replace(Some(Arc::new(Snapshot { revision, services, offers, members })));
    }

    async fn refresh(&self, shared: &Shared) -> Result<()> {
        let apply = |response, _| async move {
            let Response::Pools(pools) = response else { return Ok(()) };
            let copy = Json(pools.clone());
            // On a full disk the new pools still apply; they are only not there after a restart.
            let saved = shared.store.with(move |db| Ok(set_meta(db, "pools", copy)?)).await;
            self.adopt(pools);
            saved
        };
        self.registry
            .read(
                || Request::Pools { known: self.current.borrow().as_ref().map(|pools| pools.revision) },
                apply,
            )
            .await
    }

    /// A service, with the pools that it is in. One that is not known may have just been made.
    pub(crate) async fn service(
        &self,
        shared: &Shared,
        name: &ServiceName,
    ) -> Result<(Arc<Service>, Arc<Snapshot>), Error> {
        if !self.snapshot().services.contains_key(name) {
            let _ = tokio::time::timeout(Duration::from_secs(1), Box::pin(self.refresh(shared))).await;
        }
        let pools = self.snapshot();
        let service = pools.services.get(name).cloned().ok_or_else(|| {
            let names: Vec<&str> = pools.services.keys().map(ServiceName::as_str).collect();
            let hint = match dssp_files::suggestion(name.as_str(), names.iter().copied()) {
                _ if names.is_empty() => "; `dssp service create` makes one".to_owned(),
                none if none.is_empty() => format!("; there are {}", names.join(", ")),
                close => close,
            };
            Error::new(Code::UNKNOWN_SERVICE, format_args!("`{}` has no service `{name}`{hint}", self.buyer))
        })?;
        Ok((service, pools))
    }
}

pub(crate) async fn follow(shared: Arc<Shared>) {
    shared.pools.registry.follow(|| shared.pools.refresh(&shared)).await;
}
