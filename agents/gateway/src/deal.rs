//! The gateway's side of a negotiation. Proposals are taken one at a time, so nothing is sold twice.

use std::{collections::HashMap, convert::Infallible, sync::Arc};

use anyhow::Result;
use dssp_broker::nats::{Bus, Connection, LinkError};
use dssp_files::database::Json;
use dssp_protocol::{
    Scope, decode, encode,
    market::{Contract, Deal, Terms, Verdict},
    subject,
};
use dssp_schemas::{BuyerName, ServiceName, Time};
use dssp_slo::RateLimit;

use crate::{Approval, Shared, admin, quote};

/// Messages a second from one buyer.
const MAX_RATE: f64 = 500.0;
const MAX_WAITING_PER_BUYER: usize = 32;
const WAITS_MICROS: i64 = 30 * 86_400_000_000;

pub(crate) async fn serve(shared: Arc<Shared>, bus: Bus) {
    loop {
        let Err(_lost) = listen(&shared, &bus.connect_patiently().await).await;
        shared.dealing.store(false, std::sync::atomic::Ordering::Relaxed);
    }
}

async fn listen(shared: &Arc<Shared>, connection: &Connection) -> Result<Infallible, LinkError> {
    let domain = &shared.config.name;
    let mut deals = connection.subscribe(subject::deal(domain, "*")).await?;
    connection.barrier().await?;
    shared.dealing.store(true, std::sync::atomic::Ordering::Relaxed);
    let mut limits: HashMap<BuyerName, RateLimit> = HashMap::new();
    loop {
        let message = deals.next().await?;
        let Ok(buyer) = subject::last_token(message.subject()).parse::<BuyerName>() else { continue };
        let Some(reply) =
            message.reply().filter(|reply| subject::has_tokens(reply, &subject::quotes(&buyer, domain), 1))
        else {
            continue;
        };
        let verdict = match (
            limits.entry(buyer.clone()).or_default().admit(MAX_RATE, shared.started.elapsed()),
            decode(message.payload()),
        ) {
            (Err(_), _) => Verdict::Refused(format!("a buyer may send {MAX_RATE} messages a second")),
            (_, Err(error)) => Verdict::Refused(format!("{error}")),
            (_, Ok(deal)) => answer(shared, &buyer, deal).await.unwrap_or_else(|error| {
                // The cause may name files, which are not the buyer's business.
                tracing::warn!("cannot deal with {buyer}: {error:#}");
                Verdict::Refused("the gateway has a fault; its operator can see it in the log".to_owned())
            }),
        };
        connection.reply(reply, encode(&verdict)).await?;
    }
}

async fn answer(shared: &Arc<Shared>, buyer: &BuyerName, deal: Deal) -> Result<Verdict> {
    match deal {
        Deal::Propose { service, terms, talks } => {
            return propose(shared, buyer, service, &terms, talks).await;
        }
        Deal::Usage { since } => {
            return shared.meter.read(Some(buyer.clone()), since).await.map(Verdict::Usage);
        }
        Deal::Release { contract } => shared.book.release(&shared.store, buyer, &contract).await?,
        Deal::Settle => shared.registrar.settle(shared).await?,
    }
    let held = shared.book.committed().into_iter().filter(|contract| contract.buyer == *buyer);
    Ok(Verdict::Holding(held.map(|contract| contract.id.clone()).collect()))
}

async fn propose(
    shared: &Shared,
    buyer: &BuyerName,
    service: ServiceName,
    asked: &Terms,
    talks: u64,
) -> Result<Verdict> {
    let (terms, unit) = match quote::assess(shared, buyer, &service, asked) {
        Ok(held) => held,
        Err(verdict) => return Ok(*verdict),
    };
    let stance = shared.config.stance(buyer);
    let covers = |held: &Arc<Contract>| {
        (&held.buyer, &held.service) == (buyer, &service) && is_within(&terms, &held.terms)
    };
    if stance.approval == Approval::Manual && !shared.book.committed().iter().any(covers) {
        let request = (buyer.clone(), service.clone(), terms.clone());
        if let Some(verdict) = shared.store.with(move |db| approval(db, request)).await? {
            return Ok(verdict);
        }
    }
    let contract = Contract {
        id: format!("{talks:x}-{}", dssp_broker::unique_token()).parse()?,
        buyer: buyer.clone(),
        service,
        domain: shared.config.name.clone(),
        terms,
        unit,
        share: stance.share,
        price: stance.price,
        currency: stance.currency.to_owned(),
    };
    shared.book.reserve(&shared.store, contract.clone()).await?;
    shared.buyers.opened(buyer).await;
    Ok(Verdict::Quote(contract))
}

