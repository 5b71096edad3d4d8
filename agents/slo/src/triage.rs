//! The `triage` policy: when not all can be on time, delay what is lost anyway or cheapest to lose.
//!
//! Before each slice it plans the queue in order of when each subtask is due, with their predicted
//! costs. Wherever the plan runs late it sets aside the subtask with the least worth for its cost,
//! as in the Moore–Hodgson rule. Nothing is remembered, so one that is set aside comes back if the
//! others turn out quick.

use std::time::Duration;

use crate::queue::{Policy, Promised, Rank, Ticket, Tier, Waiting};

/// How many subtasks it plans for.
const HORIZON: usize = 32;
/// In standard errors of a cost: the margin that a plan allows, and the doubt that a subtask has
/// the benefit of before it counts as lost.
const MARGIN: f64 = 0.5;
/// One slice in so many goes to work that is overdue by more than its SLO's latency.
const FOR_OVERDUE: u64 = 8;

pub(crate) struct Triage;

/// A subtask of a wide query may be late less often, but not in proportion, as its siblings tend to
/// be late together. So its worth goes by the fourth root.
fn worth(allowance: f64) -> f64 {
    1.0 / allowance.max(1e-12).sqrt().sqrt()
}

impl Policy for Triage {
    fn rank(&self, ticket: &Ticket, promised: &Promised, now: Duration) -> Rank {
        if now < promised.due {
            Rank(Tier::Promised, promised.due, ticket.arrival)
        } else {
            Rank(Tier::Overdue, now, ticket.arrival)
        }
    }

    fn choose(&self, waiting: Waiting<'_>, workers: usize, turn: u64, now: Duration) -> Option<usize> {
        let promised =
            || waiting.iter().map_while(|(_, ticket)| Some((ticket, ticket.promised.as_ref()?))).enumerate();
        if turn.is_multiple_of(FOR_OVERDUE)
            && let Some((starving, _)) =
                promised().find(|(_, (_, promised))| now > promised.due + promised.latency)
        {
            return Some(starving);
        }
        // Each with its place in the queue, its cost, and its allowance.
        let (mut plan, mut planned, mut total, mut doubtful) = ([(0, 0.0, 0.0); HORIZON], 0, 0.0, None);
        for (at, (ticket, promised)) in
            promised().filter(|(_, (_, promised))| now < promised.due).take(HORIZON)
        {
            let (left, margin) = (
                ticket.cost.left_after(ticket.spent).as_secs_f64(),
                MARGIN * ticket.cost.error.as_secs_f64(),
            );
            let time = (promised.due - now).as_secs_f64();
            doubtful.get_or_insert(at);
            if left - margin >= time {
                continue;
            }
            let cost = (left + margin).min(time);
            (plan[planned], planned) = ((at, cost, promised.allowance), planned + 1);
            total += cost;
            while planned > 1 && plan[planned - 1].0 == at && (total - cost) / workers as f64 + cost > time {
                let value = |index: &usize| worth(plan[*index].2) / plan[*index].1;
                let cheapest = (0..planned).min_by(|a, b| value(a).total_cmp(&value(b)))?;
                total -= plan[cheapest].1;
                plan.copy_within(cheapest + 1..planned, cheapest);
                planned -= 1;
            }
        }
        if planned > 0 { Some(plan[0].0) } else { doubtful }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        Cost,
        queue::{PolicyName, Queue},
    };

    const MS: fn(u64) -> Duration = Duration::from_millis;

    fn ticket(arrival: u64, budget: u64, cost: u64, allowance: f64) -> Ticket {
        let promised =
            Promised { deadline: MS(arrival), due: MS(arrival + budget), latency: MS(budget), allowance };
        Ticket {
            arrival: MS(arrival),
            promised: Some(promised),
            cost: Cost { expected: MS(cost), error: MS(0) },
            ..Ticket::default()
        }
    }

    /// Of subtasks that arrive together, each with its budget, cost and allowance.
    fn first(all: &[(u64, u64, f64)]) -> usize {
        let mut queue = Queue::new(PolicyName::Triage);
        for (index, (budget, cost, allowance)) in all.iter().enumerate() {
            queue.push(&ticket(0, *budget, *cost, *allowance), index, MS(0));
        }
        queue.pop(1, MS(0)).unwrap()
    }

    #[test]
    fn it_delays_only_what_is_lost_or_cheapest_to_lose() {
        assert_eq!(first(&[(300, 100, 0.01), (200, 100, 0.01)]), 1, "all fit, so the one due first");
        assert_eq!(first(&[(100, 150, 0.01), (900, 100, 0.01)]), 1, "the first is lost anyway");
        assert_eq!(
            first(&[(100, 90, 0.01), (110, 40, 0.01), (120, 40, 0.01)]),
            1,
            "one is given up to save two"
        );
        assert_eq!(
            first(&[(100, 70, 0.01), (110, 80, 0.0001)]),
            1,
            "the one that may be late less often is kept"
        );
    }

    #[test]
    fn lost_work_is_served_even_while_other_work_always_waits() {
        let mut queue = Queue::new(PolicyName::Triage);
        let lost = [0, 1, 2].map(|index| (ticket(0, 10, 500, 0.01), Some(index)));
        for (ticket, index) in &lost {
            queue.push(ticket, *index, MS(0));
        }
        let mut slices = [0; 3];
        for now in 0..1000 {
            queue.push(&ticket(now, 1000, 1, 0.01), None, MS(now));
            if let Some(index) = queue.pop(1, MS(now)).unwrap() {
                slices[index] += 1;
                queue.push(&lost[index].0, Some(index), MS(now + 1));
            }
        }
        assert!(slices.iter().all(|count| (39..=42).contains(count)), "{slices:?}");
    }
}
