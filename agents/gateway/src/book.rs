//! The contracts that the gateway holds, and its reservations.
//!
//! A buyer commits by writing its service to the registry. The gateway follows that record, so a
//! buyer that dies at any point leaves either a whole service or reservations that lapse.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_broker::SharedStore;
use dssp_files::database::{Json, json, rows};
use dssp_protocol::market::{Commitment, Contract};
use dssp_schemas::{BuyerName, Name, ServiceName};
use dssp_slo::RateLimit;
use parking_lot::Mutex;
use rusqlite::Connection;

const RESERVATION: Duration = Duration::from_secs(30);
/// An ended contract is honoured this long, for schedulers that have not heard yet.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    Reserved { until: Instant },
    Committed,
    Ended { until: Instant },
}

type Held = (Arc<Contract>, State);

/// What the book has for a task.
pub(crate) enum Standing {
    Contract(Arc<Contract>),
    /// The registry may know better.
    Reserved,
    Nothing,
}

#[derive(Default)]
pub(crate) struct Book {
    held: Mutex<BTreeMap<BuyerName, BTreeMap<Name, Held>>>,
    limits: Mutex<HashMap<(BuyerName, ServiceName), RateLimit>>,
    /// Held across a change, so that the store and the memory change in the same order.
    changing: tokio::sync::Mutex<()>,
}

impl Book {
    pub(crate) fn load(db: &Connection) -> Result<Self> {
        let (book, reserved) = (Self::default(), State::Reserved { until: Instant::now() + RESERVATION });
        for (contract, committed) in
            rows(db, "SELECT body, committed FROM contracts", [], |row| Ok((json(row, 0)?, row.get(1)?)))?
        {
            book.put(Arc::new(contract), Some(if committed { State::Committed } else { reserved }));
        }
        Ok(book)
    }

    fn put(&self, contract: Arc<Contract>, state: Option<State>) {
        let (mut held, buyer) = (self.held.lock(), contract.buyer.clone());
        let own = held.entry(buyer.clone()).or_default();
        match state {
            Some(state) => own.insert(contract.id.clone(), (contract.clone(), state)),
            None => own.remove(&contract.id),
        };
        if !own.values().any(|(other, _)| other.service == contract.service) {
            self.limits.lock().remove(&(buyer.clone(), contract.service.clone()));
        }
        if own.is_empty() {
            held.remove(&buyer);
        }
    }

    fn select(&self, keep: impl Fn(&Held) -> bool) -> Vec<Held> {
        self.held.lock().values().flat_map(BTreeMap::values).filter(|held| keep(held)).cloned().collect()
    }

    pub(crate) fn committed(&self) -> Vec<Arc<Contract>> {
        self.select(|(_, state)| *state == State::Committed)
            .into_iter()
            .map(|(contract, _)| contract)
            .collect()
    }

    /// Contracts and reservations. One that is past its time counts until it is removed, as it can
    /// be committed until then.
    pub(crate) fn promised(&self) -> Vec<Arc<Contract>> {
        self.select(|(_, state)| !matches!(state, State::Ended { .. }))
            .into_iter()
            .map(|(contract, _)| contract)
            .collect()
    }

    pub(crate) fn buyers(&self) -> BTreeSet<BuyerName> {
        self.held.lock().keys().cloned().collect()
    }

    pub(crate) fn standing(&self, buyer: &BuyerName, service: &str, id: &Name) -> Standing {
        let held = self.held.lock();
        let Some(own) = held.get(buyer) else { return Standing::Nothing };
        let current = || {
            own.values()
                .find(|(contract, state)| *state == State::Committed && contract.service.as_str() == service)
        };
        match own.get(id).filter(|(contract, _)| contract.service.as_str() == service) {
            Some((_, State::Reserved { .. })) => Standing::Reserved,
            Some((contract, State::Committed)) => Standing::Contract(contract.clone()),
            Some((contract, State::Ended { until })) if *until > Instant::now() => {
                Standing::Contract(contract.clone())
            }
            _ => current().map_or(Standing::Nothing, |(contract, _)| Standing::Contract(contract.clone())),
        }
    }

    /// Takes one task out of the service's rate, or says how long to wait.
    pub(crate) fn admit(&self, contract: &Contract, now: Duration) -> Result<(), Duration> {
        let Some(rate) = contract.terms.rate else { return Ok(()) };
        self.limits
            .lock()
            .entry((contract.buyer.clone(), contract.service.clone()))
            .or_default()
            .admit(rate, now)
    }

    /// Reserves a contract, in place of any reservation from the same talks, which open its id.
    pub(crate) async fn reserve(&self, store: &SharedStore, contract: Contract) -> Result<()> {
        let _changing = self.changing.lock().await;
        let talks = |contract: &Contract| contract.id.as_str().split('-').next().map(str::to_owned);
        let same = |other: &Contract| other.buyer == contract.buyer && talks(other) == talks(&contract);
        let mut changes = self.reservations(same);
        changes.push((Arc::new(contract), Some(State::Reserved { until: Instant::now() + RESERVATION })));
        self.apply(store, changes).await
    }

