//! Times in the spellings that loggers and spreadsheets use.

use std::str::FromStr;

use dssp_readings::clock;
use jiff::{
    civil::{Date, DateTime},
    tz::Offset,
};

const MONTHS: [&str; 12] = [
    "january januar janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// Abbreviations that mean one offset wherever they are used.
const ZONES: [(&str, i8); 15] = [
    ("z", 0),
    ("utc", 0),
    ("gmt", 0),
    ("wet", 0),
    ("west", 1),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("jst", 9),
    ("est", -5),
    ("edt", -4),
    ("mdt", -6),
    ("pdt", -7),
    ("aest", 10),
];

/// Which of a date's numbers comes first.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

impl FromStr for DateOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let all = [("dmy", Self::Dmy), ("mdy", Self::Mdy), ("ymd", Self::Ymd)];
        all.into_iter().find(|(name, _)| *name == text).map(|(_, order)| order).ok_or("use dmy, mdy or ymd")
    }
}

/// A time as it is written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Written {
    /// Microseconds since 1970.
    Exact(i64),
    Local(DateTime),
    /// With a zone's abbreviation that could mean several.
    Vague(DateTime),
}

fn exact(time: DateTime, offset: Offset) -> Option<Written> {
    Some(Written::Exact(clock::micros(offset.to_timestamp(time).ok()?)))
}

/// Whether a cell holds a date in some order. A number alone does not count.
pub(super) fn looks_like_date(cell: &str) -> bool {
    cell.parse::<f64>().is_err()
        && [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd].iter().any(|order| parse(cell, *order).is_some())
}

/// Reads a time by a `strftime` pattern, or as a spreadsheet's count of days.
pub(super) fn parse_as(text: &str, format: &str) -> Option<Written> {
    if format == "excel" {
        let millis = (dssp_readings::number::value(text).filter(|days| (61.0..1e6).contains(days))?
            * 86_400e3)
            .round();
        return jiff::civil::date(1899, 12, 30)
            .at(0, 0, 0, 0)
            .checked_add(jiff::SignedDuration::from_millis(millis as i64))
            .ok()
            .map(Written::Local);
    }
    let parts = jiff::fmt::strtime::parse(format, text).ok()?;
    (parts.to_timestamp().ok().map(|time| Written::Exact(time.as_microsecond())))
        .or_else(|| parts.to_datetime().ok().map(Written::Local))
}

/// The offset of a zone's abbreviation, in lower case, if it can mean only one.
pub(super) fn abbreviation(word: &str) -> Option<Offset> {
    Offset::from_hours(ZONES.iter().find(|(name, _)| *name == word)?.1).ok()
}

/// An offset such as `+01:00`, `-0530` or `+1`.
pub(super) fn offset(text: &str) -> Option<Offset> {
    let (sign, rest) =
        text.strip_prefix('+').map(|rest| (1, rest)).or(text.strip_prefix('-').map(|rest| (-1, rest)))?;
    let (hours, minutes) =
        rest.split_once(':').or(rest.split_at_checked(2).filter(|_| rest.len() == 4)).unwrap_or((rest, "0"));
    let (hours, minutes) =
        (hours.parse::<u8>().ok().filter(|n| *n <= 14)?, minutes.parse::<u8>().ok().filter(|n| *n < 60)?);
    Offset::from_seconds(sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60)).ok()
}

/// The runs of digits and of letters in a text, each with its position.
fn tokens(text: &str) -> Vec<(usize, &str)> {
    let class = |c: char| (c.is_ascii_digit(), c.is_alphabetic());
    let mut tokens: Vec<(usize, &str)> = Vec::new();
    for (at, c) in text.char_indices().filter(|(_, c)| c.is_ascii_digit() || c.is_alphabetic()) {
        match tokens.last_mut() {
            Some((start, run))
                if *start + run.len() == at && run.starts_with(|first| class(first) == class(c)) =>
            {
                *run = &text[*start..at + c.len_utf8()];
            }
            _ => tokens.push((at, &text[at..at + c.len_utf8()])),
        }
    }
    tokens
}

