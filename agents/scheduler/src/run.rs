//! One query: matched to its pool, sent as tasks, and judged when they have answered.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use dssp_protocol::{
    End, Pace, Plan, Region, Run, Scope, Task, Trace, encode, header::TaskBudget, market::Service,
    stream::StreamTask, subject,
};
use dssp_scatter::{Call, Gather, Outcome};
use dssp_schemas::{
    Answer, Area, Code, DomainName, Error, Explain, Missing, Query, ServiceName, Slo, Status, TaskReport,
    Time,
};
use dssp_slo::task_percentile;

use crate::{
    Shared,
    pools::{Member, Snapshot},
    watch::Sample,
};

/// One domain's part of a query.
struct Part {
    /// The index of its contract in the service.
    contract: usize,
    scope: Scope,
    areas: Vec<Area>,
    member: Arc<Member>,
}

/// When a query arrived, the time that its `last` ends at, and its trace.
#[derive(Clone, Copy)]
pub(crate) struct Asked {
    pub arrived: Instant,
    pub now: Time,
    pub trace: Option<Trace>,
}

impl Asked {
    pub(crate) fn now(trace: Option<Trace>) -> Self {
        Self { arrived: Instant::now(), now: Time::now(), trace }
    }
}

/// For a round of a stream: what to ask of a domain, given how many are asked.
pub(crate) type Streaming<'a> = &'a (dyn Fn(&DomainName, usize) -> StreamTask + Sync);

/// A query in progress. Dropping it cancels its tasks, and meters them.
pub(crate) struct Running {
    shared: Arc<Shared>,
    service: Arc<Service>,
    parts: Vec<Part>,
    gather: Gather,
    slo: Option<Slo>,
    budget: Option<TaskBudget>,
    timeout: Duration,
    explain: bool,
    arrived: Instant,
    planned: Instant,
    trace: Option<Trace>,
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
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
            (!areas.is_empty()).then_some(Part { contract: index, scope, areas, member })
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
    Ok(parts)
}

