//! MQTT topics and topic filters.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 1024;

/// Whether a message may be published to `text`.
pub fn is_topic(text: &str) -> bool {
    (1..=MAX_BYTES).contains(&text.len()) && !text.contains(['+', '#', '\0'])
}

/// A topic in which `+` stands for one level, and a last `#` for any number.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct TopicFilter(String);

impl TopicFilter {
    pub fn everything() -> Self {
        Self("#".to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn matches(&self, topic: &str) -> bool {
        // A broker's own topics are hidden from a leading wildcard.
        !(topic.starts_with('$') && self.0.starts_with(['+', '#'])) && meet(&self.0, topic)
    }

    /// Whether some topic matches both.
    pub fn overlaps(&self, other: &Self) -> bool {
        meet(&self.0, &other.0)
    }
}

fn meet(left: &str, right: &str) -> bool {
    let (mut left, mut right) = (left.split('/'), right.split('/'));
    loop {
        match (left.next(), right.next()) {
            (Some("#"), _) | (_, Some("#")) | (None, None) => return true,
            (Some(a), Some(b)) if a == b || a == "+" || b == "+" => {}
            _ => return false,
        }
    }
}

impl FromStr for TopicFilter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fixed = if text == "#" { "+" } else { text.strip_suffix("/#").unwrap_or(text) };
        let whole = |level: &str| level == "+" || !level.contains(['+', '#', '\0']);
        if (1..=MAX_BYTES).contains(&text.len()) && fixed.split('/').all(whole) {
            return Ok(Self(text.to_owned()));
        }
        Err(format!("invalid topic filter {text:.80?}: `+` stands for one whole level, and `#` comes last"))
    }
}

impl TryFrom<String> for TopicFilter {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for TopicFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_match_as_the_standard_says() {
        for (filter, topic, expected) in [
            ("a/#", "a", true),
            ("a/+", "a", false),
            ("a/+", "a/", true),
            ("+/b", "é/b", true),
            ("a/+", "a/b/c", false),
            ("#", "$SYS/x", false),
            ("$SYS/#", "$SYS/x", true),
        ] {
            assert_eq!(filter.parse::<TopicFilter>().unwrap().matches(topic), expected, "{filter} {topic}");
        }
        assert!(["", "a#", "#/a", "a/b+"].iter().all(|bad| bad.parse::<TopicFilter>().is_err()));
    }
}
