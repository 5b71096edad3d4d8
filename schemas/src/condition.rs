//! What an event query watches for, and what it reports.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Aggregate, Area, Code, DomainName, Invalid, Time};

/// A comparison of a reading or an aggregate with a threshold, written `value > 50` or `mean <= 3`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Condition {
    aggregate: Option<Aggregate>,
    above: bool,
    or_equal: bool,
    threshold: f64,
}

impl Condition {
    /// The aggregate that it compares, or `None` for each sensor's latest reading.
    pub fn aggregate(self) -> Option<Aggregate> {
        self.aggregate
    }

    /// Whether it holds for `value`.
    pub fn holds(self, value: f64) -> bool {
        if value == self.threshold { self.or_equal } else { (value > self.threshold) == self.above }
    }

    /// The same comparison with another threshold, which must be one that more values meet.
    pub fn relaxed_to(self, threshold: f64) -> Result<Self, Invalid> {
        if threshold.is_finite() && (threshold == self.threshold || !self.holds(threshold)) {
            return Ok(Self { threshold, ..self });
        }
        let side = if self.above { "below" } else { "above" };
        Err(Invalid(format!("for `{self}`, `clear` must be a number {side} {}", self.threshold)))
    }
}

impl FromStr for Condition {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let refuse = || {
            Invalid::new("condition", text, "write it as `value > 50` or `mean <= 3`, with <, <=, > or >=")
        };
        let (name, rest) = text.split_once(['<', '>']).ok_or_else(refuse)?;
        let aggregate = match name.trim() {
            "value" => None,
            "" => return Err(refuse()),
            other => Some(
                other
                    .parse()
                    .map_err(|why| Invalid::new("condition", text, format_args!("{why}; or `value`")))?,
            ),
        };
        let number = rest.strip_prefix('=').unwrap_or(rest).trim();
        let threshold = number.parse().ok().filter(|number: &f64| number.is_finite()).ok_or_else(refuse)?;
        Ok(Self {
            aggregate,
            above: text[name.len()..].starts_with('>'),
            or_equal: rest.starts_with('='),
            threshold,
        })
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.aggregate.map_or("value".to_owned(), |name| name.to_string());
        let (sign, equal) = (if self.above { '>' } else { '<' }, if self.or_equal { "=" } else { "" });
        write!(f, "{name} {sign}{equal} {}", self.threshold)
    }
}

serde_as_text!(Condition, "a condition such as \"max > 50\"");

/// What has happened. Only `end` is an all-clear.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EventKind {
    /// The condition has held for the hold time.
    Start,
    /// Current data has been past the clearing threshold for the hold time.
    End,
    /// The sensor or group has no current data.
    Stale,
    /// It has again.
    Fresh,
    /// An area does not answer, or with no `domain`, the whole round failed.
    Missing,
    /// It answers again.
    Restored,
    /// The scheduler was down, so nothing was watched from `since` until now.
    Paused,
    /// A kind from a later release.
    #[serde(other)]
    Other,
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One change that an event query saw. It names a sensor or group as the query's rows would.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Event {
    /// What has happened.
    pub event: EventKind,
    /// The first round that saw it. For `stale`, the time of the last data, if there was any.
    pub since: Time,
    /// The domain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub domain: Option<DomainName>,
    /// The area.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub area: Option<Area>,
    /// The sensor's name or pseudonym.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sensor: Option<String>,
    /// The reading or aggregate in this round.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<f64>,
    /// For `missing`: why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Code>,
}

impl Event {
    /// An event about nothing in particular yet.
    pub fn new(event: EventKind, since: Time) -> Self {
        Self { event, since, domain: None, area: None, sensor: None, value: None, reason: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_comparison_holds_on_its_own_side() {
        for (text, shown, holds) in [
            ("value>5", "value > 5", [false, false, true]),
            (" p95 >= 5.0 ", "p95 >= 5", [false, true, true]),
            ("mean<5", "mean < 5", [true, false, false]),
            ("count<=5", "count <= 5", [true, true, false]),
        ] {
            let condition: Condition = text.parse().unwrap();
            assert_eq!(
                (condition.to_string().as_str(), [4.0, 5.0, 6.0].map(|value| condition.holds(value))),
                (shown, holds)
            );
            assert_eq!(
                (condition.relaxed_to(4.0).is_ok(), condition.relaxed_to(6.0).is_ok()),
                (holds[2], holds[0])
            );
        }
        for bad in ["", ">5", "value", "value=5", "value>", "value>NaN", "value>>5", "temp>5", "1<value<5"] {
            assert!(bad.parse::<Condition>().is_err(), "{bad}");
        }
    }
}
