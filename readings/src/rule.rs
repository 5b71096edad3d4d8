//! What an operator says about topics that the built-in reading gets wrong, or misses.

use anyhow::{Context, Result, anyhow, ensure};
use dssp_protocol::Location;
use dssp_schemas::{Area, Kind};
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::{TopicFilter, Vocabulary, clock, unit::Conversion};

/// One `[[kind]]` table.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KindConfig {
    pub name: Kind,
    pub unit: String,
}

/// One `[[rule]]` table. Every rule that matches applies, and a later one overrides an earlier one.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// The topics that it applies to.
    pub topic: TopicFilter,
    /// The one field that it applies to, as a path with dots. By default, the whole message.
    pub field: Option<String>,
    /// Takes no reading from the message or field.
    #[serde(default)]
    pub ignore: bool,
    /// What the field, or a bare value, measures.
    pub kind: Option<Kind>,
    /// The field's unit. With no `field`: the unit of values that state none and that it fits.
    pub unit: Option<String>,
    /// The path of the field that holds the time.
    pub time_field: Option<String>,
    /// The zone of times that have none.
    pub zone: Option<String>,
    /// The sensor's name. `{2}` is the topic's second level, and `{a.b}` is a field's value.
    pub sensor: Option<String>,
    /// The sensor's area and location, in place of the edge's.
    pub area: Option<Area>,
    pub lat: Option<f64>,
    pub lon: Option<f64>,
}

/// A rule that has been checked.
pub(crate) struct Checked {
    pub number: usize,
    pub rule: Rule,
    pub zone: Option<TimeZone>,
    pub location: Option<Location>,
}

pub(crate) fn check_all(rules: &[Rule], vocabulary: &Vocabulary) -> Result<Vec<Checked>> {
    ensure!(rules.len() <= 10_000, "an edge takes at most 10,000 rules");
    let check = |(rule, number): (&Rule, usize)| {
        check(rule, number, vocabulary).with_context(|| format!("rule {number}, for {}", rule.topic))
    };
    rules.iter().zip(1..).map(check).collect()
}

fn check(rule: &Rule, number: usize, vocabulary: &Vocabulary) -> Result<Checked> {
    if let Some(kind) = &rule.kind {
        ensure!(
            vocabulary.units().contains_key(kind),
            "`{kind}` is not a kind; declare it in a [[kind]] table"
        );
    }
    if let Some(unit) = &rule.unit {
        let mut targets =
            vocabulary.units().iter().filter(|(kind, _)| rule.kind.as_ref().is_none_or(|own| own == *kind));
        let of = rule.kind.as_ref().map_or("any kind", Kind::as_str);
        ensure!(
            targets.any(|(_, target)| Conversion::between(unit, target).is_some()),
            "{unit:?} is not a unit of {of}"
        );
    }
    if let Some(template) = &rule.sensor {
        let filled = fill(template, |_| Some("x".to_owned()));
        ensure!(filled.is_some_and(|name| !name.is_empty()), "`sensor` is empty, or has a `{{` with no `}}`");
    }
    Ok(Checked {
        number,
        rule: rule.clone(),
        zone: rule.zone.as_deref().map(clock::zone).transpose().map_err(|error| anyhow!(error))?,
        location: Location::from_keys(rule.lat, rule.lon).map_err(|error| anyhow!(error))?,
    })
}

/// Replaces each `{name}` in a template. `None` if one has no value.
pub(crate) fn fill(template: &str, value: impl Fn(&str) -> Option<String>) -> Option<String> {
    let mut pieces = template.split('{');
    let mut text = pieces.next()?.to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_once('}')?;
        text += &(value(name)? + rest);
    }
    Some(text)
}
