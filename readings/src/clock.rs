//! Devices' times: how they are written, and whether to believe them.

use dssp_schemas::Time;
use jiff::{Timestamp, civil::DateTime, tz::TimeZone};

use crate::When;

const SECOND: i64 = 1_000_000;
/// A time further ahead of the edge's own than this is not believed.
pub const FAR_FUTURE: i64 = 86_400 * SECOND;
const YEAR_1971: i64 = 31_536_000 * SECOND;
/// Clocks that were never set count up from 1970, 1980 or 2000.
const YEAR_2001: i64 = 978_307_200 * SECOND;
/// An edge that thinks it is earlier than this has no clock to judge others by.
const YEAR_2026: i64 = 1_767_225_600 * SECOND;

/// A time as a message gives it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Stamp {
    #[default]
    Absent,
    At(i64),
    Local(DateTime),
    /// From the moment of arrival.
    Relative(i64),
    Unreadable,
}

/// Microseconds from a count since 1970, in the unit that its size implies: s, ms, µs or ns.
pub(crate) fn from_epoch(count: i128) -> Option<i64> {
    let micros = match count.unsigned_abs() {
        0..100_000_000_000 => count * 1_000_000,
        100_000_000_000..100_000_000_000_000 => count * 1000,
        100_000_000_000_000..100_000_000_000_000_000 => count,
        _ => count.div_euclid(1000),
    };
    micros.try_into().ok()
}

/// As `from_epoch`, for a count with a fraction.
pub(crate) fn from_epoch_float(count: f64) -> Option<i64> {
    let unit = from_epoch(count as i128).filter(|_| count.is_finite())?;
    let step = if count.abs() < 1e11 {
        1e6
    } else if count.abs() < 1e14 {
        1e3
    } else {
        0.0
    };
    unit.checked_add((count.fract() * step).round() as i64)
}

/// As `from_epoch`, for a count written as text.
pub fn from_epoch_text(text: &str) -> Option<i64> {
    text.parse().ok().map_or_else(|| from_epoch_float(text.parse().ok()?), from_epoch)
}

/// A zone of the IANA database, or an offset such as `+01:00`.
pub fn zone(name: &str) -> Result<TimeZone, String> {
    (jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(name)).map_err(|_| {
        format!(
            "unknown time zone {name:.80?}: use a name such as Europe/London, or an offset such as +01:00"
        )
    })
}

/// Microseconds since 1970, rounded down.
pub fn micros(time: Timestamp) -> i64 {
    time.as_nanosecond().div_euclid(1000) as i64
}

impl Stamp {
    pub(crate) fn from_text(text: &str) -> Self {
        let text = text.trim();
        (from_epoch_text(text).map(Self::At))
            .or_else(|| text.parse().ok().map(|time| Self::At(micros(time))))
            .or_else(|| text.parse().ok().map(Self::Local))
            .unwrap_or(Self::Unreadable)
    }

    /// Whether it should give way to the time of an enclosing object.
    pub(crate) fn is_doubtful(self) -> bool {
        !matches!(self, Self::At(YEAR_2001..) | Self::Relative(_))
    }
}

/// How far back a source may date its readings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Trust {
    /// A device reports the present.
    Device,
    /// A program may send history, so only 1970 itself looks like a clock that was never set.
    Program,
    /// The sender vouches for any past time.
    Archive,
}

pub(crate) fn settle(stamp: Stamp, zone: Option<&TimeZone>, trust: Trust, now: Time) -> When {
    let arrival = |fallback| When::Arrival { offset: 0, fallback };
    let time = match (stamp, zone) {
        (Stamp::Absent, _) => return arrival(None),
        (Stamp::Unreadable, _) => return arrival(Some("clock_unreadable")),
        (Stamp::Relative(offset), _) if offset > FAR_FUTURE => return arrival(Some("clock_ahead")),
        (Stamp::Relative(offset), _) => return When::Arrival { offset, fallback: None },
        (Stamp::Local(local), None) if local.year() < 2001 => return arrival(Some("clock_unset")),
        (Stamp::Local(_), None) => return arrival(Some("clock_has_no_zone")),
        (Stamp::At(time), _) => time,
        (Stamp::Local(local), Some(zone)) => {
            // In the hour that the clocks repeat, a live device means the one that is nearer to now.
            let either = || zone.to_ambiguous_timestamp(local);
            let both = [either().earlier(), either().later()].into_iter().flatten().map(micros);
            match both.min_by_key(|time| time.abs_diff(now.micros())) {
                Some(time) => time,
                None => return arrival(Some("clock_unreadable")),
            }
        }
    };
    let unset = match trust {
        Trust::Device => time < YEAR_2001,
        Trust::Program => (-FAR_FUTURE..YEAR_1971).contains(&time),
        Trust::Archive => false,
    };
    if unset || time <= Time::MIN.micros() {
        arrival(Some("clock_unset"))
    } else if time >= Time::MAX.micros() || now.micros() > YEAR_2026 && time > now.micros() + FAR_FUTURE {
        arrival(Some("clock_ahead"))
    } else {
        When::Device(Time::from_micros(time))
    }
}
