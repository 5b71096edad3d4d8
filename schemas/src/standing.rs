//! Standing queries: periodic, event and stream. Each round of one is an ordinary query.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Answer, Area, Condition, Invalid, Query, QueryId, ServiceName, Span, Time};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const MAX_KEEP: u64 = 1_000_000;

/// A query that a scheduler asks again and again. It is periodic, unless it has `when` or `stream`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "a standing query object")]
#[non_exhaustive]
pub struct Standing {
    /// Names it and its results. The scheduler picks one if this is absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<QueryId>,
    /// What each round asks. Its `last` ends at the time that the round is due.
    pub query: Query,
    /// The interval between rounds, at least 100 ms. For an event query or a stream, 1 s by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub every: Option<Span>,
    /// When the first round is due. By default at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Time>,
    /// When it ends, not included. By default never.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
    /// In place of `until`: how long after its start it ends.
    #[serde(rename = "for", skip_serializing_if = "Option::is_none")]
    pub lasting: Option<Span>,
    /// Reports only when this starts or stops holding, or cannot be known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub when: Option<Condition>,
    /// The threshold that ends a condition. By default the one that starts it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clear: Option<f64>,
    /// How long a start or an end must last before it is reported. By default one round is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold: Option<Span>,
    /// The age at which a sensor's latest reading is stale. By default 10 minutes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stale: Option<Span>,
    /// Gives every reading that is stored from its start on, once.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stream: bool,
    /// How many results its log keeps. By default 10,000.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<u64>,
}

impl Standing {
    /// Which of the three it is.
    pub fn style(&self) -> Style {
        match self.when {
            Some(_) => Style::Event,
            None if self.stream => Style::Stream,
            None => Style::Periodic,
        }
    }

    /// The interval between rounds.
    pub fn interval(&self) -> Span {
        self.every.unwrap_or(Duration::from_secs(1).into())
    }

    /// What a round asks: `query`, with the aggregate that the condition names.
    pub fn round(&self) -> Query {
        let mut query = self.query.clone();
        query.aggregate.extend(
            self.when.and_then(Condition::aggregate).filter(|one| !self.query.aggregate.contains(one)),
        );
        query
    }

    /// Checks the fields against each other and against the limits.
    pub fn check(&self) -> Result<(), Invalid> {
        let (query, style) = (self.round(), self.style());
        query.check()?;
        let (fixed, compared) = (query.from.or(query.to).is_some(), self.when.map(Condition::aggregate));
        let ranged_or_grouped = fixed || query.last.is_some() || !query.aggregate.is_empty();
        let faults = [
            (query.id.is_some(), "`id` belongs beside `query`, not inside it"),
            (query.columns, "a standing query gives a row for each reading, so it takes no `columns`"),
            (
                style == Style::Periodic && self.every.is_none(),
                "a standing query needs `every`, `when` or `stream`",
            ),
            (self.interval().duration() < SHORTEST_INTERVAL, "`every` must be at least 100ms"),
            (self.until.is_some() && self.lasting.is_some(), "`until` cannot be combined with `for`"),
            (
                self.start.zip(self.until).is_some_and(|(start, until)| start >= until),
                "`until` must be after `start`",
            ),
            (
                self.keep.is_some_and(|keep| !(1..=MAX_KEEP).contains(&keep)),
                "`keep` must be from 1 to 1,000,000",
            ),
            (self.stream && self.when.is_some(), "`stream` cannot be combined with `when`"),
            (
                self.stream && ranged_or_grouped,
                "a stream gives readings as they are stored, so it takes no range and no aggregate",
            ),
            (
                style != Style::Event && (self.clear.is_some() || self.hold.or(self.stale).is_some()),
                "`clear`, `hold` and `stale` need `when`",
            ),
            (
                compared == Some(None) && ranged_or_grouped,
                "`value` is each sensor's latest reading, so it takes no range and no aggregate; for a range, compare `max` or `min` by sensor",
            ),
            // An aggregate of latest readings would go on counting a sensor that died a year ago.
            (
                compared.flatten().is_some() && (query.last.is_none() || query.bucket.is_some()),
                "a condition on an aggregate needs `last`, and takes no `bucket`",
            ),
            (
                compared.flatten().is_some() && self.stale.is_some(),
                "an aggregate is stale when `last` holds no readings, so it takes no `stale`",
            ),
        ];
        if let Some((_, why)) = faults.into_iter().find(|(fault, _)| *fault) {
            return Err(Invalid(why.to_owned()));
        }
        self.when.zip(self.clear).map_or(Ok(()), |(when, clear)| when.relaxed_to(clear).map(drop))
    }
}

