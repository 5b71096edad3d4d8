//! When rounds are due. They lie on a grid, so they never drift, and of those that have fallen due
//! only the latest is asked, so they never pile up.

use dssp_schemas::{Span, Time};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Schedule {
    next: Time,
    previous: Option<Time>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Turn {
    /// Nothing is due before this time.
    Wait(Time),
    Ask {
        due: Time,
        skipped: u64,
    },
    Over,
}

/// The last time of the grid through `origin` that is not after `time`.
fn floor(origin: Time, every: Span, time: i64) -> i64 {
    time - (time - origin.micros()).rem_euclid(every.micros())
}

impl Schedule {
    /// A start in the past only sets the grid. A stream then begins at once, as it cannot look back.
    pub(super) fn new(start: Time, every: Span, now: Time, is_stream: bool) -> Self {
        let next = if is_stream {
            now
        } else {
            Time::from_micros(floor(start, every, now.micros() - 1) + every.micros())
        };
        Self { next: next.max(start), previous: None }
    }

    /// A stream has a last round at `until`, for what was stored since the one before.
    pub(super) fn turn(&self, every: Span, until: Option<Time>, is_stream: bool, now: Time) -> Turn {
        let end = until.unwrap_or(Time::MAX);
        // Far ahead of the clock, which must have been set back.
        let stepped = self.previous.is_some_and(|previous| previous.micros() - now.micros() > every.micros());
        let next = if stepped { Time::from_micros(floor(self.next, every, now.micros())) } else { self.next };
        match is_stream {
            true if now >= end => Turn::Ask { due: end, skipped: 0 },
            // It waits for its end, as that may yet be put off.
            false if next >= end && now >= end => Turn::Over,
            _ if now < next => Turn::Wait(next.min(end)),
            _ => {
                let due = floor(next, every, now.micros().min(end.micros() - 1));
                let skipped = if is_stream { 0 } else { (due - next.micros()) / every.micros() };
                Turn::Ask { due: Time::from_micros(due), skipped: skipped as u64 }
            }
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.previous.is_some()
    }

    /// The last round that was asked, or else the first that was due.
    pub(super) fn watched_until(&self) -> Time {
        self.previous.unwrap_or(self.next)
    }

    /// Notes that the round `due` was asked. With `again`, it stays due.
    pub(super) fn asked(&mut self, due: Time, every: Span, again: bool) {
        (self.previous, self.next) =
            (Some(due), Time::from_micros(due.micros() + if again { 0 } else { every.micros() }));
    }

    pub(super) fn change_interval(&mut self, every: Span, now: Time) {
        if let Some(previous) = self.previous {
            self.next = Time::from_micros(
                floor(previous, every, now.micros()).max(previous.micros() + every.micros()),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Time {
        Time::from_micros(seconds * 1_000_000)
    }

    #[test]
    fn rounds_stay_on_their_grid_and_each_is_asked_or_counted_as_skipped() {
        for seed in 0..200 {
            let (rng, every) = (&mut fastrand::Rng::with_seed(seed), "10s".parse().unwrap());
            let (mut schedule, mut now, mut rounds) = (Schedule::new(at(3), every, at(0), false), at(0), 0);
            loop {
                match schedule.turn(every, Some(at(1003)), false, now) {
                    Turn::Wait(time) => now = Time::from_micros(time.micros() + rng.i64(0..2_000_000)),
                    Turn::Ask { due, skipped } => {
                        rounds += skipped as i64 + 1;
                        assert_eq!(due, at(3 + 10 * (rounds - 1)));
                        assert!(
                            due <= now && (now.micros() - due.micros() < every.micros() || rounds == 100)
                        );
                        schedule.asked(due, every, false);
                        now = Time::from_micros(now.micros() + rng.i64(0..35_000_000));
                    }
                    Turn::Over => break,
                }
            }
            assert_eq!(rounds, 100);
        }
    }

    #[test]
    fn a_past_start_a_new_interval_and_a_clock_set_back_keep_the_grid() {
        let (every, shorter) = ("1h".parse().unwrap(), "10s".parse().unwrap());
        let mut schedule = Schedule::new(at(0), every, at(4000), false);
        assert_eq!(schedule.turn(every, None, false, at(4000)), Turn::Wait(at(7200)));
        assert_eq!(
            [4000, 5000].map(|now| schedule.turn(every, Some(at(5000)), false, at(now))),
            [Turn::Wait(at(5000)), Turn::Over]
        );
        schedule.asked(at(7200), every, false);
        schedule.change_interval(shorter, at(7255));
        assert_eq!(schedule.turn(shorter, None, false, at(7255)), Turn::Ask { due: at(7250), skipped: 0 });
        assert_eq!(schedule.turn(shorter, None, false, at(105)), Turn::Ask { due: at(100), skipped: 0 });
    }
}
