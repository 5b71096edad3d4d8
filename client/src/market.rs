//! Discovery, services and usage: what a buyer reads from the registry and from gateways.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use dssp_broker::nats::LinkError;
use dssp_protocol::{
    decode, encode,
    market::{Counts, Deal, Found, Pools, Request, Response, Search, Service, Usage, Verdict},
    subject,
};
use dssp_schemas::{Area, DomainName, ServiceName, Time};
use futures_util::{StreamExt, stream};
use serde::Serialize;

use crate::Client;

const PATIENCE: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 32;
/// Nobody knows how many schedulers there are, so their meters are collected until they fall silent.
const SCHEDULERS_SILENT: Duration = Duration::from_millis(700);

pub struct Discovery {
    pub found: Vec<Found>,
    /// Whether a mirror answered, because the registry did not.
    pub mirrored: bool,
}

/// Both sides' counts under one service's contracts with one domain.
#[derive(Debug, Serialize)]
pub struct UsageLine {
    pub service: ServiceName,
    pub domain: DomainName,
    pub currency: String,
    /// The total of the schedulers that are running.
    pub buyer_meter: Counts,
    /// `None` if the gateway did not answer.
    pub domain_meter: Option<Counts>,
}

impl Client {
    /// The registry takes a moment to listen for a key that has just been added.
    async fn ask_registry(&self, subject: &str, request: &Request) -> Result<Response> {
        for _ in 0..10 {
            match self.connection.ask_registry(subject, request).await {
                Err(error) if matches!(error.downcast_ref(), Some(LinkError::NoResponders)) => {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                answer => return answer,
            }
        }
        self.connection.ask_registry(subject, request).await
    }

    pub async fn discover(&self, search: &Search) -> Result<Discovery> {
        let request = Request::Discover(search.clone());
        let ask = async |subject: String| match self.ask_registry(&subject, &request).await? {
            Response::Found(found) => Ok(found),
            _ => bail!("the registry's reply makes no sense"),
        };
        match ask(subject::registry_read(self.bus.party())).await {
            Err(error) if error.is::<LinkError>() => {
                let found = ask(subject::mirror(&self.buyer))
                    .await
                    .ok()
                    .context("neither the registry nor a mirror answers")?;
                Ok(Discovery { found, mirrored: true })
            }
            found => Ok(Discovery { found: found?, mirrored: false }),
        }
    }

    pub async fn services(&self) -> Result<Vec<Service>> {
        Ok(self.pools().await?.services)
    }

    /// The areas that each domain sells under a service.
    pub async fn areas(&self, name: &ServiceName) -> Result<BTreeMap<DomainName, Vec<Area>>> {
        let (service, offers) = (self.service(name).await?, self.pools().await?.offers);
        let sold = service.contracts.into_iter().filter_map(|contract| {
            let areas = offers
                .get(&contract.domain)?
                .areas
                .keys()
                .filter(|area| area.is_within(&contract.terms.areas));
            Some((contract.domain, Vec::from_iter(areas.cloned()))).filter(|(_, areas)| !areas.is_empty())
        });
        Ok(sold.collect())
    }

    async fn pools(&self) -> Result<Pools> {
        match self
            .ask_registry(&subject::registry_read(self.bus.party()), &Request::Pools { known: None })
            .await?
        {
            Response::Pools(pools) => Ok(pools),
            _ => bail!("the registry's reply makes no sense"),
        }
    }

    pub async fn service(&self, name: &ServiceName) -> Result<Service> {
        let all = self.services().await?;
        let hint = dssp_files::suggestion(name.as_str(), all.iter().map(|service| service.name.as_str()));
        all.into_iter()
            .find(|service| service.name == *name)
            .with_context(|| format!("`{}` has no service `{name}`{hint}", self.buyer))
    }

    pub(crate) async fn write(&self, request: &Request) -> Result<()> {
        self.ask_registry(&subject::registry_write(self.bus.party()), request).await.map(drop)
    }

    /// Ends a service. Its gateways hear of it from the registry.
    pub async fn end(&self, name: &ServiceName) -> Result<()> {
        self.service(name).await?;
        self.write(&Request::End(name.clone())).await
    }

    /// Sends each domain its message, and gives the replies in the same order. Each gets a connection
    /// of its own, so that a malformed reply from one cannot cost us the others.
    pub(crate) async fn deal(&self, messages: Vec<(DomainName, Deal)>) -> Vec<(DomainName, Result<Verdict>)> {
        let one = |(domain, deal): (DomainName, Deal)| async move {
            let exchange = async {
                let reply =
                    format!("{}.{}", subject::quotes(&self.buyer, &domain), dssp_broker::unique_token());
                let (connection, to) = (self.bus.connect().await?, subject::deal(&domain, &self.buyer));
                let verdict = connection.request_via(&to, reply, encode(&deal), PATIENCE).await;
                Ok(decode(&verdict.context("its gateway does not answer")?)?)
            };
            let verdict = exchange.await;
            (domain, verdict)
        };
        stream::iter(messages).map(one).buffered(AT_ONCE).collect().await
    }

    /// What both sides have counted since the start of the UTC day of `since`, and how many schedulers answered.
    pub async fn usage(&self, since: Option<Time>) -> Result<(Vec<UsageLine>, usize)> {
        let mut replies = self
            .connection
            .ask(&subject::usage(&self.buyer), self.connection.new_inbox(), encode(&since).into(), None)
            .await?;
        let (mut lines, mut schedulers) = (BTreeMap::<_, [Counts; 2]>::new(), 0);
        let mut add = |side: usize, all: Vec<Usage>| {
            all.into_iter().for_each(|one| {
                lines.entry((one.service, one.domain, one.currency)).or_default()[side] += one.counts
            });
        };
        let mut domains = BTreeSet::new();
        while let Ok(reply) =
            tokio::time::timeout(if schedulers == 0 { PATIENCE } else { SCHEDULERS_SILENT }, replies.next())
                .await
        {
            let Ok(all) = decode::<Vec<Usage>>(reply?.payload()) else { break };
            domains.extend(all.iter().map(|one| one.domain.clone()));
            add(0, all);
            schedulers += 1;
        }
        // With the registry down, the schedulers' meters still say whom to ask.
        match self.services().await {
            Ok(services) => domains.extend(
                services.into_iter().flat_map(|service| service.contracts).map(|contract| contract.domain),
            ),
            Err(error) if schedulers == 0 => return Err(error),
            Err(_) => {}
        }
        let mut answered = BTreeSet::new();
        for (domain, verdict) in
            self.deal(domains.into_iter().map(|domain| (domain, Deal::Usage { since })).collect()).await
        {
            if let Ok(Verdict::Usage(all)) = verdict {
                add(1, all.into_iter().filter(|one| one.domain == domain).collect());
                answered.insert(domain);
            }
        }
        let line = |((service, domain, currency), [ours, theirs]): (_, [Counts; 2])| UsageLine {
            domain_meter: answered.contains(&domain).then_some(theirs),
            service,
            domain,
            currency,
            buyer_meter: ours,
        };
        Ok((lines.into_iter().map(line).collect(), schedulers))
    }
}
