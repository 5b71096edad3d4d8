//! Finds a log's separator, its row of names, its row of units, and where its data begins.

use std::{
    collections::{HashMap, HashSet},
    io::Read,
};

use anyhow::{Context, Result, ensure};
use dssp_readings::{Vocabulary, number, unit};

use super::{
    Options,
    input::{Input, Text},
    names::is_familiar,
    records::{Record, Records, Separator},
    times,
};

const SAMPLE_BYTES: u64 = 2 << 20;
const SAMPLE_ROWS: usize = 400;
const MAX_COLUMNS: usize = 4096;

pub(super) struct Layout {
    separator: Separator,
    /// With no row of names, these are `1`, `2` and so on.
    pub names: Vec<String>,
    pub units: Vec<String>,
    pub named: bool,
    /// What stands above the names, in lower case.
    pub titles: String,
    /// The first line of data.
    start: u64,
    /// Rows open with a number that has no name, as R writes them.
    numbered: bool,
    /// The first rows, in line with `names`.
    pub sample: Vec<Vec<String>>,
}

fn is_figure(cell: &str) -> bool {
    number::split(cell).is_some_and(|(_, rest)| rest.is_empty() || unit::is_known(rest))
        || times::looks_like_date(cell)
}

fn is_comment(record: &Record) -> bool {
    record.cells.first().is_some_and(|cell| cell.starts_with('#') || cell.starts_with("//"))
}

/// The number of cells, less empty ones at the end.
fn width(cells: &[String]) -> usize {
    cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
}

