//! From a leaf to a reading: its kind, unit, time and sensor, under the operator's rules.

use std::{collections::HashMap, sync::Arc};

use ciborium::Value;
use dssp_protocol::{MAX_SENSOR_NAME, MAX_VALUE, is_label};
use dssp_schemas::{Kind, Time};

use crate::{
    Hint, Named, Outcome, Quantity, Reading, Vocabulary, When, clock,
    family::Route,
    leaf::Leaf,
    payload, plausible,
    rule::{Checked, fill},
    unit::Conversion,
};

const MAX_VALUES: usize = 65_536;
/// In families whose keys their makers choose, the words that name a probe. Any other names a setting.
const PROBES: &str = "\
    ambient bottom channel ch ext external floor indoor inlet l left local middle object outdoor outlet \
    probe right room soil top water";

/// One message being read.
pub(crate) struct Resolver<'a> {
    pub vocabulary: &'a Vocabulary,
    pub topic: &'a str,
    pub payload: &'a Value,
    pub route: &'a Route,
    pub rules: &'a [&'a Checked],
    pub hint: Option<&'a Hint>,
    /// The kind that a topic in DSSP's own form names.
    pub native: Option<&'a Kind>,
    pub now: Time,
    pub outcome: &'a mut Outcome,
    pub seen: usize,
    /// For each sensor, kind and record: which reading it has, and how good its unit is.
    pub taken: HashMap<(Arc<str>, Kind, String), (usize, u8)>,
}

/// The kind that some names give, and the rest of them as parts of a sensor's name.
struct Naming {
    quantity: Result<Quantity, String>,
    parts: Vec<String>,
}

fn is_probe(word: &str) -> bool {
    !word.contains(char::is_alphabetic) || PROBES.split_whitespace().any(|probe| probe == word)
}

