//! The order in which an edge's workers take work.

use std::{collections::VecDeque, fmt, str::FromStr, time::Duration};

use serde::Deserialize;

use crate::{Cost, triage::Triage};

/// The longest that an urgent subtask waits for a scan to yield, give or take a block.
pub const SLICE: Duration = Duration::from_millis(2);

/// What a subtask was promised, on the edge's own clock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Promised {
    /// When it must have started: arrival plus its queue budget.
    pub deadline: Duration,
    /// When it must have finished: arrival plus its budget.
    pub due: Duration,
    /// The latency of its query's SLO.
    pub latency: Duration,
    /// The share of such subtasks that may be late.
    pub allowance: f64,
}

/// What a policy knows about one slice of work.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Ticket {
    /// When its subtask arrived.
    pub arrival: Duration,
    /// `None` is best effort.
    pub promised: Option<Promised>,
    /// Whether an earlier slice of its subtask has run.
    pub resumed: bool,
    /// The time that its subtask should need in all, and what it has had.
    pub cost: Cost,
    pub spent: Duration,
}

/// A place in the queue; the least goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub Tier, pub Duration, pub Duration);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tier {
    Promised,
    /// Work that has already missed their budget.
    Overdue,
    BestEffort,
}

pub(crate) type Waiting<'a> = &'a VecDeque<(Spot, Ticket)>;

/// A way to order promised work.
pub(crate) trait Policy: Sync {
    fn rank(&self, ticket: &Ticket, promised: &Promised, now: Duration) -> Rank;

    /// Which of those that wait, in order of rank, is to run, if it is not simply the first.
    fn choose(&self, _waiting: Waiting<'_>, _workers: usize, _turn: u64, _now: Duration) -> Option<usize> {
        None
    }
}

/// Earliest deadline first.
struct Edfq;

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

/// Earliest end of budget first, blind to fan-out.
struct SloEdf;

impl Policy for SloEdf {
    fn rank(&self, ticket: &Ticket, promised: &Promised, now: Duration) -> Rank {
        Edfq.rank(ticket, &Promised { deadline: promised.due, ..*promised }, now)
    }
}

/// In order of arrival.
struct Fifo;

impl Policy for Fifo {
    fn rank(&self, ticket: &Ticket, _: &Promised, _: Duration) -> Rank {
        Rank(Tier::Promised, ticket.arrival, ticket.arrival)
    }
}

/// The tightest SLO first, then in order of arrival.
struct Priority;

impl Policy for Priority {
    fn rank(&self, ticket: &Ticket, promised: &Promised, _: Duration) -> Rank {
        Rank(Tier::Promised, promised.latency, ticket.arrival)
    }
}

/// A policy, as a config names it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyName {
    Fifo,
    Priority,
    SloEdf,
    #[default]
    Edfq,
    Triage,
}

impl PolicyName {
    pub const ALL: [Self; 5] = [Self::Fifo, Self::Priority, Self::SloEdf, Self::Edfq, Self::Triage];

    fn parts(self) -> (&'static str, &'static dyn Policy) {
        match self {
            Self::Fifo => ("fifo", &Fifo),
            Self::Priority => ("priority", &Priority),
            Self::SloEdf => ("slo-edf", &SloEdf),
            Self::Edfq => ("edfq", &Edfq),
            Self::Triage => ("triage", &Triage),
        }
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.parts().0)
    }
}

impl FromStr for PolicyName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .into_iter()
            .find(|name| name.parts().0 == text)
            .ok_or("use fifo, priority, slo-edf, edfq or triage")
    }
}

/// Where an item stands in a [`Queue`], to take it out early.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot(Rank, u64);

/// Waiting work. Its owner bounds it.
pub struct Queue<T> {
    policy: &'static dyn Policy,
    /// In order of their spots.
    tickets: VecDeque<(Spot, Ticket)>,
    items: VecDeque<T>,
    popped: u64,
    pushed: u64,
}

impl<T> Queue<T> {
    pub fn new(name: PolicyName) -> Self {
        Self {
            policy: name.parts().1,
            tickets: VecDeque::new(),
            items: VecDeque::new(),
            pushed: 0,
            popped: 0,
        }
    }

    pub fn push(&mut self, ticket: &Ticket, item: T, now: Duration) -> Spot {
        let rank = match &ticket.promised {
            Some(promised) => self.policy.rank(ticket, promised, now),
            // Slices take turns, so that a long scan does not hold up a short one.
            None => Rank(Tier::BestEffort, now, ticket.arrival),
        };
        self.pushed += 1;
        let spot = Spot(rank, self.pushed);
        let at = self.tickets.partition_point(|other| other.0 < spot);
        self.tickets.insert(at, (spot, *ticket));
        self.items.insert(at, item);
        spot
    }

    /// The next to run, on an edge with so many `workers`.
    pub fn pop(&mut self, workers: usize, now: Duration) -> Option<T> {
        self.popped += u64::from(!self.items.is_empty());
        let chosen = if self.items.len() > 1 {
            self.policy.choose(&self.tickets, workers, self.popped, now)
        } else {
            None
        };
        self.take(chosen.unwrap_or(0))
    }

    fn take(&mut self, at: usize) -> Option<T> {
        self.tickets.remove(at).and(self.items.remove(at))
    }

    pub fn waiting(&self) -> usize {
        self.items.len()
    }

    pub fn remove(&mut self, spot: Spot) -> Option<T> {
        self.take(self.tickets.binary_search_by_key(&spot, |(spot, _)| *spot).ok()?)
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
            allowance: 0.01,
        };
        Ticket { arrival: ms(arrival), promised: Some(promised), ..Ticket::default() }
    }

    fn order(policy: PolicyName, tickets: &[Ticket], now: u64) -> Vec<usize> {
        let mut queue = Queue::new(policy);
        for (index, ticket) in tickets.iter().enumerate() {
            queue.push(ticket, index, Duration::from_millis(now));
        }
        std::iter::from_fn(|| queue.pop(1, Duration::from_millis(now))).collect()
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
        assert_eq!((queue.remove(spot), queue.pop(1, Duration::ZERO)), (Some("gone"), None));
    }
}
