//! The contract between DSSP and its buyers' apps: queries, answers, subjects, areas and units.
//!
//! Every type is checked when it is parsed, so one that exists is valid. Later releases add fields
//! and variants, which is why structs are built from `Default` or a constructor.

#![warn(missing_docs)]

use std::{fmt, marker::PhantomData, str::FromStr};

/// Gives a type the serde form of its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty, $expected:expr) => {
        serde_as_text!($type, $expected, |this, serializer| serializer.collect_str(this));
    };
    ($type:ty, $expected:expr, |$this:ident, $serializer:ident| $write:expr) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, $serializer: S) -> Result<S::Ok, S::Error> {
                let $this = self;
                $write
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any($crate::Text($expected, std::marker::PhantomData))
            }
        }
    };
}

mod aggregate;
mod answer;
mod area;
mod column;
mod condition;
mod encoding;
mod name;
mod place;
mod query;
mod row;
mod slo;
#[cfg(test)]
mod spec;
mod standing;
pub mod subject;
mod time;

pub use aggregate::{Aggregate, Quantile};
pub use answer::{Answer, Code, Error, Explain, Missing, Status, TaskReport};
pub use area::Area;
pub use condition::{Condition, Event, EventKind};
pub use encoding::{Encoding, decode};
pub use name::{BuyerName, DomainName, Kind, Name, QueryId, ServiceName};
pub use place::{Place, Polygon};
pub use query::{By, Query};
pub use row::Row;
pub use slo::{Percentile, Promise, Slo};
pub use standing::{Change, Listing, Listings, Log, Missed, Phase, ReadLog, Standing, Style};
pub use time::{Span, Time};

/// Input that was refused. The message names the input and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    fn new(what: &str, text: &str, why: impl fmt::Display) -> Self {
        Self(format!("invalid {what} {:?}: {why}", shorten(text, 80)))
    }

    /// A parser's message can quote its input, which may be a megabyte long.
    fn shortened(message: impl fmt::Display) -> Self {
        Self(shorten(&message.to_string(), 400))
    }
}

fn shorten(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

struct Text<T>(&'static str, PhantomData<T>);

impl<T: FromStr<Err = Invalid>> serde::de::Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}
