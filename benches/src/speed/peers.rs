//! VictoriaMetrics and InfluxDB on loopback, and the same reads in their own words.

use std::{fmt::Write, ops::Range, path::PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::TempDir;
use ureq::Agent;

use super::{
    child::{Child, bytes_in, free_port, until},
    data::{KINDS, Series},
};

#[derive(Clone)]
pub(super) struct Http {
    agent: Agent,
    url: String,
}

pub(super) struct Peer {
    pub process: Child,
    pub http: Http,
    directory: TempDir,
}

impl Http {
    fn get(&self, route: &str, parameters: &[(&str, &str)]) -> Result<Vec<u8>> {
        let mut response =
            self.agent.get(format!("{}{route}", self.url)).query_pairs(parameters.iter().copied()).call()?;
        Ok(response.body_mut().with_config().limit(u64::MAX).read_to_vec()?)
    }

    /// Both take InfluxDB's line protocol.
    pub(super) fn load(&self, area: &str, data: &[Series; 2]) -> Result<()> {
        for (kind, part) in KINDS
            .iter()
            .zip(data)
            .flat_map(|(kind, series)| series.chunks(20_000).map(move |part| (kind, part)))
        {
            let mut lines = String::new();
            part.iter()
                .try_for_each(|(time, value)| writeln!(lines, "{kind},area={area} value={value} {time}"))?;
            self.agent.post(format!("{}/write?db=air&precision=ms", self.url)).send(lines)?;
        }
        Ok(())
    }

    /// VictoriaMetrics' export: as JSON, or with the `format` "/native".
    pub(super) fn export(&self, format: &str, areas: &[String], span: &Range<i64>) -> Result<Vec<u8>> {
        let [start, end] = [span.start, span.end].map(|time| (time as f64 / 1e3).to_string());
        let selector =
            format!(r#"{{area{}"{}"}}"#, if areas.len() == 1 { "=" } else { "=~" }, areas.join("|"));
        self.get(
            &format!("/api/v1/export{format}"),
            &[("match[]", &selector), ("start", &start), ("end", &end)],
        )
    }

    pub(super) fn average(&self, area: &str, span: &Range<i64>) -> Result<Vec<u8>> {
        let query = format!(r#"avg_over_time({{area="{area}"}}[{}s])"#, (span.end - span.start) / 1000);
        self.get(
            "/api/v1/query",
            &[("query", &query), ("time", &(span.end as f64 / 1e3).to_string()), ("nocache", "1")],
        )
    }

    /// InfluxDB's.
    pub(super) fn select(&self, what: &str, area: &str, span: &Range<i64>) -> Result<Vec<u8>> {
        let query = format!(
            "SELECT {what} FROM temperature, humidity WHERE area = '{area}' AND time >= {}ms AND time < {}ms",
            span.start, span.end
        );
        self.get("/query", &[("db", "air"), ("epoch", "ms"), ("q", &query)])
    }
}

impl Peer {
    async fn start(program: &str, arguments: &str, port: u16, directory: TempDir) -> Result<Self> {
        let config =
            Agent::config_builder().proxy(None).max_idle_connections(512).max_idle_connections_per_host(512);
        let http = Http { agent: config.build().new_agent(), url: format!("http://127.0.0.1:{port}") };
        let this = Self { process: Child::start(program, arguments, directory.path())?, http, directory };
        this.until_ready().await.map(|()| this)
    }

    async fn until_ready(&self) -> Result<()> {
        until("a peer", async || self.http.get("/ping", &[]).is_ok()).await
    }

    pub(super) async fn victoria() -> Result<Self> {
        let port = free_port()?;
        let arguments =
            format!("-storageDataPath=data -httpListenAddr=127.0.0.1:{port} -influxSkipSingleField");
        Self::start("victoria-metrics", &arguments, port, tempfile::tempdir()?).await
    }

    pub(super) async fn influx() -> Result<Self> {
        let (directory, port, rpc) = (tempfile::tempdir()?, free_port()?, free_port()?);
        let config = format!(
            "reporting-disabled = true\nreporting-enabled = false\nbind-address = '127.0.0.1:{rpc}'\n[meta]\ndir = 'meta'\n\
             [data]\ndir = 'data'\nwal-dir = 'wal'\nquery-log-enabled = false\ncache-snapshot-write-cold-duration = '2s'\n\
             [monitor]\nstore-enabled = false\n[http]\nbind-address = '127.0.0.1:{port}'\nlog-enabled = false\n"
        );
        std::fs::write(directory.path().join("influx.conf"), config)?;
        let this = Self::start("influxd", "-config influx.conf", port, directory).await?;
        this.http.agent.post(format!("{}/query", this.http.url)).send_form([("q", "CREATE DATABASE air")])?;
        Ok(this)
    }

    /// Has all that it was sent compacted on disk, and starts it afresh.
    pub(super) async fn settle(&mut self) -> Result<()> {
        let log = self.directory.path().join("wal");
        if log.exists() {
            until("InfluxDB's snapshot", async || bytes_in(&log).is_ok_and(|bytes| bytes == 0)).await?;
        } else {
            self.process.restart()?;
            self.until_ready().await?;
            self.http.get("/internal/force_merge", &[])?;
            let idle = |text: Vec<u8>| String::from_utf8_lossy(&text).contains("vm_active_force_merges 0");
            until("VictoriaMetrics' merge", async || self.http.get("/metrics", &[]).is_ok_and(idle)).await?;
        }
        self.process.restart()?;
        self.until_ready().await
    }

    /// The size of its readings on disk, without its index and caches.
    pub(super) fn bytes(&self) -> Result<u64> {
        let path = |below: &str| -> PathBuf { self.directory.path().join(below) };
        bytes_in(&path("data/data")).or_else(|_| bytes_in(&path("data/air/autogen")))
    }
}

fn of_kind<'a>(all: &'a Value, name: &'a str, kind: &'a str) -> impl Iterator<Item = &'a Value> {
    all.as_array().into_iter().flatten().filter(move |one| one.pointer(name).is_some_and(|name| name == kind))
}

/// One kind's readings in an export, by area and time.
pub(super) fn exported(body: &[u8], kind: &str) -> Result<Series> {
    let lines =
        Value::Array(serde_json::Deserializer::from_slice(body).into_iter().collect::<Result<_, _>>()?);
    let mut all = Vec::new();
    for line in of_kind(&lines, "/metric/__name__", kind) {
        let (times, values): (Vec<i64>, Vec<f64>) =
            serde_json::from_value(serde_json::json!([line["timestamps"], line["values"]]))?;
        // It keeps values as decimals, and gives some back a bit off.
        all.extend(
            times
                .into_iter()
                .zip(values)
                .map(|(time, value)| (line["metric"]["area"].as_str(), time, (value * 1e6).round() / 1e6)),
        );
    }
    all.sort_by_key(|(area, time, _)| (*area, *time));
    Ok(all.into_iter().map(|(_, time, value)| (time, value)).collect())
}

pub(super) fn averaged(body: &[u8], kind: &str) -> Result<f64> {
    let answer: Value = serde_json::from_slice(body)?;
    let mean =
        of_kind(&answer["data"]["result"], "/metric/__name__", kind).find_map(|one| one["value"][1].as_str());
    Ok(mean.context("VictoriaMetrics gave no mean")?.parse()?)
}

pub(super) fn selected(body: &[u8], kind: &str) -> Result<Series> {
    let answer: Value = serde_json::from_slice(body)?;
    let series =
        of_kind(&answer["results"][0]["series"], "/name", kind).next().context("InfluxDB gave no series")?;
    Ok(serde_json::from_value(series["values"].clone())?)
}
