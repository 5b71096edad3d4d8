//! What an app asks.

use std::{fmt, ops::Range, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Aggregate, Area, Invalid, Place, Promise, QueryId, Slo, Span, Time};

const MAX_AREAS: usize = 1000;
const MAX_AGGREGATES: usize = 128;
const LONGEST_TIMEOUT: Duration = Duration::from_secs(4 * 3600);

/// A query. The default one asks for the latest reading of every sensor in the pool.
///
/// ```
/// use dssp_schemas::{Aggregate, Encoding, Query};
///
/// let mut query = Query::default();
/// query.last = Some("10m".parse()?);
/// query.aggregate = vec![Aggregate::Mean];
/// assert_eq!(Encoding::Json.encode(&query), br#"{"last":"10m","aggregate":["mean"]}"#);
/// # Ok::<(), dssp_schemas::Invalid>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields, expecting = "a query object")]
#[non_exhaustive]
pub struct Query {
    /// Names the result. The scheduler picks one if this is absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<QueryId>,
    /// Only sensors in these areas. None means the whole pool.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub areas: Vec<Area>,
    /// Only sensors whose coarse location touches this place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub place: Option<Place>,
    /// A range that ends when the scheduler receives the query.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last: Option<Span>,
    /// The start of the range, included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<Time>,
    /// The end of the range, not included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Time>,
    /// Figures to give in place of the readings.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub aggregate: Vec<Aggregate>,
    /// One row for each such span of time, aligned to the Unix epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bucket: Option<Span>,
    /// One row for each domain, area or sensor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<By>,
    /// The latency promise. The service's own applies if this is absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slo: Option<Promise>,
    /// How long to wait for a silent domain, before each chunk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// Adds the fan-out, the budgets and where the time went.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub explain: bool,
    /// The caller can fetch a large result chunk by chunk.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub chunks: bool,
    /// Gives many of a sensor's readings in each row, as `times` and `values`, which is much faster.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub columns: bool,
}

impl Query {
    /// Checks the fields against each other and against the limits.
    pub fn check(&self) -> Result<(), Invalid> {
        let refuse = |why: &str| Err(Invalid(why.to_owned()));
        if self.last.is_some() && (self.from.is_some() || self.to.is_some()) {
            return refuse("`last` cannot be combined with `from` or `to`");
        }
        if let (Some(from), Some(to)) = (self.from, self.to)
            && from > to
        {
            return refuse(&format!("the range is reversed: `from` ({from}) is after `to` ({to})"));
        }
        if self.aggregate.is_empty() && (self.bucket.is_some() || self.by.is_some()) {
            return refuse("`bucket` and `by` need an aggregate, such as `mean`");
        }
        if self.columns && !self.aggregate.is_empty() {
            return refuse("`columns` is for readings, so it takes no aggregate");
        }
        if self.aggregate.len() > MAX_AGGREGATES {
            return refuse(&format!("a query may name at most {MAX_AGGREGATES} aggregates"));
        }
        let repeated = |(i, one): &(usize, &Aggregate)| self.aggregate[..*i].contains(one);
        if let Some((_, twice)) = self.aggregate.iter().enumerate().find(repeated) {
            return refuse(&format!("the aggregate `{twice}` is asked for twice"));
        }
        if self.areas.len() > MAX_AREAS {
            return refuse(&format!("a query may name at most {MAX_AREAS} areas"));
        }
        if self.timeout.is_some_and(|timeout| timeout.duration() > LONGEST_TIMEOUT) {
            return refuse("`timeout` may be at most 4h");
        }
        self.place.as_ref().map_or(Ok(()), Place::check)
    }

    /// The range asked for at `now`, or `None` for the latest readings. An end not given is open.
    pub fn range(&self, now: Time) -> Option<Range<Time>> {
        match (self.last, self.from, self.to) {
            (Some(last), ..) => Some(Time::from_micros(now.micros() - last.micros())..now),
            (None, None, None) => None,
            (None, from, to) => Some(from.unwrap_or(Time::MIN)..to.unwrap_or(Time::MAX)),
        }
    }

