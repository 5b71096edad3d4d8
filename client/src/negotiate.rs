//! The buyer's side of a negotiation: rounds of proposals, then one write to the registry that commits them all.

use std::{collections::BTreeMap, fmt};

use anyhow::{Context, Result, bail, ensure};
use dssp_protocol::market::{Contract, Deal, Found, RATES, Request, Service, Terms, Verdict, Wish};
use dssp_schemas::{Area, DomainName, Kind, ServiceName, Slo, Span};
use dssp_slo::task_percentile;

use crate::Client;

const MAX_ROUNDS: usize = 12;

/// A step of a negotiation, for whoever is watching.
#[derive(Debug)]
pub enum Event<'a> {
    Round {
        number: usize,
        domains: usize,
        terms: &'a Terms,
    },
    Accepted(&'a Contract),
    Countered {
        domain: &'a DomainName,
        terms: &'a Terms,
        reason: &'a str,
        taken: bool,
    },
    Dropped {
        domain: &'a DomainName,
        reason: &'a str,
    },
    /// The domain did not answer, and its present contract is good enough.
    Kept(&'a Contract),
    /// Committed, but the domain has not yet said that it knows.
    Unconfirmed(&'a DomainName),
}

fn limits(terms: &Terms) -> String {
    terms.rate.map_or("no limit".to_owned(), |rate| format!("{rate} tasks/s within {}", terms.budget))
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Round { number, domains, terms } => {
                write!(
                    f,
                    "Round {number}: proposing {} at p{:.4} to {domains} of the domains",
                    limits(terms),
                    terms.percentile
                )
            }
            Self::Accepted(Contract { domain, share, price, currency, .. }) => {
                write!(
                    f,
                    "  {domain} accepts: {share}, {} for 1,000 tasks",
                    format!("{price} {currency}").trim_end()
                )
            }
            Self::Countered { domain, terms, reason, taken } => {
                write!(
                    f,
                    "  {domain} counters with {}, as {reason}{}",
                    limits(terms),
                    if *taken { "; relaxing" } else { "" }
                )
            }
            Self::Dropped { domain, reason } => write!(f, "  {domain} is left out: {reason}"),
            Self::Kept(contract) => {
                write!(f, "  {} does not answer, and keeps its contract", contract.domain)
            }
            Self::Unconfirmed(domain) => {
                write!(f, "  {domain} has not confirmed yet; it will once it reaches the registry")
            }
        }
    }
}

struct Negotiation<'a, F> {
    client: &'a Client,
    name: &'a ServiceName,
    wish: &'a Wish,
    old: Option<&'a Service>,
    tell: F,
    kind: Kind,
    unit: String,
    /// The domains still in, each with the areas to ask it for.
    candidates: BTreeMap<DomainName, Vec<Area>>,
    /// The last quote of each domain, in or out.
    quotes: BTreeMap<DomainName, Contract>,
    /// Tells these talks from others about the same service.
    token: u64,
    /// The counter-offers taken, each with its domain. They count only while that is still in.
    concessions: Vec<(DomainName, Terms)>,
}

