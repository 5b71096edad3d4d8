//! Answers each party's requests, on a connection of its own.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    convert::Infallible,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use dssp_broker::{
    Owned, SharedStore, Trouble,
    nats::{Connection, Lanes, LinkError, members},
};
use dssp_files::database::{parsed, rows};
use dssp_protocol::{
    decode, encode,
    market::{Found, Pools, Request, Response, Search, Service},
    subject,
};
use dssp_schemas::{BuyerName, DomainName, Name, ServiceName};
use dssp_slo::RateLimit;
use dssp_web::{
    Watched,
    metrics::{Counters, Metrics, label},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use crate::{
    Role,
    records::{self, Offers},
};

const MAX_SERVICES: usize = 256;
/// Requests a second from one party.
const MAX_RATE: f64 = 1000.0;
const POLL: Duration = Duration::from_millis(100);

pub(crate) struct Directory {
    pub store: SharedStore,
    /// Tells `keep` to read the store again.
    pub rewritten: Notify,
    is_mirror: bool,
    offers: RwLock<Offers>,
    parties: RwLock<BTreeMap<Name, Role>>,
    listening: Mutex<BTreeSet<Name>>,
    requests: Counters,
}

impl Watched for Directory {
    fn readiness(&self) -> Result<(), &'static str> {
        if self.listening() == 0 && !self.parties.read().is_empty() {
            Err("it is not on the federation's bus")
        } else {
            Ok(())
        }
    }

    fn measure(&self, metrics: &mut Metrics) {
        metrics.gauges(
            "registry_parties",
            "Enrolled parties",
            self.parties.read().values().map(|role| (vec![label("role", role)], 1.0)),
        );
        metrics.gauge("registry_offers", "Domains with an offer", self.offers.read().len() as f64);
        metrics.kept("registry_requests", "Requests answered or refused", &self.requests);
    }
}

/// A reply, and the parties to tell that their records have changed.
type Handled = (Response, BTreeSet<Name>);

/// Equal for equal contents, so that a poll can be answered with "unchanged".
fn revision_of(content: &impl serde::Serialize) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(encode(content))
}

impl Directory {
    pub(crate) fn new(store: SharedStore, is_mirror: bool) -> Self {
        let (rewritten, offers, parties, listening, requests) = Default::default();
        Self { store, rewritten, is_mirror, offers, parties, listening, requests }
    }

    pub(crate) fn listening(&self) -> usize {
        self.listening.lock().len()
    }

    fn load(&self, db: &rusqlite::Connection) -> Result<()> {
        *self.offers.write() = records::offers(db)?;
        *self.parties.write() = match self.is_mirror {
            true => rows(db, "SELECT party FROM mirrored", [], |row| Ok((parsed(row, 0)?, Role::Buyer)))?
                .into_iter()
                .collect(),
            false => (members::list(db)?.into_iter())
                .filter_map(|member| Some((member.party, member.role.parse::<Role>().ok()?.party())))
                .collect(),
        };
        Ok(())
    }

    fn discover(&self, search: &Search) -> Result<Vec<Found>> {
        search.place.as_ref().map(dssp_schemas::Place::check).transpose()?;
        ensure!(search.areas.len() <= 1000, "a search may name 1,000 areas");
        Ok(search.among(&self.offers.read()))
    }

    /// `may_write` is whether it came on the subject that schedulers and mirrors cannot use.
    fn handle(
        &self,
        db: &mut rusqlite::Connection,
        party: &Name,
        request: Request,
        may_write: bool,
    ) -> Result<Handled> {
        let (buyer, domain, role) =
            (BuyerName::from(party), DomainName::from(party), self.parties.read().get(party).copied());
        let response = match (request, role) {
            _ if self.is_mirror => bail!("a mirror answers only discovery"),
            (Request::Register(coverage), Some(Role::Domain)) if may_write => {
                ensure!(coverage.is_sound(), "a unit is too long, or holds a control character");
                records::put_offer(db, &domain, &coverage)?;
                self.offers.write().insert(domain, coverage);
                Response::Done
            }
            (Request::Contracts, Some(Role::Domain)) => Response::Contracts {
                committed: records::contracts(db, party.as_str())?,
                registered: self.offers.read().contains_key(&domain),
            },
            (Request::Pools { known }, Some(Role::Buyer)) => {
                let (services, all) = (records::services(db, &buyer)?, self.offers.read());
                let pooled = services
                    .iter()
                    .flat_map(|service| &service.contracts)
                    .filter_map(|one| all.get_key_value(&one.domain));
                let offers = BTreeMap::from_iter(pooled)
                    .into_iter()
                    .map(|(domain, offer)| (domain.clone(), offer.clone()))
                    .collect();
                match revision_of(&(&services, &offers)) {
                    revision if known == Some(revision) => Response::Unchanged,
                    revision => Response::Pools(Pools { revision, services, offers }),
                }
            }
            (Request::Put(service), Some(Role::Buyer)) if may_write => {
                return change(db, &buyer, &service.name, Some(&service));
            }
            (Request::End(name), Some(Role::Buyer)) if may_write => return change(db, &buyer, &name, None),
            (Request::Snapshot { known }, Some(Role::Mirror)) => {
                let parties = self
                    .parties
                    .read()
                    .iter()
                    .filter(|(_, role)| **role == Role::Buyer)
                    .map(|(name, _)| name.clone())
                    .collect();
                let offers = self.offers.read().clone();
                match revision_of(&(&parties, &offers)) {
                    revision if known == Some(revision) => Response::Unchanged,
                    revision => Response::Snapshot { revision, parties, offers },
                }
            }
            _ => bail!("this key's role may not ask that"),
        };
        Ok((response, BTreeSet::new()))
    }
}

