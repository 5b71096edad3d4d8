//! Whether a gateway takes a task on.
//!
//! It keeps an account of tasks that queues have made late, against what their percentiles allow.
//! It refuses nothing until that is overdrawn. It then refuses tasks that would wait too long, more
//! cautiously the deeper the debt, so it finds by itself how much its edges can take.

use std::time::Duration;

use dssp_schemas::Percentile;

/// The late tasks that are forgiven in one burst. At this debt, a task is refused if its expected
/// wait is above its queue budget; at twice this, if it is above half of that.
const FORGIVEN: f64 = 4.0;
const MOST_CAUTION: f64 = 2.5;
const DEEPEST: f64 = 5.0 * FORGIVEN;
/// The part of an allowance that queues may use. The rest is for tasks that are slow by themselves.
const FOR_QUEUES: f64 = 0.7;
/// So many tasks in a row with none refused show that the overload has passed, and halve the debt.
const CALM: u32 = 100;

#[derive(Debug, Default)]
pub struct Admission {
    debt: f64,
    wary: bool,
    calm: u32,
}

impl Admission {
    /// Whether it would refuse anything.
    pub fn is_wary(&self) -> bool {
        self.wary
    }

    /// Takes a task that is expected to `wait` at its busiest edge, or says when to try again.
    pub fn admit(&mut self, wait: Duration, queue_budget: Duration) -> Result<(), Duration> {
        if self.wary
            && wait.as_secs_f64() * MOST_CAUTION.min(self.debt / FORGIVEN) > queue_budget.as_secs_f64()
        {
            self.calm = 0;
            // Rounded, so that it says little of the queue.
            return Err(Duration::from_millis(
                u64::try_from(wait.as_millis()).unwrap_or(0).clamp(1, 1 << 20).next_power_of_two(),
            ));
        }
        self.calm = (self.calm + 1) % CALM;
        if self.calm == 0 && self.wary {
            self.debt /= 2.0;
            self.wary = self.debt > FORGIVEN / 8.0;
        }
        Ok(())
    }

    /// Notes how a task went. `delayed` says that it was late, and would not have been but for a queue.
    pub fn served(&mut self, percentile: Percentile, delayed: bool) {
        let earned = FOR_QUEUES * (1.0 - percentile.get() / 100.0);
        self.debt = (self.debt + f64::from(delayed) - earned).clamp(0.0, DEEPEST);
        self.wary = self.debt > if self.wary { 0.0 } else { FORGIVEN };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One worker, first come first served, 100 ms a task on average, and 1 s allowed. Gives the
    /// share refused, the share of the rest that were late, and the rate of those.
    fn serve(admission: &mut Admission, rate: f64, rng: &mut fastrand::Rng) -> (f64, f64, f64) {
        let (mut now, mut ends, mut refused, mut late) =
            (0.0, std::collections::VecDeque::<(f64, bool)>::new(), 0.0, 0.0);
        for _ in 0..20_000 {
            now -= (1.0 - rng.f64()).ln() / rate;
            while let Some((_, delayed)) = ends.pop_front_if(|end| end.0 <= now) {
                admission.served(99.0.try_into().unwrap(), delayed);
                late += f64::from(delayed);
            }
            if admission
                .admit(Duration::from_millis(100 * ends.len() as u64), Duration::from_millis(540))
                .is_err()
            {
                refused += 1.0;
                continue;
            }
            let end = ends.back().map_or(now, |end| end.0) - 0.1 * (1.0 - rng.f64()).ln();
            ends.push_back((end, end - now > 1.0));
        }
        (refused / 20_000.0, late / (20_000.0 - refused), (20_000.0 - refused) / now)
    }

    #[test]
    fn it_refuses_only_under_overload_and_then_keeps_the_rest_on_time() {
        // With no admission, this queue meets its SLO up to 5.4 tasks a second.
        let (mut admission, rng) = (Admission::default(), &mut fastrand::Rng::with_seed(1));
        let (_, late, goodput) = serve(&mut admission, 10.8, rng);
        assert!(late < 0.01 && goodput > 5.4, "{late} late at {goodput}");
        let (refused, late, _) = serve(&mut admission, 3.5, rng);
        assert!(refused < 0.002 && late < 0.01, "{refused} refused and {late} late");
    }

    #[test]
    fn a_task_that_would_not_wait_is_never_refused() {
        let mut admission = Admission::default();
        (0..100).for_each(|_| admission.served(99.0.try_into().unwrap(), true));
        assert_eq!(admission.admit(Duration::ZERO, Duration::ZERO), Ok(()));
        assert_eq!(
            admission.admit(Duration::from_millis(100), Duration::ZERO),
            Err(Duration::from_millis(128))
        );
        (0..1000).for_each(|_| assert_eq!(admission.admit(Duration::ZERO, Duration::ZERO), Ok(())));
        assert!(!admission.is_wary(), "calm alone ends it");
    }
}
