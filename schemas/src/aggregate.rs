//! The figures that a query can ask for in place of readings.

use std::{fmt, str::FromStr};

use crate::Invalid;

/// A figure computed over readings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Aggregate {
    /// How many readings there are.
    Count,
    /// Their total.
    Sum,
    /// The smallest.
    Min,
    /// The largest.
    Max,
    /// Their total divided by their count.
    Mean,
    /// The smallest reading that at least this share of them do not exceed. Written `p95`.
    Quantile(Quantile),
}

/// A share from 0 to 100 percent, to four decimal places.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Quantile(u32);

const PER_PERCENT: u32 = 10_000;

impl Quantile {
    /// The share, such as 99.9.
    pub fn percent(self) -> f64 {
        f64::from(self.0) / f64::from(PER_PERCENT)
    }

    /// Which of `count` sorted readings it is, counting from 1.
    pub fn rank(self, count: u64) -> u64 {
        ((u128::from(count) * u128::from(self.0)).div_ceil(u128::from(100 * PER_PERCENT)) as u64).max(1)
    }

    fn parse(percent: &str) -> Option<Self> {
        let (whole, fraction) = percent.split_once('.').unwrap_or((percent, "0"));
        let plain =
            |part: &str| (1..=4).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
        let parts = format!("{whole}{fraction:0<4}").parse().ok().filter(|_| plain(whole) && plain(fraction));
        parts.filter(|parts| *parts <= 100 * PER_PERCENT).map(Self)
    }
}

impl FromStr for Aggregate {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        Ok(match text {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "min" => Self::Min,
            "max" => Self::Max,
            "mean" => Self::Mean,
            _ => Self::Quantile(text.strip_prefix('p').and_then(Quantile::parse).ok_or_else(|| {
                Invalid::new(
                    "aggregate",
                    text,
                    "use count, sum, min, max, mean, or a quantile such as p50 or p99.9",
                )
            })?),
        })
    }
}

impl fmt::Display for Aggregate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Count => "count",
            Self::Sum => "sum",
            Self::Min => "min",
            Self::Max => "max",
            Self::Mean => "mean",
            Self::Quantile(quantile) => return f.pad(&format!("p{}", quantile.percent())),
        })
    }
}

serde_as_text!(Aggregate, "an aggregate such as \"mean\"");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_has_one_spelling_and_an_exact_rank() {
        let shown = |text: &str| text.parse::<Aggregate>().map(|one| one.to_string()).ok();
        assert_eq!(
            ["p50.0", "p99.99", "p0", "p100"].map(|text| shown(text).unwrap()),
            ["p50", "p99.99", "p0", "p100"]
        );
        for bad in ["p", "p.5", "p5.", "p+5", "p1e1", "p100.1", "p99.99999", "pNaN", "median"] {
            assert_eq!(shown(bad), None, "{bad}");
        }
        // In floating point, 7% of 100 is a little above 7.
        assert_eq!(
            ["7", "0", "100", "50.5"].map(|text| Quantile::parse(text).unwrap().rank(100)),
            [7, 1, 100, 51]
        );
    }
}
