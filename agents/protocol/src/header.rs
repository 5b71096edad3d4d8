//! The headers that carry a budget. Budgets are durations, because edge clocks are often wrong.

use std::time::Duration;

use dssp_schemas::{Percentile, Span, Time};

use crate::Malformed;

const BUDGET: &str = "Dssp-Budget";
const QUEUE_BUDGET: &str = "Dssp-Queue-Budget";
const PERCENTILE: &str = "Dssp-Percentile";
/// For people and tools. It is written and never read.
const DEADLINE: &str = "Dssp-Deadline";
const BEST_EFFORT: &str = "none";

pub type Headers = Vec<(&'static str, String)>;

fn deadline(now: Time, after: Duration) -> String {
    Time::from_micros(now.micros() + Span::from(after).micros()).to_string()
}

fn duration(text: Option<&str>) -> Result<Duration, Malformed> {
    text.and_then(|text| text.parse::<Span>().ok()).map(Span::duration).ok_or(Malformed)
}

/// What a task is given. `None` in its place is best effort.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TaskBudget {
    pub budget: Duration,
    pub percentile: Percentile,
}

impl TaskBudget {
    pub fn write(this: Option<Self>, now: Time) -> Headers {
        let Some(Self { budget, percentile }) = this else { return vec![(BUDGET, BEST_EFFORT.into())] };
        vec![
            (BUDGET, Span::from(budget).to_string()),
            (PERCENTILE, percentile.to_string()),
            (DEADLINE, deadline(now, budget)),
        ]
    }

    pub fn read<'a>(header: impl Fn(&'static str) -> Option<&'a str>) -> Result<Option<Self>, Malformed> {
        if header(BUDGET) == Some(BEST_EFFORT) {
            return Ok(None);
        }
        let percentile = header(PERCENTILE).and_then(|text| text.parse().ok()).ok_or(Malformed)?;
        Ok(Some(Self { budget: duration(header(BUDGET))?, percentile }))
    }
}

/// What a subtask is given. `None` in its place is best effort.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SubtaskBudget {
    pub budget: Duration,
    pub queue: Duration,
}

impl SubtaskBudget {
    pub fn write(this: Option<Self>, now: Time) -> Headers {
        let Some(Self { budget, queue }) = this else { return vec![(BUDGET, BEST_EFFORT.into())] };
        vec![
            (BUDGET, Span::from(budget).to_string()),
            (QUEUE_BUDGET, Span::from(queue).to_string()),
            (DEADLINE, deadline(now, queue)),
        ]
    }

    pub fn read<'a>(header: impl Fn(&'static str) -> Option<&'a str>) -> Result<Option<Self>, Malformed> {
        if header(BUDGET) == Some(BEST_EFFORT) {
            return Ok(None);
        }
        Ok(Some(Self { budget: duration(header(BUDGET))?, queue: duration(header(QUEUE_BUDGET))? }))
    }
}
