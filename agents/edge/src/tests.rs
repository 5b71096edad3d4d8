//! The deadline queue, through a real NATS server. The test holds the edge's only worker, so the
//! order does not depend on timing.

use std::time::Duration;

use dssp_broker::nats::{self, Access, Connection, Key, Outbound, Subscription, User};
use dssp_protocol::{
    Flow, Pace, Plan, Presence, Scope, Subtask, decode, encode, header::SubtaskBudget, subject::last_token,
};
use dssp_schemas::Time;
use dssp_slo::queue::Ticket;

use super::*;
use crate::workers::Worker;

struct Bench {
    gateway: Connection,
    channel: Channel,
    answers: Subscription,
    presence: Subscription,
    held: Option<Worker>,
    _parts: (Edge, nats::Server, tempfile::TempDir),
}

impl Bench {
    async fn start(policy: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (name, seed) = ("e".parse().unwrap(), dir.path().join("e.nk"));
        let user = User::new(
            &name,
            Key::load_or_create(&seed).unwrap().public(),
            vec![">".into()],
            vec![">".into()],
        );
        let server = nats::Server::start(&dir.path().join("conf"), ([127, 0, 0, 1], 0).into(), None, &[user])
            .await
            .unwrap();
        let access = Access::local(&format!("nats://{}", server.address()), seed);
        let (gateway, channel) = (access.open(&name).unwrap().connect().await.unwrap(), Channel::domain("e"));
        let answers = gateway.subscribe(channel.all_answers()).await.unwrap();
        let presence = gateway.subscribe(&channel.presence).await.unwrap();
        let text = format!(
            "name='e'\narea='a'\nworkers=1\npolicy='{policy}'\nmqtt='127.0.0.1:0'\n[gateway]\n{}",
            access.to_toml()
        );
        let edge = Edge::start(&dssp_files::config::parse(&text, dir.path()).unwrap()).await.unwrap();
        let held = edge.workers.turn(&Ticket { resumed: true, ..Ticket::default() }, None).await;
        let mut bench = Self { gateway, channel, answers, presence, held, _parts: (edge, server, dir) };
        bench.until_open(0).await;
        bench
    }

    async fn until_open(&mut self, count: usize) {
        let heard = async {
            while decode::<Presence>(self.presence.next().await.unwrap().payload())
                .unwrap()
                .load
                .unwrap()
                .open
                != count
            {}
        };
        tokio::time::timeout(Duration::from_secs(60), heard).await.unwrap();
    }

    /// The times are the queue budget and the SLO's latency, in seconds.
    async fn send(&self, call: u64, times: Option<(u64, u64)>) {
        let budget = times.map(|(queue, all)| SubtaskBudget {
            queue: Duration::from_secs(queue),
            budget: Duration::from_secs(all),
        });
        let (kind, plan, pace) = ("co2".parse().unwrap(), Plan::default(), Pace::for_fan_out(1));
        let subtask = Subtask {
            kind,
            scope: Scope::default(),
            plan,
            pace,
            latency: None,
            pseudonyms: None,
            witnesses: 0,
            allowance: 0.01,
            stream: None,
        };
        let message = Outbound {
            subject: self.channel.work.clone(),
            reply: Some(format!("{}.g.{call}", self.channel.answers)),
            // Wall-clock deadlines in the opposite order to the budgets, to show that they decide nothing.
            headers: SubtaskBudget::write(budget, Time::from_micros(call as i64 * 86_400_000_000)),
            payload: encode(&subtask).into(),
        };
        self.gateway.send(message).await.unwrap();
    }

    async fn release(&mut self, count: usize) -> Vec<u64> {
        self.held = None;
        let mut order = Vec::new();
        while order.len() < count {
            order.push(last_token(self.answers.next().await.unwrap().subject()).parse().unwrap());
        }
        order
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tight_subtask_overtakes_loose_ones_queued_before_it() {
    for (policy, expected) in [
        ("edfq", [4, 3, 2, 1]),
        ("priority", [3, 2, 4, 1]),
        ("fifo", [2, 3, 4, 1]),
        ("slo-edf", [3, 2, 4, 1]),
        ("triage", [3, 2, 4, 1]),
    ] {
        let mut bench = Bench::start(policy).await;
        for (call, times) in [(1, None), (2, Some((600, 900))), (3, Some((400, 500))), (4, Some((10, 1200)))]
        {
            bench.send(call, times).await;
        }
        bench.until_open(4).await;
        assert_eq!(bench.release(4).await, expected, "{policy}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn work_that_is_cancelled_or_whose_caller_falls_silent_is_never_run() {
    let mut bench = Bench::start("edfq").await;
    bench.send(1, Some((1, 2))).await;
    bench.send(2, Some((1, 2))).await;
    bench.until_open(2).await;
    let cancel = Flow::Cancel { caller: "g".into(), call: 1 };
    bench.gateway.publish(&bench.channel.flow, encode(&cancel)).await.unwrap();
    bench.until_open(1).await;
    bench.until_open(0).await;
    bench.send(3, None).await;
    assert_eq!(bench.release(1).await, [3]);
}