/// Commits, replaces or ends a service. This write is the point at which its contracts bind.
fn change(
    db: &mut rusqlite::Connection,
    buyer: &BuyerName,
    name: &ServiceName,
    new: Option<&Service>,
) -> Result<Handled> {
    let transaction = db.transaction()?;
    let all = records::services(&transaction, buyer)?;
    let old = all.iter().find(|service| service.name == *name);
    match new {
        None => ensure!(old.is_some(), "there is no service `{name}`"),
        Some(new) => {
            ensure!(
                new.version == old.map_or(0, |old| old.version) + 1,
                "`{name}` was changed meanwhile; try again"
            );
            ensure!(old.is_some() || all.len() < MAX_SERVICES, "a buyer may have {MAX_SERVICES} services");
            let domains = BTreeSet::from_iter(new.contracts.iter().map(|contract| &contract.domain));
            let fits = new.contracts.iter().all(|one| {
                one.is_sound() && (&one.buyer, &one.service, &one.unit) == (buyer, name, &new.unit)
            });
            ensure!(
                fits && domains.len() == new.contracts.len(),
                "its contracts are not those of this service"
            );
        }
    }
    records::put_service(&transaction, buyer, name, new)?;
    transaction.commit()?;
    let domains = old
        .into_iter()
        .chain(new)
        .flat_map(|service| &service.contracts)
        .map(|contract| Name::from(&contract.domain));
    Ok((Response::Done, domains.chain([buyer.into()]).collect()))
}

/// Keeps one listener for each party.
pub(crate) async fn keep(directory: Arc<Directory>, lanes: Lanes) {
    let (mut listeners, mut trouble, mut known) = (HashMap::new(), Trouble::default(), None);
    loop {
        let shared = directory.clone();
        let reload = directory.store.with(move |db| {
            let revision = members::revision(db)?;
            if known != Some(revision) {
                shared.load(db)?;
            }
            Ok(revision)
        });
        known = trouble.check(reload.await);
        let parties = directory.parties.read().clone();
        listeners.retain(|party, _| parties.contains_key(party));
        directory.listening.lock().retain(|party| parties.contains_key(party));
        for party in parties.into_keys() {
            listeners.entry(party.clone()).or_insert_with(|| {
                let (directory, mut seat) = (directory.clone(), lanes.seat());
                Owned::spawn(async move {
                    loop {
                        let Err(_lost) = listen(&directory, &party, &seat.connection().await).await;
                        directory.listening.lock().remove(&party);
                    }
                })
            });
        }
        if tokio::time::timeout(POLL, directory.rewritten.notified()).await.is_ok() {
            known = None;
        }
    }
}

async fn listen(
    directory: &Arc<Directory>,
    party: &Name,
    connection: &Connection,
) -> Result<Infallible, LinkError> {
    let subject = if directory.is_mirror { subject::mirror(party) } else { subject::registry(party) };
    let mut requests = connection.share(subject, "registry").await?;
    connection.barrier().await?;
    directory.listening.lock().insert(party.clone());
    let (mut limit, started) = (RateLimit::default(), Instant::now());
    loop {
        let message = requests.next().await?;
        let Some(reply) = message.reply_to(party) else { continue };
        let (shared, from, may_write) =
            (directory.clone(), party.clone(), message.subject() == subject::registry_write(party));
        let handled = match (limit.admit(MAX_RATE, started.elapsed()), decode(message.payload())) {
            (Err(_), _) => Err(anyhow::anyhow!("a party may send {MAX_RATE} requests a second")),
            (_, Err(error)) => Err(error.into()),
            (_, Ok(Request::Discover(search))) => {
                dssp_broker::blocking(move || {
                    Ok((Response::Found(shared.discover(&search)?), BTreeSet::new()))
                })
                .await
            }
            (_, Ok(request)) => {
                directory.store.with(move |db| shared.handle(db, &from, request, may_write)).await
            }
        };
        directory.requests.get_or_create(&vec![label("refused", handled.is_err())]).inc();
        let (response, changed) =
            handled.unwrap_or_else(|error| (Response::Refused(error.to_string()), BTreeSet::new()));
        for party in changed {
            connection.publish(subject::changed(party), Vec::new()).await?;
        }
        connection.reply(reply, encode(&response)).await?;
    }
}
