//! Serves a task: checks it against its contract, budgets and sends its subtasks, and merges them.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use dssp_broker::nats::Inbound;
use dssp_protocol::{
    End, Gap, Order, Pace, Plan, Run, Scope, Subtask, Task, Trace, decode, encode,
    header::{SubtaskBudget, TaskBudget},
    market::{Contract, Share},
    subject::last_token,
};
use dssp_scatter::{Call, Gather, Gone, Handler, Merger, Outcome, Reply, Request, lacking, micros};
use dssp_schemas::{BuyerName, Code, Error, Time};

use ring::hmac;

use crate::{
    Shared,
    book::Standing,
    places::Place,
    privacy::{LatestTotals, Threshold},
    roster::Touched,
    subtasks::{Leg, Subtasks},
};

/// Where one buyer's tasks arrive.
pub(crate) struct Counter {
    shared: Arc<Shared>,
    buyer: BuyerName,
    pseudonyms: Option<[u8; 32]>,
}

/// A task that has passed every check.
struct Admitted {
    task: Task,
    asked: Option<TaskBudget>,
    contract: Arc<Contract>,
    share: Share,
    min_sensors: usize,
    subtasks: Subtasks,
    /// Edges that hold the kind in another unit.
    misfits: Vec<Touched>,
    place: Option<Place>,
}

/// Meters a task however it ends, cancellation included.
struct Tally<'a> {
    shared: &'a Shared,
    contract: &'a Contract,
    readings: u64,
    met: bool,
    arrived: Instant,
}

impl Drop for Tally<'_> {
    fn drop(&mut self) {
        self.shared.meter.served(self.contract, self.readings, self.met);
        self.shared.monitor.served(self.contract, self.met, self.arrived.elapsed());
    }
}

impl Handler for Counter {
    async fn call(self: Arc<Self>, request: Inbound, reply: Reply) -> Result<(), Gone> {
        match self.admit(&request, reply.arrived()).await {
            Ok(admitted) => self.serve(admitted.into(), reply).await,
            Err(refusal) => reply.finish(Vec::new(), refusal.into()).await,
        }
    }
}

