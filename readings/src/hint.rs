//! Messages that describe other topics: Home Assistant discovery, and Homie's units.

use ciborium::Value;
use dssp_schemas::Kind;

use crate::{
    Named, Vocabulary, is_topic,
    payload::{get, label},
    unit,
};

/// What is known of the bare values on a topic.
#[derive(Debug, Clone, PartialEq)]
pub struct Hint {
    pub kind: Option<Kind>,
    pub unit: String,
}

/// The hints in a message, or `None` if it is not of the sort that has any.
pub(crate) fn read(topic: &str, payload: &Value, vocabulary: &Vocabulary) -> Option<Vec<(String, Hint)>> {
    let hints: Vec<(String, Option<Kind>, &str)> = if let Some(property) = topic.strip_suffix("/$unit") {
        payload.as_text().map(|unit| (property.to_owned(), None, unit)).into_iter().collect()
    } else if let Some(device) = topic.strip_suffix("/$description") {
        let properties = entries(payload, "nodes").flat_map(|(node, about)| {
            entries(about, "properties").filter_map(move |(property, about)| {
                Some((format!("{device}/{node}/{property}"), None, get(about, "unit")?.as_text()?))
            })
        });
        properties.take(1000).collect()
    } else if topic.ends_with("/config") && topic.contains("/sensor/") {
        discovery(payload, vocabulary).into_iter().collect()
    } else {
        return None;
    };
    // Only hints that could change a reading are kept, as a house has thousands of the others.
    let matters = |(topic, kind, unit): &(String, Option<Kind>, &str)| {
        let names_kind = |level: &str| matches!(vocabulary.identify(level), Named::Quantity(_));
        is_topic(topic)
            && (1..=dssp_protocol::MAX_UNIT).contains(&unit.len())
            && (kind.is_some() || unit::is_known(unit) || topic.rsplit('/').take(2).any(names_kind))
    };
    Some(
        hints
            .into_iter()
            .filter(matters)
            .map(|(topic, kind, unit)| (topic, Hint { kind, unit: unit.into() }))
            .collect(),
    )
}

fn entries<'a>(value: &'a Value, key: &str) -> impl Iterator<Item = (String, &'a Value)> + use<'a> {
    let all = get(value, key).and_then(Value::as_map).into_iter().flatten();
    all.filter_map(|(key, value)| Some((label(key)?.into_owned(), value)))
}

fn discovery<'a>(payload: &'a Value, vocabulary: &Vocabulary) -> Option<(String, Option<Kind>, &'a str)> {
    let text = |short: &str, long: &str| get(payload, short).or_else(|| get(payload, long))?.as_text();
    // With a template, the topic carries an object, whose keys speak for themselves.
    if text("val_tpl", "value_template").is_some() {
        return None;
    }
    let topic = text("stat_t", "state_topic")?.replacen('~', text("~", "~").unwrap_or("~"), 1);
    let class =
        text("dev_cla", "device_class").filter(|_| text("ent_cat", "entity_category") != Some("diagnostic"));
    let kind = match class.map(|class| vocabulary.identify(class)) {
        Some(Named::Quantity(quantity)) => Some(quantity.kind),
        _ => None,
    };
    Some((topic, kind, text("unit_of_meas", "unit_of_measurement")?))
}
