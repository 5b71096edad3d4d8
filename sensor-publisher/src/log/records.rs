//! Lines and fields. A damaged line costs that line, and never the rest of the file.

use std::{collections::VecDeque, io::BufRead};

use anyhow::{Result, bail};
use csv_core::{ReadFieldResult, Terminator};

use super::input::Text;

const MAX_LINE: usize = 1 << 20;
/// A quoted field may span this many lines.
const MAX_LINES_PER_ROW: usize = 32;

/// What stands between fields.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Separator {
    Byte(u8),
    /// Two or more blanks, so that a name may hold one.
    Gap,
    Blanks,
}

pub(super) struct Record {
    pub line: u64,
    /// Trimmed, and without quotes.
    pub cells: Vec<String>,
    /// It opens a quote and never closes it.
    pub unclosed: bool,
}

pub(super) struct Records {
    text: Text,
    separator: Separator,
    parser: csv_core::Reader,
    /// Lines read ahead in search of a closing quote.
    ahead: VecDeque<(u64, String)>,
    line: u64,
    after_return: bool,
}

impl Records {
    pub(super) fn new(text: Text, separator: Separator) -> Self {
        let delimiter = if let Separator::Byte(byte) = separator { byte } else { b'\t' };
        let parser =
            csv_core::ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(0)).build();
        Self { text, separator, parser, ahead: VecDeque::new(), line: 0, after_return: false }
    }

    /// The next line, however lines end, without the zeros that a power cut leaves on a card.
    fn read_line(&mut self) -> Result<Option<(u64, String)>> {
        let mut line = Vec::new();
        loop {
            let buffer = self.text.fill_buf()?;
            let skip = usize::from(std::mem::take(&mut self.after_return) && buffer.first() == Some(&b'\n'));
            let end = buffer[skip..].iter().position(|byte| b"\r\n".contains(byte)).map(|at| at + skip);
            line.extend(
                buffer[skip..end.unwrap_or(buffer.len())].iter().filter(|byte| !matches!(byte, 0 | 0x1a)),
            );
            if line.len() > MAX_LINE {
                bail!("line {} is longer than {} MiB", self.line + 1, MAX_LINE >> 20);
            }
            let (used, at_end) = (end.map_or(buffer.len(), |end| end + 1), buffer.is_empty());
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.text.consume(used);
            if at_end && line.is_empty() {
                return Ok(None);
            }
            if at_end || end.is_some() {
                self.line += 1;
                // Files joined with `cat` have a byte order mark in the middle.
                return Ok(Some((
                    self.line,
                    String::from_utf8_lossy(&line).trim_start_matches('\u{feff}').to_owned(),
                )));
            }
        }
    }

    /// The fields of `text`, or `None` if it ends inside quotes.
    fn split(&mut self, text: &str) -> Option<Vec<String>> {
        let mut input = match self.separator {
            Separator::Byte(_) => text.to_owned(),
            Separator::Gap => text
                .split(['\t'])
                .flat_map(|part| part.split("  "))
                .map(str::trim)
                .filter(|part| !part.is_empty())
                .collect::<Vec<_>>()
                .join("\t"),
            Separator::Blanks => text.split_whitespace().collect::<Vec<_>>().join("\t"),
        };
        input.push('\0');
        self.parser.reset();
        let (mut rest, mut field, mut cells) = (input.as_bytes(), vec![0; input.len()], Vec::new());
        loop {
            let (ReadFieldResult::Field { record_end }, used, length) =
                self.parser.read_field(rest, &mut field)
            else {
                return None;
            };
            let cell = String::from_utf8_lossy(&field[..length]);
            let bare = |quote: char| cell.trim().strip_prefix(quote)?.strip_suffix(quote);
            cells.push(bare('"').or(bare('\'')).unwrap_or(&cell).trim().replace('\t', " "));
            rest = &rest[used..];
            if record_end {
                return Some(cells);
            }
        }
    }

    /// The next row that is not blank. Lines that a quote would join are kept apart if they look like
    /// rows of `width` fields themselves, as they do after a stray quote.
    pub(super) fn next(&mut self, width: usize) -> Result<Option<Record>> {
        loop {
            let Some((line, mut text)) =
                self.ahead.pop_front().map_or_else(|| self.read_line(), |line| Ok(Some(line)))?
            else {
                return Ok(None);
            };
            if text.trim().is_empty() {
                continue;
            }
            let (first, mut joined) = (text.len(), 0);
            let mut cells = self.split(&text);
            while cells.is_none() && joined < MAX_LINES_PER_ROW && text.len() < MAX_LINE {
                if joined == self.ahead.len() {
                    let Some(next) = self.read_line()? else { break };
                    self.ahead.push_back(next);
                }
                let next = self.ahead[joined].1.clone();
                if next.starts_with(|c: char| c.is_ascii_digit() || c == '"')
                    && self.split(&next).is_some_and(|own| own.len() >= width.max(2))
                {
                    break;
                }
                (text, joined) = (format!("{text} {next}"), joined + 1);
                cells = self.split(&text);
            }
            let unclosed = cells.is_none();
            self.ahead.drain(..if unclosed { 0 } else { joined });
            let cells = cells.or_else(|| self.split(&text[..first].replace('"', " "))).unwrap_or_default();
            if cells.iter().any(|cell| !cell.is_empty()) {
                return Ok(Some(Record { line, cells, unclosed }));
            }
        }
    }
}
