//! The second pass over a log: rows become readings, and whatever does not is counted.

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use dssp_protocol::{Location, MAX_SENSOR_NAME, is_label};
use dssp_readings::{
    Named,
    clock::{FAR_FUTURE, micros},
    number,
    unit::Conversion,
};
use dssp_schemas::{Kind, Time};
use jiff::civil::DateTime;

use super::{
    ColumnReport, Log, Report,
    columns::Values,
    figures::{self, Figure},
    input::Text,
    times::{self, Written},
};
use crate::{Outlet, Sample};

const MAX_TRACKED_SENSORS: usize = 10_000;

struct Replay<'a> {
    log: &'a Log,
    report: Report,
    /// For each sensor: its last time, and whether its rows run backwards.
    last: HashMap<String, (i64, bool)>,
}

pub(super) fn run(log: &Log, text: Text, outlet: Outlet<'_>) -> Result<Report> {
    let mut replay = Replay { log, report: Report::default(), last: HashMap::new() };
    for (values, (_, implied)) in log.columns.values.iter().zip(&log.survey.forms) {
        let usual =
            values.kind.as_ref().and_then(Kind::built_in_unit).map(|unit| format!("{unit} (assumed)"));
        let own =
            log.columns.sensor_of(&Vec::from_iter(log.layout.names.iter().map(|name| format!("<{name}>"))));
        replay.report.columns.push(ColumnReport {
            name: log.layout.names[values.index].clone(),
            kind: values.kind.as_ref().map_or("by row".to_owned(), Kind::to_string),
            unit: values.unit.clone().or(implied.map(str::to_owned)).or(usual).unwrap_or_default(),
            sensor: replay.sensor(&own, values, ""),
            ..ColumnReport::default()
        });
    }
    log.layout.rows(text, |line, row| {
        replay.report.rows += 1;
        match row {
            Ok(row) => replay.row(line, &row, outlet)?,
            Err(why) => replay.report.fault(line, why),
        }
        Ok(())
    })?;
    Ok(replay.report)
}

