//! Service-level objectives: a percentile of queries, and the latency that they stay within.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Invalid, Span};

const LONGEST_LATENCY: Duration = Duration::from_secs(3600);

/// A number above 0 and below 100.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Percentile(f64);

impl Percentile {
    /// The percentile whose share is `fraction`, held just inside 0 and 1.
    pub fn from_fraction(fraction: f64) -> Self {
        Self(if fraction > 1e-15 { (100.0 * fraction).min(100.0 - 1e-12) } else { 1e-13 })
    }

    /// The percentile, such as 99.9.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl TryFrom<f64> for Percentile {
    type Error = Invalid;

    fn try_from(number: f64) -> Result<Self, Invalid> {
        if number > 0.0 && number < 100.0 {
            Ok(Self(number))
        } else {
            Err(Invalid::new("percentile", &number.to_string(), "it must be above 0 and below 100"))
        }
    }
}

impl FromStr for Percentile {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        text.parse::<f64>().map_err(|_| Invalid::new("percentile", text, "it is not a number"))?.try_into()
    }
}

impl fmt::Display for Percentile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// "This percentile of such queries is answered within this latency", written `p99=500ms`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Fields")]
#[non_exhaustive]
pub struct Slo {
    /// The share of queries that the promise covers.
    pub percentile: Percentile,
    /// The time from a query's arrival at a scheduler to its answer.
    pub latency: Span,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an SLO with a percentile and a latency")]
struct Fields {
    percentile: Percentile,
    latency: Span,
}

impl Slo {
    /// Fails on a latency above one hour.
    pub fn new(percentile: Percentile, latency: Span) -> Result<Self, Invalid> {
        if latency.duration() > LONGEST_LATENCY {
            return Err(Invalid::new("SLO latency", &latency.to_string(), "the limit is 1h"));
        }
        Ok(Self { percentile, latency })
    }
}

impl TryFrom<Fields> for Slo {
    type Error = Invalid;

    fn try_from(fields: Fields) -> Result<Self, Invalid> {
        Self::new(fields.percentile, fields.latency)
    }
}

impl FromStr for Slo {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (percentile, latency) = (text.trim().strip_prefix(['p', 'P']))
            .and_then(|rest| rest.split_once('='))
            .ok_or_else(|| Invalid::new("SLO", text, "write it as `p99=500ms`"))?;
        let parse = || Self::new(percentile.trim().parse()?, latency.parse()?);
        parse().map_err(|cause| Invalid::new("SLO", text, cause))
    }
}

impl fmt::Display for Slo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "p{}={}", self.percentile, self.latency)
    }
}

/// What a query asks for: an SLO, or `none`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Promise {
    /// Served when no deadline waits. Written `none`.
    BestEffort,
    /// Served by a deadline that follows from this SLO.
    Within(Slo),
}

impl Promise {
    /// The SLO, unless this is best effort.
    pub fn slo(self) -> Option<Slo> {
        match self {
            Self::BestEffort => None,
            Self::Within(slo) => Some(slo),
        }
    }
}

impl FromStr for Promise {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text == "none" { Ok(Self::BestEffort) } else { text.parse().map(Self::Within) }
    }
}

impl Serialize for Promise {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::BestEffort => serializer.serialize_str("none"),
            Self::Within(slo) => slo.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Promise {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> de::Visitor<'de> for Either {
            type Value = Promise;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(r#"{"percentile": 99, "latency": "500ms"}, "p99=500ms" or "none""#)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Promise, E> {
                text.parse().map_err(E::custom)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Promise, A::Error> {
                Slo::deserialize(de::value::MapAccessDeserializer::new(map)).map(Promise::Within)
            }
        }

        deserializer.deserialize_any(Either)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_slo_has_a_short_and_a_long_spelling() {
        let short: Promise = "p99.9=1.5s".parse().unwrap();
        let long: Promise = serde_json::from_str(r#"{"percentile": 99.9, "latency": "1500ms"}"#).unwrap();
        assert_eq!(short, long);
        assert_eq!(short.slo().unwrap().to_string(), "p99.9=1500ms");
    }

    #[test]
    fn a_malformed_slo_names_its_cause() {
        for (text, cause) in [
            ("99=1s", "p99=500ms"),
            ("p100=1s", "below 100"),
            ("pNaN=1s", "below 100"),
            ("p99=500", "unit"),
            ("p99=2h", "limit is 1h"),
        ] {
            let message = text.parse::<Promise>().unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
