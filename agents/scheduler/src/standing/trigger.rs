//! Turns an event query's rounds into events.
//!
//! Doubtful evidence may start a condition, but only a current and whole answer ends one.

use std::collections::BTreeMap;

use dssp_schemas::{
    Aggregate, Answer, Area, Code, Condition, DomainName, Event, EventKind, Row, Standing, Time,
};
use serde::{Deserialize, Serialize};

const USUAL_STALE_MICROS: i64 = 600_000_000;
/// A stale sensor or group that no answer names any more is forgotten after this long, unless its condition holds.
const FORGOTTEN_MICROS: i64 = 86_400_000_000;
pub(super) const MAX_WATCHED: usize = 50_000;

/// A sensor, a group, or with no part set, the whole pool.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Who(Option<DomainName>, Option<Area>, Option<String>);

impl Who {
    fn event(&self, kind: EventKind, since: Time, value: Option<f64>) -> Event {
        let mut event = Event::new(kind, since);
        (Who(event.domain, event.area, event.sensor), event.value) = (self.clone(), value);
        event
    }

    fn overlaps(&self, other: &Who) -> bool {
        self.0.as_ref().zip(other.0.as_ref()).is_none_or(|(a, b)| a == b)
            && self.1.as_ref().zip(other.1.as_ref()).is_none_or(|(a, b)| a.covers(b) || b.covers(a))
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct State {
    holding: bool,
    stale: bool,
    last_data: Option<Time>,
    /// Since when the rounds have disagreed with `holding`. A restart begins the hold again.
    #[serde(skip)]
    turning: Option<Time>,
}

/// What an event query remembers. It is a stored format.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Trigger {
    watched: BTreeMap<Who, State>,
    /// Each with the time since when it has been back.
    missing: BTreeMap<Who, Option<Time>>,
}

/// One round, and the rule that it is judged by.
struct Round {
    when: Condition,
    clear: Condition,
    hold: i64,
    at: Time,
    events: Vec<Event>,
}

impl Round {
    /// Whether something has now been `so` for the hold time. It notes since when in `since`.
    fn has_lasted(&self, so: bool, since: &mut Option<Time>) -> Option<Time> {
        *since = so.then(|| since.unwrap_or(self.at).min(self.at));
        since.take_if(|since| self.at.micros() - since.micros() >= self.hold)
    }

    fn freshness(&mut self, who: &Who, state: &mut State, current: bool) {
        if std::mem::replace(&mut state.stale, !current) == current {
            let (kind, since) =
                if current { (EventKind::Fresh, None) } else { (EventKind::Stale, state.last_data) };
            self.events.push(who.event(kind, since.map_or(self.at, |since| since.min(self.at)), None));
        }
    }

    fn compare(&mut self, who: &Who, state: &mut State, value: Option<f64>, certain: bool) {
        let disagrees =
            |value| if state.holding { certain && !self.clear.holds(value) } else { self.when.holds(value) };
        if let Some(since) = self.has_lasted(value.is_some_and(disagrees), &mut state.turning) {
            state.holding = !state.holding;
            self.events.push(who.event(
                if state.holding { EventKind::Start } else { EventKind::End },
                since,
                value,
            ));
        }
    }
}

fn gaps(verdict: &Answer) -> BTreeMap<Who, Code> {
    let mut all = BTreeMap::from_iter(verdict.error.iter().map(|error| (Who::default(), error.code.clone())));
    for gap in &verdict.missing {
        let areas = gap.areas.iter().cloned().map(Some).chain(gap.areas.is_empty().then_some(None));
        all.extend(areas.map(|area| (Who(Some(gap.domain.clone()), area, None), gap.reason.clone())));
    }
    all
}

impl Trigger {
    pub(super) fn len(&self) -> usize {
        self.watched.len()
    }

    /// Forgets what lies outside a query's new areas, and any group that they take a part from.
    pub(super) fn confine_to(&mut self, old: &[Area], areas: &[Area]) {
        let widened = areas.is_empty() || !old.is_empty() && old.iter().all(|area| area.is_within(areas));
        let inside = |who: &Who| who.1.as_ref().map_or(widened, |area| area.is_within(areas));
        self.watched.retain(|who, _| inside(who));
        self.missing.retain(|who, _| inside(who));
    }

