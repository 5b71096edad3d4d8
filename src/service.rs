//! `dssp service`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use dssp_client::Client;
use dssp_protocol::market::{Service, Share, Terms, Wish};
use dssp_schemas::{DomainName, Kind, Name, ServiceName, Slo, Span};

use crate::{
    ProfileArg,
    output::{FormatArg, line, note, or_dash, printable, row, some, table},
    place::Where,
};

#[derive(Args)]
pub(crate) struct Services {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    format: FormatArg,
    #[command(flatten)]
    profile: ProfileArg,
}

#[derive(Subcommand)]
enum Action {
    /// Discover domains, negotiate with each, and commit
    Create {
        /// What queries will call it
        name: ServiceName,
        /// What it measures [default: its name]
        #[arg(long)]
        kind: Option<Kind>,
        #[command(flatten)]
        wish: WishArgs,
    },
    /// Renegotiate, grow or shrink a service while its queries run; flags not given keep their values
    Update {
        name: ServiceName,
        /// Bring this domain into the pool; may be repeated
        #[arg(long, value_name = "DOMAIN")]
        add: Vec<DomainName>,
        #[command(flatten)]
        wish: WishArgs,
    },
    /// List the services
    List,
    /// Show a service and its contracts
    Show { name: ServiceName },
    /// End a service and its contracts
    End { name: ServiceName },
}

#[derive(Args)]
struct WishArgs {
    #[command(flatten)]
    within: Where,
    /// Only this domain; may be repeated [default: all that are discovered]
    #[arg(long)]
    domain: Vec<DomainName>,
    /// Leave this domain out; may be repeated
    #[arg(long, value_name = "DOMAIN")]
    drop: Vec<DomainName>,
    /// Tasks a second, from each domain [default: 10]
    #[arg(long)]
    rate: Option<f64>,
    /// Ask for no limit on rate or budget, which a domain's policy must allow
    #[arg(long, conflicts_with = "rate")]
    unlimited: bool,
    /// The SLO of queries that name none [default: p99=1s]
    #[arg(long)]
    slo: Option<Slo>,
    /// The tightest latency that a query may ask for [default: that of --slo]
    #[arg(long, value_name = "DURATION")]
    tightest: Option<Span>,
    /// Accept a counter-offer down to this rate
    #[arg(long, value_name = "RATE")]
    min_rate: Option<f64>,
    /// Accept a counter-offer up to this latency
    #[arg(long, value_name = "DURATION")]
    max_latency: Option<Span>,
    /// The least that a domain must share: aggregates, pseudonyms or named [default: aggregates]
    #[arg(long)]
    share: Option<Share>,
    /// The most to pay for a thousand tasks, in each domain's own currency
    #[arg(long, value_name = "PRICE")]
    max_price: Option<f64>,
    /// Domains that hold the same readings, in order of preference; may be repeated
    #[arg(long, value_name = "A,B", value_parser = |text: &str| text.split(',').map(|name| name.trim().parse::<Name>()).collect::<Result<Vec<_>, _>>())]
    replicas: Vec<std::vec::Vec<Name>>,
    /// Count every domain apart again
    #[arg(long, conflicts_with = "replicas")]
    no_replicas: bool,
}

impl WishArgs {
    fn over(self, mut wish: Wish) -> Result<Wish> {
        let place = self.within.place()?;
        if place.is_some() || !self.within.areas.is_empty() {
            (wish.search.areas, wish.search.place) = (self.within.areas, place);
        }
        if !self.domain.is_empty() {
            wish.dropped.retain(|domain| !self.domain.contains(domain));
            wish.domains = self.domain;
        }
        wish.dropped.extend(self.drop);
        if self.no_replicas || !self.replicas.is_empty() {
            wish.replicas = self.replicas.try_into().map_err(anyhow::Error::msg)?;
        }
        ensure!(
            self.max_price.is_none_or(|price| (0.0..=1e12).contains(&price)),
            "--max-price must be from 0 to 1e12"
        );
        Ok(Wish {
            rate: self.rate.or(wish.rate).filter(|_| !self.unlimited),
            slo: self.slo.unwrap_or(wish.slo),
            tightest: self.tightest.or(wish.tightest),
            min_rate: self.min_rate.or(wish.min_rate),
            max_latency: self.max_latency.or(wish.max_latency),
            share: self.share.unwrap_or(wish.share),
            max_price: self.max_price.or(wish.max_price),
            ..wish
        })
    }
}

