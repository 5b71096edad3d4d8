//! What each column of a log is: the time, the sensor, its location, or readings of some kind.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};
use dssp_readings::{Named, Vocabulary, number, unit};
use dssp_schemas::Kind;

use super::{
    Options,
    layout::Layout,
    names::{KIND, SENSOR, SHORT_NAMES, VALUE, find, list, listed, plain},
    time_columns::Clock,
};

/// A column of readings.
pub(super) struct Values {
    pub index: usize,
    /// `None` when each row names its own.
    pub kind: Option<Kind>,
    pub unit: Option<String>,
    /// Whether the log has other columns of its kind, so that its name must go into its sensor's.
    pub one_of_several: bool,
}

pub(super) struct Columns {
    pub clock: Clock,
    /// Together they name a row's sensor.
    pub sensor: Vec<usize>,
    pub location: Option<(usize, usize)>,
    /// In a log with a row for each reading, the column of the kind.
    pub kinds: Option<usize>,
    /// A column that gives each row's unit.
    pub units: Option<usize>,
    pub values: Vec<Values>,
    pub vocabulary: Vocabulary,
    skipped: Vec<String>,
}

/// The unit that a name or the row of units states, whether or not we know it.
fn stated_unit(layout: &Layout, index: usize) -> Option<String> {
    let opened = layout.names[index].rsplit_once(['(', '[']);
    let bracketed = opened.and_then(|(_, rest)| rest.split_once([')', ']'])).map(|(unit, _)| unit);
    // Brackets may hold anything, such as a place or a serial number, and then the name has no unit.
    let unit_like = |text: &&str| {
        unit::is_known(text)
            || text.len() <= 2 && text.ends_with(['V', 'A', 'W', 'Ω'])
            || text.len() <= 12 && (text.contains('/') && !text.contains(':') || text.starts_with("0."))
    };
    let from_row = layout.units.get(index).map(|unit| unit.trim_matches(['(', ')', '[', ']']));
    from_row.filter(|unit| !number::is_blank(unit)).or(bracketed.filter(unit_like)).map(str::to_owned)
}

impl Columns {
    pub(super) fn assign(layout: &Layout, options: &Options) -> Result<Self> {
        let (vocabulary, clock) = (Vocabulary::default(), Clock::find(layout, options)?);
        let names: Vec<String> = layout.names.iter().map(|name| plain(name)).collect();
        let mut other: Vec<usize> = clock.columns().collect();
        let is_kind = |cell: &str| matches!(vocabulary.identify(cell), Named::Quantity(_));
        let kinds =
            (0..names.len()).find(|index| listed(KIND, &names[*index]) && layout.cells(*index).any(is_kind));
        let first = |list: &str, taken: &[usize]| {
            list.split_whitespace().find_map(|wanted| {
                names.iter().position(|name| name == wanted).filter(|at| !taken.contains(at))
            })
        };
        let long = kinds.zip(first(VALUE, &other)).filter(|_| options.columns.is_empty());
        other.extend(long.into_iter().flat_map(<[usize; 2]>::from));
        let named = |list: &str| first(list, &other);
        let is_numeric = |index: &usize| layout.mostly(*index, |cell| number::value(cell).is_some());
        let sensor = match &options.sensor_columns[..] {
            [none] if none == "none" => Vec::new(),
            // As rtl_433 writes them.
            [] if named("model").and(named("id")).is_some() => {
                ["model", "channel", "id"].into_iter().filter_map(named).collect()
            }
            // A numeric `id` is as likely to count rows.
            [] => Vec::from_iter(named(SENSOR).or(named("id name").filter(|index| !is_numeric(index)))),
            given => given.iter().map(|name| find(layout, name)).collect::<Result<_>>()?,
        };
        let location =
            named("lat latitude").filter(is_numeric).zip(named("lon lng long longitude").filter(is_numeric));
        let (units, kinds) = (named("unit units"), long.map(|(kinds, _)| kinds));
        other.extend(
            sensor.iter().copied().chain(units).chain(location.into_iter().flat_map(<[usize; 2]>::from)),
        );
        let values = Vec::from_iter(long.map(|(_, index)| Values {
            index,
            kind: None,
            unit: None,
            one_of_several: false,
        }));
        let mut this =
            Self { clock, sensor, location, kinds, units, values, vocabulary, skipped: Vec::new() };
        this.choose_values(layout, options, &names, &other)?;
        other.extend(this.values.iter().map(|values| values.index));
        if options.sensor_columns.is_empty() {
            this.check_sensors(layout, (0..names.len()).filter(|index| !other.contains(index)))?;
        }
        Ok(this)
    }