/// What to change in a standing query. It applies from the next round.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object with the fields to change")]
#[non_exhaustive]
pub struct Change {
    /// Replaces its areas. An empty list means the whole pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub areas: Option<Vec<Area>>,
    /// Replaces its interval, counted from the last round.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub every: Option<Span>,
    /// Replaces its end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
}

/// The three kinds of standing query.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Style {
    /// A result for every round.
    Periodic,
    /// A result when something changes.
    Event,
    /// Every reading, once.
    Stream,
    /// A style from a later release.
    #[serde(other)]
    Other,
}

/// Where a standing query stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Phase {
    /// Its rounds are asked as they fall due.
    Running,
    /// Its scheduler is down.
    Paused,
    /// Its window is over. Its log can still be read.
    Ended,
    /// It was cancelled. Its log can still be read.
    Cancelled,
    /// A phase from a later release.
    #[serde(other)]
    Other,
}

impl fmt::Display for Style {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// What a scheduler says of a standing query.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Listing {
    /// Its id.
    pub id: QueryId,
    /// The service that it asks.
    pub service: ServiceName,
    /// Its style.
    pub style: Style,
    /// Its phase.
    pub phase: Phase,
    /// The interval between its rounds.
    pub every: Span,
    /// When it was made. This tells it from an earlier one with the same id.
    pub created: Time,
    /// The number of its newest result, or 0.
    pub last: u64,
    /// All of it. A list leaves this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub standing: Option<Standing>,
}

impl Listing {
    /// A running one with no results.
    pub fn new(id: QueryId, service: ServiceName, standing: &Standing, created: Time) -> Self {
        let (style, every) = (standing.style(), standing.interval());
        Self { id, service, style, phase: Phase::Running, every, created, last: 0, standing: None }
    }
}

/// A buyer's standing queries, on all its schedulers.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Listings {
    /// In order of id.
    pub standing: Vec<Listing>,
}

/// Asks for results from a standing query's log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "an object with `after`")]
#[non_exhaustive]
pub struct ReadLog {
    /// The number of the last result that the reader has.
    pub after: u64,
}

/// A part of a standing query's log.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Log {
    /// The number of the newest result.
    pub last: u64,
    /// The oldest that are kept after the one asked for, in order, as many as fit a message.
    pub results: Vec<Answer>,
}

/// Results that a reader will never get, which is told in their place.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Missed {
    /// The number of the first of them. Absent for results of one-off queries, which have no log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<u64>,
    /// How many. Null if their whole log is gone, so that there may have been any number or none.
    pub count: Option<u64>,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::decode;

    #[test]
    fn a_standing_query_that_could_mislead_names_its_cause() {
        let check = |json: &str| decode::<Standing>(json.as_bytes()).and_then(|standing| standing.check());
        for (json, cause) in [
            ("{}", "needs `every`"),
            (r#"{"every": "1ms"}"#, "100ms"),
            (r#"{"every": "1s", "areas": ["a"]}"#, "unknown field `areas`"),
            (r#"{"every": "1s", "hold": "1s"}"#, "need `when`"),
            (r#"{"every": "1s", "start": "2030-01-01", "until": "2029-01-01"}"#, "after `start`"),
            (r#"{"stream": true, "query": {"last": "1h"}}"#, "no range"),
            (r#"{"when": "value > 5", "clear": 6}"#, "below 5"),
            (r#"{"when": "value > 5", "query": {"last": "1h"}}"#, "latest reading"),
            (r#"{"when": "mean > 5"}"#, "needs `last`"),
        ] {
            let message = check(json).unwrap_err().to_string();
            assert!(message.contains(cause), "{json}: {message}");
        }
        check(r#"{"when": "mean > 5", "clear": 4, "query": {"last": "1m", "by": "area"}}"#).unwrap();
    }
}
