//! DSSP's own form: `sensors/<sensor>/<kind>`, with a number, a `value` object, or a list of those.

use ciborium::Value;
use dssp_protocol::Location;
use dssp_schemas::Kind;

use crate::{
    Reject, Vocabulary,
    clock::{Stamp, Trust},
    leaf::Leaf,
    payload::{self, Scalar, as_number, get, plain},
};

/// The topic for a sensor's readings. The characters that a topic cannot hold are escaped.
pub fn topic_for(sensor: &str, kind: &Kind) -> String {
    format!("sensors/{}/{kind}", sensor.replace('+', "%2B").replace('#', "%23"))
}

/// The sensor and kind that a topic names.
pub(crate) fn parse_topic(topic: &str, vocabulary: &Vocabulary) -> Option<(String, Kind)> {
    let (sensor, kind) = topic.strip_prefix("sensors/")?.rsplit_once('/')?;
    Some((sensor.replace("%2B", "+").replace("%23", "#"), vocabulary.kind(kind)?.0.clone()))
}

fn items(value: &Value) -> &[Value] {
    plain(value).as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Whether a payload is in this form, well made or not. Other objects go to the general reader.
pub(crate) fn fits(value: &Value) -> bool {
    items(value).iter().any(|item| !plain(item).is_map() || get(item, "value").is_some())
}

/// Visits each sound item, and gives the first fault.
pub(crate) fn read(value: &Value, mut visit: impl FnMut(&Leaf<'_>)) -> Option<Reject> {
    items(value).iter().fold(None, |first, item| {
        let fault = leaf(item).map(|leaf| visit(&leaf)).err();
        first.or(fault)
    })
}

fn leaf(item: &Value) -> Result<Leaf<'_>, Reject> {
    let reject = |reason, detail: &str| Reject { reason, detail: detail.to_owned() };
    let present = |key| get(item, key).filter(|value| !value.is_null());
    let (value, suffix) = match payload::scalar(get(item, "value").unwrap_or(item)) {
        Scalar::Number(number, unit) => (Some(number), unit),
        Scalar::Blank => (None, None),
        Scalar::Other => return Err(reject("not_a_number", "the value is not a number")),
    };
    let stamp = present("time").or_else(|| present("timestamp")).map_or(Stamp::Absent, payload::stamp);
    if stamp == Stamp::Unreadable {
        return Err(reject("bad_time", "`time` is neither RFC 3339 nor a count since 1970"));
    }
    let unit =
        present("unit").map(|unit| unit.as_text().ok_or_else(|| reject("bad_unit", "`unit` is not text")));
    let [lat, lon] =
        ["lat", "lon"].map(|key| present(key).map(|degrees| as_number(degrees).unwrap_or(f64::NAN)));
    Ok(Leaf {
        value,
        ambiguous: payload::is_ambiguous(get(item, "value").unwrap_or(item)),
        field: "value",
        unit: unit.transpose()?.or(suffix),
        stamp,
        trust: if present("archive") == Some(&Value::Bool(true)) { Trust::Archive } else { Trust::Program },
        location: Location::from_keys(lat, lon).map_err(|why| reject("bad_location", &why))?,
        ..Leaf::BARE
    })
}