/// `order` matters only where the text leaves it open.
pub(super) fn parse(text: &str, order: DateOrder) -> Option<Written> {
    let text = text.trim();
    if text.len() > 80 {
        return None;
    }
    let whole = text.split(['.', ',']).next().unwrap_or_default();
    if dssp_readings::number::split(text).is_some_and(|(_, rest)| rest.is_empty())
        && text.matches(['.', ',']).count() < 2
    {
        // Smaller counts are more often a board's uptime, and then `--time-format %s` is needed.
        let believable = 978_307_200_000_000
            ..dssp_schemas::Time::now().micros().max(1_800_000_000_000_000) + 10 * clock::FAR_FUTURE;
        let epoch =
            clock::from_epoch_text(&text.replace(',', ".")).filter(|micros| believable.contains(micros));
        let compact =
            [8, 10, 12, 14].contains(&whole.len()) && (whole.starts_with("19") || whole.starts_with("20"));
        return epoch.map(Written::Exact).or_else(|| compact.then(|| spelt(text, order)).flatten());
    }
    spelt(
        &text
            .to_lowercase()
            .replace(['\u{a0}', '\u{202f}'], " ")
            .replace(". m.", ".m.")
            .replace("a.m.", "am")
            .replace("p.m.", "pm"),
        order,
    )
}

fn spelt(text: &str, order: DateOrder) -> Option<Written> {
    let (mut numbers, mut month, mut afternoon) = (Vec::<&str>::new(), None, None);
    let (mut zone, mut vague) = (None, false);
    let text = text.split(['[', '(']).next()?.trim_end();
    for (at, token) in tokens(text) {
        let date_length = 3 - usize::from(month.is_some());
        if token.starts_with(|c: char| c.is_ascii_digit()) {
            let signed = at
                .checked_sub(1)
                .and_then(|sign| text.get(sign..))
                .filter(|rest| rest.starts_with(['+', '-']));
            // After the minutes, a sign opens an offset, unless dashes are what part the time.
            if let Some(rest) = signed.filter(|rest| {
                numbers.len() >= date_length + 2 && (rest.starts_with('+') || text[..at].contains([':', 't']))
            }) {
                let (written, year) = rest.split_once(' ').unwrap_or((rest, ""));
                zone = Some(offset(written)?);
                numbers.extend(Some(year).filter(|year| year.parse::<u16>().is_ok()));
                break;
            }
            let widths: &[usize] = match (numbers.len(), token.len()) {
                (0, 8 | 10 | 12 | 14) => &[4, 2, 2, 2, 2, 2],
                (3, 4 | 6) if month.is_none() => &[2, 2, 2],
                (3, 3) if month.is_none() => &[1, 2],
                _ => &[token.len()],
            };
            let mut rest = token;
            numbers.extend(widths.iter().map_while(|width| {
                rest.split_at_checked(*width).map(|(part, later)| (rest = later, part).1)
            }));
        } else if let Some(found) = MONTHS
            .iter()
            .position(|names| token.len() >= 3 && names.split(' ').any(|name| name.starts_with(token)))
        {
            month = Some(found as i8 + 1);
        } else if let Some(offset) = abbreviation(token) {
            zone = Some(offset);
        } else if ["am", "pm", "a", "p"].contains(&token) {
            afternoon = Some(token.starts_with('p'));
        } else if !["t", "h", "at", "st", "nd", "rd", "th", "uhr", "年", "月", "日"].contains(&token)
            && !WEEKDAYS.iter().any(|day| token.len() >= 3 && day.starts_with(token))
        {
            vague =
                Some(true).filter(|_| numbers.len() >= date_length + 2 && (3..=5).contains(&token.len()))?;
        }
    }
    let date = date(&mut numbers, month, order)?;
    let part = |index: usize| numbers.get(index).map_or(Some(0), |text| text.parse::<i8>().ok());
    let (mut hour, minute, second) = (part(0)?, part(1)?, part(2)?);
    let nanos = numbers
        .get(3)
        .map_or(Some(0), |digits| format!("{digits:0<9.9}").parse().ok())
        .filter(|_| numbers.len() <= 4)?;
    if let Some(afternoon) = afternoon {
        hour = Some(hour).filter(|hour| *hour <= 12)? % 12 + if afternoon { 12 } else { 0 };
    }
    let time = match (hour, minute, second) {
        (24, 0, 0) => date.tomorrow().ok()?.at(0, 0, 0, 0),
        _ => date.to_datetime(
            jiff::civil::Time::new(hour, minute, if second == 60 { 59 } else { second }, nanos).ok()?,
        ),
    };
    zone.map_or(Some(if vague { Written::Vague(time) } else { Written::Local(time) }), |offset| {
        exact(time, offset)
    })
}

