//! What `dssp edge` shows of a store, and of how a message is read.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Read, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use dssp_broker::mqtt::MAX_PAYLOAD;
use dssp_edge::{EdgeConfig, Size, inspect::Snapshot};
use dssp_readings::{Reader, Reading, When};
use dssp_schemas::{Area, Time};
use serde_json::json;

use crate::output::{FormatArg, csv_line, csv_text, line, or_dash, printable, row, table};

fn ago(time: Time) -> String {
    match (Time::now().micros() - time.micros()) / 1_000_000 {
        ..=5 => "just now".to_owned(),
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}

pub(super) fn status(store: &Path, format: &FormatArg) -> Result<()> {
    let status = Snapshot::open(store)?.status()?;
    format.show(&status, || {
        let readings: u64 = status.sensors.iter().map(|sensor| sensor.readings).sum();
        line(format_args!("{}: {readings} readings in {}\n", store.display(), Size(status.bytes)))?;
        let sensors = status.sensors.iter().map(|one| {
            let latest = format!("{} {}", or_dash(one.value), one.unit);
            row![
                or_dash(one.area.as_ref()),
                or_dash(one.sensor.as_ref()),
                one.kind,
                one.readings,
                latest,
                or_dash(one.time),
                ago(one.last_seen)
            ]
        });
        table(&["area", "sensor", "kind", ">readings", "latest", "at", "last seen"], sensors)?;
        if !status.counters.is_empty() {
            line("")?;
            table(&["counter", ">count"], status.counters.iter().map(|(name, count)| row![name, count]))?;
        }
        if !status.rejects.is_empty() {
            line("")?;
            let rejects = status.rejects.iter().map(|one| {
                row![
                    ago(one.time),
                    one.count,
                    one.topic,
                    format!("{:.40}", one.payload),
                    one.reason,
                    one.detail
                ]
            });
            table(&["rejected", ">times", "topic", "payload", "reason", ""], rejects)?;
        }
        Ok(())
    })
}

pub(super) fn export(store: &Path) -> Result<()> {
    let (snapshot, mut out) = (Snapshot::open(store)?, BufWriter::new(io::stdout().lock()));
    csv_line(&mut out, row!["time", "area", "sensor", "kind", "value", "unit"])?;
    snapshot.export(|sensor, time, value| {
        let (area, name) =
            (sensor.area.as_ref().map_or("", Area::as_str), sensor.sensor.as_deref().unwrap_or_default());
        Ok(csv_line(
            &mut out,
            row![
                time,
                csv_text(area),
                csv_text(name),
                csv_text(sensor.kind.as_str()),
                value,
                csv_text(&sensor.unit)
            ],
        )?)
    })?;
    Ok(out.flush()?)
}

/// Without `config`, as an edge with no rules would read it.
pub(super) fn explain(
    config: Option<&EdgeConfig>,
    topic: &str,
    payload: OsString,
    format: &FormatArg,
) -> Result<()> {
    let mut bytes = payload.into_encoded_bytes();
    if bytes == b"-" {
        bytes.clear();
        io::stdin().take(MAX_PAYLOAD as u64 + 1).read_to_end(&mut bytes)?;
    }
    ensure!(bytes.len() <= MAX_PAYLOAD, "an edge refuses a payload of more than {MAX_PAYLOAD} bytes");
    ensure!(dssp_protocol::is_topic(topic), "a topic has 1 to 1,024 bytes, and no `+` or `#`");
    let mut reader = config.map_or_else(|| Reader::new(&[], &[]), EdgeConfig::reader)?;
    if let Some(store) = config.map(EdgeConfig::store).filter(|store| store.exists()) {
        reader.recall(Snapshot::open(&store)?.hints()?);
    }
    let outcome = reader.explain(topic, &bytes, Time::now());
    let unit = |reading: &Reading| reader.vocabulary().units().get(&reading.kind);
    let area = |reading: &Reading| reading.area.clone().or(config.map(|config| config.area.clone()));
    let time = |reading: &Reading| match reading.time {
        When::Device(time) => Some(time),
        When::Arrival { .. } => None,
    };
    let readings = outcome.readings.iter().map(|one| {
        json!({"area": area(one), "sensor": one.sensor, "kind": one.kind,
               "value": one.value, "unit": unit(one), "time": time(one)})
    });
    let reject =
        outcome.reject.as_ref().map(|reject| json!({"reason": reject.reason, "detail": reject.detail}));
    let all = json!({"family": outcome.family, "readings": readings.collect::<Vec<_>>(),
                     "ignored": outcome.ignored, "reject": reject, "notes": outcome.notes});
    format.show(&all, || {
        line(format_args!("Read as: {}", outcome.family))?;
        outcome.notes.iter().flatten().try_for_each(|note| line(format_args!("  {}", printable(note))))?;
        if let Some(reject) = &outcome.reject {
            line(format_args!("Rejected as {}: {}", reject.reason, printable(&reject.detail)))?;
        }
        if outcome.readings.is_empty() {
            return line("No reading would be stored.");
        }
        let rows = outcome.readings.iter().map(|one| {
            row![
                or_dash(area(one)),
                one.sensor,
                one.kind,
                one.value,
                or_dash(unit(one)),
                time(one).map_or("arrival".to_owned(), |time| time.to_string())
            ]
        });
        line("")?;
        table(&["area", "sensor", "kind", ">value", "unit", "time"], rows)
    })
}
