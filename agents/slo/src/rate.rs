//! Holding a buyer to its contracted rate.

use std::time::Duration;

/// A token bucket. It holds two seconds' worth, and at least five, as arrivals are never even.
#[derive(Debug, Default)]
pub struct RateLimit {
    /// Tokens taken and not yet earned back.
    spent: f64,
    updated: Duration,
}

impl RateLimit {
    /// Takes one token at `rate` a second, or says how long until there is one.
    pub fn admit(&mut self, rate: f64, now: Duration) -> Result<(), Duration> {
        let burst = (2.0 * rate).max(5.0);
        let earned = rate * now.saturating_sub(self.updated).as_secs_f64();
        self.spent = (self.spent - earned).max(0.0);
        self.updated = now;
        let short = self.spent + 1.0 - burst;
        if short > 0.0 {
            return Err(Duration::try_from_secs_f64(short / rate).unwrap_or(Duration::MAX));
        }
        self.spent += 1.0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_times_the_rate_gets_the_rate_and_one_burst() {
        let mut limit = RateLimit::default();
        let admitted = (0..1000).filter(|n| limit.admit(10.0, Duration::from_millis(10 * n)).is_ok()).count();
        assert!((119..=120).contains(&admitted), "{admitted}");
    }

    #[test]
    fn asking_at_a_lower_rate_refills_nothing() {
        let mut limit = RateLimit::default();
        while limit.admit(100.0, Duration::ZERO).is_ok() {}
        assert!(limit.admit(0.1, Duration::ZERO).is_err() && limit.admit(100.0, Duration::ZERO).is_err());
    }

    #[test]
    fn the_time_to_retry_is_enough() {
        let mut limit = RateLimit::default();
        let wait = (0..10).find_map(|_| limit.admit(0.5, Duration::ZERO).err()).unwrap();
        assert_eq!(wait, Duration::from_secs(2));
        assert_eq!(limit.admit(0.5, wait), Ok(()));
    }
}
