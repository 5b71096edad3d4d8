//! Serves a task: checks it against its contract, budgets and sends its subtasks, and merges them.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use dssp_broker::nats::Inbound;
use dssp_protocol::{
    End, Gap, Order, Pace, Plan, Run, Scope, Subtask, Task, Trace, decode, encode,
    header::{SubtaskBudget, TaskBudget},
    market::{Contract, Share},
    subject::last_token,
};
use dssp_scatter::{Call, Gather, Gone, Handler, Merger, Outcome, Reply, micros};
use dssp_schemas::{BuyerName, Code, Error, Time};
use dssp_slo::{Tail, WorkSize, queue_budget, unloaded_tail};
use ring::hmac;

use crate::{
    Shared,
    book::Standing,
    places::Place,
    privacy::{LatestTotals, Threshold},
    roster::Touched,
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
    edges: Vec<Touched>,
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
        self.shared.watch.served(self.contract, self.met, self.arrived.elapsed());
    }
}

impl Handler for Counter {
    async fn call(self: Arc<Self>, request: Inbound, reply: Reply) -> Result<(), Gone> {
        match self.admit(&request).await {
            Ok(admitted) => self.serve(admitted, reply).await,
            Err(refusal) => reply.finish(Vec::new(), refusal.into()).await,
        }
    }
}

