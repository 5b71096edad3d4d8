//! InfluxDB line protocol: `measurement[,tag=value…] field=value[,…] [time]`, a point a line.

use crate::{clock::Stamp, leaf::Leaf};

const MAX_TAGS: usize = 32;

/// Splits at each `separator` that is not escaped or, if `quotes` is set, in a quoted string.
fn split(text: &str, separator: char, quotes: bool) -> impl Iterator<Item = &str> {
    let (mut escaped, mut quoted) = (false, false);
    text.split(move |c| {
        let plain = !std::mem::take(&mut escaped);
        escaped = plain && c == '\\';
        quoted ^= plain && quotes && c == '"';
        plain && !quoted && c == separator
    })
}

fn unescape(text: &str) -> String {
    let text: String = text.chars().take(300).collect();
    text.replace("\\ ", " ").replace("\\,", ",").replace("\\=", "=")
}

fn pair(text: &str) -> Option<(String, &str)> {
    let key = split(text, '=', false).next().filter(|key| !key.is_empty())?;
    Some((unescape(key), text.get(key.len() + 1..)?))
}

/// Visits the numeric fields of one line. `None` if it is not line protocol.
fn point(line: &str, visit: &mut impl FnMut(&Leaf<'_>)) -> Option<()> {
    let head = split(line, ' ', false).next()?;
    let mut rest = split(line.get(head.len()..)?, ' ', true).filter(|part| !part.is_empty());
    let fields: Vec<(String, &str)> = split(rest.next()?, ',', true).map(pair).collect::<Option<_>>()?;
    let stamp = match (rest.next(), rest.next()) {
        (None, _) => Stamp::Absent,
        (Some(count), None) => Stamp::At(crate::clock::from_epoch(count.parse().ok()?)?),
        _ => return None,
    };
    let mut parts = split(head, ',', false);
    let measurement = unescape(parts.next()?);
    let mut tags: Vec<(String, &str)> = parts.take(MAX_TAGS).map(pair).collect::<Option<_>>()?;
    tags.sort();
    let unit = tags.extract_if(.., |(key, _)| key == "unit").last().map(|(_, unit)| unescape(unit));
    let device: Vec<String> = tags.iter().map(|(key, value)| format!("{key}={}", unescape(value))).collect();
    for (key, text) in fields {
        if let Ok(value) = text.trim_end_matches(['i', 'u']).parse::<f64>() {
            visit(&Leaf {
                value: Some(value).filter(|value| !value.is_nan()),
                field: &key,
                names: &[measurement.clone(), key.clone()],
                device: &device,
                unit: unit.as_deref(),
                unit_is_own: key == "value",
                stamp,
                ..Leaf::BARE
            });
        }
    }
    Some(())
}

/// Visits every numeric field, and gives how many lines were points and how many were not.
pub(crate) fn read(text: &str, mut visit: impl FnMut(&Leaf<'_>)) -> (usize, usize) {
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.fold((0, 0), |(good, bad), line| match point(line, &mut visit) {
        Some(()) => (good + 1, bad),
        None => (good, bad + 1),
    })
}
