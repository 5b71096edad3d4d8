//! The paper's testbed: four domains of eight edges, with temperature and humidity at 1 Hz.

use std::{fmt::Write, time::Duration};

use anyhow::Result;
use dssp_broker::{Owned, mqtt::Remote};
use dssp_client::Client;
use dssp_publisher::{Patience, deliver, every, simulate::Simulation};
use dssp_schemas::{Aggregate, Area, Code, Kind, Promise, Query, ServiceName, Span, Time, decode};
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
            r#"{"id": "damp", "when": "mean > 55", "clear": 54, "hold": "5s", "query": {"last": "10s", "by": "area"}}"#,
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

/// One of the paper's three classes of query.
pub struct Class {
    pub reach: &'static str,
    pub slo: &'static str,
    /// Its share of the mix, in tenths.
    tenths: usize,
}

pub const CLASSES: [Class; 3] = [
    Class { reach: "one edge", slo: "p99=500ms", tenths: 5 },
    Class { reach: "one edge in each domain", slo: "p99=800ms", tenths: 4 },
    Class { reach: "all 32 edges", slo: "p99=1200ms", tenths: 1 },
];

/// Draws queries from the paper's mix: the mean, least and greatest over a span of 1 s to 3 h.
#[derive(Default)]
pub struct Mix {
    rng: fastrand::Rng,
    drawn: usize,
}

impl Mix {
    /// The index of its class, the service, and the query.
    pub fn draw(&mut self) -> Result<(usize, ServiceName, Query)> {
        let cycle: Vec<usize> =
            CLASSES.iter().enumerate().flat_map(|(index, class)| vec![index; class.tenths]).collect();
        // Three shares no factor with ten, so any ten draws in a row have the exact shares.
        let class = cycle[3 * self.drawn % cycle.len()];
        self.drawn += 1;
        // Four in five of the first class go to the last domain, which is the paper's hot spot.
        let one = if self.rng.u8(..5) == 0 { self.rng.usize(..DOMAINS.len()) } else { DOMAINS.len() - 1 };
        let domains = [&DOMAINS[one..=one], &DOMAINS, &[]][class];
        let mut query = Query::default();
        query.areas = domains
            .iter()
            .map(|domain| format!("{domain}/room{}", self.rng.usize(1..=EDGES)).parse::<Area>())
            .collect::<Result<_, _>>()?;
        query.last = Some(Span::from(Duration::from_secs(self.rng.u64(1..=3 * 3600))));
        query.aggregate = vec![Aggregate::Count, Aggregate::Mean, Aggregate::Min, Aggregate::Max];
        query.slo = Some(CLASSES[class].slo.parse::<Promise>()?);
        Ok((class, KINDS[self.rng.usize(..KINDS.len())].parse()?, query))
    }
}
