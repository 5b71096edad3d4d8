//! Tables for people, and JSON and CSV for programs. Other people's text stays text in each.

use std::{
    borrow::Cow,
    fmt::Display,
    io::{self, Write},
};

use anyhow::Result;
use clap::{Args, ValueEnum};
use comfy_table::{CellAlignment, presets};

#[derive(Debug, Clone, Copy, Default, PartialEq, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

/// For listings, which are a table or JSON.
#[derive(Args)]
pub(crate) struct FormatArg {
    /// How to print it
    #[arg(long, default_value = "table", value_parser = ["table", "json"], global = true, display_order = 99)]
    format: String,
}

impl FormatArg {
    pub(crate) fn is_json(&self) -> bool {
        self.format == "json"
    }

    /// Prints `data` as JSON, or else whatever `table` prints.
    pub(crate) fn show(
        &self,
        data: &impl serde::Serialize,
        table: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if self.is_json() { line(serde_json::to_string(data)?) } else { table() }
    }
}

/// With control characters written out, so that a name cannot move the cursor or fake a line.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| {
        c.is_control() || ('\u{202a}'..='\u{202e}').contains(&c) || ('\u{2066}'..='\u{2069}').contains(&c)
    };
    if !text.contains(steers) {
        return text.into();
    }
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A line of output. Unlike `println!`, it does not panic when the reader has gone.
pub(crate) fn line(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// A remark for whoever is watching, on standard error.
pub(crate) fn note(text: impl Display) {
    for line in text.to_string().split('\n') {
        let _ = writeln!(io::stderr(), "{}", printable(line));
    }
}

pub(crate) fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Rows in columns. A heading that starts with `>` is aligned to the right.
pub(crate) fn render(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.iter().map(|heading| heading.trim_start_matches('>').to_uppercase()));
    table.add_rows(
        rows.into_iter().map(|row| row.iter().map(|cell| printable(cell).into_owned()).collect::<Vec<_>>()),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if heading.starts_with('>') {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        });
    }
    table.trim_fmt()
}

pub(crate) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Result<()> {
    line(render(headings, rows))
}

/// The cells of a table's row.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

/// The first few of a list, with commas between.
pub(crate) fn some(items: impl IntoIterator<Item = impl Display>) -> String {
    let all: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if all.len() > 9 { format!("{} and {} more", all[..8].join(", "), all.len() - 8) } else { all.join(", ") }
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

/// A text cell that no spreadsheet will run as a formula.
pub(crate) fn csv_text(text: &str) -> String {
    let runs = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
        || text.starts_with(['\t', '\r']);
    if runs { format!("'{text}") } else { text.to_owned() }
}

/// Quotes a cell that holds `;` as well, as spreadsheets in many countries would split it there.
pub(crate) fn csv_line(out: &mut impl Write, cells: Vec<String>) -> io::Result<()> {
    let quoted = |cell: &'_ String| match cell.contains([',', ';', '"', '\t', '\r', '\n']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.clone(),
    };
    match &cells[..] {
        [only] if only.is_empty() => writeln!(out, "\"\""),
        _ => writeln!(out, "{}", cells.iter().map(quoted).collect::<Vec<_>>().join(",")),
    }
}