    /// Takes in the round due `at`, which was answered `now`. Rows of aggregates must have their count.
    pub(super) fn observe(
        &mut self,
        standing: &Standing,
        (at, now): (Time, Time),
        verdict: &Answer,
        rows: Vec<Row>,
    ) -> Vec<Event> {
        let Some(when) = standing.when else { return Vec::new() };
        let clear = standing.clear.and_then(|clear| when.relaxed_to(clear).ok()).unwrap_or(when);
        let mut round = Round {
            when,
            clear,
            hold: standing.hold.map_or(0, |hold| hold.micros()),
            at,
            events: Vec::new(),
        };
        let (gaps, stale) = (gaps(verdict), standing.stale.map_or(USUAL_STALE_MICROS, |span| span.micros()));
        self.note_gaps(&mut round, &gaps, verdict.error.is_some());
        let is_hidden = |who: &Who| gaps.keys().any(|gap| gap.overlaps(who));

        let mut unseen = std::mem::take(&mut self.watched);
        for row in rows {
            // A time far in the future is a wrong clock, and would stay the latest for ever.
            let (current, value) = match (when.aggregate(), row.time) {
                (Some(name), _) => (row.get(Aggregate::Count) > Some(0.0), row.get(name)),
                (None, Some(time)) if time.micros().abs_diff(now.micros()) <= stale.unsigned_abs() => {
                    (true, row.value)
                }
                (None, _) => (false, None),
            };
            let who = Who(row.domain, row.area, row.sensor);
            let (mut state, hidden) = (unseen.remove(&who).unwrap_or_default(), is_hidden(&who));
            // A sensor may report to two edges, and the one that answers may have only its older readings.
            let is_newest = row.time.is_some() && row.time >= state.last_data;
            state.last_data = if current {
                row.time.or(Some(at)).max(state.last_data)
            } else {
                state.last_data.or(row.time)
            };
            if current || !hidden {
                round.freshness(&who, &mut state, current);
            }
            round.compare(
                &who,
                &mut state,
                value.filter(|_| current || !hidden),
                current && (!hidden || is_newest),
            );
            self.watched.insert(who, state);
        }
        // With no sensor at all, it is the pool that has no data.
        if !self.watched.is_empty() {
            unseen
                .remove(&Who::default())
                .inspect(|_| round.events.push(Who::default().event(EventKind::Fresh, at, None)));
        } else if unseen.is_empty() && gaps.is_empty() {
            unseen.insert(Who::default(), State::default());
        }
        for (who, mut state) in unseen {
            state.turning = None;
            if !is_hidden(&who) {
                round.freshness(&who, &mut state, false);
            }
            let is_old = state.stale
                && state.last_data.is_some_and(|last| now.micros() - last.micros() > FORGOTTEN_MICROS);
            if (state.holding || !is_old) && self.watched.len() < 2 * MAX_WATCHED {
                self.watched.insert(who, state);
            }
        }
        round.events
    }