impl Counter {
    pub(crate) fn new(shared: Arc<Shared>, buyer: BuyerName) -> Self {
        let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &shared.secret), buyer.as_str().as_bytes());
        Self { pseudonyms: key.as_ref().first_chunk().copied(), shared, buyer }
    }

    async fn admit(&self, request: &Inbound, arrived: Instant) -> Result<Admitted, Error> {
        let (shared, service) = (&*self.shared, last_token(request.subject()));
        let malformed = |error| Error::new(Code::FAILED, error);
        let task: Task = decode(request.payload()).map_err(malformed)?;
        let asked = TaskBudget::read(|name| request.header(name)).map_err(malformed)?;
        let mut standing = shared.book.standing(&self.buyer, service, &task.contract);
        if matches!(standing, Standing::Reserved) && Box::pin(shared.registrar.settle(shared)).await.is_ok() {
            standing = shared.book.standing(&self.buyer, service, &task.contract);
        }
        match standing {
            Standing::Contract(contract) if shared.config.stance(&self.buyer).serve => {
                self.check(task, asked, &contract, arrived).await.inspect_err(|refusal| {
                    shared.meter.refused(&contract);
                    shared.monitor.refused(&contract, &refusal.code);
                })
            }
            _ => Err(Error::new(Code::NO_CONTRACT, "the domain holds no contract for this service")),
        }
    }

    async fn check(
        &self,
        mut task: Task,
        asked: Option<TaskBudget>,
        contract: &Arc<Contract>,
        arrived: Instant,
    ) -> Result<Admitted, Error> {
        let (shared, stance) = (&*self.shared, self.shared.config.stance(&self.buyer));
        if let Err(wait) = shared.book.admit(contract, shared.started.elapsed()) {
            let rate = contract.terms.rate.unwrap_or_default();
            let mut error =
                Error::new(Code::RATE_LIMITED, format_args!("the contract allows {rate} tasks a second"));
            error.retry_after_ms = Some((wait.as_secs_f64() * 1e3).ceil());
            return Err(error);
        }
        if task.stream.is_some() {
            task.plan = Plan::NOTHING;
        }
        // A policy that has become stricter applies at once, whatever was sold.
        let share = contract.share.min(stance.share);
        if share == Share::Aggregates && task.plan.shows_sensors() {
            return Err(Error::new(
                Code::NOT_SHARED,
                "the domain shares only aggregates, and none by sensor",
            ));
        }
        // Finer tiles than the domain's own would let a buyer find a sensor by bisection.
        if task.scope.tiles.as_ref().is_some_and(|tiles| tiles.grid != shared.config.grid())
            || task.scope.areas.len() > 2000
        {
            return Err(Error::new(Code::FAILED, "the task's grid or number of areas is not the domain's"));
        }
        let outside = || Error::new(Code::NO_COVERAGE, "the contract covers no sensors there");
        let sold = Scope::common_areas(&contract.terms.areas, stance.areas).ok_or_else(outside)?;
        task.scope.areas = Scope::common_areas(&task.scope.areas, &sold).ok_or_else(outside)?;
        let mut edges = shared.roster.touched_by(&task.scope);
        if edges.is_empty() {
            return Err(outside());
        }
        for touched in edges.iter_mut().filter(|touched| touched.view.up.is_none()) {
            touched.edge.peer.first_contact().await;
            touched.view = touched.edge.peer.view();
        }
        // Adding readings in another unit would give a wrong answer that looks right.
        let unit =
            |touched: &Touched| touched.view.coverage.as_ref()?.kinds.get(&contract.terms.kind).cloned();
        let misfits = Vec::from_iter(
            edges.extract_if(.., |touched| unit(touched).is_some_and(|unit| unit != contract.unit)),
        );
        let edges = shared.config.replicas.arrange(edges, |touched| touched.edge.name.clone());
        let lacking = lacking(edges.iter().map(|(touched, is_backup)| (&touched.areas[..], *is_backup)));
        // A stream's place on one replica means nothing on another.
        let edges = Vec::from_iter(
            edges.into_iter().zip(lacking).filter(|((_, is_backup), _)| !is_backup || task.stream.is_none()),
        );
        let place = match &task.stream {
            Some(stream) => Some(
                Place::find(
                    shared,
                    contract,
                    stream,
                    &edges.iter().map(|((one, _), _)| &one.edge.name).collect(),
                )
                .await?,
            ),
            None => None,
        };
        let subtasks = Subtasks::new(edges, contract, &task.plan, asked, arrived);
        subtasks.admit(shared)?;
        let min_sensors = if share == Share::Aggregates { stance.min_sensors } else { 0 };
        Ok(Admitted { task, asked, contract: contract.clone(), share, min_sensors, subtasks, misfits, place })
    }

    async fn serve(&self, mut admitted: Box<Admitted>, mut reply: Reply) -> Result<(), Gone> {
        let mut place = admitted.place.take();
        let Admitted { task, asked, contract, min_sensors, subtasks, misfits, .. } = &*admitted;
        let mut tally =
            Tally { shared: &self.shared, contract, readings: 0, met: false, arrived: reply.arrived() };
        let mut gather = self.dispatch(&admitted, place.as_ref(), &reply).await;

        // Shorter than the scheduler's, so that it hears which areas are missing.
        let (bytes, timeout) = (reply.pace(task.pace), task.timeout.duration().mul_f64(0.9));
        let mut totals = None;
        if let (None, Some(grouping)) = (&task.plan.range, task.plan.grouping) {
            let (mut latest, mut chunks) =
                (LatestTotals::new(grouping, *min_sensors), Merger::new(Order::Summaries, 1));
            while !gather.is_done() {
                latest.add(gather.next(bytes, timeout).await);
            }
            let _sorted = chunks.push(0, latest.into_runs());
            chunks.finish(0);
            totals = Some(chunks);
        }
        let mut threshold = Threshold { min_sensors: *min_sensors, withheld: BTreeSet::new() };
        let last = loop {
            let (mut runs, done) = match &mut totals {
                Some(chunks) => (chunks.pull(bytes).unwrap_or_default(), chunks.is_done()),
                None => (gather.next(bytes, timeout).await, gather.is_done()),
            };
            threshold.apply(&mut runs);
            tally.readings = runs.iter().map(Run::readings).fold(tally.readings, u64::saturating_add);
            if done {
                break runs;
            }
            reply.send(runs).await?;
        };

        let mut gaps: Vec<Gap> =
            misfits.iter().map(|one| Gap { areas: one.areas.clone(), reason: Code::FAILED }).collect();
        let counted = subtasks
            .legs
            .iter()
            .zip(gather.outcomes())
            .filter(|(_, outcome)| outcome.share == dssp_scatter::Share::Counts);
        for (Leg { touched, lacks, .. }, outcome) in counted {
            gaps.extend((!lacks.is_empty()).then(|| Gap { areas: lacks.clone(), reason: Code::NO_COVERAGE }));
            gaps.extend(outcome.gaps(&[]).into_iter().map(|gap| Gap { areas: touched.areas.clone(), ..gap }));
            if let Some(place) = &mut place {
                place.advance(&touched.edge.name, outcome);
            }
        }
        let achievable = subtasks.learn(&self.shared, gather.outcomes());
        gaps.extend(threshold.withheld.into_iter().map(|area| Gap {
            areas: area.map_or_else(
                || subtasks.legs.iter().flat_map(|leg| leg.touched.areas.clone()).collect(),
                |area| vec![area],
            ),
            reason: Code::TOO_FEW_SENSORS,
        }));
        let reached = match place {
            Some(place) => match place.save(&self.shared).await {
                Ok(reached) => Some(reached),
                Err(refusal) => return reply.finish(Vec::new(), refusal.into()).await,
            },
            None => None,
        };
        reply.ready().await?;
        tally.met = gaps.is_empty() && asked.is_none_or(|asked| reply.arrived().elapsed() <= asked.budget);
        drop(tally);
        reply
            .finish(
                last,
                End {
                    gaps: Outcome::fold_gaps(gaps),
                    achievable_us: achievable.map(micros),
                    reached,
                    ..End::default()
                },
            )
            .await
    }

    async fn dispatch(&self, admitted: &Admitted, place: Option<&Place>, reply: &Reply) -> Gather {
        let Admitted { task, contract, share, min_sensors, subtasks, .. } = admitted;
        let plan = Plan {
            range: task.plan.range.clone(),
            grouping: task.plan.grouping.filter(|_| task.plan.range.is_some()),
        };
        let subtask = Subtask {
            kind: contract.terms.kind.clone(),
            scope: task.scope.clone(),
            plan: plan.clone(),
            pace: Pace::for_fan_out(subtasks.fan_out()),
            allowance: subtasks.allowance(),
            latency: task
                .latency
                .map(|latency| contract.terms.rate.map_or(latency, |_| latency.max(contract.terms.budget))),
            pseudonyms: self.pseudonyms.filter(|_| *share == Share::Pseudonyms),
            witnesses: *min_sensors,
            stream: None,
        };
        let payload = bytes::Bytes::from(encode(&subtask));
        let (budget, trace) = (subtasks.budget, reply.trace());
        let headers = Box::new(move |later| {
            let left = budget.map(|one| SubtaskBudget {
                budget: one.budget.saturating_sub(later),
                queue: one.queue.saturating_sub(later),
            });
            [SubtaskBudget::write(left, Time::now()), Trace::headers(trace)].concat()
        });
        let call = |Leg { touched, size, mean, is_backup, .. }: &Leg| Call {
            peer: touched.edge.peer.clone(),
            subject: touched.edge.channel.work.clone(),
            size: *size,
            expected: *mean,
            is_backup: *is_backup,
            payload: place.map_or_else(
                || payload.clone(),
                |place| {
                    encode(&Subtask { stream: Some(place.subtask(&touched.edge.name)), ..subtask.clone() })
                        .into()
                },
            ),
            areas: task.scope.areas.clone(),
            domain: None,
        };
        let request = Request {
            plan,
            pace: subtask.pace,
            budget: budget.map(|one| one.budget),
            timeout: task.timeout.duration(),
            headers,
            is_stream: task.stream.is_some(),
        };
        Gather::start(request, subtasks.legs.iter().map(call).collect()).await
    }
}