impl Resolver<'_> {
    /// Looks from the innermost name outwards, past those that mean nothing alone.
    fn name(&self, names: &[&String], bare: bool) -> Naming {
        let meanings: Vec<Named> = names.iter().map(|name| self.vocabulary.identify(name)).collect();
        let mut parts: Vec<String> = names.iter().map(|name| (*name).clone()).collect();
        let mut quantity = Err(String::new());
        for (at, meaning) in meanings.iter().enumerate().rev() {
            match meaning {
                Named::Filler if !names[at].contains(char::is_numeric) => parts[at].clear(),
                Named::Filler => {}
                Named::Lookalike(word) => quantity = Err(word.clone()),
                Named::Quantity(found) if self.route.fixed_keys && !found.probe.split('_').all(is_probe) => {
                    quantity = Err(found.probe.clone());
                }
                Named::Quantity(found) => (quantity, parts[at]) = (Ok(found.clone()), found.probe.clone()),
                Named::Unknown if at == 0 => {}
                // `wind/speed` is one name in two levels, and `temperature/kitchen` has its kind first.
                Named::Unknown => match (
                    self.vocabulary.identify(&format!("{} {}", names[at - 1], names[at])),
                    &meanings[at - 1],
                ) {
                    (_, Named::Quantity(found))
                        if Conversion::between(names[at], self.vocabulary.unit_of(&found.kind)).is_some() =>
                    {
                        quantity = Ok(Quantity { unit: Some(names[at].clone()), ..found.clone() });
                        parts[at].clear();
                    }
                    (_, Named::Quantity(found)) if bare && found.probe.is_empty() => {
                        quantity = Ok(found.clone())
                    }
                    (Named::Quantity(found), _) if found.probe.is_empty() => {
                        quantity = Ok(found);
                        parts[at - 1..=at].iter_mut().for_each(String::clear);
                    }
                    _ => {}
                },
            }
            if *meaning != Named::Filler {
                break;
            }
        }
        for (at, meaning) in meanings.into_iter().enumerate() {
            match (meaning, &quantity) {
                (Named::Quantity(outer), Ok(found))
                    if outer.kind == found.kind
                        && (outer.probe.is_empty() || outer.probe.parse::<u32>().is_ok()) =>
                {
                    parts[at] = outer.probe;
                }
                (Named::Filler, _)
                    if at >= self.route.names.len() && !names[at].contains(char::is_numeric) =>
                {
                    parts[at].clear()
                }
                _ => {}
            }
        }
        Naming { quantity, parts }
    }

    /// The last of the rules for this field that says something.
    fn ruled<'r, T>(&'r self, leaf: &Leaf<'_>, pick: impl Fn(&'r Checked) -> Option<T>) -> Option<T> {
        let applies =
            |checked: &&&Checked| checked.rule.field.as_ref().is_none_or(|field| field == leaf.field);
        self.rules.iter().rev().filter(applies).find_map(|checked| pick(checked))
    }

    pub(crate) fn take(&mut self, leaf: &Leaf<'_>) {
        self.seen += 1;
        if self.seen > MAX_VALUES {
            return self
                .outcome
                .refuse("too_many_values", format_args!("a message may hold {MAX_VALUES} values"));
        }
        let field = if leaf.field.is_empty() { "the value" } else { leaf.field };
        if let Some(number) = self.ruled(leaf, |checked| checked.rule.ignore.then_some(checked.number)) {
            return self.outcome.ignore("by_rule", || format!("{field}: ignored by rule {number}"));
        }
        let bare = leaf.names.is_empty();
        let names: Vec<&String> = self.route.names.iter().chain(leaf.names).collect();
        let Naming { quantity, parts } = self.name(&names, bare);
        let by_rule = self.ruled(leaf, |checked| {
            checked.rule.kind.clone().filter(|_| bare || checked.rule.field.is_some())
        });
        let hint = self.hint.filter(|_| bare);
        let fallback = || {
            let implied = leaf.implied.and_then(|kind| self.vocabulary.kind(kind)).map(|(kind, _)| kind);
            let from_topic = self.native.filter(|_| bare || leaf.device.len() == 1 && leaf.unit.is_some());
            hint.and_then(|hint| hint.kind.as_ref()).or(implied).or(from_topic).cloned()
        };
        let named = quantity.as_ref().map(|quantity| quantity.kind.clone());
        let Some(kind) = by_rule
            .clone()
            .or_else(|| named.clone().map_or_else(|word| fallback().filter(|_| word.is_empty()), Some))
        else {
            return self.outcome.note(|| match named {
                Err(word) if !word.is_empty() => {
                    format!("{field}: passed over, as `{word}` marks no measurement of ours")
                }
                _ => format!("{field}: passed over, as its name is no kind"),
            });
        };
        let Some(sent) = leaf.value else {
            if self.native.is_some() {
                self.outcome.refuse("not_a_number", "the value is empty, null or not a number");
            }
            return self.outcome.ignore("failed_read", || format!("{field}: a failed read"));
        };
        let in_name =
            quantity.ok().filter(|quantity| quantity.kind == kind).and_then(|quantity| quantity.unit);
        let unit = self.unit(leaf, &kind, in_name.as_deref(), hint, sent);
        let target = self.vocabulary.unit_of(&kind);
        let Some(conversion) = Conversion::between(unit.as_deref().unwrap_or(target), target) else {
            let unit = unit.unwrap_or_default();
            return self
                .outcome
                .refuse("bad_unit", format_args!("{field}: {unit:.40?} is not a unit of {kind}"));
        };
        // Adding zero turns -0 into 0, which SQLite would do to some and not to others.
        let value = conversion.apply(sent) + 0.0;
        if value.is_nan() || value.abs() > MAX_VALUE {
            return self
                .outcome
                .refuse("out_of_range", format_args!("{field}: a value must be within ±{MAX_VALUE:e}"));
        }
        // With three decimals, a DS18B20's temperature is written just so.
        let thousandfold = conversion.apply(sent * 1000.0);
        if leaf.ambiguous && kind.as_str() != "temperature" && plausible::is_possible(&kind, thousandfold) {
            let detail = format!(
                "{field}: its comma could be a decimal mark or part thousands; send {sent} or {}",
                (sent * 1000.0).round()
            );
            return self.outcome.refuse("ambiguous", detail);
        }
        if self.native.is_none() && by_rule.is_none() {
            if plausible::is_failed_read(kind.as_str(), sent) {
                return self
                    .outcome
                    .ignore("failed_read", || format!("{field}: {sent} marks a failed read of {kind}"));
            }
            if !plausible::is_possible(&kind, value) {
                let remedy = "a [[rule]] with its `kind` and `unit` would take it";
                return self.outcome.refuse(
                    "implausible",
                    format_args!("{field}: {value} {target} is no likely {kind}; {remedy}"),
                );
            }
        }
        let Some(sensor) = self.sensor(leaf, parts) else { return };
        let stamp = self.ruled(leaf, |checked| payload::at(self.payload, checked.rule.time_field.as_ref()?));
        let zone = self.ruled(leaf, |checked| checked.zone.as_ref());
        let reading = Reading {
            time: clock::settle(stamp.map_or(leaf.stamp, payload::stamp), zone, leaf.trust, self.now),
            area: self.ruled(leaf, |checked| checked.rule.area.clone()),
            location: self.ruled(leaf, |checked| checked.location).or(leaf.location),
            kind,
            sensor,
            value,
        };
        self.outcome.note(|| {
            let unit = unit
                .as_ref()
                .map_or("in the usual unit, as none is given".to_owned(), |unit| format!("in {unit}"));
            let time = match reading.time {
                When::Device(_) => "its own time".to_owned(),
                When::Arrival { fallback: None, .. } => "arrival time".to_owned(),
                When::Arrival { fallback: Some(why), .. } => format!("arrival time ({why})"),
            };
            format!("{field}: {} {sent} {unit}, at {time}", reading.kind)
        });
        let merit = match unit {
            Some(_) if !conversion.changes_values() => 2,
            Some(_) => 1,
            None => 0,
        };
        self.keep(leaf, reading, merit);
    }

    fn unit(
        &self,
        leaf: &Leaf<'_>,
        kind: &Kind,
        in_name: Option<&str>,
        hint: Option<&Hint>,
        sent: f64,
    ) -> Option<String> {
        let fits = |unit: &&str| Conversion::between(unit, self.vocabulary.unit_of(kind)).is_some();
        let for_field = |checked: &Checked| checked.rule.field.is_some();
        let for_kind = |checked: &Checked| checked.rule.kind.as_ref().is_none_or(|own| own == kind);
        let stated =
            leaf.units_by_kind.iter().rev().find(|(of, _)| of == kind).map(|(_, unit)| unit.as_str());
        let unit = (self.ruled(leaf, |checked| checked.rule.unit.as_deref().filter(|_| for_field(checked))))
            .or(leaf.unit.filter(|unit| !["", "°"].contains(unit) && (leaf.unit_is_own || fits(unit))))
            .or(in_name)
            .or(stated)
            .or_else(|| {
                self.ruled(leaf, |checked| {
                    checked.rule.unit.as_deref().filter(fits).filter(|_| for_kind(checked))
                })
            })
            .or(hint.map(|hint| hint.unit.as_str()));
        let pascals = self.native.is_none() && kind.as_str() == "pressure" && plausible::is_in_pascals(sent);
        unit.or(pascals.then_some("Pa")).map(|unit| unit.chars().take(64).collect())
    }

    fn sensor(&mut self, leaf: &Leaf<'_>, mut parts: Vec<String>) -> Option<Arc<str>> {
        let mut inner = parts.split_off(self.route.names.len());
        let outer = match self.ruled(leaf, |checked| Some((checked.rule.sensor.as_ref()?, checked))) {
            Some((template, checked)) => {
                let value = |name: &str| match name.parse::<usize>() {
                    Ok(level) => self.topic.split('/').nth(level.checked_sub(1)?).map(str::to_owned),
                    Err(_) => payload::label(payload::at(self.payload, name)?).map(String::from),
                };
                let Some(name) = fill(template, value) else {
                    let detail =
                        format!("rule {} names a level or field that the message lacks", checked.number);
                    self.outcome.refuse("bad_sensor", detail);
                    return None;
                };
                inner.retain(|_| checked.rule.field.is_none());
                vec![name]
            }
            None if leaf.global && self.native.is_none() => leaf.device.to_vec(),
            None => {
                let new = leaf.device.iter().filter(|id| !self.topic.split('/').any(|level| level == *id));
                self.route.device.iter().cloned().chain(parts).chain(new.cloned()).collect()
            }
        };
        let name =
            outer.into_iter().chain(inner).filter(|part| !part.is_empty()).collect::<Vec<_>>().join("/");
        let name = if name.is_empty() { self.topic } else { &name };
        if !is_label(name, MAX_SENSOR_NAME) {
            let detail =
                format!("a sensor's name may have {MAX_SENSOR_NAME} bytes, and no control character");
            self.outcome.refuse("bad_sensor", detail);
            return None;
        }
        // Most lists are of one sensor, which then needs its name only once.
        let last = self.outcome.readings.last().filter(|last| *last.sensor == *name);
        Some(last.map_or_else(|| name.into(), |last| last.sensor.clone()))
    }

    /// Adds a reading, unless the same object gives the same quantity in a better unit.
    fn keep(&mut self, leaf: &Leaf<'_>, mut reading: Reading, merit: u8) {
        let readings = &mut self.outcome.readings;
        let Some(key) = leaf.names.last().filter(|_| self.payload.is_map()) else {
            return readings.push(reading);
        };
        let Some(record) = leaf.field.strip_suffix(key.as_str()) else { return readings.push(reading) };
        let slot = (reading.sensor.clone(), reading.kind.clone(), record.to_owned());
        match self.taken.get(&slot).copied() {
            None => drop(self.taken.insert(slot, (readings.len(), merit))),
            Some((index, best)) if merit > best => {
                self.taken.insert(slot, (index, merit));
                return readings[index] = reading;
            }
            Some((index, best)) if merit < best || (readings[index].value - reading.value).abs() < 0.06 => {
                return self
                    .outcome
                    .note(|| format!("{}: repeats another field, so it counts once", leaf.field));
            }
            // Two names that differ only in words we pass over, with different values: two probes.
            Some(_) => match format!("{}/{key}", reading.sensor) {
                name if is_label(&name, MAX_SENSOR_NAME) => reading.sensor = name.into(),
                _ => return self.outcome.refuse("bad_sensor", "two fields give one sensor different values"),
            },
        }
        readings.push(reading);
    }
}