/// Whether `asked` takes no more than `approved`. The percentile follows the size of the buyer's
/// pool, so sizing alone judges it.
fn is_within(asked: &Terms, approved: &Terms) -> bool {
    let areas = Scope::common_areas(&asked.areas, &approved.areas);
    asked.kind == approved.kind
        && areas.is_some_and(|common| {
            asked.areas.iter().all(|area| common.contains(area))
                && common.is_empty() == asked.areas.is_empty()
        })
        && asked.rate.unwrap_or(f64::INFINITY) <= approved.rate.unwrap_or(f64::INFINITY)
        && asked.budget >= approved.budget
}

/// Notes a proposal for the operator. Gives `None` if it is approved already.
fn approval(
    db: &mut rusqlite::Connection,
    (buyer, service, terms): (BuyerName, ServiceName, Terms),
) -> Result<Option<Verdict>> {
    let (change, now) = (db.transaction()?, Time::now().micros());
    change.execute("DELETE FROM requests WHERE approved IS NOT 1 AND asked < ?", [now - WAITS_MICROS])?;
    let mut own = admin::requests(&change)?;
    own.retain(|request| request.buyer == buyer);
    let verdict = match own.iter().find(|request| request.service == service) {
        Some(request) if request.approved == Some(false) => {
            Some(Verdict::Refused("its operator has declined".to_owned()))
        }
        Some(request) if is_within(&terms, &request.terms) => {
            request.approved.is_none().then_some(Verdict::Pending)
        }
        // What the operator is looking at must not change before it is approved.
        Some(request) if request.approved.is_none() => {
            Some(Verdict::Refused("a smaller proposal for this service still awaits approval".to_owned()))
        }
        _ if own.iter().filter(|request| request.approved != Some(true)).count() >= MAX_WAITING_PER_BUYER => {
            Some(Verdict::Refused(format!(
                "{MAX_WAITING_PER_BUYER} of this buyer's proposals are waiting or declined"
            )))
        }
        _ => {
            let row = (buyer.as_str(), service.as_str(), Json(&terms), now);
            change.execute("INSERT OR REPLACE INTO requests VALUES (?, ?, ?, ?, NULL)", row)?;
            tracing::info!(
                "{buyer} proposes `{service}`; to accept, run `dssp gateway approve {buyer} {service}`"
            );
            Some(Verdict::Pending)
        }
    };
    change.commit()?;
    Ok(verdict)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_approval_covers_less_and_never_more() {
        let terms = |areas: &[&str], rate, budget: &str| Terms {
            kind: "co2".parse().unwrap(),
            areas: areas.iter().map(|area| area.parse().unwrap()).collect(),
            rate,
            budget: budget.parse().unwrap(),
            percentile: "99".parse().unwrap(),
        };
        let approved = terms(&["a/b"], Some(5.0), "1s");
        assert!(is_within(&approved, &approved) && is_within(&terms(&["a/b/c"], Some(1.0), "2s"), &approved));
        assert!(is_within(&approved, &terms(&[], None, "1s")));
        for more in [
            terms(&[], Some(5.0), "1s"),
            terms(&["a"], Some(5.0), "1s"),
            terms(&["a/b", "z"], Some(5.0), "1s"),
            terms(&["a/b"], None, "1s"),
            terms(&["a/b"], Some(5.0), "999ms"),
        ] {
            assert!(!is_within(&more, &approved), "{more:?}");
        }
    }
}
