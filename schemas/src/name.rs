//! Names that become tokens of NATS subjects, and so can never hold a dot or a wildcard.

use std::sync::Arc;

use crate::Invalid;

const MAX_LENGTH: usize = 64;

fn check(what: &str, text: &str, upper_case: bool) -> Result<(), Invalid> {
    let allowed =
        |c: char| matches!(c, 'a'..='z' | '0'..='9' | '_' | '-') || (upper_case && c.is_ascii_uppercase());
    if (1..=MAX_LENGTH).contains(&text.len()) && text.chars().all(allowed) {
        return Ok(());
    }
    let letters = if upper_case { "A-Z, a-z" } else { "a-z" };
    Err(Invalid::new(what, text, format!("use 1 to {MAX_LENGTH} of {letters}, 0-9, `_` and `-`")))
}

macro_rules! name {
    ($(#[$doc:meta])* $type:ident, $what:literal, upper_case: $upper_case:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(Arc<str>);

        impl $type {
            /// The name as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::str::FromStr for $type {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                check($what, text, $upper_case).map(|()| Self(text.into()))
            }
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        serde_as_text!($type, concat!("a ", $what), |name, serializer| serializer.serialize_str(&name.0));
    };
}

name!(
    /// An organisation that owns sensors.
    DomainName, "domain name", upper_case: false
);
name!(
    /// An organisation whose apps ask queries.
    BuyerName, "buyer name", upper_case: false
);
name!(
    /// One of a buyer's services.
    ServiceName, "service name", upper_case: false
);
name!(
    /// Any other name: of an edge, a key or a mirror, or of a party whose role does not matter.
    Name, "name", upper_case: false
);
name!(
    /// One measured quantity, such as `temperature`.
    Kind, "kind", upper_case: false
);
name!(
    /// Identifies a query and its result.
    QueryId, "query id", upper_case: true
);

impl From<&DomainName> for Name {
    fn from(name: &DomainName) -> Self {
        Self(name.0.clone())
    }
}

impl From<&BuyerName> for Name {
    fn from(name: &BuyerName) -> Self {
        Self(name.0.clone())
    }
}

impl From<&Name> for DomainName {
    fn from(name: &Name) -> Self {
        Self(name.0.clone())
    }
}

impl From<&Name> for BuyerName {
    fn from(name: &Name) -> Self {
        Self(name.0.clone())
    }
}

impl From<&Kind> for ServiceName {
    fn from(kind: &Kind) -> Self {
        Self(kind.0.clone())
    }
}

impl From<u64> for QueryId {
    fn from(number: u64) -> Self {
        Self(format!("{number:016x}").into())
    }
}

const BUILT_IN: [(&str, &str); 14] = [
    ("temperature", "Cel"),
    ("humidity", "%RH"),
    ("pressure", "hPa"),
    ("co2", "ppm"),
    ("pm1", "ug/m3"),
    ("pm25", "ug/m3"),
    ("pm10", "ug/m3"),
    ("water_level", "m"),
    ("traffic", "1/h"),
    ("illuminance", "lx"),
    ("noise", "dB"),
    ("wind_speed", "m/s"),
    ("rainfall", "mm"),
    ("soil_moisture", "%"),
];

impl Kind {
    /// The kinds that every edge knows, each with its unit.
    pub fn built_in() -> impl Iterator<Item = (Kind, &'static str)> {
        BUILT_IN.iter().map(|(name, unit)| (Kind((*name).into()), *unit))
    }

    /// The unit of a built-in kind. A declared kind has the unit of its declaration.
    pub fn built_in_unit(&self) -> Option<&'static str> {
        BUILT_IN.iter().find(|(name, _)| *name == self.as_str()).map(|(_, unit)| *unit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_change_the_shape_of_a_subject() {
        for bad in ["", "a.b", "*", ">", "a b", "a\r\n", "City", "é", &"x".repeat(65)] {
            assert!(bad.parse::<DomainName>().is_err(), "{bad:?}");
        }
        assert_eq!("pm2-5_x".parse::<ServiceName>().unwrap().as_str(), "pm2-5_x");
        assert!("Report-7".parse::<QueryId>().is_ok());
        assert!("report.7".parse::<QueryId>().is_err());
    }
}
