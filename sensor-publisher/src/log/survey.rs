//! The first pass over a log, which settles what a single row leaves open, or says which flag would.

use anyhow::{Result, bail};
use dssp_readings::plausible;
use dssp_schemas::Time;
use jiff::tz::TimeZone;

use super::{
    Options,
    columns::Columns,
    figures::{self, Evidence, Figure},
    input::Input,
    layout::Layout,
    times::{self, DateOrder, Written},
};

const ORDERS: [(DateOrder, &str); 3] =
    [(DateOrder::Dmy, "dmy"), (DateOrder::Mdy, "mdy"), (DateOrder::Ymd, "ymd")];

pub(super) struct Survey {
    pub order: DateOrder,
    pub zone: TimeZone,
    /// For each column of readings: its decimal mark, and the unit that its values imply.
    pub forms: Vec<(char, Option<&'static str>)>,
    pub several_sensors: bool,
    pub notes: Vec<String>,
}

/// What the dates have shown.
#[derive(Default)]
struct Dates {
    /// The rows that each order can read.
    valid: [u64; 3],
    /// For each pair of orders: a date that the first can read, and the second cannot or reads otherwise.
    only: [[Option<String>; 3]; 3],
    differ: [[Option<String>; 3]; 3],
    local: bool,
}

/// What one column's numbers have shown.
#[derive(Default, Clone)]
struct Marks {
    point: bool,
    comma: bool,
    either: Option<(char, String)>,
    values: u64,
    in_pascals: u64,
    /// Pressures too low to be in hectopascals.
    too_low: u64,
    /// Whether a whole number in the hundreds has been seen, beside which `1.050` may be the next.
    hundreds: bool,
}

impl Dates {
    fn see(&mut self, text: &str, next_year: i16) {
        let first = times::parse(text, DateOrder::Ymd);
        let settled = text.as_bytes().get(..4).is_some_and(|year| year.iter().all(u8::is_ascii_digit));
        // `14/03/45` could be in 2045, but no log is.
        let past = |time: &Written| !matches!(time, Written::Local(time) if time.year() > next_year);
        let read =
            ORDERS.map(|(order, _)| if settled { first } else { times::parse(text, order).filter(past) });
        self.local |= read.iter().flatten().any(|time| matches!(time, Written::Local(_)));
        for (a, time) in read.iter().enumerate().filter(|(_, time)| time.is_some()) {
            self.valid[a] += 1;
            for b in (0..3).filter(|b| read[*b] != *time) {
                let slot = if read[b].is_none() { &mut self.only[a][b] } else { &mut self.differ[a][b] };
                slot.get_or_insert_with(|| text.to_owned());
            }
        }
    }

    fn order(&self, notes: &mut Vec<String>) -> Result<DateOrder> {
        let best = (0..3).rev().max_by_key(|order| self.valid[*order]).unwrap_or(0);
        for (other, (_, name)) in ORDERS.iter().enumerate() {
            let flags = format!("say which with --date-order {} or --date-order {name}", ORDERS[best].1);
            match (&self.only[best][other], &self.only[other][best], &self.differ[best][other]) {
                (Some(a), Some(b), _) => {
                    bail!("it has dates in two orders, such as {a:?} and {b:?}; {flags}")
                }
                (None, _, Some(date)) => {
                    bail!("its dates, such as {date:?}, could have the day or the month first; {flags}")
                }
                _ => {}
            }
        }
        if let Some(proof) = self.only[best][usize::from(best == 0)].as_ref() {
            notes.push(format!(
                "Dates are in the order {}, as {proof:?} shows (--date-order)",
                ORDERS[best].1
            ));
        }
        Ok(ORDERS[best].0)
    }
}

impl Marks {
    fn see(&mut self, cell: &str, is_pressure: bool) {
        self.hundreds |= cell.len() == 3 && cell.parse::<u16>().is_ok();
        match figures::evidence(cell) {
            Some(Evidence::Decimal(mark)) => {
                *(if mark == '.' { &mut self.point } else { &mut self.comma }) = true
            }
            Some(Evidence::Either(mark)) if self.either.is_none() => {
                self.either = Some((mark, cell.to_owned()))
            }
            _ => {}
        }
        if is_pressure
            && let Figure::Value(value, None) =
                figures::read(cell, if self.comma { ',' } else { '.' }, "pressure", &[])
        {
            self.values += 1;
            self.in_pascals += u64::from(plausible::is_in_pascals(value));
            self.too_low += u64::from(value < 200.0);
        }
    }

