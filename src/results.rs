//! Prints a result as its chunks arrive, so that its size does not matter.

use std::io::{self, BufWriter, Write};

use anyhow::Result;
use dssp_client::{JsonPages, Pages};
use dssp_schemas::{Aggregate, Answer, By, Event, Explain, Query, Row, Status};

use crate::output::{self, Format, csv_line, csv_text, note, or_dash, printable, row, some};

#[derive(Clone, Copy)]
enum Column {
    Time,
    Domain,
    Area,
    Sensor,
    Value,
    Figure(Aggregate),
}

impl Column {
    /// Known from the query, so that an empty CSV has its header.
    fn of_query(query: &Query) -> Vec<Self> {
        let key: &[Self] = match query.by {
            _ if query.aggregate.is_empty() => {
                return vec![Self::Time, Self::Domain, Self::Area, Self::Sensor, Self::Value];
            }
            Some(By::Sensor) => &[Self::Domain, Self::Area, Self::Sensor],
            Some(By::Domain) => &[Self::Domain],
            Some(By::Area) => &[Self::Area],
            _ => &[],
        };
        let figures = query.aggregate.iter().copied().map(Self::Figure);
        query.bucket.map(|_| Self::Time).into_iter().chain(key.iter().copied()).chain(figures).collect()
    }

    fn of_row(row: &Row) -> Vec<Self> {
        let present = [Self::Time, Self::Domain, Self::Area, Self::Sensor, Self::Value]
            .into_iter()
            .filter(|one| one.cell(row, Format::Csv).is_some());
        present.chain(row.aggregates.iter().map(|(name, _)| Self::Figure(*name))).collect()
    }

    fn heading(self) -> String {
        match self {
            Self::Time => "time".into(),
            Self::Domain => "domain".into(),
            Self::Area => "area".into(),
            Self::Sensor => "sensor".into(),
            Self::Value => ">value".into(),
            Self::Figure(name) => format!(">{name}"),
        }
    }

    fn cell(self, row: &Row, format: Format) -> Option<String> {
        let text = |text: &str| if format == Format::Csv { csv_text(text) } else { text.to_owned() };
        // Ten significant digits are enough to read; CSV and JSON have them all.
        let short = |number: f64| match format {
            Format::Table if number.abs() < 1e10 => format!("{number:.9e}").parse().unwrap_or(number),
            _ => number,
        };
        match self {
            Self::Time => row.time.map(|time| time.to_string()),
            Self::Domain => row.domain.as_ref().map(|domain| text(domain.as_str())),
            Self::Area => row.area.as_ref().map(|area| text(area.as_str())),
            Self::Sensor => row.sensor.as_deref().map(text),
            Self::Value => row.value.map(|value| short(value).to_string()),
            Self::Figure(name) => row.get(name).map(|value| short(value).to_string()),
        }
    }
}

/// Prints every page, and gives how the result ended. Without `query`, it is one of a stream.
pub(crate) async fn print(pages: &mut Pages, query: Option<&Query>, format: Format) -> Result<Status> {
    let (mut out, mut columns) = (BufWriter::new(io::stdout()), query.map(Column::of_query));
    let (mut count, mut number, mut status, mut json) = (0, 0, Status::Error, JsonPages::default());
    while let Some(mut page) = pages.next().await {
        let (last, first_rows) = (page.status != Status::More, count == 0);
        if number == 0 && query.is_none() && format == Format::Table {
            writeln!(out, "{}", title(&page))?;
            if !page.events.is_empty() {
                writeln!(out, "{}", events(&page.events))?;
            }
        }
        if format != Format::Json {
            page.rows = page.rows.into_iter().flat_map(Row::unfolded).collect();
        }
        columns = columns.or_else(|| page.rows.first().map(Column::of_row));
        let columns = columns.as_deref().unwrap_or_default();
        let headings: Vec<String> = columns.iter().map(|column| column.heading()).collect();
        match format {
            Format::Json => {
                out.write_all(&[&json.write(&mut page)[..], if last { b"\n" } else { b"" }].concat())?
            }
            Format::Csv if page.status != Status::Error => {
                if number == 0 {
                    csv_line(
                        &mut out,
                        headings.iter().map(|heading| heading.replace('>', "")).collect::<Vec<_>>(),
                    )?;
                }
                for row in &page.rows {
                    csv_line(
                        &mut out,
                        columns
                            .iter()
                            .map(|column| column.cell(row, format).unwrap_or_default())
                            .collect::<Vec<_>>(),
                    )?;
                }
            }
            Format::Table if !page.rows.is_empty() => {
                let rows = page
                    .rows
                    .iter()
                    .map(|row| columns.iter().map(|column| or_dash(column.cell(row, format))).collect());
                let table = output::render(&headings.iter().map(String::as_str).collect::<Vec<_>>(), rows);
                table.lines().skip(usize::from(!first_rows)).try_for_each(|line| writeln!(out, "{line}"))?;
            }
            _ => {}
        }
        (count, number, status) = (count + page.rows.len(), number + 1, page.status);
        out.flush()?;
        if last {
            conclude(&page, count, format, query.is_none())?;
        }
    }
    Ok(status)
}

