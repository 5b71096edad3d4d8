//! What each column of a log is: the time, the sensor, its location, or readings of some kind.

use anyhow::{Context, Result, bail, ensure};
use dssp_readings::{Named, Vocabulary, number, unit};
use dssp_schemas::Kind;
use jiff::tz::TimeZone;

use super::{
    Options,
    layout::Layout,
    times::{self, DateOrder},
};

const TIME: &str = "time timestamp date datetime ts epoch unixtime unix utc created measured recorded zeit zeitstempel datum \
                    uhrzeit fecha hora heure horodatage tijd data czas дата время 日時 时间";
/// The year, month, day, hour, minute and second. The first `mm` is the month.
const TIME_PARTS: [&str; 6] = [
    "yyyy yy year yr jahr",
    "mm mo month mon monat",
    "dd day dy tag",
    "hh hr hour stunde",
    "mm mn min minute",
    "ss sec second",
];
/// Best first.
const SENSOR: &str = "sensorid sensor sensorname deviceid device devicename stationid station stn stationname nodeid node \
                      moteid probe logger entityid location locationname site room place";
const KIND: &str = "kind parameter quantity measurement variable metric type valuetype";
/// Names that mean a kind only as a whole name in a table. The last three are Sensor.Community's.
const SHORT_NAMES: [(&str, &str); 5] =
    [("t", "temperature"), ("ta", "temperature"), ("p0", "pm1"), ("p1", "pm10"), ("p2", "pm25")];

/// In lower case, with only its letters and digits, and without any unit in brackets.
fn plain(name: &str) -> String {
    name.split(['(', '['])
        .next()
        .unwrap_or_default()
        .to_lowercase()
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

fn listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|entry| entry == name)
}

fn names_time(name: &str) -> bool {
    listed(TIME, &plain(name))
        || name.to_lowercase().split(|c: char| !c.is_alphabetic()).any(|word| listed(TIME, word))
}

/// Whether a cell could be a column's name. It tells the row of names from titles.
pub(super) fn is_familiar(cell: &str, vocabulary: &Vocabulary, options: &Options) -> bool {
    let name = plain(cell);
    let chosen = options
        .columns
        .iter()
        .map(|choice| &choice.name)
        .chain(&options.time)
        .any(|wanted| wanted == cell && cell.parse::<u32>().is_err());
    // A whole row that was not split holds familiar words too.
    let single = cell.len() <= 100
        && cell.split_whitespace().count() <= 8
        && cell.matches([',', ';', '|']).count() < 3;
    chosen
        || single
            && (names_time(cell)
                || [SENSOR, KIND, "lat lon latitude longitude value unit"]
                    .iter()
                    .chain(&TIME_PARTS)
                    .any(|list| listed(list, &name))
                || SHORT_NAMES.iter().any(|(short, _)| *short == name)
                || matches!(vocabulary.identify(cell), Named::Quantity(_)))
}

/// A column of readings.
pub(super) struct Values {
    pub index: usize,
    /// `None` when each row names its own.
    pub kind: Option<Kind>,
    pub unit: Option<String>,
    /// Whether the log has other columns of its kind, so that its name must go into its sensor's.
    pub one_of_several: bool,
}

pub(super) enum TimeColumns {
    /// Joined with blanks.
    Text(Vec<usize>),
    /// From the year down, as far as the log goes.
    Parts(Vec<usize>),
    None,
}

pub(super) struct Columns {
    pub time: TimeColumns,
    /// From a name such as `Date Time, GMT+01:00`.
    pub zone: Option<TimeZone>,
    pub sensor: Option<usize>,
    pub location: Option<(usize, usize)>,
    /// In a log with a row for each reading: the columns of the kind and of the unit.
    pub per_row: Option<(usize, Option<usize>)>,
    pub values: Vec<Values>,
    pub vocabulary: Vocabulary,
    skipped: Vec<String>,
}

/// The column that the user means by a name, or by its number from 1.
fn find(layout: &Layout, wanted: &str) -> Result<usize> {
    let names = &layout.names;
    let only = |same: &dyn Fn(&String) -> bool| {
        Some(names.iter().position(same)?).filter(|first| Some(*first) == names.iter().rposition(same))
    };
    let numbered = wanted
        .parse::<usize>()
        .ok()
        .filter(|number| (1..=names.len()).contains(number))
        .map(|number| number - 1);
    only(&|name| name == wanted).or_else(|| only(&|name| plain(name) == plain(wanted) && !plain(name).is_empty())).or(numbered).with_context(|| {
        let hint = dssp_files::suggestion(wanted, names.iter().map(String::as_str));
        format!("no one column is named {wanted:?}{hint} (the columns are {}; a number from 1 also names one)", list(names))
    })
}

