//! Numbers as text, with either decimal mark and perhaps a unit after them.

/// Splits `21,5 °C` into `21,5` and `°C`. `None` if the text does not open with a number.
pub fn split(text: &str) -> Option<(&str, &str)> {
    let text = text.trim();
    let digits = |from: &str| from.len() - from.trim_start_matches(|c: char| c.is_ascii_digit()).len();
    let unsigned = text.strip_prefix(['+', '-', '−']).unwrap_or(text);
    let mut rest = unsigned.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.' || c == ',');
    if !unsigned[..unsigned.len() - rest.len()].contains(|c: char| c.is_ascii_digit()) {
        return None;
    }
    if let Some(exponent) =
        rest.strip_prefix(['e', 'E']).map(|after| after.strip_prefix(['+', '-']).unwrap_or(after))
        && digits(exponent) > 0
    {
        rest = &exponent[digits(exponent)..];
    }
    Some((&text[..text.len() - rest.len()], rest.trim_start()))
}

/// The value of a number that has at most one decimal mark, which may be a comma.
pub fn value(number: &str) -> Option<f64> {
    number.parse().or_else(|_| number.replacen(',', ".", 1).replacen('−', "-", 1).parse()).ok()
}

/// A number and its unit, if that is all that `text` holds.
pub(crate) fn with_unit(text: &str) -> Option<(f64, Option<&str>)> {
    let (number, unit) = split(text)?;
    let unit_like = unit.len() <= 24 && unit.starts_with(|c: char| c.is_alphabetic() || "%°℃℉/".contains(c));
    (unit.is_empty() || unit_like || crate::unit::is_known(unit))
        .then_some((value(number)?, Some(unit).filter(|unit| !unit.is_empty())))
}

/// Whether a comma in `text` could as well part thousands, as in `1,013`.
pub(crate) fn could_be_thousands(text: &str) -> bool {
    let parts = split(text).and_then(|(number, _)| number.split_once(','));
    parts.is_some_and(|(head, tail)| {
        (1..=3).contains(&head.len()) && !head.starts_with(['0', '-']) && tail.len() == 3
    })
}

/// Whether `text` is a way of saying that there is no value.
pub fn is_blank(text: &str) -> bool {
    const WORDS: [&str; 16] = [
        "",
        "nan",
        "-nan",
        "none",
        "null",
        "nil",
        "na",
        "n/a",
        "#n/a",
        "unknown",
        "unavailable",
        "undefined",
        "inf",
        "-inf",
        "infinity",
        "missing",
    ];
    let text = text.trim();
    WORDS.iter().any(|word| text.eq_ignore_ascii_case(word)) || text.chars().all(|c| "-–—?*".contains(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_split_from_its_unit() {
        assert_eq!(with_unit(" 21,5 °C\r\n"), Some((21.5, Some("°C"))));
        assert_eq!(with_unit("−1.5e2Pa"), Some((-150.0, Some("Pa"))));
        assert_eq!(with_unit("+.5"), Some((0.5, None)));
        for bad in ["nan", "-20:60", "1.2.3", "1,2,3", "2026-03-14", "21 22", "-", "."] {
            assert_eq!(with_unit(bad), None, "{bad}");
        }
    }
}
