//! SenML packs (RFC 8428), in JSON or CBOR.

use ciborium::Value;

use crate::{
    clock::Stamp,
    leaf::Leaf,
    payload::{as_number, plain},
};

/// Times below this many seconds are relative to now.
const RELATIVE: f64 = (1 << 28) as f64;
/// Each label with its CBOR number.
const LABELS: [(&str, i8); 12] = [
    ("bn", -2),
    ("bt", -3),
    ("bu", -4),
    ("bv", -5),
    ("n", 0),
    ("u", 1),
    ("v", 2),
    ("vs", 3),
    ("vb", 4),
    ("s", 5),
    ("t", 6),
    ("vd", 8),
];
/// Units that leave no doubt about the kind.
const TELLING_UNITS: [(&str, &str); 6] = [
    ("Cel", "temperature"),
    ("K", "temperature"),
    ("%RH", "humidity"),
    ("Pa", "pressure"),
    ("hPa", "pressure"),
    ("lx", "illuminance"),
];

fn field<'a>(record: &'a Value, label: &str) -> Option<&'a Value> {
    let number = LABELS.iter().find(|(name, _)| *name == label).map(|(_, number)| Value::from(*number));
    let is_it = |key: &Value| key.as_text() == Some(label) || Some(key) == number.as_ref();
    record.as_map()?.iter().find(|(key, _)| is_it(key)).map(|(_, value)| value)
}

/// The records, if `value` is a pack.
pub(crate) fn pack(value: &Value) -> Option<&[Value]> {
    let records = plain(value).as_array()?;
    let any_has = |labels: &[&str]| {
        records.iter().any(|record| labels.iter().any(|label| field(record, label).is_some()))
    };
    (records.iter().all(Value::is_map)
        && any_has(&["v", "vs", "vb", "vd", "s", "bv"])
        && any_has(&["n", "bn", "u", "bu", "v"]))
    .then_some(records)
}

/// Visits each plain value. The standard makes a whole pack an error if one record is.
pub(crate) fn read(records: &[Value], mut visit: impl FnMut(&Leaf<'_>)) -> Result<(), String> {
    for (key, _) in records.iter().filter_map(Value::as_map).flatten() {
        if let Some(label) = key.as_text().filter(|label| label.ends_with('_')) {
            return Err(format!("the SenML label {label:.40?} must be understood, and is not"));
        }
    }
    let (mut base_name, mut base_unit, mut base_time, mut base_value) = ("", None, 0.0, 0.0);
    for record in records {
        let text = |label| field(record, label).and_then(Value::as_text);
        let number = |label| field(record, label).and_then(as_number);
        base_name = text("bn").unwrap_or(base_name);
        base_unit = text("bu").or(base_unit);
        base_time = number("bt").unwrap_or(base_time);
        base_value = number("bv").unwrap_or(base_value);
        let Some(value) = number("v") else { continue };
        let name = format!("{base_name:.300}{:.300}", text("n").unwrap_or_default());
        let (device, last) = name.trim_end_matches([':', '/']).rsplit_once([':', '/']).unwrap_or(("", &name));
        // LwM2M's least and greatest values, and its sensor's range.
        if ["5601", "5602", "5603", "5604"].contains(&last) {
            continue;
        }
        let unit = text("u").or(base_unit);
        let offset = number("t").unwrap_or(0.0);
        let micros = |seconds: f64| {
            (seconds.trunc() as i64)
                .saturating_mul(1_000_000)
                .saturating_add((seconds.fract() * 1e6).round() as i64)
        };
        let time = micros(base_time).saturating_add(micros(offset));
        visit(&Leaf {
            value: Some(base_value + value).filter(|value| !value.is_nan()),
            field: &name,
            names: &[last.trim_end_matches([':', '/']).to_owned()],
            device: &[device.to_owned()],
            global: !base_name.is_empty() && !device.is_empty() && !device.starts_with('/')
                || device.starts_with("urn:"),
            unit: unit.map(|unit| match unit {
                // Elsewhere it is Celsius.
                "C" => "coulomb",
                "/" => "fraction of one",
                other => other,
            }),
            implied: TELLING_UNITS.iter().find(|(telling, _)| Some(*telling) == unit).map(|(_, kind)| *kind),
            stamp: if base_time + offset < RELATIVE { Stamp::Relative(time) } else { Stamp::At(time) },
            ..Leaf::BARE
        });
    }
    Ok(())
}
