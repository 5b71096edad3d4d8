//! When the writer commits. Each commit costs an SD card whole blocks, however little it holds.

use std::time::{Duration, Instant};

/// A device sends its kinds one after another. After a quiet spell, the first waits for the rest.
const LINGER: Duration = Duration::from_millis(10);
const QUIET: Duration = Duration::from_millis(200);

pub(crate) struct Pacing {
    interval: Duration,
    committed: Option<Instant>,
}

impl Pacing {
    pub(crate) fn new(interval: Duration) -> Self {
        Self { interval, committed: None }
    }

    /// When to commit a batch that began at `now`, unless it fills up first.
    pub(crate) fn due(&self, now: Instant) -> Instant {
        match self.committed {
            Some(last) if now < last + QUIET.max(self.interval) => now.max(last + self.interval),
            _ => now + LINGER,
        }
    }

    pub(crate) fn committed(&mut self, now: Instant) {
        self.committed = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_edge_commits_at_once_a_quiet_one_lingers_and_an_interval_holds_both() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        for (interval, arrives, due) in
            [(0, 1, 1), (0, 1000, 1010), (5000, 1, 5000), (5000, 1000, 5000), (5000, 6000, 6010)]
        {
            let mut pacing = Pacing::new(ms(interval));
            pacing.committed(start);
            assert_eq!(pacing.due(start + ms(arrives)), start + ms(due));
        }
    }
}
