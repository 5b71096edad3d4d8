//! One query: sent as tasks, and judged when they have answered.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dssp_protocol::{
    End, Gap, Pace, Plan, Run, Stock, Task, Trace, encode, header::TaskBudget, market::Service,
    stream::StreamTask, subject,
};
use dssp_scatter::{Call, Gather, Outcome, Request, Share, work_size};
use dssp_schemas::{
    Answer, Code, DomainName, Error, Explain, Missing, Query, ServiceName, Slo, Status, TaskReport, Time,
};
use dssp_slo::task_percentile;

use crate::{
    Shared,
    monitor::Sample,
    parts::{Part, plan},
};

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
    dispatched: Instant,
    trace: Option<Trace>,
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

impl Running {
    pub(crate) async fn start(
        shared: &Arc<Shared>,
        name: &ServiceName,
        query: &Query,
        Asked { arrived, now, trace }: Asked,
        streaming: Option<Streaming<'_>>,
    ) -> Result<Self, Error> {
        let (service, mut parts) = plan(shared, name, query).await?;
        // A stream's place in one replica means nothing in another.
        parts.retain(|part| !part.is_backup || streaming.is_none());
        let fan_out = parts.iter().filter(|part| !part.is_backup).count();
        let slo = query.slo.map_or(Some(service.slo), dssp_schemas::Promise::slo);
        let plan = if streaming.is_some() { Plan::NOTHING } else { Plan::of(query, now) };
        let (pace, timeout) = (Pace::for_fan_out(fan_out), query.timeout_under(slo));
        let planned = Instant::now();
        let budget = slo.map(|slo| TaskBudget {
            budget: slo.latency.duration().saturating_sub(planned - arrived),
            percentile: task_percentile(slo.percentile, fan_out),
        });
        let headers = Box::new(move |later| {
            let left = budget.map(|task| TaskBudget { budget: task.budget.saturating_sub(later), ..task });
            [TaskBudget::write(left, Time::now()), Trace::headers(trace)].concat()
        });
        // A scheduler does not know how much a domain holds, so it takes a reading a second.
        let size = work_size(
            &plan,
            &Stock {
                sensors: 1,
                readings: now.micros().unsigned_abs() / 1_000_000,
                first: 0,
                last: now.micros(),
            },
        )
        .0;
        let call = |part: &Part| {
            let (contract, latency) = (&service.contracts[part.contract], slo.map(|slo| slo.latency));
            let (scope, plan, timeout) = (part.scope.clone(), plan.clone(), timeout.into());
            let stream = streaming.map(|task| task(&contract.domain, parts.len()));
            Call {
                peer: part.member.peer.clone(),
                subject: subject::task(&contract.domain, &shared.buyer, name),
                size,
                expected: Duration::ZERO,
                is_backup: part.is_backup,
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
        let request = Request {
            plan: plan.clone(),
            pace,
            budget: budget.map(|task| task.budget),
            timeout,
            headers,
            is_stream: streaming.is_some(),
        };
        let gather = Gather::start(request, parts.iter().map(call).collect()).await;
        Ok(Self {
            shared: shared.clone(),
            service,
            parts,
            gather,
            slo,
            budget,
            timeout,
            explain: query.explain,
            arrived,
            planned,
            dispatched: Instant::now(),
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

    /// The tasks that were sent, each with its domain.
    fn sent(&self) -> impl Iterator<Item = (&DomainName, &Part, &Outcome)> {
        let all = self
            .parts
            .iter()
            .zip(self.gather.outcomes())
            .filter(|(_, outcome)| outcome.share != Share::Unsent);
        all.map(|(part, outcome)| (&self.service.contracts[part.contract].domain, part, outcome))
    }

    /// Those that the answer is made of: one of each group of replicas.
    fn counted(&self) -> impl Iterator<Item = (&DomainName, &Part, &Outcome)> {
        self.sent().filter(|(.., outcome)| outcome.share == Share::Counts)
    }

    /// How each domain's task ended.
    pub(crate) fn ends(&self) -> impl Iterator<Item = (&DomainName, Result<&End, &Code>)> {
        self.counted().map(|(domain, _, outcome)| (domain, outcome.end.as_ref()))
    }

    fn met(&self, outcome: &Outcome) -> bool {
        outcome.is_complete() && self.budget.is_none_or(|task| outcome.elapsed() <= task.budget)
    }

    /// All of the answer but its rows. It is an error if every domain refused.
    pub(crate) fn verdict(&self) -> Answer {
        let mut counted = Vec::from_iter(self.counted());
        counted.sort_by_key(|(domain, ..)| *domain);
        let ends = || counted.iter().filter_map(|(.., outcome)| outcome.end.as_ref().ok());
        let refusals: Vec<&Error> = ends().filter_map(|end| end.refusal.as_ref()).collect();
        if let (true, Some(first), Some((domain, ..))) =
            (refusals.len() == counted.len(), refusals.first(), counted.first())
        {
            let mut error =
                Error::new(first.code.clone(), format_args!("`{domain}` refuses: {}", first.message));
            error.retry_after_ms =
                refusals.iter().filter_map(|refusal| refusal.retry_after_ms).reduce(f64::max);
            return error.into();
        }
        let (mut answer, latency) = (Answer::default(), self.arrived.elapsed());
        for &(domain, part, outcome) in &counted {
            answer.domains.push(domain.clone());
            let lacks = (!part.lacks.is_empty())
                .then(|| Gap { areas: part.lacks.clone(), reason: Code::NO_COVERAGE });
            for gap in Outcome::fold_gaps(outcome.gaps(&part.areas).into_iter().chain(lacks)) {
                let mut missing = Missing::new(domain.clone(), gap.areas, gap.reason);
                missing.retry_after_ms =
                    outcome.end.as_ref().ok().and_then(|end| end.refusal.as_ref()?.retry_after_ms);
                answer.missing.push(missing);
            }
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
            (explain.fan_out, explain.plan_ms) = (counted.len(), milliseconds(self.planned - self.arrived));
            explain.dispatch_ms = milliseconds(self.dispatched - self.planned);
            explain.merge_ms = milliseconds(
                counted.iter().map(|(.., outcome)| outcome.ended.elapsed()).min().unwrap_or_default(),
            );
            explain.tasks = self.sent().map(|(domain, _, outcome)| self.report(domain, outcome)).collect();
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
            true if self
                .counted()
                .all(|(_, part, outcome)| outcome.is_complete() && part.lacks.is_empty()) =>
            {
                "complete"
            }
            true if self.ends().all(|(_, end)| end.is_ok_and(|end| end.refusal.is_some())) => "refused",
            true => "partial",
        };
        let latency_ms = milliseconds(self.arrived.elapsed());
        if let Some(trace) = self.trace {
            tracing::info!(traceparent = %trace, service = %self.service.name, status, latency_ms, "answered a traced query");
        }
        let slo_ms = self.slo.map(|slo| milliseconds(slo.latency.duration()));
        self.shared.monitor.note(Sample {
            time: Time::now(),
            service: self.service.name.clone(),
            status,
            latency_ms,
            slo_ms,
        });
        for (_, part, outcome) in self.sent() {
            let contract = &self.service.contracts[part.contract];
            match &outcome.end {
                Ok(End { refusal: Some(_), .. }) => self.shared.meter.refused(contract),
                Err(reason) if *reason == Code::UNREACHABLE => {}
                _ => self.shared.meter.served(contract, outcome.readings, self.met(outcome)),
            }
        }
    }
}
