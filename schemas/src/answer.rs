//! What an app is told. Readers must ignore fields that they do not know.

use std::{borrow::Cow, fmt};

use serde::{Deserialize, Serialize, Serializer, ser::SerializeMap};

use crate::{Area, DomainName, Event, Missed, Percentile, QueryId, Row, ServiceName, Slo, Time};

/// The result of a query, or one chunk of it.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Answer {
    /// The query's id.
    pub id: Option<QueryId>,
    /// The service that was asked.
    pub service: Option<ServiceName>,
    /// For a standing query: this result's number, counting from 1 with no gaps.
    pub number: Option<u64>,
    /// For a standing query: when it was made, which tells it from an earlier one with its id.
    pub created: Option<Time>,
    /// For a standing query: when this round was due.
    pub round: Option<Time>,
    /// For a standing query: how many rounds were left out since its last result, if any were.
    pub skipped: Option<u64>,
    /// The unit of every value.
    pub unit: Option<String>,
    /// How the query ended.
    pub status: Status,
    /// Why it failed.
    pub error: Option<Error>,
    /// With the code `missed`: the results that this stands in for.
    pub missed: Option<Missed>,
    /// The time from the query's arrival at the scheduler to its last row.
    pub latency_ms: Option<f64>,
    /// The SLO that applied. Absent for best effort.
    pub slo: Option<Slo>,
    /// True only for a complete answer within the SLO; null for a complete best-effort one.
    pub slo_met: Option<bool>,
    /// Present when even idle edges could not meet the SLO: the latency that they could.
    pub achievable_ms: Option<f64>,
    /// The domains that were asked.
    pub domains: Vec<DomainName>,
    /// What the rows leave out.
    pub missing: Vec<Missing>,
    /// The fan-out and budgets, if the query asked.
    pub explain: Option<Explain>,
    /// This chunk's number, from 0, when the result comes in chunks.
    pub chunk: Option<u32>,
    /// With [`Status::More`]: the subject to request the next chunk on.
    pub next: Option<String>,
    /// For an event query, in place of rows: what has changed.
    pub events: Vec<Event>,
    /// Ordered by domain, area, sensor, then time.
    pub rows: Vec<Row>,
}

pub(crate) fn optional<M: SerializeMap>(
    map: &mut M,
    key: &str,
    value: &Option<impl Serialize>,
) -> Result<(), M::Error> {
    value.as_ref().map_or(Ok(()), |value| map.serialize_entry(key, value))
}

impl Serialize for Answer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        optional(&mut map, "id", &self.id)?;
        optional(&mut map, "service", &self.service)?;
        optional(&mut map, "number", &self.number)?;
        optional(&mut map, "created", &self.created)?;
        optional(&mut map, "round", &self.round)?;
        optional(&mut map, "skipped", &self.skipped)?;
        optional(&mut map, "unit", &self.unit)?;
        map.serialize_entry("status", &self.status)?;
        optional(&mut map, "error", &self.error)?;
        optional(&mut map, "missed", &self.missed)?;
        optional(&mut map, "latency_ms", &self.latency_ms)?;
        optional(&mut map, "slo", &self.slo)?;
        if self.status != Status::More {
            map.serialize_entry("slo_met", &self.slo_met)?;
        }
        optional(&mut map, "achievable_ms", &self.achievable_ms)?;
        if matches!(self.status, Status::Complete | Status::Partial) {
            map.serialize_entry("domains", &self.domains)?;
            map.serialize_entry("missing", &self.missing)?;
        }
        optional(&mut map, "explain", &self.explain)?;
        optional(&mut map, "chunk", &self.chunk)?;
        optional(&mut map, "next", &self.next)?;
        if !self.events.is_empty() {
            map.serialize_entry("events", &self.events)?;
        }
        if self.status != Status::Error {
            map.serialize_entry("rows", &self.rows)?;
        }
        map.end()
    }
}

impl From<Error> for Answer {
    fn from(error: Error) -> Self {
        Self { status: Status::Error, error: Some(error), slo_met: Some(false), ..Self::default() }
    }
}

/// How a query ended.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// Everyone answered, with or without data.
    Complete,
    /// Someone did not; see `missing`.
    Partial,
    /// There is no result; see `error`.
    #[default]
    Error,
    /// It has not ended: fetch `next`.
    More,
}

