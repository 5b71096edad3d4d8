//! The order in which an edge's workers take work.

use std::{collections::BTreeMap, time::Duration};

use serde::Deserialize;

/// What a subtask was promised, on the edge's own clock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Promised {
    /// When it must have started: arrival plus its queue budget.
    pub deadline: Duration,
    /// When it must have finished: arrival plus its budget.
    pub due: Duration,
    /// The latency of its query's SLO.
    pub latency: Duration,
}

/// What a policy knows about one slice of work.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ticket {
    /// When its subtask arrived.
    pub arrival: Duration,
    /// `None` is best effort.
    pub promised: Option<Promised>,
    /// Whether an earlier slice of its subtask has run.
    pub resumed: bool,
}

/// A place in the queue; the least goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(Tier, Duration, Duration);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tier {
    Promised,
    /// Long scans that have already missed their budget.
    Overdue,
    BestEffort,
}

/// A way to order promised work.
pub trait Policy: Send {
    fn rank(&self, ticket: &Ticket, promised: &Promised, now: Duration) -> Rank;
}

/// Earliest deadline first.
pub struct Edfq;

impl Policy for Edfq {
    fn rank(&self, ticket: &Ticket, promised: &Promised, now: Duration) -> Rank {
        // A started scan has met its queue deadline. Kept, that deadline would be the earliest for
        // ever, and the scan would never yield.
        match ticket.resumed {
            false => Rank(Tier::Promised, promised.deadline, ticket.arrival),
            true if now < promised.due => Rank(Tier::Promised, promised.due, ticket.arrival),
            true => Rank(Tier::Overdue, now, ticket.arrival),
        }
    }
}

/// In order of arrival.
pub struct Fifo;

impl Policy for Fifo {
    fn rank(&self, ticket: &Ticket, _: &Promised, _: Duration) -> Rank {
        Rank(Tier::Promised, ticket.arrival, ticket.arrival)
    }
}

/// The tightest SLO first, then in order of arrival.
pub struct Priority;

impl Policy for Priority {
    fn rank(&self, ticket: &Ticket, promised: &Promised, _: Duration) -> Rank {
        Rank(Tier::Promised, promised.latency, ticket.arrival)
    }
}

/// A policy, as a config names it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PolicyName {
    #[default]
    Edfq,
    Fifo,
    Priority,
}

/// Where an item stands in a [`Queue`], to take it out early.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot(Rank, u64);

/// Waiting work. Its owner bounds it.
pub struct Queue<T> {
    policy: &'static (dyn Policy + Sync),
    items: BTreeMap<Spot, T>,
    pushed: u64,
}

impl<T> Queue<T> {
    pub fn new(name: PolicyName) -> Self {
        let policy: &'static (dyn Policy + Sync) = match name {
            PolicyName::Edfq => &Edfq,
            PolicyName::Fifo => &Fifo,
            PolicyName::Priority => &Priority,
        };
        Self { policy, items: BTreeMap::new(), pushed: 0 }
    }

    pub fn push(&mut self, ticket: &Ticket, item: T, now: Duration) -> Spot {
        let rank = match &ticket.promised {
            Some(promised) => self.policy.rank(ticket, promised, now),
            // Slices take turns, so that a long scan does not hold up a short one.
            None => Rank(Tier::BestEffort, now, ticket.arrival),
        };
        self.pushed += 1;
        let spot = Spot(rank, self.pushed);
        self.items.insert(spot, item);
        spot
    }

    pub fn pop(&mut self) -> Option<T> {
        self.items.pop_first().map(|(_, item)| item)
    }

    pub fn waiting(&self) -> usize {
        self.items.len()
    }

    pub fn remove(&mut self, spot: Spot) -> Option<T> {
        self.items.remove(&spot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(arrival: u64, queue_budget: u64, latency: u64) -> Ticket {
        let ms = Duration::from_millis;
        let promised = Promised {
            deadline: ms(arrival + queue_budget),
            due: ms(arrival + latency),
            latency: ms(latency),
        };
        Ticket { arrival: ms(arrival), promised: Some(promised), resumed: false }
    }

    fn order(policy: PolicyName, tickets: &[Ticket], now: u64) -> Vec<usize> {
        let mut queue = Queue::new(policy);
        for (index, ticket) in tickets.iter().enumerate() {
            queue.push(ticket, index, Duration::from_millis(now));
        }
        std::iter::from_fn(|| queue.pop()).collect()
    }

    #[test]
    fn each_policy_has_its_own_order_and_best_effort_is_last() {
        let best_effort = Ticket { promised: None, ..ticket(0, 0, 0) };
        let tickets = [best_effort, ticket(1, 600, 800), ticket(2, 400, 500), ticket(3, 100, 1200)];
        assert_eq!(order(PolicyName::Fifo, &tickets, 4), [1, 2, 3, 0]);
        assert_eq!(order(PolicyName::Priority, &tickets, 4), [2, 1, 3, 0]);
        assert_eq!(order(PolicyName::Edfq, &tickets, 4), [3, 2, 1, 0]);
    }

    #[test]
    fn a_started_scan_yields_to_an_earlier_deadline_and_to_all_once_overdue() {
        let scan = Ticket { resumed: true, ..ticket(0, 0, 1000) };
        assert_eq!(
            order(PolicyName::Edfq, &[scan, ticket(500, 100, 200), ticket(500, 900, 950)], 500),
            [1, 0, 2]
        );
        assert_eq!(order(PolicyName::Edfq, &[scan, ticket(2000, 900, 950)], 2000), [1, 0]);
    }

    #[test]
    fn cancelled_work_leaves_the_queue() {
        let mut queue = Queue::new(PolicyName::Edfq);
        let spot = queue.push(&ticket(0, 1, 2), "gone", Duration::ZERO);
        assert_eq!((queue.remove(spot), queue.pop()), (Some("gone"), None));
    }
}
