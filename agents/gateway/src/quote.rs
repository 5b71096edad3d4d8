//! Whether the domain can hold what a buyer proposes, by its policy and by sizing.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use dssp_protocol::{
    Load, Scope,
    market::{Contract, RATES, Terms, Verdict},
};
use dssp_schemas::{BuyerName, Name, ServiceName, Span};
use dssp_slo::sizing::{Capacity, Demand};

use crate::{
    GatewayConfig, Shared,
    roster::{Edge, Touched},
};

const MAX_CONTRACTS_PER_BUYER: usize = 256;
/// A service's contract, and the reservations of negotiations that would replace it.
const MAX_PER_SERVICE: usize = 8;
const LONGEST_BUDGET: Duration = Duration::from_secs(3600);
/// A counter-offer is a little inside what could be held, so that it still can be when it is taken up.
const MARGIN: f64 = 0.95;

/// The edges that some terms touch, and what the terms ask of each if they have limits.
fn demand(shared: &Shared, terms: &Terms) -> (Vec<Touched>, Option<Demand>) {
    let touched = shared.roster.touched_by(&Scope { areas: terms.areas.clone(), tiles: None });
    let demand = demand_on(touched.len(), terms);
    (touched, demand)
}

pub(crate) fn demand_on(edges: usize, terms: &Terms) -> Option<Demand> {
    terms.rate.map(|rate| Demand {
        rate,
        budget: terms.budget.duration(),
        percentile: terms.percentile,
        edges,
    })
}

/// An edge of which nothing is sold, by its last heartbeat.
pub(crate) fn unsold(config: &GatewayConfig, load: Option<&Load>) -> Capacity {
    Capacity {
        execution: load.and_then(|load| load.execution).map_or(config.assumed_execution(), Span::duration),
        max_workers: load.map_or(1, |load| load.max_workers.max(1)),
        sold: Vec::new(),
    }
}

/// Every edge, with what `contracts` have taken of it.
pub(crate) fn capacities<'a>(
    shared: &Shared,
    contracts: impl Iterator<Item = &'a Arc<Contract>>,
) -> BTreeMap<Name, (Arc<Edge>, Capacity)> {
    let empty = |edge: Arc<Edge>| {
        let capacity = unsold(&shared.config, edge.peer.view().load.as_deref());
        (edge.name.clone(), (edge, capacity))
    };
    let mut all: BTreeMap<_, _> = shared.roster.all().into_iter().map(empty).collect();
    for contract in contracts.filter(|contract| contract.terms.rate.is_some()) {
        let (touched, demand) = demand(shared, &contract.terms);
        for Touched { edge, .. } in touched {
            all.entry(edge.name.clone()).and_modify(|(_, capacity)| capacity.sold.extend(demand));
        }
    }
    all
}

/// Two significant digits. More would tell a buyer how many edges there are, and how fast.
fn rounded(number: f64, round: fn(f64) -> f64) -> f64 {
    let exponent = number.log10().clamp(-30.0, 30.0).floor() as i32 - 1;
    format!("{}e{exponent}", round(number / 10f64.powi(exponent))).parse().unwrap_or(0.0)
}

/// The terms as the domain would hold them, with the kind's unit; or else its other answer.
pub(crate) fn assess(
    shared: &Shared,
    buyer: &BuyerName,
    service: &ServiceName,
    asked: &Terms,
) -> Result<(Terms, String), Box<Verdict>> {
    let refuse = |why: &str| Box::new(Verdict::Refused(why.to_owned()));
    let counter = |terms, reason: &str| Box::new(Verdict::Counter { terms, reason: reason.to_owned() });
    let stance = shared.config.stance(buyer);
    if !stance.serve {
        return Err(refuse("this domain does not serve this buyer"));
    }
    if !asked.is_sound() {
        return Err(refuse("the rate or the number of areas is out of range"));
    }
    let unit = shared.roster.coverage.borrow().kinds.get(&asked.kind).cloned();
    let unit = unit.ok_or_else(|| refuse(&format!("this domain does not offer {}", asked.kind)))?;
    let areas = Scope::common_areas(&asked.areas, stance.areas)
        .ok_or_else(|| refuse("those areas are not for sale"))?;
    let terms = Terms { areas, ..asked.clone() };
    let (touched, wanted) = demand(shared, &terms);
    if touched.is_empty() {
        return Err(refuse("this domain has no sensors in those areas"));
    }
    // A renegotiation replaces the service's contract, so that is not counted against it.
    let mut others = shared.book.promised();
    let replaced = others.extract_if(.., |contract| (&contract.buyer, &contract.service) == (buyer, service));
    if replaced.count() >= MAX_PER_SERVICE {
        return Err(refuse("too many negotiations of this service are open; they lapse in 30 s"));
    }
    let own = || others.iter().filter(|contract| contract.buyer == *buyer);
    if own().count() >= MAX_CONTRACTS_PER_BUYER {
        return Err(refuse(&format!("a buyer may hold {MAX_CONTRACTS_PER_BUYER} contracts with a domain")));
    }
    let Some(wanted) = wanted else {
        return if stance.unlimited {
            Ok((terms, unit))
        } else {
            Err(refuse("this domain sells no unlimited contracts"))
        };
    };
    if let Some(budget) = stance.min_budget.filter(|least| terms.budget < *least) {
        return Err(counter(Terms { budget, ..terms }, "its policy limits how tight a budget may be"));
    }
    let allowed = stance
        .max_rate
        .map_or(f64::INFINITY, |most| most - own().filter_map(|contract| contract.terms.rate).sum::<f64>());
    if wanted.rate > allowed + 1e-9 {
        return Err(match RATES.contains(&allowed) {
            true => counter(Terms { rate: Some(allowed), ..terms }, "its policy limits a buyer's rate"),
            false => refuse("this buyer already holds all the rate that the domain's policy allows"),
        });
    }
    let all = capacities(shared, others.iter());
    let capacities =
        || touched.iter().filter_map(|one| all.get(&one.edge.name)).map(|(_, capacity)| capacity);
    let spare = capacities().map(|capacity| capacity.spare_rate(&wanted)).fold(f64::INFINITY, f64::min);
    if wanted.rate <= spare {
        return Ok((terms, unit));
    }
    if let Some(rate) = Some(rounded(MARGIN * spare, f64::floor)).filter(|rate| RATES.contains(rate)) {
        return Err(counter(
            Terms { rate: Some(rate), ..terms },
            "it cannot hold that rate within the budget",
        ));
    }
    let budgets: Option<Vec<Duration>> =
        capacities().map(|capacity| capacity.tightest_budget(&wanted)).collect();
    match budgets.and_then(|all| all.into_iter().max()).filter(|budget| *budget < LONGEST_BUDGET / 2) {
        Some(budget) => {
            let budget =
                Duration::from_micros(rounded(budget.as_secs_f64() * 1e6 / MARGIN, f64::ceil) as u64).into();
            Err(counter(Terms { budget, ..terms }, "it cannot answer within that budget"))
        }
        None => Err(refuse("it can hold neither that rate nor that budget")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counter_offers_are_round_numbers() {
        assert_eq!([1234.5, 0.0789, 0.0].map(|rate| rounded(rate, f64::floor)), [1200.0, 0.078, 0.0]);
        assert_eq!(rounded(461_001.0, f64::ceil), 470_000.0);
    }
}