fn list(names: &[String]) -> String {
    let named: Vec<&str> = names.iter().map(String::as_str).filter(|name| !name.is_empty()).collect();
    let shown = named.iter().take(40).map(|name| format!("{name:.60}")).collect::<Vec<_>>().join(", ");
    if named.len() > 40 { format!("{shown} and {} more", named.len() - 40) } else { shown }
}

/// The unit that a name or the row of units states, whether or not we know it.
fn stated_unit(layout: &Layout, index: usize) -> Option<String> {
    let bracketed = layout.names[index]
        .rsplit_once(['(', '['])
        .and_then(|(_, rest)| rest.split_once([')', ']']))
        .map(|(unit, _)| unit);
    // Brackets may hold anything, such as a place, and then the name has no unit.
    let unit_like = |text: &&str| {
        unit::is_known(text) || text.len() <= 2 && text.ends_with(['V', 'A', 'W', 'Ω']) || text.contains('/')
    };
    let from_row = layout
        .units
        .get(index)
        .map(|unit| unit.trim_matches(['(', ')', '[', ']']))
        .filter(|unit| !number::is_blank(unit));
    from_row.or(bracketed.filter(unit_like)).map(str::to_owned)
}

impl Columns {
    pub(super) fn assign(layout: &Layout, options: &Options) -> Result<Self> {
        let (vocabulary, names) =
            (Vocabulary::default(), layout.names.iter().map(|name| plain(name)).collect::<Vec<_>>());
        let named = |list: &str| {
            list.split_whitespace().find_map(|wanted| names.iter().position(|name| name == wanted))
        };
        let most = |index: usize, test: &dyn Fn(&str) -> bool| {
            let filled =
                || layout.sample.iter().map(|row| row[index].as_str()).filter(|cell| !number::is_blank(cell));
            2 * filled().filter(|cell| test(cell)).count() > filled().count()
        };
        let time = time_columns(layout, options, &names)?;
        let used: &[usize] =
            if let TimeColumns::Text(all) | TimeColumns::Parts(all) = &time { all } else { &[] };
        let degrees =
            |list: &str| named(list).filter(|index| most(*index, &|cell| number::value(cell).is_some()));
        let sensor = match options.sensor_column.as_deref() {
            Some("none") => None,
            Some(name) => Some(find(layout, name)?),
            // A numeric `id` is as likely to count rows.
            None => named(SENSOR)
                .or(named("id name").filter(|index| most(*index, &|cell| number::value(cell).is_none()))),
        };
        let is_kind = |cell: &str| matches!(vocabulary.identify(cell), Named::Quantity(_));
        let kinds = (0..names.len()).find(|index| {
            listed(KIND, &names[*index]) && layout.sample.iter().any(|row| is_kind(&row[*index]))
        });
        let long = kinds.zip(named("value reading")).filter(|_| options.columns.is_empty());
        let mut this = Self {
            zone: used.iter().find_map(|index| zone_in(&layout.names[*index])),
            location: degrees("lat latitude").zip(degrees("lon lng long longitude")),
            per_row: long.map(|(kinds, _)| (kinds, named("unit units"))),
            values: Vec::from_iter(long.map(|(_, index)| Values {
                index,
                kind: None,
                unit: None,
                one_of_several: false,
            })),
            skipped: Vec::new(),
            vocabulary: Vocabulary::default(),
            sensor: sensor.filter(|index| !used.contains(index)),
            time: TimeColumns::None,
        };
        let mut other: Vec<usize> = used
            .iter()
            .copied()
            .chain(this.sensor)
            .chain(this.location.into_iter().flat_map(<[usize; 2]>::from))
            .collect();
        other.extend(
            long.into_iter().flat_map(<[usize; 2]>::from).chain(this.per_row.and_then(|(_, unit)| unit)),
        );
        this.choose_values(layout, options, &names, &other)?;
        Ok(Self { time, ..this })
    }

