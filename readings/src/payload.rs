//! From bytes to a value: a number, JSON, CBOR or other text.

use std::borrow::Cow;

use ciborium::Value;

use crate::{clock, clock::Stamp, number};

const MAX_DEPTH: usize = 32;

/// JSON and CBOR share CBOR's data model. Text that is not JSON is a `Value::Text`.
pub(crate) fn decode(bytes: &[u8]) -> Result<Value, String> {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    // Firmware often sends a C string's final zero.
    let unpadded = bytes.strip_suffix(b"\0").filter(|rest| !rest.is_empty()).unwrap_or(bytes);
    let printable = |text: &str| !text.contains(|c: char| c.is_control() && !c.is_ascii_whitespace());
    if let Some(text) = std::str::from_utf8(unpadded).ok().filter(|text| printable(text)) {
        return from_text(text);
    }
    let mut rest = bytes;
    match ciborium::de::from_reader_with_recursion_limit(&mut rest, MAX_DEPTH) {
        Ok(value) if rest.is_empty() => Ok(value),
        _ => {
            // Such as a degree sign from an Arduino sketch that was saved in Latin-1.
            let text: String = unpadded.iter().map(|byte| char::from(*byte)).collect();
            let readable =
                printable(&text) && (text.starts_with(['{', '[']) || number::with_unit(&text).is_some());
            if readable { from_text(&text) } else { Err("it is not text, JSON or CBOR".to_owned()) }
        }
    }
}

fn from_text(text: &str) -> Result<Value, String> {
    let text = text.trim();
    if !text.starts_with(['{', '[', '"']) {
        return Ok(Value::Text(text.to_owned()));
    }
    serde_json::from_str(text).or_else(|error| {
        serde_json::from_str(&without_nan(text)).map_err(|_| format!("malformed JSON: {error}"))
    })
}

/// Hand-made JSON holds a bare `NaN` for a failed read, and the other fields are still good.
fn without_nan(json: &str) -> String {
    let (mut out, mut rest, mut quoted) = (String::with_capacity(json.len()), json, false);
    while let Some(c) = rest.chars().next() {
        let word = ["-infinity", "infinity", "-inf", "inf", "-nan", "nan", "none"].into_iter().find(|word| {
            !quoted && rest.get(..word.len()).is_some_and(|head| head.eq_ignore_ascii_case(word))
        });
        let escaped =
            if quoted && c == '\\' { rest[1..].chars().next().map_or(0, char::len_utf8) } else { 0 };
        let length = word.map_or(c.len_utf8() + escaped, str::len);
        out += if word.is_some() { "null" } else { &rest[..length] };
        quoted ^= c == '"';
        rest = &rest[length..];
    }
    out
}

/// A value, less CBOR tags that only say what it is.
pub(crate) fn plain(mut value: &Value) -> &Value {
    while let Value::Tag(0 | 1 | 55799, inner) = value {
        value = inner;
    }
    value
}

/// A number, or a CBOR decimal fraction.
pub(crate) fn as_number(value: &Value) -> Option<f64> {
    match plain(value) {
        Value::Integer(whole) => Some(i128::from(*whole) as f64),
        Value::Float(float) => Some(*float),
        Value::Tag(4, parts) => {
            let [Value::Integer(exponent), Value::Integer(digits)] = parts.as_array()?[..] else {
                return None;
            };
            format!("{}e{}", i128::from(digits), i128::from(exponent)).parse().ok()
        }
        _ => None,
    }
}

/// What stands where a measurement could.
pub(crate) enum Scalar<'a> {
    Number(f64, Option<&'a str>),
    /// A failed read.
    Blank,
    Other,
}

pub(crate) fn scalar(value: &Value) -> Scalar<'_> {
    let number = match plain(value) {
        Value::Null => return Scalar::Blank,
        Value::Text(text) if number::is_blank(text) => return Scalar::Blank,
        Value::Text(text) => number::with_unit(text),
        other => as_number(other).map(|number| (number, None)),
    };
    match number {
        Some((number, _)) if number.is_nan() => Scalar::Blank,
        Some((number, unit)) => Scalar::Number(number, unit),
        None => Scalar::Other,
    }
}

pub(crate) fn is_ambiguous(value: &Value) -> bool {
    plain(value).as_text().is_some_and(number::could_be_thousands)
}

pub(crate) fn stamp(value: &Value) -> Stamp {
    let micros = match plain(value) {
        Value::Null => return Stamp::Absent,
        Value::Text(text) => return Stamp::from_text(text),
        Value::Integer(count) => clock::from_epoch((*count).into()),
        other => as_number(other).and_then(clock::from_epoch_float),
    };
    micros.map_or(Stamp::Unreadable, Stamp::At)
}

/// A key or an id as text, if it is short text or a whole number.
pub(crate) fn label(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::Text(text) if (1..=160).contains(&text.len()) => Some(text.into()),
        Value::Integer(whole) => Some(i128::from(*whole).to_string().into()),
        _ => None,
    }
}

pub(crate) fn get<'a>(value: &'a Value, key: &str) -> Option<&'a Value> {
    plain(value).as_map()?.iter().find(|(name, _)| name.as_text() == Some(key)).map(|(_, value)| plain(value))
}

/// The value at a path with dots. A key may itself hold dots, as `PM2.5` does.
pub(crate) fn at<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let child = |key: &str| get(value, key).or_else(|| value.as_array()?.get(key.parse::<usize>().ok()?));
    child(path)
        .or_else(|| path.match_indices('.').find_map(|(dot, _)| at(child(&path[..dot])?, &path[dot + 1..])))
}
