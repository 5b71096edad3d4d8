//! Matches a query to the domains of its pool.

use std::{collections::BTreeSet, sync::Arc};

use dssp_protocol::{Region, Scope, market::Service};
use dssp_schemas::{Area, Code, Error, Query, ServiceName};

use crate::{
    Shared,
    pools::{Member, Snapshot},
};

/// One domain's part of a query.
pub(crate) struct Part {
    /// The index of its contract in the service.
    pub contract: usize,
    pub scope: Scope,
    pub areas: Vec<Area>,
    pub member: Arc<Member>,
    /// Whether it stands in for the part before it.
    pub is_backup: bool,
    /// Areas that a replica of it has, and it does not.
    pub lacks: Vec<Area>,
}

/// The domains that a query concerns. Each area that it names must be covered by one.
fn matching(service: &Service, pools: &Snapshot, query: &Query) -> Result<Vec<Part>, Error> {
    let region = query.place.as_ref().map(Region::new);
    let coverages: Vec<_> =
        service.contracts.iter().map(|contract| pools.coverage(&contract.domain)).collect();
    let pooled = || service.contracts.iter().zip(&coverages).enumerate();
    let sold = || {
        pooled().flat_map(|(_, (contract, coverage))| {
            coverage
                .iter()
                .flat_map(|coverage| coverage.areas.keys())
                .filter(|area| area.is_within(&contract.terms.areas))
        })
    };
    let uncovered = |what: String| {
        Error::new(Code::NO_COVERAGE, format_args!("no domain of `{}` covers {what}", service.name))
    };
    if let Some(asked) = query.areas.iter().find(|asked| !sold().any(|area| asked.covers(area))) {
        let prefixes = |area: &'_ Area| {
            let path = area.as_str();
            Vec::from_iter(
                path.match_indices('/').map(|(at, _)| path[..at].to_owned()).chain([path.to_owned()]),
            )
        };
        let known = BTreeSet::from_iter(sold().flat_map(prefixes));
        let hint = match sold().find(|area| area.covers(asked)) {
            Some(wider) => format!("; the finest area there is `{wider}`"),
            None => dssp_files::suggestion(asked.as_str(), known.iter().map(String::as_str)),
        };
        return Err(uncovered(format!("the area `{asked}`{hint}")));
    }
    let mut parts: Vec<Part> = pooled()
        .filter_map(|(index, (contract, coverage))| {
            let wanted = Scope::common_areas(&query.areas, &contract.terms.areas)?;
            let (scope, areas) = coverage.as_ref()?.select(&wanted, region.as_ref());
            let member = pools.members.get(&contract.domain)?.clone();
            (!areas.is_empty()).then_some(Part {
                contract: index,
                scope,
                areas,
                member,
                is_backup: false,
                lacks: Vec::new(),
            })
        })
        .collect();
    parts.sort_by_key(|part| &service.contracts[part.contract].domain);
    if parts.is_empty() {
        return Err(uncovered(
            if region.is_some() {
                "that place, counting only sensors whose location is known"
            } else {
                "any area"
            }
            .to_owned(),
        ));
    }
    let arranged =
        service.wish.replicas.arrange(parts, |part| (&service.contracts[part.contract].domain).into());
    let lacking =
        dssp_scatter::lacking(arranged.iter().map(|(part, is_backup)| (&part.areas[..], *is_backup)));
    Ok(arranged
        .into_iter()
        .zip(lacking)
        .map(|((part, is_backup), lacks)| Part { is_backup, lacks, ..part })
        .collect())
}

/// A query's service, and its parts.
pub(crate) async fn plan(
    shared: &Shared,
    name: &ServiceName,
    query: &Query,
) -> Result<(Arc<Service>, Vec<Part>), Error> {
    let (service, pools) = shared.pools.service(shared, name).await?;
    for member in service.contracts.iter().filter_map(|contract| pools.members.get(&contract.domain)) {
        member.peer.first_contact().await;
    }
    matching(&service, &pools, query).map(|parts| (service, parts))
}

/// Fails as the query would before any task is sent.
pub(crate) async fn check(shared: &Shared, name: &ServiceName, query: &Query) -> Result<(), Error> {
    plan(shared, name, query).await.map(drop)
}
