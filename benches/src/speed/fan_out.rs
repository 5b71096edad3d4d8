//! One real scheduler, with stand-ins for the registry and for 1,000 gateways that answer at once.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use async_nats::Client;
use bytes::Bytes;
use dssp_broker::Owned;
use dssp_protocol::{
    Cells, Chunk, Coverage, End, Flow, Key, Presence, Run, Summary, decode, encode,
    market::{Contract, Pools, Request, Response, Service, Share, Terms, Wish},
    subject::Channel,
};
use dssp_schemas::Kind;
use futures_util::StreamExt;

use super::{
    Bench,
    app::{self, App},
    child::Child,
    data,
    deploy::output,
    median,
    relay::{self, Relay},
    report,
    small::race,
};

const DOMAINS: usize = 1000;
/// As many as a scheduler shares between its domains.
const CONNECTIONS: usize = 64;

pub(super) fn offer(domain: &str) -> Result<Coverage> {
    let kinds =
        data::KINDS.iter().map(|kind| Ok((kind.parse()?, "Cel".to_owned()))).collect::<Result<_>>()?;
    let areas = [(format!("land/{domain}").parse()?, BTreeSet::new())].into();
    Ok(Coverage { kinds: Arc::new(kinds), areas, ..Coverage::default() })
}

fn pools(domains: &[String]) -> Result<Pools> {
    let kind: Kind = "temperature".parse()?;
    let (wish, unit) = (Wish::any(kind.clone()), "Cel".to_owned());
    let contract = |domain: &String| {
        Ok(Contract {
            id: domain.parse()?,
            buyer: "local".parse()?,
            service: (&kind).into(),
            domain: domain.parse()?,
            terms: Terms {
                kind: kind.clone(),
                areas: Vec::new(),
                rate: None,
                budget: wish.slo.latency,
                percentile: wish.slo.percentile,
            },
            unit: unit.clone(),
            share: Share::Named,
            price: 0.0,
            currency: String::new(),
        })
    };
    let contracts = domains.iter().map(contract).collect::<Result<_>>()?;
    let service =
        Service { name: (&kind).into(), kind, unit, slo: wish.slo, rate: None, wish, contracts, version: 1 };
    Ok(Pools { revision: 1, services: vec![service], ..Pools::default() })
}

/// Each domain has one reading, which is its number.
async fn stand_in(bus: Client, domains: Vec<String>) -> Result<()> {
    let answer = |number: usize| {
        let run = Run {
            key: Key::default(),
            times: vec![0],
            cells: Cells::Summaries(vec![Summary::of(&[number as f64])]),
        };
        Bytes::from(encode(&Chunk { number: 0, runs: vec![run], end: Some(End::default()) }))
    };
    let (answers, mut second) =
        (Vec::from_iter((0..DOMAINS).map(answer)), tokio::time::interval(Duration::from_secs(1)));
    let announce = async |domain: &str, coverage| {
        let presence = encode(&Presence { instance: 1, revision: 1, coverage, load: None });
        anyhow::Ok(bus.publish(Channel::federation("local", domain).presence, presence.into()).await?)
    };
    let (mut tasks, mut flow) =
        (bus.subscribe("dssp.v1.task.>").await?, bus.subscribe("dssp.v1.flow.>").await?);
    let mut registry = bus.subscribe("dssp.v1.registry.>").await?;
    let named = |subject: &str| subject.split('.').nth(3).unwrap_or_default().to_owned();
    loop {
        tokio::select! {
            Some(task) = tasks.next() => {
                let answer = answers[named(&task.subject).parse::<usize>()?].clone();
                bus.publish(task.reply.context("a task has no reply subject")?, answer).await?;
            }
            Some(message) = flow.next() => if decode(&message.payload) == Ok(Flow::Hello) {
                announce(&named(&message.subject), Some(offer(&named(&message.subject))?)).await?;
            },
            Some(request) = registry.next() => {
                let is_known = decode(&request.payload) == Ok(Request::Pools { known: Some(1) });
                let response = if is_known { Response::Unchanged } else { Response::Pools(pools(&domains)?) };
                bus.publish(request.reply.context("a request has no reply subject")?, encode(&response).into()).await?;
            }
            _ = second.tick() => for domain in &domains {
                announce(domain, None).await?;
            },
        }
    }
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let (directory, domains) =
        (tempfile::tempdir()?, Vec::from_iter((0..DOMAINS).map(|number| number.to_string())));
    let (servers, relay, mut stand_ins, mut apps) =
        ([relay::server().await?, relay::server().await?], Relay::new(0)?, Vec::new(), Vec::new());
    for (_, url) in &servers {
        let serve = stand_in(async_nats::connect(url).await?, domains.clone());
        stand_ins.push(Owned::spawn(async { eprintln!("the stand-ins have ended: {:?}", serve.await) }));
        apps.push(App::connect(url, None).await?);
    }
    let [(_, ours), (_, theirs)] = &servers;
    output(&bench.dssp, &format!("scheduler init local --federation {ours}"), directory.path())?;
    let _scheduler = Child::start(&bench.dssp, "scheduler run", directory.path())?;
    let tasks = domains.iter().map(|domain| format!("dssp.v1.task.{domain}.local.temperature")).collect();
    relay.tier((theirs, app::subject("temperature")), (theirs, tasks), CONNECTIONS);

    let mut query = app::mean_of(app::query(&[], Some(&data::span(60, 0)))?);
    race("Fan-out to 1,000 gateways", [&apps[0], &apps[1]], &query, 4, 20).await?;
    let mut dispatches = Vec::new();
    query.explain = true;
    for _ in 0..50 {
        let reply = apps[0].ask("temperature", &query).await?;
        ensure!(reply.mean()? == 499.5, "the mean of 1,000 domains is wrong");
        dispatches.extend(reply.last()?.explain.map(|explain| explain.plan_ms + explain.dispatch_ms));
    }
    report("Planning and dispatch of those", "/s", 1e3 / median(dispatches), "The paper", 400.0);
    Ok(())
}