    fn choose_values(
        &mut self,
        layout: &Layout,
        options: &Options,
        names: &[String],
        other: &[usize],
    ) -> Result<()> {
        // `P1` and `P2` could be anything, except beside these.
        let community = names.iter().any(|name| ["durp1", "sensortype"].contains(&name.as_str()));
        let recognise = |index: usize| match self.vocabulary.identify(&layout.names[index]) {
            _ if other.contains(&index) => None,
            Named::Quantity(quantity) => Some((quantity.kind, quantity.unit)),
            _ => {
                let (_, kind) = SHORT_NAMES
                    .iter()
                    .find(|(short, _)| *short == names[index] && (community || short.starts_with('t')))?;
                Some((kind.parse().ok()?, None))
            }
        };
        let mut found: Vec<Option<(Kind, Option<String>)>> = (0..names.len()).map(recognise).collect();
        let mut chosen = Vec::new();
        for choice in &options.columns {
            let index = find(layout, &choice.name)?;
            ensure!(
                chosen.iter().all(|(taken, _)| *taken != index),
                "--column names {:?} twice",
                choice.name
            );
            let in_name =
                found[index].take().filter(|(kind, _)| *kind == choice.kind).and_then(|(_, unit)| unit);
            found[index] = Some((choice.kind.clone(), in_name));
            chosen.push((index, choice.unit.clone()));
        }
        let by_hand = !chosen.is_empty();
        if !by_hand {
            chosen
                .extend((0..names.len()).filter(|index| found[*index].is_some()).map(|index| (index, None)));
        }
        for (index, given) in &chosen {
            let Some((kind, in_name)) = found[*index].clone() else { continue };
            let (unit, name) =
                (given.clone().or(stated_unit(layout, *index)).or(in_name), &layout.names[*index]);
            match unit
                .as_deref()
                .zip(kind.built_in_unit())
                .filter(|(from, to)| unit::Conversion::between(from, to).is_none())
            {
                Some((from, _)) if by_hand => bail!(
                    "{name:?} is in {from:?}, which is not a unit of {kind}; give one with --column '{name}={kind}:UNIT'"
                ),
                Some((from, _)) => self.skipped.push(format!("{name} (in {from}, no unit of {kind})")),
                None => {
                    // With --sensor, the user has named what was chosen; otherwise a later run may choose another column.
                    let rivals = |other: &usize| {
                        options.sensor.is_none() || chosen.iter().any(|(taken, _)| taken == other)
                    };
                    let same = (0..names.len())
                        .filter(rivals)
                        .filter(|other| found[*other].as_ref().is_some_and(|(of, _)| *of == kind));
                    self.values.push(Values {
                        index: *index,
                        one_of_several: same.count() > 1,
                        kind: Some(kind),
                        unit,
                    });
                }
            }
        }
        let unused = (0..names.len())
            .filter(|index| !other.contains(index) && chosen.iter().all(|(taken, _)| taken != index));
        self.skipped.extend(unused.map(|index| layout.names[index].clone()));
        ensure!(
            !self.values.is_empty(),
            "no column has the name of a kind; say which to take with --column NAME=KIND (the columns are {})",
            list(&self.skipped)
        );
        Ok(())
    }

    /// A row's time, as one text.
    pub(super) fn time_text(&self, row: &[String]) -> Option<String> {
        match &self.time {
            TimeColumns::Text(all) => {
                Some(all.iter().map(|index| row[*index].as_str()).collect::<Vec<_>>().join(" "))
            }
            TimeColumns::Parts(all) => Some(
                all.iter()
                    .zip(["", "-", "-", " ", ":", ":"])
                    .map(|(index, before)| format!("{before}{}", row[*index]))
                    .collect(),
            ),
            TimeColumns::None => None,
        }
    }

    pub(super) fn notes(&self, layout: &Layout) -> Vec<String> {
        let names =
            |all: &[usize]| list(&all.iter().map(|index| layout.names[*index].clone()).collect::<Vec<_>>());
        let time = match &self.time {
            TimeColumns::Text(all) | TimeColumns::Parts(all) => {
                format!("The time is in {} (--time)", names(all))
            }
            TimeColumns::None => {
                "Readings get their time of arrival, so sending them again stores them again".to_owned()
            }
        };
        let sensor =
            self.sensor.map(|index| format!("The sensor is in {} (--sensor-column)", names(&[index])));
        let location = self.location.map(|(lat, lon)| format!("The location is in {}", names(&[lat, lon])));
        let skipped = Some(list(&self.skipped))
            .filter(|all| !all.is_empty())
            .map(|all| format!("Skipped: {all} (--column)"));
        [Some(time), sensor, location, skipped].into_iter().flatten().collect()
    }
}