    /// By the column's own numbers, or else by those of `all` the columns.
    fn decimal(&self, all: &[Marks]) -> Result<char> {
        let anywhere = (all.iter().any(|marks| marks.point), all.iter().any(|marks| marks.comma));
        let shown = if self.point || self.comma { (self.point, self.comma) } else { anywhere };
        match (shown, &self.either) {
            ((false, true), _) => Ok(','),
            ((true, false), _) | (_, None) => Ok('.'),
            ((false, false), Some(('.', _))) if !self.hundreds => Ok('.'),
            (_, Some((mark, cell))) => {
                bail!(
                    "in {cell:?}, `{mark}` could be a decimal mark or part thousands; say which is the \
                     decimal mark with --decimal comma or --decimal point"
                )
            }
        }
    }
}

impl Survey {
    pub(super) fn take(input: &Input, layout: &Layout, columns: &Columns, options: &Options) -> Result<Self> {
        let (mut dates, mut marks) = (Dates::default(), vec![Marks::default(); columns.values.len()]);
        let (mut sensor, mut several_sensors) = (None, false);
        let next_year = (1971 + Time::now().micros() / 31_556_952_000_000).max(2027) as i16;
        layout.rows(input.so_far()?, |_, row| {
            let Ok(row) = row else { return Ok(()) };
            match (columns.clock.text(&row), &options.time_format) {
                (Some(text), Some(format)) => {
                    dates.local |= matches!(times::parse_as(&text, format), Some(Written::Local(_)))
                }
                (Some(text), None) => dates.see(&text, next_year),
                (None, _) => {}
            }
            for (values, marks) in columns.values.iter().zip(&mut marks) {
                let is_pressure = values.unit.is_none()
                    && values.kind.as_ref().is_some_and(|kind| kind.as_str() == "pressure");
                marks.see(&row[values.index], is_pressure);
            }
            if let Some(name) = Some(columns.sensor_of(&row)).filter(|name| !name.is_empty()) {
                several_sensors |= *sensor.get_or_insert_with(|| name.clone()) != name;
            }
            Ok(())
        })?;

        let mut notes = Vec::new();
        let order = options.date_order.or(columns.clock.order).map_or_else(|| dates.order(&mut notes), Ok)?;
        let titled = ["time zone", "timezone", "utc+", "utc-", "gmt+", "gmt-", "utc_offset"]
            .iter()
            .any(|word| layout.titles.contains(word));
        match (&options.zone, &columns.clock.zone) {
            (None, None) if dates.local && titled => {
                bail!("its times have no zone, but its first lines speak of one; name it with --zone")
            }
            (None, None) if dates.local => {
                notes.push("Times have no zone, and are read as UTC; for another, use --zone".to_owned())
            }
            (None, Some(_)) if dates.local => {
                notes.push("Times are in the zone that their column names (--zone)".to_owned())
            }
            _ => {}
        }
        let mut forms = Vec::new();
        for (values, own) in columns.values.iter().zip(&marks) {
            let (name, decimal) =
                (&layout.names[values.index], options.decimal.map_or_else(|| own.decimal(&marks), Ok)?);
            if 2 * own.too_low > own.values && columns.units.is_none() && (decimal == '.' || own.comma) {
                bail!(
                    "{name:?} has no unit, and is too low for hPa; give one with --column \
                     '{name}=pressure:kPa', or inHg, psi or bar"
                );
            }
            let pascals = 2 * own.in_pascals > own.values;
            notes.extend(pascals.then(|| {
                format!("{} is read as Pa, by the size of its values (--column)", layout.names[values.index])
            }));
            forms.push((decimal, pascals.then_some("Pa")));
        }
        notes.extend(
            forms
                .iter()
                .any(|(decimal, _)| *decimal == ',')
                .then(|| "Numbers have a decimal comma (--decimal)".to_owned()),
        );
        let zone = options.zone.clone().or(columns.clock.zone.clone()).unwrap_or(TimeZone::UTC);
        // More sensors may yet come down a pipe.
        Ok(Self { order, zone, forms, several_sensors: several_sensors || input.is_live(), notes })
    }
}