fn rate(rate: Option<f64>) -> String {
    rate.map_or("no limit".to_owned(), |rate| format!("{rate}/s"))
}

/// The cells for the headings kind, areas, rate and budget.
pub(crate) fn terms_cells(terms: &Terms) -> Vec<String> {
    let areas = if terms.areas.is_empty() { "all".to_owned() } else { some(&terms.areas) };
    row![
        terms.kind,
        areas,
        rate(terms.rate),
        or_dash(terms.rate.map(|_| format!("{} at p{:.4}", terms.budget, terms.percentile)))
    ]
}

impl Services {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.profile.connect().await?;
        let service = match self.action {
            Action::Create { name, kind, wish } => {
                let exists = client.services().await?.iter().any(|service| service.name == name);
                ensure!(!exists, "the service `{name}` exists; change it with `dssp service update`");
                let usual =
                    Wish { rate: Some(10.0), ..Wish::any(kind.map_or_else(|| name.as_str().parse(), Ok)?) };
                negotiate(&client, &name, &wish.over(usual)?, None).await?
            }
            Action::Update { name, add, wish } => {
                let old = client.service(&name).await?;
                let mut wish = wish.over(old.wish.clone())?;
                wish.dropped.retain(|domain| !add.contains(domain));
                if !wish.domains.is_empty() {
                    wish.domains.extend(add.iter().cloned());
                }
                let service = negotiate(&client, &name, &wish, Some(&old)).await?;
                for domain in add
                    .iter()
                    .filter(|domain| service.contracts.iter().all(|contract| contract.domain != **domain))
                {
                    note(format_args!(
                        "`{domain}` has not joined the pool; if it lies outside the service's areas, \
                         widen them with --area"
                    ));
                }
                service
            }
            Action::Show { name } => client.service(&name).await?,
            Action::End { name } => {
                return client.end(&name).await.map(|()| note(format_args!("Ended `{name}`")));
            }
            Action::List => {
                let all = client.services().await?;
                let pool =
                    |service: &Service| some(service.contracts.iter().map(|contract| &contract.domain));
                let rows = all
                    .iter()
                    .map(|one| row![one.name, one.kind, one.unit, one.slo, rate(one.rate), pool(one)]);
                return self
                    .format
                    .show(&all, || table(&["service", "kind", "unit", "slo", "rate", "pool"], rows));
            }
        };
        let is_pooled =
            |name: &&Name| service.contracts.iter().any(|contract| contract.domain.as_str() == name.as_str());
        for name in service.wish.replicas.groups().iter().flatten().filter(|name| !is_pooled(name)) {
            note(format_args!(
                "The replica `{name}` is not in the pool. If it is misspelt, its readings count twice"
            ));
        }
        self.format.show(&service, || {
            let Service { name, kind, unit, slo, .. } = &service;
            line(printable(&format!("{name}: {kind} in {unit}, SLO {slo}")))?;
            service
                .wish
                .replicas
                .groups()
                .iter()
                .try_for_each(|group| line(format_args!("Replicas: {}", some(group))))?;
            let rows = service.contracts.iter().map(|one| {
                [
                    row![one.domain],
                    terms_cells(&one.terms),
                    row![one.share, format!("{} {}", one.price, one.currency)],
                ]
                .concat()
            });
            table(&["domain", "kind", "areas", "rate", "budget", "shares", "for 1,000 tasks"], rows)
        })
    }
}

async fn negotiate(
    client: &Client,
    name: &ServiceName,
    wish: &Wish,
    old: Option<&Service>,
) -> Result<Service> {
    client.negotiate(name, wish, old, |event| note(printable(&event.to_string()))).await
}