    /// Stops if rows repeat their times, and one of the `unused` columns looks like what tells them apart.
    fn check_sensors(&self, layout: &Layout, mut unused: impl Iterator<Item = usize>) -> Result<()> {
        let distinct = |columns: Vec<usize>| {
            HashSet::<Vec<&String>>::from_iter(
                layout.sample.iter().map(|row| columns.iter().map(|index| &row[*index]).collect()),
            )
            .len()
        };
        let key = || self.clock.columns().chain(self.sensor.iter().copied()).chain(self.kinds);
        let rows = layout.sample.len();
        if self.clock.columns().next().is_none() || 4 * distinct(key().collect()) > 3 * rows {
            return Ok(());
        }
        let tells_apart = |index: &usize| {
            (rows < 4 || 2 * distinct(vec![*index]) <= rows)
                && distinct(key().chain([*index]).collect()) == rows
        };
        let Some(found) = unused.find(tells_apart) else { return Ok(()) };
        let all = self
            .sensor
            .iter()
            .chain([&found])
            .map(|index| layout.names[*index].as_str())
            .collect::<Vec<_>>()
            .join(",");
        bail!(
            "rows share their times and differ in {:?}; if those are different sensors, add --sensor-column '{all}', \
             and otherwise --sensor-column none",
            layout.names[found]
        )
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
        // Beside `Temp A` and `Temp B`, `Temp F` is one more probe.
        let is_probe = |name: &String, letter: &str| match self.vocabulary.identify(name) {
            Named::Quantity(found) => found.probe == letter,
            _ => false,
        };
        let lettered = ["a", "b"].iter().all(|letter| layout.names.iter().any(|name| is_probe(name, letter)));
        let recognise = |index: usize| match self.vocabulary.identify(&layout.names[index]) {
            _ if other.contains(&index) => None,
            Named::Quantity(quantity) => {
                Some((quantity.kind, quantity.unit.filter(|unit| !lettered || unit.len() > 1)))
            }
            _ => {
                let (_, kind) = SHORT_NAMES
                    .iter()
                    .find(|(short, _)| *short == names[index] && (community || !short.starts_with('p')))?;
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
            let titled = || {
                (kind.as_str() == "temperature"
                    && layout.titles.contains("fahrenheit")
                    && !layout.titles.contains("celsius"))
                .then(|| "degF".to_owned())
            };
            let (unit, name) = (
                given.clone().or(stated_unit(layout, *index)).or(in_name).or_else(titled),
                &layout.names[*index],
            );
            match unit
                .as_deref()
                .zip(kind.built_in_unit())
                .filter(|(from, to)| unit::Conversion::between(from, to).is_none())
            {
                Some((from, _)) if by_hand => bail!(
                    "{name:?} is in {from:?}, which is not a unit of {kind}; give one with --column \
                     '{name}={kind}:UNIT'"
                ),
                Some((from, _)) => self.skipped.push(format!("{name} (in {from}, no unit of {kind})")),
                None => {
                    // With --sensor, the user has named what was chosen. Otherwise a later run may
                    // choose another column.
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

    pub(super) fn notes(&self, layout: &Layout) -> Vec<String> {
        let names = |all: &[usize]| list(all.iter().map(|index| &layout.names[*index]));
        let time = match &Vec::from_iter(self.clock.columns())[..] {
            [] => "Readings get their time of arrival, so sending them again stores them again".to_owned(),
            all => format!("The time is in {} (--time)", names(all)),
        };
        let sensor = (!self.sensor.is_empty())
            .then(|| format!("The sensor is in {} (--sensor-column)", names(&self.sensor)));
        let location = self.location.map(|(lat, lon)| format!("The location is in {}", names(&[lat, lon])));
        let skipped = Some(list(&self.skipped))
            .filter(|all| !all.is_empty())
            .map(|all| format!("Skipped: {all} (--column)"));
        [Some(time), sensor, location, skipped].into_iter().flatten().collect()
    }

    /// The name that a row gives its sensor.
    pub(super) fn sensor_of(&self, row: &[String]) -> String {
        self.sensor
            .iter()
            .map(|index| row[*index].as_str())
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join("/")
    }
}