/// A query's service, and its parts.
async fn plan(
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

impl Running {
    pub(crate) async fn start(
        shared: &Arc<Shared>,
        name: &ServiceName,
        query: &Query,
        Asked { arrived, now, trace }: Asked,
        streaming: Option<Streaming<'_>>,
    ) -> Result<Self, Error> {
        let (service, parts) = plan(shared, name, query).await?;
        let slo = query.slo.map_or(Some(service.slo), dssp_schemas::Promise::slo);
        let plan = if streaming.is_some() { Plan::NOTHING } else { Plan::of(query, now) };
        let (pace, timeout) = (Pace::for_fan_out(parts.len()), query.timeout_under(slo));
        let planned = Instant::now();
        let budget = slo.map(|slo| TaskBudget {
            budget: slo.latency.duration().saturating_sub(planned - arrived),
            percentile: task_percentile(slo.percentile, parts.len()),
        });
        let headers = [TaskBudget::write(budget, Time::now()), Trace::headers(trace)].concat();
        let call = |part: &Part| {
            let (contract, latency) = (&service.contracts[part.contract], slo.map(|slo| slo.latency));
            let (scope, plan, timeout) = (part.scope.clone(), plan.clone(), timeout.into());
            let stream = streaming.map(|task| task(&contract.domain, parts.len()));
            Call {
                peer: part.member.peer.clone(),
                subject: subject::task(&contract.domain, &shared.buyer, name),
                headers: headers.clone(),
                payload: encode(&Task {
                    contract: contract.id.clone(),
                    scope,
                    plan,
                    pace,
                    timeout,
                    latency,
                    stream,
                })
                .into(),
                areas: part.scope.areas.clone(),
                domain: Some(contract.domain.clone()),
            }
        };
        let gather = Gather::start(plan.clone(), pace, parts.iter().map(call).collect()).await;
        Ok(Self {
            shared: shared.clone(),
            service,
            parts,
            gather: if streaming.is_some() { gather.of_stream() } else { gather },
            slo,
            budget,
            timeout,
            explain: query.explain,
            arrived,
            planned,
            trace,
        })
    }

    pub(crate) fn unit(&self) -> &str {
        &self.service.unit
    }

    pub(crate) async fn next(&mut self, bytes: usize) -> Vec<Run> {
        self.gather.next(bytes, self.timeout).await
    }

    pub(crate) fn is_done(&self) -> bool {
        self.gather.is_done()
    }

    /// The tasks a second that its service may send.
    pub(crate) fn rate(&self) -> Option<f64> {
        self.service.rate
    }

    /// How each domain's task ended.
    pub(crate) fn ends(&self) -> impl Iterator<Item = (&DomainName, Option<&End>)> {
        let domains = self.parts.iter().map(|part| &self.service.contracts[part.contract].domain);
        domains.zip(self.gather.outcomes().map(|outcome| outcome.end.as_ref().ok()))
    }

    fn met(&self, outcome: &Outcome) -> bool {
        outcome.is_complete() && self.budget.is_none_or(|task| outcome.round_trip() <= task.budget)
    }

    /// All of the answer but its rows. It is an error if every domain refused.
    pub(crate) fn verdict(&self) -> Answer {
        let each = || {
            (self.parts.iter().map(|part| (&self.service.contracts[part.contract].domain, part)))
                .zip(self.gather.outcomes())
        };
        let ends = || self.gather.outcomes().filter_map(|outcome| outcome.end.as_ref().ok());
        let refusals: Vec<&Error> = ends().filter_map(|end| end.refusal.as_ref()).collect();
        if let (true, Some(first), Some(((domain, _), _))) =
            (refusals.len() == self.parts.len(), refusals.first(), each().next())
        {
            let mut error =
                Error::new(first.code.clone(), format_args!("`{domain}` refuses: {}", first.message));
            error.retry_after_ms =
                refusals.iter().filter_map(|refusal| refusal.retry_after_ms).reduce(f64::max);
            return error.into();
        }
        let (mut answer, latency) = (Answer::default(), self.arrived.elapsed());
        for ((domain, part), outcome) in each() {
            answer.domains.push(domain.clone());
            let gaps = Outcome::fold_gaps(outcome.gaps(&part.areas));
            answer
                .missing
                .extend(gaps.into_iter().map(|gap| Missing::new(domain.clone(), gap.areas, gap.reason)));
        }
        let complete = answer.missing.is_empty();
        answer.status = if complete { Status::Complete } else { Status::Partial };
        (answer.latency_ms, answer.slo) = (Some(milliseconds(latency)), self.slo);
        answer.slo_met =
            if complete { self.slo.map(|slo| latency <= slo.latency.duration()) } else { Some(false) };
        answer.achievable_ms =
            ends().filter_map(|end| end.achievable_us).max().map(|micros| micros as f64 / 1e3);
        answer.explain = self.explain.then(|| {
            let mut explain = Explain::default();
            (explain.fan_out, explain.plan_ms) =
                (self.parts.len(), milliseconds(self.planned - self.arrived));
            explain.merge_ms = milliseconds(
                self.gather.outcomes().map(|outcome| outcome.ended.elapsed()).min().unwrap_or_default(),
            );
            explain.tasks = each().map(|((domain, _), outcome)| self.report(domain, outcome)).collect();
            explain
        });
        answer
    }

    fn report(&self, domain: &DomainName, outcome: &Outcome) -> TaskReport {
        let inside = outcome
            .end
            .as_ref()
            .ok()
            .map(|end| Duration::from_micros(end.elapsed_us).min(outcome.round_trip()));
        let mut report = TaskReport::default();
        (report.domain, report.met) = (Some(domain.clone()), self.met(outcome));
        report.percentile = self.budget.map(|task| task.percentile);
        report.budget_ms = self.budget.map(|task| milliseconds(task.budget));
        report.domain_ms = inside.map(milliseconds);
        report.network_ms = inside.map(|inside| milliseconds(outcome.round_trip() - inside));
        report
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let status = match self.gather.is_done() {
            false => "cancelled",
            true if self.gather.outcomes().all(Outcome::is_complete) => "complete",
            true if self.ends().all(|(_, end)| end.is_some_and(|end| end.refusal.is_some())) => "refused",
            true => "partial",
        };
        let latency_ms = milliseconds(self.arrived.elapsed());
        if let Some(trace) = self.trace {
            tracing::info!(traceparent = %trace, service = %self.service.name, status, latency_ms, "answered a traced query");
        }
        let slo_ms = self.slo.map(|slo| milliseconds(slo.latency.duration()));
        self.shared.watch.note(Sample {
            time: Time::now(),
            service: self.service.name.clone(),
            status,
            latency_ms,
            slo_ms,
        });
        for (part, outcome) in self.parts.iter().zip(self.gather.outcomes()) {
            let contract = &self.service.contracts[part.contract];
            match &outcome.end {
                Ok(End { refusal: Some(_), .. }) => self.shared.meter.refused(contract),
                Err(reason) if *reason == Code::UNREACHABLE => {}
                _ => self.shared.meter.served(contract, outcome.readings, self.met(outcome)),
            }
        }
    }
}
