//! QoS 1 messages of one reading each, from 50 clients with a window of 20.

use std::time::Instant;

use anyhow::{Result, ensure};
use dssp_edge::inspect::Snapshot;
use futures_util::future::try_join_all;

use super::{
    Bench,
    child::{Child, free_port, until_listening},
    data,
    deploy::Roles,
    figure, median,
    mqtt::{Mqtt, payload},
    report,
};

const CLIENTS: usize = 50;
const WINDOW: usize = 20;
const EACH: usize = 4000;
const TURNS: usize = 5;

/// Messages a second, until the last is acknowledged and, with a subscriber, delivered.
async fn turn(port: u16, payloads: &[String], subscribed: bool) -> Result<f64> {
    let (mut clients, mut subscriber) =
        (try_join_all((0..CLIENTS).map(|_| Mqtt::connect(port))).await?, Mqtt::connect(port).await?);
    if subscribed {
        subscriber.subscribe().await?;
    }
    let publish = async |(number, client): (usize, &mut Mqtt)| {
        let topic = format!("sensors/s{number}/temperature");
        client.publish(payloads.iter().map(|payload| (&topic, payload)), WINDOW).await
    };
    let start = Instant::now();
    let delivered = subscriber.receive(if subscribed { CLIENTS * EACH } else { 0 });
    tokio::try_join!(try_join_all(clients.iter_mut().enumerate().map(publish)), delivered)?;
    Ok((CLIENTS * EACH) as f64 / start.elapsed().as_secs_f64())
}

pub(super) async fn run(bench: &Bench) -> Result<()> {
    let ((_roles, edge), directory, port) = (Roles::start(bench).await?, tempfile::tempdir()?, free_port()?);
    let config = format!(
        "listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 1000000\nmax_inflight_messages 1000\n"
    );
    std::fs::write(directory.path().join("mosquitto.conf"), config)?;
    let _mosquitto = Child::start("mosquitto", "-c mosquitto.conf", directory.path())?;
    until_listening(port).await?;
    let (payloads, mut rates) = (
        Vec::from_iter(data::walk(bench.seed, 0, TURNS * EACH).iter().map(payload)),
        <[Vec<f64>; 3]>::default(),
    );
    for payloads in payloads.chunks(EACH) {
        for (rates, (port, subscribed)) in
            rates.iter_mut().zip([(edge.port, false), (port, true), (port, false)])
        {
            rates.push(turn(port, payloads, subscribed).await?);
        }
    }
    let stored: u64 =
        Snapshot::open(&edge.store)?.status()?.sensors.iter().map(|sensor| sensor.readings).sum();
    ensure!(stored == (TURNS * EACH * CLIENTS) as u64, "the edge stored {stored} readings");
    let [ours, relaying, dropping] = rates.map(median);
    report("QoS 1 ingest", "/s", ours, "Mosquitto, to one subscriber", relaying);
    report("QoS 1 ingest", "/s", ours, "Mosquitto, to nobody", dropping);
    println!("| Edge's memory under that ingest | {} MB | | | |", figure(edge.process.megabytes()?));
    Ok(())
}
