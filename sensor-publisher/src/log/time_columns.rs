//! Which of a log's columns give the time, and what the log says about its zone and date order.

use anyhow::{Result, bail};
use jiff::tz::TimeZone;

use super::{
    Options,
    layout::Layout,
    names::{TIME_PARTS, find, listed, names_time, plain},
    times::{self, DateOrder, Written},
};

const ZONE: &str = "tz tzcd zone timezone";

pub(super) struct Clock {
    /// Columns that hold one number each, from the year down, as far as the log goes.
    parts: Vec<usize>,
    /// Columns of text, which follow the parts with blanks between. Both are empty if the log has no time.
    texts: Vec<usize>,
    /// The first of `texts` is a date with a midnight after it that means nothing.
    false_midnight: bool,
    /// From a name such as `Date Time, GMT+01:00`.
    pub zone: Option<TimeZone>,
    /// From a name such as `Time (DD/MM/YYYY)`.
    pub order: Option<DateOrder>,
}

fn parse(cell: &str) -> Option<Written> {
    [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd].iter().find_map(|order| times::parse(cell, *order))
}

fn is_date_alone(cell: &str) -> bool {
    let runs = cell.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).count();
    !cell.contains(':') && runs <= 3 && cell.len() <= 18 && (cell.parse::<f64>().is_err() || cell.len() == 8)
}

/// `0.5` is a spreadsheet's noon, and not five past midnight.
fn is_time_of_day(cell: &str) -> bool {
    let is_fraction = cell.starts_with("0.") || cell.starts_with("0,");
    !(is_fraction && cell.matches(['.', ',']).count() == 1 && cell.len() != 4)
        && cell.len() <= 24
        && parse(&format!("2000-01-01 {cell}")).is_some()
}

/// The zone that a name states.
fn zone_in(name: &str) -> Option<TimeZone> {
    let upper = name.to_uppercase();
    match upper
        .split_once("UTC")
        .or(upper.split_once("GMT"))
        .map(|(_, rest)| rest.trim().trim_end_matches([')', ']']))
    {
        Some(written) if written.starts_with(['+', '-']) => times::offset(written),
        _ => name
            .split(|c: char| !c.is_alphabetic())
            .find_map(|word| times::abbreviation(&word.to_lowercase())),
    }
    .map(TimeZone::fixed)
}

impl Clock {
    pub(super) fn find(layout: &Layout, options: &Options) -> Result<Self> {
        let mut clock =
            Self { parts: Vec::new(), texts: Vec::new(), false_midnight: false, zone: None, order: None };
        match &options.time[..] {
            [] => clock.recognise(layout, options)?,
            [none] if none == "none" => {}
            given => {
                let all = given.iter().map(|name| find(layout, name)).collect::<Result<Vec<_>>>()?;
                let is_parts = all.len() >= 3
                    && options.time_format.is_none()
                    && layout.mostly(all[0], |cell| cell.len() == 4);
                *(if is_parts { &mut clock.parts } else { &mut clock.texts }) = all;
            }
        }
        let names: Vec<&str> = clock.columns().map(|index| layout.names[index].as_str()).collect();
        let pattern = names.concat().to_lowercase().replace(['.', '-'], "/");
        let stated = [("dd/mm/", DateOrder::Dmy), ("mm/dd/", DateOrder::Mdy)]
            .into_iter()
            .find(|(text, _)| pattern.contains(text));
        clock.order =
            if clock.parts.is_empty() { stated.map(|(_, order)| order) } else { Some(DateOrder::Ymd) };
        clock.zone = names.into_iter().find_map(zone_in);
        Ok(clock)
    }