impl Replay<'_> {
    /// `own` is the row's sensor, and `probe` what its kind's name adds.
    fn sensor(&self, own: &str, values: &Values, probe: &str) -> String {
        let Log { options, survey, layout, stem, .. } = self.log;
        let (given, own) = match (options.sensor.as_deref(), own) {
            (None, "") => (stem.as_str(), ""),
            (Some(given), _) if !survey.several_sensors => (given, ""),
            (given, own) => (given.unwrap_or_default(), own),
        };
        let name = &layout.names[values.index];
        let column = match values.one_of_several {
            true if layout.names.iter().filter(|other| *other == name).count() > 1 => {
                format!("{name}-{}", values.index + 1)
            }
            true => name.clone(),
            false => probe.to_owned(),
        };
        [given, own, &column].into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/")
    }

    /// In the hour that the clocks repeat, a local time means whichever instant follows the row before.
    fn instant(&mut self, local: DateTime, sensor: &str) -> Option<i64> {
        let either = || self.log.survey.zone.to_ambiguous_timestamp(local);
        let (usual, later) = (micros(either().compatible().ok()?), micros(either().later().ok()?));
        if self.log.survey.zone.to_fixed_offset().is_ok() {
            return Some(usual);
        }
        let last = self.last.get(sensor).copied();
        let time = match last {
            Some((last, backwards)) if (backwards || last > later) => {
                if later < last {
                    later
                } else {
                    usual
                }
            }
            Some((last, _)) if usual <= last => later,
            _ => usual,
        };
        if self.last.len() < MAX_TRACKED_SENSORS || last.is_some() {
            self.last.insert(sensor.to_owned(), (time, last.is_some_and(|(last, _)| time < last)));
        }
        Some(time)
    }

    fn time(&mut self, text: &str, sensor: &str) -> Result<Time, String> {
        let Log { options, survey, .. } = self.log;
        let written = options
            .time_format
            .as_ref()
            .map_or_else(|| times::parse(text, survey.order), |format| times::parse_as(text, format));
        let micros = match written {
            Some(Written::Exact(micros)) => Some(micros),
            Some(Written::Vague(_)) if options.zone.is_none() => {
                return Err(format!("the zone in {text:?} could be several; name it with --zone"));
            }
            Some(Written::Local(local) | Written::Vague(local)) => self.instant(local, sensor),
            None => None,
        };
        match micros.filter(|micros| *micros > Time::MIN.micros()) {
            None => Err(format!("{text:.60?} is not a time")),
            // It would be the sensor's latest reading until that day came.
            Some(micros) if micros > Time::now().micros() + FAR_FUTURE => {
                Err(format!("{text:?} is in the future"))
            }
            Some(micros) => Ok(Time::from_micros(micros)),
        }
    }

    fn row(&mut self, line: u64, row: &[String], outlet: Outlet<'_>) -> Result<()> {
        let Log { columns, survey, options, .. } = self.log;
        let own = &columns.sensor_of(row);
        let track = columns.kinds.map_or_else(|| own.clone(), |kinds| format!("{own}/{}", row[kinds]));
        let time = match columns.clock.text(row).map(|text| self.time(&text, &track)).transpose() {
            Ok(time) => time,
            Err(why) => {
                self.report.fault(line, why);
                return Ok(());
            }
        };
        let location = columns
            .location
            .and_then(|(lat, lon)| Location::new(number::value(&row[lat])?, number::value(&row[lon])?).ok());
        for (position, (values, (decimal, implied))) in columns.values.iter().zip(&survey.forms).enumerate() {
            let (kind, stated, probe) =
                match (&values.kind, columns.kinds.map(|kinds| columns.vocabulary.identify(&row[kinds]))) {
                    (Some(kind), _) => (kind.clone(), values.unit.clone(), String::new()),
                    (None, Some(Named::Quantity(quantity))) => (quantity.kind, quantity.unit, quantity.probe),
                    (None, _) => {
                        let name = columns.kinds.map_or("", |kinds| &row[kinds]);
                        self.report.fault(line, format_args!("{name:.60?} is not a built-in kind"));
                        continue;
                    }
                };
            let fits = |unit: &String| {
                kind.built_in_unit().map_or(unit.len() <= dssp_protocol::MAX_UNIT, |own| {
                    Conversion::between(unit, own).is_some()
                })
            };
            // Beside several columns, one of units belongs to those that it fits.
            let is_ours = |unit: &String| !unit.is_empty() && (columns.values.len() == 1 || fits(unit));
            let stated = columns.units.map(|index| row[index].clone()).filter(is_ours).or(stated);
            let (cell, sensor) = (&row[values.index], self.sensor(own, values, &probe));
            let column = &mut self.report.columns[position];
            let fault = match figures::read(cell, *decimal, kind.as_str(), &options.missing) {
                Figure::Missing => {
                    column.missing += 1;
                    if !cell.is_empty() && (column.markers.len() < 8 || column.markers.contains_key(cell)) {
                        *column.markers.entry(cell.chars().take(20).collect()).or_default() += 1;
                    }
                    continue;
                }
                Figure::Unreadable => format!("{cell:.60?} in {} is not a number", column.name),
                Figure::Value(..) if !is_label(&sensor, MAX_SENSOR_NAME) => {
                    format!(
                        "the sensor's name {sensor:.60?} has over {MAX_SENSOR_NAME} bytes, or a control \
                         character"
                    )
                }
                Figure::Value(..) if sensor.contains('\u{fffd}') => {
                    format!("the sensor's name {sensor:?} is damaged, or in another --encoding")
                }
                Figure::Value(value, suffix) => {
                    let unit = suffix.or(stated).or(implied.map(str::to_owned));
                    if unit.as_ref().is_none_or(fits) {
                        column.readings += 1;
                        if unit.is_some() && unit != values.unit && implied.is_none() {
                            "as each row says".clone_into(&mut column.unit);
                        }
                        column.range = Some(
                            column
                                .range
                                .map_or((value, value), |(min, max)| (min.min(value), max.max(value))),
                        );
                        self.report.span = time.map(|time| {
                            self.report
                                .span
                                .map_or((time, time), |(first, last)| (first.min(time), last.max(time)))
                        });
                        outlet(Sample {
                            sensor: sensor.into(),
                            kind,
                            value,
                            time,
                            unit: unit.map(Arc::from),
                            location,
                        })?;
                        continue;
                    }
                    format!("{cell:.60?} in {} is not a number in a unit of {kind}", column.name)
                }
            };
            self.report.fault(line, fault);
        }
        Ok(())
    }
}