/// Takes the date out of `numbers`, and leaves the time of day.
fn date(numbers: &mut Vec<&str>, month: Option<i8>, order: DateOrder) -> Option<Date> {
    let (year, month, day) = match (month, &numbers[..]) {
        // As the C library writes it: `Sat Mar 14 09:26:53 2026`.
        (Some(month), [_, _, _, _, year]) if year.len() == 4 && numbers[1].len() < 4 => {
            (numbers.pop()?, month, numbers.remove(0))
        }
        (Some(month), [year, _, ..]) if year.len() == 4 => (numbers.remove(0), month, numbers.remove(0)),
        (Some(month), [_, _, ..]) => (numbers.remove(1), month, numbers.remove(0)),
        (None, &[a, b, c, ..]) => {
            numbers.drain(..3);
            match order {
                _ if a.len() == 4 => (a, b.parse().ok()?, c),
                DateOrder::Dmy => (c, b.parse().ok()?, a),
                DateOrder::Mdy => (c, a.parse().ok()?, b),
                DateOrder::Ymd => (a, b.parse().ok()?, Some(c).filter(|day| day.len() <= 2)?),
            }
        }
        _ => return None,
    };
    let year = match (year.len(), year.parse::<i16>().ok()?) {
        (2, year @ ..69) => year + 2000,
        (2, year) => year + 1900,
        (4, year @ 1600..) => year,
        _ => return None,
    };
    Date::new(year, month, day.parse().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_give_the_same_instant() {
        let local = jiff::civil::date(2026, 3, 14).at(21, 26, 53, 0);
        for text in [
            "2026-03-14 21:26:53",
            "2026/3/14 21:26:53.000",
            "14.03.2026 21.26.53",
            "14/03/26 9:26:53 PM",
            "14-Mar-2026 21:26:53",
            "March 14th, 2026 at 9:26:53 p.m.",
            "Sat Mar 14 21:26:53 2026",
            "20260314212653",
            "20260314T212653",
            "2026-03-14_21-26-53",
            "2026年3月14日 21:26:53",
            "14. März 2026 21:26:53",
        ] {
            assert_eq!(parse(text, DateOrder::Dmy), Some(Written::Local(local)), "{text}");
        }
        for text in [
            "2026-03-14T21:26:53Z",
            "2026-03-14T22:26:53+01:00",
            "2026-03-14 16:26:53-0500",
            "2026-03-14 21:26:53 UTC",
            "Sat, 14 Mar 2026 22:26:53 +0100",
            "2026-03-14 22:26:53 CET",
            "2026-03-14 23:26:53 GMT+2",
            "1773523613",
            "1773523613000",
            "1773523613,0",
            "1773523613000000000",
            "Sat Mar 14 21:26:53 UTC 2026",
        ] {
            assert_eq!(parse(text, DateOrder::Dmy), exact(local, Offset::UTC), "{text}");
        }
        assert_eq!(parse_as("46095.893668981", "excel"), Some(Written::Local(local)));
        assert_eq!(parse("2026-03-14 21:26:53 BST", DateOrder::Dmy), Some(Written::Vague(local)));
    }

    #[test]
    fn what_is_no_time_is_not_read_as_one() {
        for text in [
            "21.5",
            "12345",
            "18.00.00",
            "09:26:53",
            "2026-13-01",
            "2026-02-30",
            "SDS011",
            "1.2.3",
            "2026-03-14 25:00",
            "",
        ] {
            assert_eq!(parse(text, DateOrder::Dmy), None, "{text}");
        }
    }
}