    fn recognise(&mut self, layout: &Layout, options: &Options) -> Result<()> {
        let (all, name) = (|| 0..layout.names.len(), |index: usize| layout.names[index].as_str());
        let parses = |cell: &str| {
            options
                .time_format
                .as_ref()
                .map_or_else(|| parse(cell), |format| times::parse_as(cell, format))
                .is_some()
        };
        let named = || all().filter(|index| names_time(name(*index)) && layout.mostly(*index, parses));
        // Under another name, a large number is more likely a counter than a time.
        let unnamed = |index: &usize| {
            layout.mostly(*index, |cell| parses(cell) && (!layout.named || cell.parse::<f64>().is_err()))
        };
        let main = named()
            .find(|index| zone_in(name(*index)).is_some())
            .or(named().next())
            .or_else(|| all().find(unnamed));
        for list in TIME_PARTS {
            let is_part = |index: &usize| listed(list, &plain(name(*index))) && !self.parts.contains(index);
            let Some(index) = all().find(is_part) else { break };
            self.parts.push(index);
        }
        let at_midnight = |cell: &str| match parse(cell) {
            Some(Written::Local(time)) => time == time.start_of_day(),
            _ => false,
        };
        let needs_clock = match main
            .filter(|main| self.parts.len() <= 3 || !layout.mostly(*main, is_date_alone))
        {
            Some(main) => {
                (self.parts, self.texts) = (Vec::new(), vec![main]);
                options.time_format.is_none()
                    && layout.cells(main).all(|cell| at_midnight(cell) || !parses(cell))
            }
            None if self.parts.len() >= 3 => self.parts.len() == 3,
            None => match all()
                .find(|index| names_time(name(*index)))
                .and_then(|index| Some((name(index), layout.cells(index).next()?)))
            {
                Some((name, cell)) => bail!(
                    "{name:?} holds {cell:.60?}, which is no date and time that is known; give its pattern with --time-format \
                     (`excel` for a spreadsheet's days, `%s` for seconds since 1970), or other columns with --time"
                ),
                None => bail!(
                    "no column holds a date and time; name it with --time, or use --time none for the \
                     time of arrival"
                ),
            },
        };
        if needs_clock {
            let is_named =
                |index: usize| names_time(name(index)) || listed(TIME_PARTS[3], &plain(name(index)));
            let others = || {
                all().filter(|index| {
                    self.columns().all(|used| used != *index) && !layout.mostly(*index, parses)
                })
            };
            let found = others().find(|index| {
                layout.mostly(*index, |cell| is_time_of_day(cell) && (is_named(*index) || cell.contains(':')))
            });
            if let (None, Some(unread)) = (
                found,
                others().find(|index| plain(name(*index)) == "time" && layout.cells(*index).next().is_some()),
            ) {
                bail!(
                    "{:?} holds no time of day that is known; name the columns with --time, and their \
                     pattern with --time-format",
                    name(unread)
                );
            }
            let hours_only = found.is_some_and(|index| layout.mostly(index, |cell| cell.len() <= 2));
            let minutes = others().find(|index| hours_only && listed("mn min minute", &plain(name(*index))));
            self.false_midnight = found.is_some()
                && self.texts.first().is_some_and(|main| !layout.mostly(*main, is_date_alone));
            self.texts.extend(found.into_iter().chain(minutes));
        }
        let is_half = |cell: &str| cell.eq_ignore_ascii_case("am") || cell.eq_ignore_ascii_case("pm");
        self.texts.extend(all().find(|index| layout.mostly(*index, is_half)));
        let is_zone = |cell: &str| cell.len() <= 6 && !cell.starts_with(|c: char| c.is_ascii_digit());
        self.texts
            .extend(all().find(|index| listed(ZONE, &plain(name(*index))) && layout.mostly(*index, is_zone)));
        Ok(())
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = usize> {
        self.parts.iter().chain(&self.texts).copied()
    }

    /// A row's time, as one text, or `None` if the log has no time.
    pub(super) fn text(&self, row: &[String]) -> Option<String> {
        let parts = self
            .parts
            .iter()
            .zip(["", "-", "-", " ", ":", ":"])
            .map(|(index, before)| format!("{before}{}", row[*index]));
        let texts = self.texts.iter().enumerate().map(|(position, index)| match position {
            0 if self.false_midnight => row[*index].split([' ', 'T']).next().unwrap_or_default().to_owned(),
            _ => format!(" {}", row[*index]),
        });
        self.columns().next().map(|_| parts.chain(texts).collect::<String>().trim().to_owned())
    }
}
