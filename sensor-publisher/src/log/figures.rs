//! The cells of a column of readings: decimal marks, thousands, and marks of missing values.

use dssp_readings::number;

/// Numbers that loggers write in place of a reading. None is a possible value of a built-in kind.
const MARKERS: [f64; 9] = [-999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0, 99999.0];
/// More that are impossible for these kinds, though not for a water level or a declared kind.
const MARKERS_BY_KIND: [(&str, &[f64]); 4] = [
    ("wind_speed", &[99.0]),
    (
        "temperature humidity pressure co2 pm1 pm25 pm10 illuminance wind_speed rainfall soil_moisture",
        &[-99.0, -99.9, -99.99, -127.0, -200.0],
    ),
    ("temperature humidity wind_speed soil_moisture", &[999.0, 999.9, 9999.0, 9999.9]),
    ("pressure", &[9999.0, 9999.9]),
];
const WORDS: [&str; 8] = ["mm", "m", "err", "error", "ovf", "nodata", "no data", "n.a."];

/// What a cell shows about the decimal mark.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    Decimal(char),
    /// As in `1,013`: a decimal mark, or one between thousands.
    Either(char),
}

/// Takes out the blanks and apostrophes that some write between thousands.
fn ungrouped(cell: &str) -> std::borrow::Cow<'_, str> {
    let groups = [' ', '\u{a0}', '\u{202f}', '\'', '’'];
    match cell.split_once(groups) {
        Some((head, rest))
            if head.len() <= 4
                && head.ends_with(|c: char| c.is_ascii_digit())
                && !head.contains(['.', ',']) =>
        {
            let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
            if digits == 3 { cell.replace(groups, "").into() } else { cell.into() }
        }
        _ => cell.into(),
    }
}

pub(super) fn evidence(cell: &str) -> Option<Evidence> {
    let cell = ungrouped(cell);
    let (number, _) = number::split(&cell)?;
    let number = number.trim_start_matches(['+', '-', '−']);
    let at = number.rfind(['.', ','])?;
    let mark = char::from(number.as_bytes()[at]);
    Some(match number[..at].find(['.', ',']) {
        Some(_) if number[..at].contains(mark) => return None,
        None if (1..=3).contains(&at) && !number.starts_with('0') && number.len() - at == 4 => {
            Evidence::Either(mark)
        }
        _ => Evidence::Decimal(mark),
    })
}

#[derive(Debug, PartialEq)]
pub(super) enum Figure {
    /// With the unit, if the cell has one.
    Value(f64, Option<String>),
    Missing,
    Unreadable,
}

/// `own_markers` are the user's, which replace the usual numeric ones.
pub(super) fn read(cell: &str, decimal: char, kind: &str, own_markers: &[String]) -> Figure {
    if number::is_blank(cell)
        || WORDS.iter().any(|word| cell.eq_ignore_ascii_case(word))
        || own_markers.iter().any(|marker| marker == cell)
    {
        return Figure::Missing;
    }
    let cell = ungrouped(cell);
    let Some((digits, unit)) = number::split(&cell) else { return Figure::Unreadable };
    let thousands = if decimal == '.' { ',' } else { '.' };
    let whole = digits.split(decimal).next().unwrap_or_default();
    let grouped = whole.contains(thousands)
        && whole.split(thousands).skip(1).all(|group| group.len() == 3)
        && evidence(whole) != Some(Evidence::Decimal(thousands));
    let Some(value) = number::value(&if grouped { digits.replace(thousands, "") } else { digits.to_owned() })
    else {
        return Figure::Unreadable;
    };
    let usual = || {
        let for_kind = MARKERS_BY_KIND.iter().filter(|(kinds, _)| kinds.split(' ').any(|one| one == kind));
        // 99999 is a possible pressure in pascals, and a possible illuminance.
        let general =
            MARKERS.contains(&value) && (value < 0.0 || ["temperature", "humidity"].contains(&kind));
        general
            || dssp_readings::plausible::is_failed_read(kind, value)
            || for_kind.flat_map(|(_, markers)| *markers).any(|marker| *marker == value)
    };
    let marked = if own_markers.is_empty() {
        usual()
    } else {
        own_markers.iter().any(|marker| number::value(marker) == Some(value))
    };
    match marked {
        true => Figure::Missing,
        false if value.abs() > dssp_protocol::MAX_VALUE => Figure::Unreadable,
        false => Figure::Value(value, Some(unit.to_owned()).filter(|unit| !unit.is_empty())),
    }
}