    fn note_gaps(&mut self, round: &mut Round, gaps: &BTreeMap<Who, Code>, all_failed: bool) {
        self.missing.retain(|who, back| {
            let restored = round.has_lasted(!all_failed && !gaps.contains_key(who), back);
            round.events.extend(restored.map(|since| who.event(EventKind::Restored, since, None)));
            restored.is_none()
        });
        for (who, reason) in gaps {
            if self.missing.insert(who.clone(), None).is_none() {
                let mut event = who.event(EventKind::Missing, round.at, None);
                event.reason = Some(reason.clone());
                round.events.push(event);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use dssp_schemas::decode;
    use serde_json::{Value, json};

    use super::*;

    /// Feeds one answer a second, and gives the events as `second:kind`.
    fn watch(rule: Value, answers: impl IntoIterator<Item = Value>) -> Vec<String> {
        let (standing, mut trigger) =
            (decode::<Standing>(rule.to_string().as_bytes()).unwrap(), Trigger::default());
        let round = |(answer, second): (Value, i64)| {
            let (answer, at) = (
                decode::<Answer>(answer.to_string().as_bytes()).unwrap(),
                Time::from_micros(second * 1_000_000),
            );
            let events = trigger.observe(&standing, (at, at), &answer, answer.rows.clone());
            events.into_iter().map(move |one| format!("{second}:{}", one.event))
        };
        answers.into_iter().zip(0..).flat_map(round).collect()
    }

    fn reading(second: i64, value: f64) -> Value {
        json!({"rows": [{"time": Time::from_micros(second * 1_000_000), "domain": "d", "area": "a", "sensor": "s", "value": value}]})
    }

    fn cut_off(rows: Value) -> Value {
        json!({"missing": [{"domain": "d", "areas": ["a"], "reason": "unreachable"}], "rows": rows})
    }

    #[test]
    fn a_noisy_crossing_gives_one_start_and_one_end() {
        for seed in 0..100 {
            let noisy = |rule: Value| {
                let mut rng = fastrand::Rng::with_seed(seed);
                watch(
                    rule,
                    (0..200).map(|second| {
                        reading(second, 60.0 - (second - 100).abs() as f64 / 5.0 + 4.0 * rng.f64() - 2.0)
                    }),
                )
            };
            let steady = noisy(json!({"when": "value > 50", "clear": 46, "hold": "2s"}));
            assert!(
                steady.len() == 2 && steady[0].ends_with("start") && steady[1].ends_with("end"),
                "{steady:?}"
            );
            assert!(
                noisy(json!({"when": "value > 50"})).len() > 2,
                "the signal must be noisy enough to flap"
            );
        }
    }

    #[test]
    fn a_spike_shorter_than_the_hold_is_no_event() {
        let values = [0.0, 9.0, 9.0, 0.0, 9.0, 9.0, 9.0, 0.0, 9.0, 0.0, 0.0, 0.0];
        let answers = (0..).zip(values).map(|(second, value)| reading(second, value));
        assert_eq!(watch(json!({"when": "value > 5", "hold": "2s"}), answers), ["6:start", "11:end"]);
    }

    #[test]
    fn stale_or_missing_data_is_an_event_and_never_an_end() {
        let failed = json!({"error": {"code": "no_coverage", "message": ""}});
        let answers = [
            reading(0, 9.0),
            cut_off(json!([])),
            failed,
            reading(0, 0.0),
            reading(4, 9.0),
            json!({}),
            reading(9999, 0.0),
            reading(7, 0.0),
        ];
        assert_eq!(
            watch(json!({"when": "value > 5", "stale": "2s"}), answers),
            [
                "0:start",
                "1:missing",
                "2:missing",
                "3:restored",
                "3:restored",
                "3:stale",
                "4:fresh",
                "5:stale",
                "7:fresh",
                "7:end"
            ]
        );
    }

    #[test]
    fn a_partial_aggregate_may_start_a_condition_but_not_end_it() {
        let max = |count: u64, max: Option<f64>| json!([{"count": count, "max": max}]);
        let answers = [
            cut_off(max(1, Some(9.0))),
            cut_off(max(1, Some(0.0))),
            json!({"rows": max(0, None)}),
            json!({"rows": max(1, Some(0.0))}),
        ];
        assert_eq!(
            watch(json!({"when": "max > 5"}), answers),
            ["0:missing", "0:start", "2:restored", "2:stale", "3:fresh", "3:end"]
        );
    }

    #[test]
    fn an_older_reading_from_the_edge_that_is_left_is_no_all_clear() {
        let left = |second| cut_off(reading(second, 0.0)["rows"].take());
        assert_eq!(
            watch(json!({"when": "value > 5"}), [reading(0, 9.0), left(-5), left(2)]),
            ["0:start", "1:missing", "2:end"]
        );
        let max = |max: f64| json!([{"domain": "d", "area": "a", "sensor": "s", "count": 1, "max": max}]);
        assert_eq!(
            watch(json!({"when": "max > 5"}), [json!({"rows": max(9.0)}), cut_off(max(0.0))]),
            ["0:start", "1:missing"]
        );
    }

    #[test]
    fn a_group_that_loses_an_area_is_forgotten_and_not_cleared() {
        let areas = |all: &[&str]| Vec::from_iter(all.iter().map(|area| area.parse().unwrap()));
        for (old, new, kept) in
            [(&["x/a"][..], &["x/b"][..], 0), (&[], &["x"], 0), (&["x/a"], &["x"], 1), (&["x/a"], &[], 1)]
        {
            let mut trigger = Trigger {
                watched: [(Who::default(), State { holding: true, ..State::default() })].into(),
                ..Trigger::default()
            };
            trigger.confine_to(&areas(old), &areas(new));
            assert_eq!(trigger.len(), kept, "{old:?} to {new:?}");
        }
    }

    #[test]
    fn a_pool_with_no_sensors_is_stale() {
        assert_eq!(
            watch(json!({"when": "value > 5"}), [json!({}), json!({}), reading(2, 0.0)]),
            ["0:stale", "2:fresh"]
        );
    }
}