impl Client {
    /// Creates a service, or replaces `old` while its queries go on. If this fails, nothing has changed.
    pub async fn negotiate(
        &self,
        name: &ServiceName,
        wish: &Wish,
        old: Option<&Service>,
        tell: impl FnMut(Event<'_>),
    ) -> Result<Service> {
        let kind = wish.search.kind.clone().context("a service needs a kind")?;
        ensure!(
            [wish.rate, wish.min_rate].iter().flatten().all(|rate| RATES.contains(rate)),
            "a rate must be within {RATES:?} tasks a second"
        );
        let discovery = self.discover(&wish.search).await?;
        ensure!(!discovery.mirrored, "the registry is down, and a mirror cannot commit a service");
        let mut found = discovery.found;
        found.retain(|one| {
            (wish.domains.is_empty() || wish.domains.contains(&one.domain))
                && !wish.dropped.contains(&one.domain)
        });
        let pooled =
            old.iter().flat_map(|old| &old.contracts).map(|contract| &contract.domain).collect::<Vec<_>>();
        let absent = |domain: &&DomainName| {
            !wish.dropped.contains(domain)
                && !pooled.contains(domain)
                && found.iter().all(|one| one.domain != **domain)
        };
        if let Some(domain) = wish.domains.iter().find(absent) {
            bail!("`{domain}` does not offer {kind} there; `dssp discover {kind}` shows who does");
        }
        let narrowed = |domain: &DomainName| {
            wish.dropped.contains(domain) || !(wish.domains.is_empty() || wish.domains.contains(domain))
        };
        let vanished =
            |domain: &&&DomainName| !narrowed(domain) && found.iter().all(|one| one.domain != ***domain);
        if let Some(domain) =
            pooled.iter().find(vanished).filter(|_| old.is_some_and(|old| old.wish.search == wish.search))
        {
            bail!(
                "`{domain}` is in the pool and no longer offers {kind} there; to go on without it, add \
                 `--drop {domain}`"
            );
        }
        let offered = found.first().and_then(|one| one.kinds.get(&kind));
        let offered = offered.with_context(|| {
            format!("no domain offers {kind} there; `dssp discover` shows what is on offer")
        })?;
        let unit = old.map(|old| &*old.unit).or(kind.built_in_unit()).unwrap_or(offered).to_owned();
        let areas_of = |Found { domain, areas, .. }: Found| {
            let asked = wish
                .search
                .areas
                .iter()
                .filter(|asked| areas.iter().any(|area| asked.covers(area)))
                .cloned()
                .collect();
            (domain, if wish.search.place.is_some() { areas } else { asked })
        };
        let (candidates, quotes) = (found.into_iter().map(areas_of).collect(), BTreeMap::new());
        let mut talks = Negotiation {
            client: self,
            name,
            wish,
            old,
            tell,
            kind,
            unit,
            candidates,
            quotes,
            token: dssp_broker::unique_number(),
            concessions: Vec::new(),
        };
        let outcome = talks.conclude().await;
        // Reservations would lapse anyway, but until then they hold capacity.
        let unused = talks
            .quotes
            .into_iter()
            .filter(|(domain, _)| outcome.is_err() || !talks.candidates.contains_key(domain));
        self.deal(
            unused.map(|(domain, contract)| (domain, Deal::Release { contract: contract.id })).collect(),
        )
        .await;
        outcome
    }
}

impl<F: FnMut(Event<'_>)> Negotiation<'_, F> {
    /// The rate and budget to propose: those wished for, less what has been conceded.
    fn limits(&self) -> (Option<f64>, Span) {
        let (wish, conceded) =
            (self.wish, self.concessions.iter().filter(|(domain, _)| self.candidates.contains_key(domain)));
        let wished =
            (wish.rate, wish.tightest.map_or(wish.slo.latency, |tightest| tightest.min(wish.slo.latency)));
        conceded.fold(wished, |(rate, budget), (_, terms)| {
            (rate.map(|rate| terms.rate.map_or(rate, |less| less.min(rate))), budget.max(terms.budget))
        })
    }

    async fn conclude(&mut self) -> Result<Service> {
        let mut number = 1;
        while !self.round(number).await? {
            ensure!(!self.candidates.is_empty(), "no domain agreed, so there is no service");
            ensure!(number < MAX_ROUNDS, "there is no agreement after {MAX_ROUNDS} rounds");
            number += 1;
        }
        let (rate, budget) = self.limits();
        let service = Service {
            name: self.name.clone(),
            kind: self.kind.clone(),
            unit: self.unit.clone(),
            slo: Slo::new(self.wish.slo.percentile, self.wish.slo.latency.max(budget))?,
            rate,
            wish: self.wish.clone(),
            contracts: self.candidates.keys().filter_map(|domain| self.quotes.get(domain).cloned()).collect(),
            version: self.old.map_or(0, |old| old.version) + 1,
        };
        if let Err(error) = self.client.write(&Request::Put(service.clone().into())).await {
            if error.is::<dssp_broker::nats::LinkError>() {
                // The write may have happened, so the reservations must be left to follow the registry.
                self.quotes.clear();
                bail!("{error:#}; `dssp service show {}` will say whether the change was made", self.name);
            }
            return Err(error);
        }
        let settle =
            service.contracts.iter().map(|contract| (contract.domain.clone(), Deal::Settle)).collect();
        for ((domain, verdict), contract) in
            self.client.deal(settle).await.into_iter().zip(&service.contracts)
        {
            match verdict {
                Ok(Verdict::Holding(held)) if held.contains(&contract.id) => {}
                Ok(Verdict::Holding(_)) => {
                    bail!("the reservation at `{domain}` lapsed; run `dssp service update {}`", self.name)
                }
                _ => (self.tell)(Event::Unconfirmed(&domain)),
            }
        }
        Ok(service)
    }

    /// Proposes to every candidate. Gives whether all of them agreed.
    async fn round(&mut self, number: usize) -> Result<bool> {
        let percentile = task_percentile(self.wish.slo.percentile, self.candidates.len());
        let (rate, budget) = self.limits();
        let terms = Terms { kind: self.kind.clone(), areas: Vec::new(), rate, budget, percentile };
        (self.tell)(Event::Round { number, domains: self.candidates.len(), terms: &terms });
        let asked: BTreeMap<DomainName, Terms> = self
            .candidates
            .iter()
            .map(|(domain, areas)| (domain.clone(), Terms { areas: areas.clone(), ..terms.clone() }))
            .collect();
        let propose = |(domain, terms): (&DomainName, &Terms)| {
            (
                domain.clone(),
                Deal::Propose { service: self.name.clone(), terms: terms.clone(), talks: self.token },
            )
        };
        let mut agreed = true;
        for (domain, verdict) in self.client.deal(asked.iter().map(propose).collect()).await {
            let held =
                self.old.and_then(|old| old.contracts.iter().find(|contract| contract.domain == domain));
            match self.judge(&domain, &asked[&domain], held, verdict) {
                Ok(accepted) => agreed &= accepted,
                // A pool never shrinks unless its buyer says so.
                Err(reason) if held.is_some() => {
                    bail!(
                        "`{domain}` is in the pool and does not agree: {reason}. Nothing has changed; \
                         to go on without it, add `--drop {domain}`"
                    )
                }
                Err(reason) => {
                    (self.tell)(Event::Dropped { domain: &domain, reason: &reason });
                    self.candidates.remove(&domain);
                    agreed = false;
                }
            }
        }
        Ok(agreed)
    }

    /// Gives whether the domain has agreed to these terms, or the reason to leave it out.
    fn judge(
        &mut self,
        domain: &DomainName,
        asked: &Terms,
        held: Option<&Contract>,
        verdict: Result<Verdict>,
    ) -> Result<bool, String> {
        let words = |text: String| text.chars().take(300).collect::<String>();
        match verdict {
            Ok(Verdict::Quote(contract)) => {
                let fault = self.fault(&contract, domain, asked);
                fault.is_none().then(|| (self.tell)(Event::Accepted(&contract)));
                self.quotes.insert(domain.clone(), contract);
                fault.map_or(Ok(true), Err)
            }
            Ok(Verdict::Counter { terms, reason }) => {
                let rate_holds = terms.rate == asked.rate
                    || terms.rate.zip(self.wish.min_rate).is_some_and(|(rate, least)| rate >= least);
                let budget_holds = terms.budget <= asked.budget
                    || self.wish.max_latency.is_some_and(|most| terms.budget <= most);
                let taken =
                    rate_holds && budget_holds && (terms.rate < asked.rate || terms.budget > asked.budget);
                (self.tell)(Event::Countered { domain, terms: &terms, reason: &words(reason), taken });
                if !taken {
                    return Err(format!(
                        "its counter-offer needs {}",
                        if rate_holds { "--max-latency" } else { "--min-rate" }
                    ));
                }
                self.concessions.push((domain.clone(), terms));
                Ok(false)
            }
            Ok(Verdict::Pending) => Err("its operator must approve first; ask again after that".to_owned()),
            Ok(Verdict::Refused(reason)) => Err(format!("it refuses: {}", words(reason))),
            Ok(_) => Err("its reply makes no sense".to_owned()),
            Err(error) => {
                let same_areas = |contract: &&Contract| contract.terms.areas == asked.areas;
                let kept =
                    held.filter(same_areas).filter(|contract| self.fault(contract, domain, asked).is_none());
                let kept = kept.ok_or_else(|| error.to_string())?;
                (self.tell)(Event::Kept(kept));
                self.quotes.insert(domain.clone(), kept.clone());
                Ok(true)
            }
        }
    }

    /// Why a contract will not do, if it will not. A domain may sell fewer areas than were asked for.
    fn fault(&self, contract: &Contract, domain: &DomainName, asked: &Terms) -> Option<String> {
        let Contract { terms, share, price, unit, .. } = contract;
        let ours =
            (&contract.buyer, &contract.service, &contract.domain) == (&self.client.buyer, self.name, domain);
        let as_asked = (&terms.kind, terms.rate) == (&asked.kind, asked.rate)
            && terms.budget <= asked.budget
            && terms.percentile >= asked.percentile
            && terms.areas.iter().all(|area| area.is_within(&asked.areas))
            && (asked.areas.is_empty() || !terms.areas.is_empty());
        if !(contract.is_sound() && ours && as_asked) {
            Some("its quote is not for what was proposed".to_owned())
        } else if *unit != self.unit {
            Some(format!("it measures in {unit}, and the service in {}", self.unit))
        } else if *share < self.wish.share {
            Some(format!("it shares only {share}"))
        } else {
            self.wish
                .max_price
                .filter(|most| price > most)
                .map(|_| format!("its price of {price} is above --max-price"))
        }
    }
}
