//! Instants and lengths of time, both exact to the microsecond.

use std::{fmt, str::FromStr, time::Duration};

use jiff::{SpanRelativeTo, Timestamp, civil, tz::Offset};

use crate::Invalid;

/// An instant in UTC, written in RFC 3339. A date alone, or a time with no zone, is read as UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// The start of the year 1.
    pub const MIN: Time = Time(-62_135_596_800_000_000);
    /// 30 December 9999.
    pub const MAX: Time = Time(253_402_128_000_000_000);

    /// The system clock's time.
    pub fn now() -> Self {
        Self::from_micros(Timestamp::now().as_microsecond())
    }

    /// Microseconds since 1970, held between [`Time::MIN`] and [`Time::MAX`].
    pub fn from_micros(micros: i64) -> Self {
        Self(micros.clamp(Self::MIN.0, Self::MAX.0))
    }

    /// Microseconds since 1970.
    pub fn micros(self) -> i64 {
        self.0
    }
}

impl FromStr for Time {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let zoneless = || Offset::UTC.to_timestamp(text.parse::<civil::DateTime>()?);
        match text.parse::<Timestamp>().or_else(|_| zoneless()) {
            Ok(time) => Ok(Self::from_micros(time.as_nanosecond().div_euclid(1000) as i64)),
            Err(_) => Err(Invalid::new(
                "time",
                text,
                "write it as `2026-03-14T09:26:53Z` or `2026-03-14`, up to 9999-12-30",
            )),
        }
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Timestamp::from_microsecond(self.0).map_err(|_| fmt::Error)?)
    }
}

serde_as_text!(Time, "a time such as \"2026-03-14T09:26:53Z\"");

/// A positive length of time, written as `500ms`, `1.5s`, `1h30m` or `7d`. A day is 24 hours.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(i64);

const DAY: i64 = 86_400_000_000;
const LONGEST: i64 = 36_525 * DAY;

impl Span {
    /// The length in microseconds.
    pub fn micros(self) -> i64 {
        self.0
    }

    /// The length as the standard library's type.
    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0.unsigned_abs())
    }
}

/// Rounds down to the microsecond, and holds the result between one microsecond and 100 years.
impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().clamp(1, LONGEST as u128) as i64)
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        // Every task's headers have two of these.
        let digits =
            text.strip_suffix("us").filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()));
        if let Some(Ok(micros @ 1..=LONGEST)) = digits.map(str::parse) {
            return Ok(Self(micros));
        }
        let refuse = |why: &str| Invalid::new("duration", text, why);
        let micros = (text.trim().parse::<jiff::Span>())
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()))
            .map_err(|_| {
                refuse("give a number and a unit (us, ms, s, m, h, d or w), such as `500ms` or `10m`, up to 100 years")
            })?
            .as_micros();
        match i64::try_from(micros) {
            Ok(micros @ 1..=LONGEST) => Ok(Self(micros)),
            _ => Err(refuse("it must be between 1us and 100 years")),
        }
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(DAY, "d"), (DAY / 24, "h"), (60_000_000, "m"), (1_000_000, "s"), (1000, "ms")];
        let (size, unit) = units.into_iter().find(|(size, _)| self.0 % size == 0).unwrap_or((1, "us"));
        if f.width().is_some() {
            f.pad(&format!("{}{unit}", self.0 / size))
        } else {
            write!(f, "{}{unit}", self.0 / size)
        }
    }
}

serde_as_text!(Span, "a duration such as \"500ms\" or \"10m\"");

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn times_are_read_in_utc_and_written_without_needless_digits() {
        let show = |text: &str| text.parse::<Time>().unwrap().to_string();
        assert_eq!(show("2019-03-31"), "2019-03-31T00:00:00Z");
        assert_eq!(show("2019-03-31T02:00:53+02:00"), "2019-03-31T00:00:53Z");
        assert_eq!(show("2019-03-31 00:00:53.123456789"), "2019-03-31T00:00:53.123456Z");
        assert!("31/03/2019".parse::<Time>().is_err());
    }

    #[test]
    fn spans_need_a_unit_and_a_positive_length() {
        let micros = |text: &str| text.parse::<Span>().map(Span::micros).ok();
        assert_eq!(micros("1.5s"), Some(1_500_000));
        assert_eq!(micros("1h30m"), Some(5_400_000_000));
        assert_eq!(micros("1w"), Some(7 * DAY));
        for bad in ["10", "0s", "-1s", "1mo", "999999d", "fast", ""] {
            assert_eq!(micros(bad), None, "{bad}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn times_and_spans_survive_being_written(micros: i64, shift in 0..60u32) {
            let time = Time::from_micros(micros >> shift);
            prop_assert_eq!(time.to_string().parse::<Time>().unwrap(), time);
            let span = Span::from(Duration::from_micros(micros.unsigned_abs() >> shift));
            prop_assert_eq!(span.to_string().parse::<Span>().unwrap(), span);
        }
    }
}