impl Layout {
    pub(super) fn detect(input: &Input, options: &Options) -> Result<Self> {
        let mut head = Vec::new();
        input.so_far()?.take(SAMPLE_BYTES).read_to_end(&mut head)?;
        let start = head.trim_ascii_start();
        ensure!(!start.is_empty(), "it is empty");
        ensure!(
            !start.starts_with(b"{\"") && !start.starts_with(b"[{") && !start.starts_with(b"<"),
            "it is JSON or XML, not a table"
        );
        let declared = match start.strip_prefix(b"\"").unwrap_or(start) {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte, ..]
                if byte.is_ascii_graphic() || *byte == b'\t' =>
            {
                Some(*byte)
            }
            _ => None,
        };
        let candidates = match options.separator.or(declared) {
            Some(b' ') => vec![Separator::Blanks, Separator::Gap],
            Some(byte) => vec![Separator::Byte(byte)],
            None => (b"\t;|,".map(Separator::Byte).into_iter())
                .chain([Separator::Gap, Separator::Blanks])
                .collect(),
        };
        let (vocabulary, mut best) = (Vocabulary::default(), None);
        for separator in candidates {
            let mut records = Records::new(Box::new(std::io::Cursor::new(head.clone())), separator);
            let rows: Vec<Record> = std::iter::from_fn(|| records.next(0).transpose())
                .take(SAMPLE_ROWS)
                .collect::<Result<_>>()?;
            // The first of equals wins: commas come late, as they may be decimal marks.
            if let Some((merit, layout)) = Self::under(separator, &rows, &vocabulary, options)
                && best.as_ref().is_none_or(|(best, _)| merit > *best)
            {
                best = Some((merit, layout));
            }
        }
        let (_, layout) = best
            .context("it has no rows of readings; if its separator is unusual, name it with --separator")?;
        ensure!(layout.names.len() <= MAX_COLUMNS, "it has more than {MAX_COLUMNS} columns");
        Ok(layout)
    }

    /// The layout that one separator gives, and how convincing that is.
    fn under(
        separator: Separator,
        rows: &[Record],
        vocabulary: &Vocabulary,
        options: &Options,
    ) -> Option<((bool, usize, bool), Self)> {
        let figures = |row: &Record| row.cells.iter().filter(|cell| is_figure(cell)).count();
        // Each name counts once: `MM` is a month, but a row full of them is a row of missing values.
        let familiar = |row: &Record| {
            let distinct: HashSet<&String> = row.cells.iter().take(MAX_COLUMNS).collect();
            distinct.into_iter().filter(|cell| is_familiar(cell, vocabulary, options)).count()
        };
        let is_data = |row: &&Record| !is_comment(row) && figures(row) > 0;
        let mut widths: HashMap<usize, usize> = HashMap::new();
        rows.iter().filter(is_data).for_each(|row| *widths.entry(row.cells.len()).or_default() += 1);
        let usual = widths.into_iter().max_by_key(|(width, count)| (*count, *width))?.0;
        // Above the data may be titles and settings, with figures of their own. Names come after those.
        let last_data = rows.iter().rposition(|row| is_data(&row))?;
        let names_of = |row: &Record| header_cells(row, separator);
        let merit = |at: &usize| {
            let names = names_of(&rows[*at]);
            let fits = names.len().abs_diff(usual) <= 1 || width(&names) == usual;
            (familiar(&rows[*at]).min(2), fits, familiar(&rows[*at]), std::cmp::Reverse(*at))
        };
        let first_full = rows.iter().position(|row| {
            is_data(&row) && row.cells.len() == usual && 2 * figures(row) > width(&row.cells)
        });
        let could_name = |at: &usize| {
            let row = &rows[*at];
            let worded = 2 * figures(row) < width(&row.cells)
                && !row.cells.iter().any(|cell| times::looks_like_date(cell));
            (worded
                || familiar(row) > 0
                    && first_full.is_some_and(|first| *at < first)
                    && figures(row) < width(&row.cells))
                && (familiar(row) > 0 || merit(at).1 && first_full.is_none_or(|first| *at < first))
        };
        let header = (0..last_data.min(200)).filter(could_name).max_by_key(merit);
        let below = &rows[header.map_or(first_full.unwrap_or(0), |at| at + 1)..];
        let first = below.iter().position(|row| is_data(&row))?;
        let names = header
            .map_or_else(|| (1..=usual).map(|number| number.to_string()).collect(), |at| names_of(&rows[at]));
        let known_units = |cells: &Vec<String>| cells.iter().filter(|cell| unit::is_known(cell)).count();
        let units = below[..first]
            .iter()
            .map(names_of)
            .filter(|cells| known_units(cells) > 0)
            .rev()
            .max_by_key(known_units);
        let data = || below[first..].iter().filter(is_data);
        let numbered = header.is_some()
            && data().all(|row| {
                row.cells.len() == names.len() + 1
                    && row.cells[0].parse::<u32>().is_ok_and(|number| number < 100_000_000)
            })
            && data().any(|row| width(&row.cells) > names.len());
        let (units, start) = (units.unwrap_or_default(), below[first].line);
        let titles =
            rows[..header.unwrap_or(0)].iter().map(|row| row.cells.join(" ").to_lowercase() + " ").collect();
        let mut layout = Self {
            separator,
            names,
            units,
            titles,
            named: header.is_some(),
            start,
            numbered,
            sample: Vec::new(),
        };
        layout.sample = data().filter_map(|row| layout.align(row.cells.clone()).ok()).collect();
        let most_fit = 2 * layout.sample.len() > data().count();
        let clean = layout
            .sample
            .first()
            .is_some_and(|row| row.len() > 1 && row.iter().filter(|cell| is_figure(cell)).count() > 1);
        Some((
            (most_fit && layout.names.len() > 1, header.map_or(0, |at| familiar(&rows[at])), clean),
            layout,
        ))
    }

    /// A column's first cells, less the blank ones.
    pub(super) fn cells(&self, index: usize) -> impl Iterator<Item = &str> {
        self.sample
            .iter()
            .map(move |row| row[index].as_str())
            .filter(|cell| !number::is_blank(cell))
            .take(100)
    }

    /// Whether at least half of a column's first cells pass a test.
    pub(super) fn mostly(&self, index: usize, test: impl Fn(&str) -> bool) -> bool {
        2 * self.cells(index).filter(|cell| test(cell)).count() >= self.cells(index).count().max(1)
    }

    /// Puts a row's cells in line with the names.
    fn align(&self, mut cells: Vec<String>) -> Result<Vec<String>, String> {
        let (expected, aligned) = (self.names.len(), !matches!(self.separator, Separator::Byte(_)));
        if self.numbered && !cells.is_empty() {
            cells.remove(0);
        }
        // Blanks also part a date from its time, under one name.
        if let (true, Some(date)) = (aligned, cells.iter().position(|cell| times::looks_like_date(cell))) {
            let belongs = |cell: &String| {
                cell.contains(':') || cell.len() <= 4 && cell.chars().all(|c| c.is_ascii_uppercase())
            };
            while cells.len() > expected && cells.get(date + 1).is_some_and(belongs) {
                let rest = cells.remove(date + 1);
                cells[date] = format!("{} {rest}", cells[date]);
            }
        }
        // With blanks between them, there is no telling which cell of a short row is absent.
        if width(&cells) > expected || aligned && cells.len() < expected {
            let hint = if self.separator == Separator::Byte(b',') {
                "; decimal commas need quotes, or another separator"
            } else {
                ""
            };
            return Err(format!("it has {} fields, under {expected} names{hint}", width(&cells)));
        }
        cells.resize(expected, String::new());
        Ok(cells)
    }

    /// Visits each row of data, or why it cannot be read. Comments and repeated headers are passed over.
    pub(super) fn rows(
        &self,
        text: Text,
        mut visit: impl FnMut(u64, Result<Vec<String>, String>) -> Result<()>,
    ) -> Result<()> {
        let (mut records, mut preamble) = (Records::new(text, self.separator), Vec::new());
        while let Some(record) = records.next(self.names.len())? {
            if record.line < self.start {
                preamble.push(record.cells);
            } else if !is_comment(&record) && !preamble.contains(&record.cells) {
                let names =
                    record.cells.iter().filter(|cell| !cell.is_empty() && self.names.contains(cell)).count();
                let changed = self.named && names >= 2 && !record.cells.iter().any(|cell| is_figure(cell));
                ensure!(
                    !changed,
                    "line {} starts a table with other columns; split the file there",
                    record.line
                );
                let unclosed = || "it opens a quote and does not close it".to_owned();
                visit(record.line, if record.unclosed { Err(unclosed()) } else { self.align(record.cells) })?;
            }
        }
        Ok(())
    }

    pub(super) fn note(&self) -> String {
        let separator = match self.separator {
            Separator::Byte(b'\t') => "tabs".to_owned(),
            Separator::Byte(byte) => format!("`{}`", char::from(byte)),
            Separator::Gap | Separator::Blanks => "blanks".to_owned(),
        };
        let extra = if self.numbered { ", each with a row number first" } else { "" };
        format!("Fields are separated by {separator}, and rows start on line {}{extra}", self.start)
    }
}

/// A row of names or units, without its comment mark, and with `Temp (C)` as one name.
fn header_cells(row: &Record, separator: Separator) -> Vec<String> {
    let mut cells: Vec<String> = Vec::new();
    for (index, cell) in row.cells.iter().enumerate() {
        let cell =
            if index == 0 && cell.len() > 1 { cell.trim_start_matches(['#', '/']).trim() } else { cell };
        let is_name = |last: &&mut String| !last.starts_with(['(', '[']);
        match cells.last_mut().filter(is_name) {
            Some(last) if separator == Separator::Blanks && cell.starts_with(['(', '[']) => {
                *last = format!("{last} {cell}")
            }
            None if index == 0 && cell == "#" && !matches!(separator, Separator::Byte(_)) => {}
            _ => cells.push(cell.to_owned()),
        }
    }
    cells
}