/// A stable word for why a query failed or a part of it is missing. Later releases may add words.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(transparent)]
pub struct Code(Cow<'static, str>);

impl Code {
    /// The query is malformed.
    pub const BAD_QUERY: Code = Code(Cow::Borrowed("bad_query"));
    /// The buyer has no such service.
    pub const UNKNOWN_SERVICE: Code = Code(Cow::Borrowed("unknown_service"));
    /// No running scheduler has a standing query with that id.
    pub const NOT_FOUND: Code = Code(Cow::Borrowed("not_found"));
    /// The id is taken, or the standing query is over.
    pub const CONFLICT: Code = Code(Cow::Borrowed("conflict"));
    /// The buyer has all the standing queries that it may.
    pub const TOO_MANY: Code = Code(Cow::Borrowed("too_many"));
    /// A reader fell behind, and some results are no longer kept.
    pub const MISSED: Code = Code(Cow::Borrowed("missed"));
    /// An HTTP request lacks the token.
    pub const UNAUTHORIZED: Code = Code(Cow::Borrowed("unauthorized"));
    /// No domain in the pool covers an area or the place.
    pub const NO_COVERAGE: Code = Code(Cow::Borrowed("no_coverage"));
    /// No scheduler answered.
    pub const NO_ANSWER: Code = Code(Cow::Borrowed("no_answer"));
    /// The result does not fit the way that it was asked for.
    pub const TOO_LARGE: Code = Code(Cow::Borrowed("too_large"));
    /// The chunk asked for, or a stream's place in a domain, is no longer kept.
    pub const EXPIRED: Code = Code(Cow::Borrowed("expired"));
    /// The domain holds no contract for this service.
    pub const NO_CONTRACT: Code = Code(Cow::Borrowed("no_contract"));
    /// The contract's task rate is spent.
    pub const RATE_LIMITED: Code = Code(Cow::Borrowed("rate_limited"));
    /// The domain shares only aggregates, and the query would show single sensors.
    pub const NOT_SHARED: Code = Code(Cow::Borrowed("not_shared"));
    /// Groups with too few sensors were left out.
    pub const TOO_FEW_SENSORS: Code = Code(Cow::Borrowed("too_few_sensors"));
    /// Too much work is already waiting.
    pub const OVERLOADED: Code = Code(Cow::Borrowed("overloaded"));
    /// The party is down or cut off.
    pub const UNREACHABLE: Code = Code(Cow::Borrowed("unreachable"));
    /// The party did not answer within the timeout.
    pub const TIMEOUT: Code = Code(Cow::Borrowed("timeout"));
    /// The party could not read its store, or sent something malformed.
    pub const FAILED: Code = Code(Cow::Borrowed("failed"));

    /// The code as it is written.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Why there is no result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[error("{message} ({code})")]
#[non_exhaustive]
pub struct Error {
    /// For programs.
    pub code: Code,
    /// For people. Its wording may change.
    pub message: String,
    /// When trying again can help: how long to wait first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<f64>,
}

impl Error {
    /// An error with no time to retry.
    pub fn new(code: Code, message: impl fmt::Display) -> Self {
        Self { code, message: message.to_string(), retry_after_ms: None }
    }
}

/// A part of the pool that a partial answer leaves out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Missing {
    /// The domain that it belongs to.
    pub domain: DomainName,
    /// The areas whose readings are absent or incomplete.
    pub areas: Vec<Area>,
    /// Why.
    pub reason: Code,
    /// When asking again can help: how long to wait first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<f64>,
}

impl Missing {
    /// A gap in `domain`.
    pub fn new(domain: DomainName, areas: Vec<Area>, reason: Code) -> Self {
        Self { domain, areas, reason, retry_after_ms: None }
    }
}

/// How a query was split, and where its time went.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Explain {
    /// The number of tasks.
    pub fan_out: usize,
    /// The time spent matching the pool, before any task was sent.
    pub plan_ms: f64,
    /// The time from then until the last task was handed to its connection.
    pub dispatch_ms: f64,
    /// The time from the last task's answer to the result.
    pub merge_ms: f64,
    /// One for each domain.
    pub tasks: Vec<TaskReport>,
}

/// One task of an [`Explain`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct TaskReport {
    /// Who was asked.
    pub domain: Option<DomainName>,
    /// The percentile that the task had to meet. Null for best effort.
    pub percentile: Option<Percentile>,
    /// The time that it was given. Null for best effort.
    pub budget_ms: Option<f64>,
    /// The time spent inside the domain. Null if it did not answer.
    pub domain_ms: Option<f64>,
    /// The rest of the round trip.
    pub network_ms: Option<f64>,
    /// Whether it was answered in full within its budget.
    pub met: bool,
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::Aggregate;
    use crate::{Encoding, decode};

    #[test]
    fn an_answer_keeps_its_shape_in_both_encodings() {
        let json = json!({"id": "q", "service": "pm25", "unit": "ug/m3", "status": "partial",
            "latency_ms": 3.1, "slo_met": false, "domains": ["city", "north"],
            "missing": [{"domain": "north", "areas": ["aberdeen/north"], "reason": "unreachable"}],
            "rows": [{"time": "2019-03-31T00:00:53Z", "domain": "city", "area": "aberdeen/city",
                      "sensor": "15462", "value": 1.47}, {"count": 0, "mean": null}]});
        let answer: Answer = decode(&Encoding::Json.encode(&json)).unwrap();
        let again: Answer = decode(&Encoding::Cbor.encode(&answer)).unwrap();
        assert_eq!(serde_json::to_value(again).unwrap(), json);
    }

    #[test]
    fn fields_and_codes_of_a_later_release_are_tolerated() {
        let later = br#"{"status": "error", "new": 1, "error": {"code": "novel", "message": ""},
                         "rows": [{"mode": [1], "max": 2}]}"#;
        let answer: Answer = decode(later).unwrap();
        assert_eq!(answer.error.unwrap().code.as_str(), "novel");
        assert_eq!(answer.rows[0].get(Aggregate::Max), Some(2.0));
    }
}
