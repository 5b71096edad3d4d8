//! A clock for retention, which a wall clock that leaps ahead cannot make delete too much.

use std::time::{Duration, Instant};

use dssp_schemas::Time;

/// A clock that stays ahead for this long was set right.
const BELIEVED_AFTER: Duration = Duration::from_secs(86_400);
/// Less than this is drift.
const STEP_MICROS: i64 = 1_000_000;

#[derive(Default)]
pub(crate) struct RetentionClock {
    believed: Option<(Time, Instant)>,
}

impl RetentionClock {
    /// The wall clock's time, less any recent step forward.
    pub(crate) fn read(&mut self, wall: Time, now: Instant) -> Time {
        if let Some((then, at)) = self.believed {
            let steady = then.micros() + (now - at).as_micros() as i64;
            if wall.micros() > steady + STEP_MICROS && now - at < BELIEVED_AFTER {
                return Time::from_micros(steady);
            }
        }
        // Nor is a step back believed at once, or its correction would look like a leap.
        let behind = |(then, at): &(Time, Instant)| wall < *then && now - *at < BELIEVED_AFTER;
        if !self.believed.as_ref().is_some_and(behind) {
            self.believed = Some((wall, now));
        }
        wall
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leap_forward_is_believed_only_after_a_day() {
        let (mut clock, start) = (RetentionClock::default(), Instant::now());
        for (elapsed, wall, read) in [
            (0, 1000, 1000),
            (1, 900_000, 1001),
            (2, 1002, 1002),
            (3, 5, 5),
            (4, 1004, 1004),
            (5, 900_000, 1005),
            (86_405, 986_400, 986_400),
        ] {
            let time = clock.read(Time::from_micros(wall * 1_000_000), start + Duration::from_secs(elapsed));
            assert_eq!(time.micros(), read * 1_000_000);
        }
    }
}