/// Says whose a result is, among others.
fn title(answer: &Answer) -> String {
    let parts = [
        answer.service.as_ref().map(ToString::to_string),
        answer.id.as_ref().map(ToString::to_string),
        answer.number.map(|number| format!("#{number}")),
        answer.round.map(|round| round.to_string()),
        answer.skipped.map(|rounds| format!("(rounds skipped: {rounds})")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn events(events: &[Event]) -> String {
    let rows = events.iter().map(|one| {
        let (domain, area, sensor) =
            (or_dash(one.domain.as_ref()), or_dash(one.area.as_ref()), or_dash(one.sensor.as_ref()));
        row![one.event, one.since, domain, area, sensor, or_dash(one.value), or_dash(one.reason.as_ref())]
    });
    output::render(&["event", "since", "domain", "area", "sensor", ">value", "reason"], rows)
}

/// What follows the rows. In a table it is part of the output, and beside CSV it is a remark.
fn conclude(answer: &Answer, rows: usize, format: Format, streaming: bool) -> Result<()> {
    let mut lines = Vec::new();
    for missing in &answer.missing {
        lines.push(format!("missing from {}: {} ({})", missing.domain, some(&missing.areas), missing.reason));
        lines.extend(missing.retry_after_ms.map(|ms| format!("  ask again in {ms} ms")));
    }
    lines.extend(
        answer
            .achievable_ms
            .map(|ms| format!("The SLO cannot be met even with idle edges, which need about {ms:.1} ms")),
    );
    lines.extend(answer.explain.iter().flat_map(explain));
    match (format, &answer.error) {
        (Format::Json, _) => {}
        (Format::Table, Some(error)) if streaming => {
            output::line(format_args!("error: {}\n", printable(&error.to_string())))?
        }
        (_, Some(error)) => note(format_args!("error: {error}")),
        (Format::Csv, None) => lines.iter().for_each(note),
        (Format::Table, None) => {
            let promise = match (answer.slo, answer.slo_met) {
                (Some(slo), Some(true)) => format!("SLO {slo} met"),
                (Some(slo), _) => format!("SLO {slo} missed"),
                (None, _) => "best effort".to_owned(),
            };
            let summary = format!(
                "{}: {} from {} in {:.1} ms, {promise}",
                if answer.status == Status::Complete { "complete" } else { "PARTIAL" },
                if !answer.events.is_empty() {
                    format!("events in {}", or_dash(answer.unit.as_ref()))
                } else if rows == 0 {
                    "no data".to_owned()
                } else {
                    format!(
                        "{rows} {} in {}",
                        if rows == 1 { "row" } else { "rows" },
                        or_dash(answer.unit.as_ref())
                    )
                },
                some(&answer.domains),
                answer.latency_ms.unwrap_or_default(),
            );
            lines.insert(0, summary);
            lines.extend(streaming.then(String::new));
            lines.iter().try_for_each(|line| output::line(printable(line)))?;
        }
    }
    Ok(())
}

fn explain(explain: &Explain) -> Vec<String> {
    let ms = |time: Option<f64>| or_dash(time.map(|ms| format!("{ms:.2}")));
    let rows = explain.tasks.iter().map(|task| {
        let percentile = or_dash(task.percentile.map(|percentile| format!("{percentile:.4}")));
        let met = if task.met { "yes" } else { "no" };
        row![
            or_dash(task.domain.as_ref()),
            percentile,
            ms(task.budget_ms),
            ms(task.domain_ms),
            ms(task.network_ms),
            met
        ]
    });
    let table =
        output::render(&["task", ">percentile", ">budget ms", ">in domain ms", ">network ms", "met"], rows);
    let head = format!(
        "Fan-out {}. Planning took {:.2} ms, and merging after the last answer {:.2} ms.",
        explain.fan_out, explain.plan_ms, explain.merge_ms
    );
    [String::new(), head].into_iter().chain(table.lines().map(str::to_owned)).collect()
}
