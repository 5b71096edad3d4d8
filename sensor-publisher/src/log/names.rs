//! The usual names of a log's columns.

use anyhow::{Context, Result};
pub(super) use dssp_readings::listed;
use dssp_readings::{Named, Vocabulary};

use super::{Options, layout::Layout};

const TIME: &str = "\
    time timestamp date datetime ts epoch unixtime unix utc created measured recorded changed zeit \
    zeitstempel datum uhrzeit fecha hora heure horodatage tijd data czas дата время 日時 时间";
/// The year, month, day, hour, minute and second. The first `mm` is the month.
pub(super) const TIME_PARTS: [&str; 6] = [
    "yyyy yy year yr jahr",
    "mm mo month mon monat",
    "dd day dy tag",
    "hh hr hour stunde",
    "mm mn min minute",
    "ss sec second",
];
/// Best first.
pub(super) const SENSOR: &str = "\
    sensorid sensorindex sensor sensorname deviceid device devicename mac macaddress stationid station \
    stn stationname stationsid siteno nodeid node moteid probe logger entityid location locationname \
    site room place";
pub(super) const KIND: &str =
    "kind parameter quantity field measurement variable metric type valuetype entityid";
pub(super) const VALUE: &str = "value reading state";
/// Names that mean a kind only as a whole name in a table. The last three are Sensor.Community's.
pub(super) const SHORT_NAMES: [(&str, &str); 6] = [
    ("t", "temperature"),
    ("ta", "temperature"),
    ("noise", "noise"),
    ("p0", "pm1"),
    ("p1", "pm10"),
    ("p2", "pm25"),
];

/// In lower case, with only its letters and digits, and without any unit in brackets.
pub(super) fn plain(name: &str) -> String {
    name.split(['(', '['])
        .next()
        .unwrap_or_default()
        .to_lowercase()
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

pub(super) fn names_time(name: &str) -> bool {
    listed(TIME, &plain(name))
        || name.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| listed(TIME, word))
}

/// Whether a cell could be a column's name. It tells the row of names from titles.
pub(super) fn is_familiar(cell: &str, vocabulary: &Vocabulary, options: &Options) -> bool {
    if !cell.contains(char::is_alphabetic) {
        return false;
    }
    let (name, lists) = (plain(cell), [SENSOR, KIND, VALUE, "lat lon latitude longitude unit"]);
    // A whole row that was not split holds familiar words too.
    let single = cell.len() <= 100
        && cell.split_whitespace().count() <= 10
        && cell.matches([',', ';', '|']).count() < 3;
    options.columns.iter().map(|choice| &choice.name).chain(&options.time).any(|wanted| wanted == cell)
        || single
            && (names_time(cell)
                || lists.iter().chain(&TIME_PARTS).any(|list| listed(list, &name))
                || SHORT_NAMES.iter().any(|(short, _)| *short == name)
                || matches!(vocabulary.identify(cell), Named::Quantity(_)))
}

/// The column that the user means by a name, or by its number from 1.
pub(super) fn find(layout: &Layout, wanted: &str) -> Result<usize> {
    let names = &layout.names;
    let only = |same: &dyn Fn(&String) -> bool| {
        names.iter().position(same).filter(|first| Some(*first) == names.iter().rposition(same))
    };
    let numbered = wanted.parse::<usize>().ok().filter(|number| (1..=names.len()).contains(number));
    let loosely = || only(&|name| plain(name) == plain(wanted) && !plain(name).is_empty());
    only(&|name| name == wanted).or_else(loosely).or(numbered.map(|number| number - 1)).with_context(|| {
        let (hint, all) = (dssp_files::suggestion(wanted, names.iter().map(String::as_str)), list(names));
        format!(
            "no one column is named {wanted:?}{hint} (the columns are {all}; a number from 1 also names one)"
        )
    })
}

pub(super) fn list<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let named: Vec<&String> = names.into_iter().filter(|name| !name.is_empty()).collect();
    let shown = named.iter().take(40).map(|name| format!("{name:.60}")).collect::<Vec<_>>().join(", ");
    if named.len() > 40 { format!("{shown} and {} more", named.len() - 40) } else { shown }
}