impl Counter {
    pub(crate) fn new(shared: Arc<Shared>, buyer: BuyerName) -> Self {
        let key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &shared.secret), buyer.as_str().as_bytes());
        Self { pseudonyms: key.as_ref().first_chunk().copied(), shared, buyer }
    }

    async fn admit(&self, request: &Inbound) -> Result<Admitted, Error> {
        let (shared, service) = (&*self.shared, last_token(request.subject()));
        let malformed = |error| Error::new(Code::FAILED, error);
        let task: Task = decode(request.payload()).map_err(malformed)?;
        let asked = TaskBudget::read(|name| request.header(name)).map_err(malformed)?;
        let mut standing = shared.book.standing(&self.buyer, service, &task.contract);
        if matches!(standing, Standing::Reserved) && shared.registrar.settle(shared).await.is_ok() {
            standing = shared.book.standing(&self.buyer, service, &task.contract);
        }
        match standing {
            Standing::Contract(contract) if shared.config.stance(&self.buyer).serve => {
                self.check(task, asked, &contract).await.inspect_err(|refusal| {
                    shared.meter.refused(&contract);
                    shared.watch.refused(&contract, &refusal.code);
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
        let edges = shared.roster.touched_by(&task.scope);
        if edges.is_empty() {
            return Err(outside());
        }
        let min_sensors = if share == Share::Aggregates { stance.min_sensors } else { 0 };
        let place = match &task.stream {
            Some(stream) => Some(
                Place::find(
                    shared,
                    contract,
                    stream,
                    &Vec::from_iter(edges.iter().map(|one| &one.edge.name)),
                )
                .await?,
            ),
            None => None,
        };
        Ok(Admitted { task, asked, contract: contract.clone(), share, min_sensors, edges, place })
    }

    async fn serve(&self, mut admitted: Admitted, mut reply: Reply) -> Result<(), Gone> {
        for touched in admitted.edges.iter_mut().filter(|touched| touched.view.up.is_none()) {
            touched.edge.peer.first_contact().await;
            touched.view = touched.edge.peer.view();
        }
        let mut place = admitted.place.take();
        let Admitted { task, asked, contract, min_sensors, .. } = &admitted;
        let mut tally =
            Tally { shared: &self.shared, contract, readings: 0, met: false, arrived: reply.arrived() };
        // Adding readings in another unit would give a wrong answer that looks right.
        let (edges, misfits): (Vec<&Touched>, Vec<&Touched>) = admitted.edges.iter().partition(|touched| {
            let unit =
                touched.view.coverage.as_ref().and_then(|coverage| coverage.kinds.get(&contract.terms.kind));
            unit.is_none_or(|unit| *unit == contract.unit)
        });
        let sizes: Vec<WorkSize> =
            edges.iter().map(|touched| work_size(touched, contract, &task.plan)).collect();
        let (mut gather, achievable) = self.dispatch(&admitted, &edges, &sizes, place.as_ref(), &reply).await;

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
            tally.readings += runs.iter().map(Run::readings).sum::<u64>();
            if done {
                break runs;
            }
            reply.send(runs).await?;
        };

        let mut gaps: Vec<Gap> =
            misfits.iter().map(|one| Gap { areas: one.areas.clone(), reason: Code::FAILED }).collect();
        for ((touched, size), outcome) in edges.iter().zip(sizes).zip(gather.outcomes()) {
            gaps.extend(outcome.gaps(&[]).into_iter().map(|gap| Gap { areas: touched.areas.clone(), ..gap }));
            if let Some(place) = &mut place {
                place.advance(&touched.edge.name, outcome);
            }
            if let Ok(End { waited_us: Some(waited), .. }) = outcome.end {
                touched.edge.record(size, outcome.round_trip().saturating_sub(Duration::from_micros(waited)));
            }
        }
        gaps.extend(threshold.withheld.into_iter().map(|area| Gap {
            areas: area.map_or_else(
                || edges.iter().flat_map(|touched| touched.areas.clone()).collect(),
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

    /// Sends the subtasks. Gives the unloaded tail too, if it is known to be above the task's budget.
    async fn dispatch(
        &self,
        admitted: &Admitted,
        edges: &[&Touched],
        sizes: &[WorkSize],
        place: Option<&Place>,
        reply: &Reply,
    ) -> (Gather, Option<Duration>) {
        let Admitted { task, asked, contract, share, min_sensors, .. } = admitted;
        let tails: Vec<(Tail, bool)> = (edges.iter().zip(sizes))
            .filter(|(touched, _)| touched.view.up == Some(true))
            .map(|(touched, size)| touched.edge.tail(*size))
            .collect();
        let budget = asked.map(|asked| {
            let TaskBudget { budget, percentile } = within_contract(asked, contract);
            let (budget, all) = (
                budget.saturating_sub(reply.arrived().elapsed()),
                Vec::from_iter(tails.iter().map(|(tail, _)| tail)),
            );
            SubtaskBudget { budget, queue: queue_budget(&all, percentile, budget).queue }
        });
        // A cautious guess may shorten a queue budget, but does not call an SLO impossible.
        let measured = Vec::from_iter(tails.iter().filter(|(_, measured)| *measured).map(|(tail, _)| tail));
        let achievable = asked.and_then(|asked| {
            Some(unloaded_tail(&measured, asked.percentile)).filter(|tail| *tail > asked.budget)
        });

        let plan = Plan {
            range: task.plan.range.clone(),
            grouping: task.plan.grouping.filter(|_| task.plan.range.is_some()),
        };
        let subtask = Subtask {
            kind: contract.terms.kind.clone(),
            scope: task.scope.clone(),
            plan: plan.clone(),
            pace: Pace::for_fan_out(edges.len()),
            latency: task
                .latency
                .map(|latency| contract.terms.rate.map_or(latency, |_| latency.max(contract.terms.budget))),
            pseudonyms: self.pseudonyms.filter(|_| *share == Share::Pseudonyms),
            witnesses: *min_sensors,
            stream: None,
        };
        let payload = bytes::Bytes::from(encode(&subtask));
        let headers = [SubtaskBudget::write(budget, Time::now()), Trace::headers(reply.trace())].concat();
        let call = |touched: &&Touched| Call {
            peer: touched.edge.peer.clone(),
            subject: touched.edge.channel.work.clone(),
            headers: headers.clone(),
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
        let gather = Gather::start(plan, subtask.pace, edges.iter().map(call).collect()).await;
        (if task.stream.is_some() { gather.of_stream() } else { gather }, achievable)
    }
}

/// A task that asks for more than its contract is still served, but no sooner than the contract says.
fn within_contract(asked: TaskBudget, contract: &Contract) -> TaskBudget {
    let terms = &contract.terms;
    if terms.rate.is_none() {
        return asked;
    }
    let percentile = if asked.percentile > terms.percentile { terms.percentile } else { asked.percentile };
    TaskBudget { budget: asked.budget.max(terms.budget.duration()), percentile }
}

fn work_size(touched: &Touched, contract: &Contract, plan: &Plan) -> WorkSize {
    let stock = touched
        .view
        .load
        .as_ref()
        .and_then(|load| load.stock.get(&contract.terms.kind).copied())
        .unwrap_or_default();
    let Some(range) = &plan.range else { return WorkSize::Latest(WorkSize::class(stock.sensors as f64)) };
    let readings = stock.readings_in(range);
    match plan.grouping {
        None => WorkSize::Raw(WorkSize::class(readings)),
        // These make an edge unpack blocks that it would otherwise take from their summaries.
        Some(grouping) if grouping.bucket.is_some() || grouping.sketch => {
            WorkSize::Buckets(WorkSize::class(readings))
        }
        Some(_) => WorkSize::Aggregate(WorkSize::class(readings)),
    }
}