    /// The timeout under `slo`: the query's own, or four times the latency and at least 10 s.
    pub fn timeout_under(&self, slo: Option<Slo>) -> Duration {
        let by_slo = slo.map_or(Duration::ZERO, |slo| 4 * slo.latency.duration());
        self.timeout.map_or(by_slo.max(Duration::from_secs(10)), Span::duration)
    }
}

/// What the rows of an aggregate are grouped by.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum By {
    /// Rows carry `domain`.
    Domain,
    /// Rows carry `area`. Domains that use the same area share its row.
    Area,
    /// Rows carry `domain`, `area` and `sensor`.
    Sensor,
}

impl FromStr for By {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(match text {
            "domain" => Self::Domain,
            "area" => Self::Area,
            "sensor" => Self::Sensor,
            _ => return Err(Invalid::new("grouping", text, "use domain, area or sensor")),
        })
    }
}

impl fmt::Display for By {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Domain => "domain",
            Self::Area => "area",
            Self::Sensor => "sensor",
        })
    }
}

serde_as_text!(By, "\"domain\", \"area\" or \"sensor\"");

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::{Encoding, decode};

    fn read(json: &str) -> Result<Query, Invalid> {
        decode::<Query>(json.as_bytes()).and_then(|query| query.check().map(|()| query))
    }

    #[test]
    fn a_query_means_the_same_in_json_and_cbor() {
        let query = read(
            r#"{"areas": ["aberdeen"], "from": "2019-03-31T00:00:00Z", "to": "2019-04-01T00:00:00Z",
                "aggregate": ["count", "mean"], "slo": {"percentile": 99, "latency": "500ms"},
                "place": {"near": {"lat": 57, "lon": -2.1, "radius_m": 500}}}"#,
        )
        .unwrap();
        assert_eq!(decode::<Query>(&Encoding::Cbor.encode(&query)).unwrap(), query);
        // Other languages' encoders write whole numbers as integers.
        let loose = serde_json::json!({"slo": {"percentile": 99, "latency": "500ms"}});
        assert_eq!(decode::<Query>(&Encoding::Cbor.encode(&loose)).unwrap().slo, query.slo);
    }

    #[test]
    fn a_bad_query_names_its_cause() {
        for (json, cause) in [
            (r#"{"aeras": []}"#, "unknown field `aeras`"),
            (r#"{"areas": "x"}"#, "areas"),
            (r#"{"aggregate": ["avg"]}"#, "aggregate[0]"),
            (r#"{"aggregate": ["min", "min"]}"#, "twice"),
            (r#"{"from": "2020-01-02", "to": "2020-01-01"}"#, "reversed"),
            (r#"{"last": "1h", "to": "2020-01-01"}"#, "cannot be combined"),
            (r#"{"bucket": "1h"}"#, "need an aggregate"),
            (r#"{"slo": {"percentile": 100, "latency": "1s"}}"#, "below 100"),
            (r#"{"place": {"bbox": [0, 91, 1, 92]}}"#, "latitude"),
            (r#"{} {}"#, "trailing"),
            ("[]", "object"),
        ] {
            let message = read(json).unwrap_err().to_string();
            assert!(message.contains(cause), "{json}: {message}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

        #[test]
        fn a_damaged_query_is_refused_or_reads_back_the_same(cbor: bool, at: usize, byte: u8) {
            let query = read(r#"{"areas": ["a/b"], "last": "1h", "slo": "p99=1s", "aggregate": ["max"]}"#);
            let encoding = if cbor { Encoding::Cbor } else { Encoding::Json };
            let mut bytes = encoding.encode(&query.unwrap());
            let at = at % bytes.len();
            bytes[at] = byte;
            if let Ok(query) = decode::<Query>(&bytes) {
                prop_assert_eq!(decode::<Query>(&encoding.encode(&query)).unwrap(), query);
            }
        }
    }
}
