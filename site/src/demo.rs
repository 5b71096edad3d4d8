//! The paper's testbed: four domains of eight edges, with temperature and humidity at 1 Hz.

use std::{fmt::Write, time::Duration};

use anyhow::Result;
use dssp_broker::{Owned, mqtt::Remote};
use dssp_client::Client;
use dssp_publisher::{Patience, deliver, every, simulate::Simulation};
use dssp_schemas::{Code, Kind, Time, decode};
use futures_util::{StreamExt, TryStreamExt, stream};

use crate::Endpoints;

const DOMAINS: [&str; 4] = ["north", "east", "south", "west"];
const EDGES: usize = 8;
const KINDS: [&str; 2] = ["temperature", "humidity"];
const PERIOD: Duration = Duration::from_secs(1);

/// The demo's site file.
pub fn site_file() -> String {
    let mut text = String::new();
    for (row, domain) in DOMAINS.iter().enumerate() {
        let _ = writeln!(text, "[[domain]]\nname = \"{domain}\"\nshare = \"named\"\n");
        for edge in 1..=EDGES {
            let (lat, lon) = (32.85 - 0.1 * row as f64, -97.15 + 0.01 * edge as f64);
            let _ = writeln!(
                text,
                "[[domain.edge]]\nname = \"pi{edge}\"\narea = \"{domain}/room{edge}\"\nlat = {lat:.2}\nlon = {lon:.2}\n"
            );
        }
    }
    text
}

/// Loads `history` into every edge over MQTT, and then keeps the sensors reporting for as long as the
/// result is kept. Gives the number of readings loaded, too.
pub async fn start_sensors(endpoints: &Endpoints, history: Duration) -> Result<(u64, Vec<Owned>)> {
    let kinds: Vec<Kind> = KINDS.iter().map(|kind| kind.parse()).collect::<Result<_, _>>()?;
    let start = async |(address, seed): (&std::net::SocketAddr, u64)| {
        let (remote, mut sensor) = (
            Remote::new(&address.to_string(), None, None)?,
            Simulation::new(&["dht22".into()], &kinds, seed),
        );
        let (mut sensor, loaded) = deliver(
            &remote,
            Patience::Endless,
            move |out| sensor.history(history, PERIOD, out).map(|()| sensor),
            |_| (),
        )
        .await?;
        let live = async move {
            let report =
                move |out: dssp_publisher::Outlet<'_>| every(PERIOD, None, || sensor.step(Time::now(), out));
            if let Err(error) = deliver(&remote, Patience::Endless, report, |_| ()).await {
                tracing::warn!("a simulated sensor has stopped: {error:#}");
            }
        };
        anyhow::Ok((loaded.acknowledged, Owned::spawn(live)))
    };
    let all: Vec<(u64, Owned)> =
        stream::iter(endpoints.mqtt.values().zip(1..)).map(start).buffer_unordered(4).try_collect().await?;
    Ok((all.iter().map(|(loaded, _)| loaded).sum(), all.into_iter().map(|(_, live)| live).collect()))
}

/// Two standing queries, so that `dssp tail` and the console have something of each sort to show.
pub async fn stand(client: &Client) -> Result<()> {
    for (service, json) in [
        (
            "temperature",
            r#"{"id": "by-domain", "every": "5s", "query": {"last": "5s", "aggregate": ["mean"], "by": "domain"}}"#,
        ),
        (
            "humidity",
            r#"{"id": "damp", "when": "mean > 47", "clear": 46.5, "hold": "5s", "query": {"last": "10s", "by": "area"}}"#,
        ),
    ] {
        match client.stand(&service.parse()?, &decode(json.as_bytes())?).await {
            // It is still there from an earlier run in the same directory.
            Err(error) if error.code == Code::CONFLICT => {}
            made => drop(made?),
        }
    }
    Ok(())
}