    pub(crate) async fn release(&self, store: &SharedStore, buyer: &BuyerName, id: &Name) -> Result<()> {
        let _changing = self.changing.lock().await;
        self.apply(store, self.reservations(|contract| contract.buyer == *buyer && contract.id == *id)).await
    }

    /// The changes that drop some reservations.
    fn reservations(&self, which: impl Fn(&Contract) -> bool) -> Vec<(Arc<Contract>, Option<State>)> {
        let found =
            self.select(|(contract, state)| matches!(state, State::Reserved { .. }) && which(contract));
        found.into_iter().map(|(contract, _)| (contract, None)).collect()
    }

    /// Follows what the registry held when it was `asked`. Only this removes a lapsed reservation,
    /// as the buyer may have committed it while we could not ask.
    pub(crate) async fn follow(
        &self,
        store: &SharedStore,
        registry: &BTreeSet<Commitment>,
        asked: Instant,
    ) -> Result<()> {
        let _changing = self.changing.lock().await;
        let change = |(contract, state): Held| {
            let next = match (
                registry.contains(&(contract.buyer.clone(), contract.service.clone(), contract.id.clone())),
                state,
            ) {
                (true, State::Reserved { .. }) => Some(State::Committed),
                (false, State::Committed) => Some(State::Ended { until: Instant::now() + GRACE }),
                (_, State::Reserved { until } | State::Ended { until }) if until < asked => None,
                _ => return None,
            };
            Some((contract, next))
        };
        self.apply(store, self.select(|_| true).into_iter().filter_map(change).collect()).await
    }

    async fn apply(&self, store: &SharedStore, changes: Vec<(Arc<Contract>, Option<State>)>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let write = move |db: &mut Connection| {
            let transaction = db.transaction()?;
            for (contract, state) in &changes {
                transaction.execute("DELETE FROM contracts WHERE id = ?", [contract.id.as_str()])?;
                if let Some(state @ (State::Reserved { .. } | State::Committed)) = state {
                    let row = (contract.id.as_str(), *state == State::Committed, Json(contract));
                    transaction.execute("INSERT INTO contracts VALUES (?, ?, ?)", row)?;
                }
            }
            transaction.commit()?;
            Ok(changes)
        };
        for (contract, state) in store.with(write).await? {
            match state {
                Some(State::Committed) => tracing::info!("serving {}/{}", contract.buyer, contract.service),
                Some(State::Ended { .. }) => tracing::debug!("contract {} has ended", contract.id),
                _ => {}
            }
            self.put(contract, state);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use dssp_protocol::market::{Share, Terms};

    use super::*;

    fn contract(id: &str) -> Contract {
        let (budget, percentile) = ("1s".parse().unwrap(), "99".parse().unwrap());
        Contract {
            id: id.parse().unwrap(),
            buyer: "b".parse().unwrap(),
            service: "s".parse().unwrap(),
            domain: "d".parse().unwrap(),
            terms: Terms { kind: "co2".parse().unwrap(), areas: vec![], rate: Some(1.0), budget, percentile },
            unit: "ppm".into(),
            share: Share::Named,
            price: 0.0,
            currency: String::new(),
        }
    }

    #[tokio::test]
    async fn a_reservation_serves_nothing_and_lapses_unless_the_registry_has_it() {
        let dir = tempfile::tempdir().unwrap();
        let open = || crate::store::FORMAT.open(&dir.path().join("g.db")).unwrap();
        let (store, book, late) =
            (SharedStore::new(open()), Book::default(), Instant::now() + 2 * RESERVATION);
        let Contract { buyer, service, id, .. } = contract("one");

        book.reserve(&store, contract("one")).await.unwrap();
        book.follow(
            &store,
            &[
                ("rival".parse().unwrap(), service.clone(), id.clone()),
                (buyer.clone(), "other".parse().unwrap(), id.clone()),
            ]
            .into(),
            Instant::now(),
        )
        .await
        .unwrap();
        assert!(matches!(book.standing(&buyer, "s", &id), Standing::Reserved));
        book.follow(&store, &[].into(), late).await.unwrap();
        assert!(book.buyers().is_empty() && Book::load(&open()).unwrap().buyers().is_empty());

        book.reserve(&store, contract("one")).await.unwrap();
        let restarted = Book::load(&open()).unwrap();
        restarted.follow(&store, &[(buyer.clone(), service, id.clone())].into(), late).await.unwrap();
        assert!(matches!(Book::load(&open()).unwrap().standing(&buyer, "s", &id), Standing::Contract(_)));
        assert!(matches!(restarted.standing(&buyer, "other", &id), Standing::Nothing));
    }
}
