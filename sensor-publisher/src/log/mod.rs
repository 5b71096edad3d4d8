//! Reads sensor logs as people have them.
//!
//! A log is read twice, in constant memory. The first pass settles what one row cannot, such as
//! whether the day or the month comes first, so that an ambiguous file sends nothing at all.

mod columns;
mod figures;
mod input;
mod layout;
mod names;
mod records;
mod replay;
mod survey;
mod time_columns;
mod times;

use std::{collections::BTreeMap, path::Path, str::FromStr};

use anyhow::{Context, Result, ensure};
use dssp_files::text::Encoding;
use dssp_schemas::{Kind, Time};
use jiff::tz::TimeZone;
pub use times::DateOrder;

use self::{columns::Columns, input::Input, layout::Layout, survey::Survey};
use crate::Outlet;

/// What the user has said about a log.
#[derive(Debug, Clone, Default)]
pub struct Options {
    /// If any are given, only these are taken.
    pub columns: Vec<ColumnChoice>,
    pub sensor: Option<String>,
    /// The columns that together name the sensor, or `none`.
    pub sensor_columns: Vec<String>,
    /// The columns that together give the time, or `none`.
    pub time: Vec<String>,
    /// A `strftime` pattern, or `excel`.
    pub time_format: Option<String>,
    pub date_order: Option<DateOrder>,
    pub zone: Option<TimeZone>,
    pub separator: Option<u8>,
    pub decimal: Option<char>,
    pub encoding: Option<&'static Encoding>,
    /// In place of the usual numeric markers.
    pub missing: Vec<String>,
}

/// `NAME=KIND` or `NAME=KIND:UNIT`.
#[derive(Debug, Clone)]
pub struct ColumnChoice {
    name: String,
    kind: Kind,
    unit: Option<String>,
}

impl FromStr for ColumnChoice {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (name, rest) =
            text.rsplit_once('=').context("write it as NAME=KIND, such as P2=pm25 or T=temperature:degF")?;
        let (kind, unit) =
            rest.split_once(':').map_or((rest, None), |(kind, unit)| (kind, Some(unit.to_owned())));
        Ok(Self { name: name.to_owned(), kind: kind.parse()?, unit })
    }
}

/// What came of one column.
#[derive(Debug, Clone, Default)]
pub struct ColumnReport {
    pub name: String,
    pub kind: String,
    pub unit: String,
    pub sensor: String,
    pub readings: u64,
    /// The least and greatest value, in the log's unit.
    pub range: Option<(f64, f64)>,
    pub missing: u64,
    /// The marks of missing values that were met, other than an empty cell.
    pub markers: BTreeMap<String, u64>,
}

/// What came of a log.
#[derive(Debug, Default)]
pub struct Report {
    pub rows: u64,
    pub columns: Vec<ColumnReport>,
    pub span: Option<(Time, Time)>,
    /// Rows and cells that could not be read: how many, and the first few.
    pub faults: u64,
    pub examples: Vec<String>,
}

impl Report {
    pub fn readings(&self) -> u64 {
        self.columns.iter().map(|column| column.readings).sum()
    }

    fn fault(&mut self, line: u64, what: impl std::fmt::Display) {
        self.faults += 1;
        if self.examples.len() < 5 {
            self.examples.push(format!("line {line}: {what}"));
        }
    }
}

/// A log whose form is settled.
pub struct Log {
    input: Input,
    layout: Layout,
    columns: Columns,
    survey: Survey,
    options: Options,
    /// The sensor's name when nothing else gives one.
    stem: String,
}

impl Log {
    /// `-` is standard input.
    pub fn open(path: &Path, options: &Options) -> Result<Self> {
        let input = Input::open(path, options.encoding)?;
        let layout = Layout::detect(&input, options)?;
        let columns = Columns::assign(&layout, options)?;
        let survey = Survey::take(&input, &layout, &columns, options)?;
        let stem = path
            .file_stem()
            .filter(|stem| *stem != "-")
            .map_or("stdin".into(), |stem| stem.to_string_lossy());
        let log = Self { input, layout, columns, survey, options: options.clone(), stem: stem.into_owned() };
        ensure!(options.sensor.as_ref().is_none_or(|name| !name.is_empty()), "--sensor is empty");
        Ok(log)
    }

    /// How it is being read, with the flag that would change each choice.
    pub fn notes(&self) -> Vec<String> {
        let guess = self.input.guess().map(|name| {
            let affected = self
                .layout
                .sample
                .iter()
                .map(|row| self.columns.sensor_of(row))
                .find(|sensor| !sensor.is_ascii());
            let example =
                affected.map_or_else(String::new, |sensor| format!("; check the sensor name {sensor:?}"));
            format!("It is not UTF-8, and its encoding is guessed to be {name}{example} (--encoding)")
        });
        let mut notes = Vec::from_iter(guess.into_iter().chain([self.layout.note()]));
        notes.extend(self.columns.notes(&self.layout));
        notes.extend(self.survey.notes.iter().cloned());
        notes
    }

    /// Whether more may come after what has been surveyed.
    pub fn is_live(&self) -> bool {
        self.input.is_live()
    }

    /// What replaying it would give, as far as it has arrived.
    pub fn rehearse(&self) -> Result<Report> {
        replay::run(self, self.input.so_far()?, &mut |_| Ok(()))
    }

    /// Gives every reading to `outlet`, to the end of the input.
    pub fn replay(mut self, outlet: Outlet<'_>) -> Result<Report> {
        let all = self.input.all()?;
        replay::run(&self, all, outlet)
    }
}

#[cfg(test)]
mod tests;