/// The zone in a column's name.
fn zone_in(name: &str) -> Option<TimeZone> {
    let upper = name.to_uppercase();
    let (_, rest) = upper.split_once("UTC").or(upper.split_once("GMT"))?;
    let written = rest.trim().trim_end_matches([')', ']']);
    if written.starts_with(['+', '-']) {
        times::offset(written).map(TimeZone::fixed)
    } else {
        Some(TimeZone::UTC)
    }
}

fn time_columns(layout: &Layout, options: &Options, names: &[String]) -> Result<TimeColumns> {
    match &options.time[..] {
        [] => {}
        [none] if none == "none" => return Ok(TimeColumns::None),
        given => {
            let all = given.iter().map(|name| find(layout, name)).collect::<Result<Vec<_>>>()?;
            let is_parts = all.len() >= 3
                && options.time_format.is_none()
                && layout.sample.first().is_some_and(|row| row[all[0]].len() == 4);
            return Ok(if is_parts { TimeColumns::Parts(all) } else { TimeColumns::Text(all) });
        }
    }
    let cells = |index: usize| {
        layout.sample.iter().take(40).map(move |row| row[index].as_str()).filter(|cell| !cell.is_empty())
    };
    let most = |index: usize, test: &dyn Fn(&str) -> bool| {
        2 * cells(index).filter(|cell| test(cell)).count() >= cells(index).count().max(1)
    };
    let parses = |cell: &str| match &options.time_format {
        Some(format) => times::parse_as(cell, format).is_some(),
        None => [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd]
            .iter()
            .any(|order| times::parse(cell, *order).is_some()),
    };
    let is_clock = |cell: &str| {
        cell.len() <= 24 && times::parse(&format!("2000-01-01 {cell}"), DateOrder::Ymd).is_some()
    };
    let all = || 0..names.len();
    // Under another name, a large number is more likely a counter than a time.
    let main =
        (all().find(|index| names_time(&layout.names[*index]) && most(*index, &parses))).or_else(|| {
            all().find(|index| {
                most(*index, &|cell| parses(cell) && (!layout.named || cell.parse::<f64>().is_err()))
            })
        });
    let mut parts: Vec<usize> = Vec::new();
    for list in TIME_PARTS {
        let Some(index) = all().find(|index| listed(list, &names[*index]) && !parts.contains(index)) else {
            break;
        };
        parts.push(index);
    }
    let date_alone = |cell: &str| {
        !cell.contains(':')
            && cell.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty()).count() <= 3
            && cell.len() <= 18
    };
    let Some(main) = main.filter(|main| parts.len() <= 3 || !most(*main, &date_alone)) else {
        if parts.len() >= 3 {
            return Ok(TimeColumns::Parts(parts));
        }
        let example = all()
            .find(|index| names_time(&layout.names[*index]))
            .and_then(|index| Some((&layout.names[index], cells(index).next()?)));
        match example {
            Some((name, cell)) => bail!(
                "{name:?} holds {cell:.60?}, which is no date and time that is known; give its pattern with --time-format, or other columns with --time"
            ),
            None => bail!(
                "no column holds a date and time; name it with --time, or use --time none for the time of arrival"
            ),
        }
    };
    let mut joined = vec![main];
    if options.time_format.is_none()
        && most(main, &|cell| date_alone(cell) && cell.parse::<f64>().ok().is_none_or(|_| cell.len() == 8))
    {
        let clock = |index: &usize| {
            let is_named = names_time(&layout.names[*index]) || listed(TIME_PARTS[3], &names[*index]);
            *index != main && most(*index, &|cell| is_clock(cell) && (is_named || cell.contains(':')))
        };
        joined.extend(all().find(clock));
        joined.extend(all().find(|index| {
            joined.len() == 2
                && listed("mn min minute", &names[*index])
                && most(joined[1], &|cell| cell.len() <= 2)
        }));
    }
    joined.extend(all().find(|index| {
        most(*index, &|cell| cell.eq_ignore_ascii_case("am") || cell.eq_ignore_ascii_case("pm"))
    }));
    Ok(TimeColumns::Text(joined))
}
