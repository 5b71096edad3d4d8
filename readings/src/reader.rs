//! Reads one message after another, and remembers what some of them say about the rest.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use anyhow::Result;
use ciborium::Value;
use dssp_schemas::{Area, Kind, Time};

use crate::{
    Hint, KindConfig, Outcome, Reading, Rule, Vocabulary,
    family::{self, Route},
    hint, influx,
    leaf::Leaf,
    native, number, payload,
    resolve::Resolver,
    rule::{Checked, check_all},
    senml,
    tree::Walk,
};

const MAX_HINTS: usize = 10_000;
const MAX_RECENT: usize = 10_000;
/// A value this close in time and size to one from another topic of the same device is its echo.
const ECHO_MICROS: u64 = 2_000_000;
const ECHO_DIFFERENCE: f64 = 0.06;
const STATUS_WORDS: [&str; 10] =
    ["online", "offline", "on", "off", "true", "false", "ok", "open", "closed", "ready"];

pub struct Reader {
    vocabulary: Vocabulary,
    rules: Vec<Checked>,
    hints: HashMap<String, Hint>,
    /// For families that echo: each sensor's last topic, arrival and value.
    recent: HashMap<(Arc<str>, Kind), (String, Time, f64)>,
}

impl Reader {
    pub fn new(kinds: &[KindConfig], rules: &[Rule]) -> Result<Self> {
        let vocabulary = Vocabulary::new(kinds)?;
        Ok(Self {
            rules: check_all(rules, &vocabulary)?,
            vocabulary,
            hints: HashMap::new(),
            recent: HashMap::new(),
        })
    }

    pub fn vocabulary(&self) -> &Vocabulary {
        &self.vocabulary
    }

    /// The areas that rules can give to sensors.
    pub fn areas(&self) -> BTreeSet<Area> {
        self.rules.iter().filter_map(|checked| checked.rule.area.clone()).collect()
    }

    /// Takes back hints that an earlier run learnt.
    pub fn recall(&mut self, hints: impl IntoIterator<Item = (String, Hint)>) {
        let known = |(_, hint): &(String, Hint)| {
            hint.kind.as_ref().is_none_or(|kind| self.vocabulary.units().contains_key(kind))
        };
        self.hints.extend(hints.into_iter().filter(known));
    }

    /// The readings in a message that arrived at `now`.
    pub fn read(&mut self, topic: &str, payload: &[u8], now: Time) -> Outcome {
        self.run(topic, payload, now, Outcome::default())
    }

    /// As `read`, with notes on each step.
    pub fn explain(&mut self, topic: &str, payload: &[u8], now: Time) -> Outcome {
        self.run(topic, payload, now, Outcome { notes: Some(Vec::new()), ..Outcome::default() })
    }

    fn run(&mut self, topic: &str, payload: &[u8], now: Time, mut outcome: Outcome) -> Outcome {
        let echoes = self.interpret(topic, payload, now, &mut outcome);
        outcome.hints.retain(|(topic, hint)| {
            let room = self.hints.len() < MAX_HINTS || self.hints.contains_key(topic);
            room && self.hints.insert(topic.clone(), hint.clone()).as_ref() != Some(hint)
        });
        if echoes && !outcome.readings.is_empty() {
            outcome.readings.retain(|reading| !self.is_echo(topic, reading, now));
            outcome.ignored = Some("repeated_on_another_topic");
        }
        if !outcome.readings.is_empty() || outcome.reject.is_some() {
            outcome.ignored = None;
        }
        outcome
    }

    fn is_echo(&mut self, topic: &str, reading: &Reading, now: Time) -> bool {
        let fresh = |at: &Time| at.micros().abs_diff(now.micros()) < ECHO_MICROS;
        let key = (reading.sensor.clone(), reading.kind.clone());
        let same = |(from, at, value): &(String, Time, f64)| {
            from != topic && fresh(at) && (value - reading.value).abs() < ECHO_DIFFERENCE
        };
        if self.recent.get(&key).is_some_and(same) {
            return true;
        }
        if self.recent.len() >= MAX_RECENT {
            self.recent.clear();
        }
        self.recent.insert(key, (topic.to_owned(), now, reading.value));
        false
    }

    /// Fills `outcome`, and gives whether the message's family echoes.
    fn interpret(&self, topic: &str, bytes: &[u8], now: Time, outcome: &mut Outcome) -> bool {
        let rules: Vec<&Checked> =
            self.rules.iter().filter(|checked| checked.rule.topic.matches(topic)).collect();
        rules
            .iter()
            .for_each(|checked| outcome.note(|| format!("rule {} matches the topic", checked.number)));
        outcome.family = "general";
        if rules.iter().any(|checked| checked.rule.ignore && checked.rule.field.is_none()) {
            outcome.ignore("by_rule", || "the rule ignores it".to_owned());
            return false;
        }
        let decoded = payload::decode(bytes);
        let value = decoded.as_ref().unwrap_or(&Value::Null);
        let native = native::parse_topic(topic, &self.vocabulary);
        let mut route = match &native {
            Some((sensor, _)) => {
                Route { family: "DSSP", device: vec![sensor.clone()], known: true, ..Route::default() }
            }
            None => family::route(topic, value),
        };
        if let Some(hints) = hint::read(topic, value, &self.vocabulary) {
            outcome.ignore("description", || {
                format!("it describes {} topics that may hold readings", hints.len())
            });
            outcome.hints = hints;
            return false;
        }
        if rules.iter().any(|checked| checked.rule.kind.is_some()) {
            route = if route.ignored.is_some() { Route::general(topic) } else { route };
        } else if route.family == "general" && topic.starts_with("sensors/") {
            route.names.drain(..route.names.len().min(1));
        }
        outcome.family = route.family;
        if let Some(why) = route.ignored.or((bytes.is_empty() && native.is_none()).then_some("empty")) {
            outcome.ignore(why, || format!("this message holds no readings ({why})"));
            return false;
        }
        if let Err(why) = &decoded {
            outcome.refuse("unreadable", why);
            return false;
        }
        let mut resolver = Resolver {
            vocabulary: &self.vocabulary,
            topic,
            payload: value,
            route: &route,
            rules: &rules,
            hint: self.hints.get(topic),
            native: native.as_ref().map(|(_, kind)| kind),
            now,
            outcome,
            seen: 0,
            taken: HashMap::new(),
        };
        extract(&mut resolver);
        if outcome.readings.is_empty() && outcome.ignored.is_none() {
            self.explain_absence(topic, value, route.known && native.is_none(), outcome);
        }
        route.echoes
    }

    /// A known family sends much that is no reading. On other topics the operator may want a rule.
    fn explain_absence(&self, topic: &str, value: &Value, expected: bool, outcome: &mut Outcome) {
        let last = topic.rsplit('/').next().unwrap_or_default();
        let is_status = value
            .as_text()
            .is_some_and(|text| STATUS_WORDS.iter().any(|word| text.eq_ignore_ascii_case(word)));
        if expected || is_status {
            outcome.ignore("no_reading", || "it holds nothing of a known kind".to_owned());
        } else if topic.starts_with("sensors/") && self.vocabulary.kind(last).is_none() && native::fits(value)
        {
            outcome.refuse(
                "unknown_kind",
                format_args!("{last:.80?} is not a kind; declare it in a [[kind]] table"),
            );
        } else {
            outcome.refuse(
                "not_understood",
                "no number with the name of a kind; a [[rule]] can say what it holds",
            );
        }
    }
}

/// Picks the payload's format, and passes its leaves to the resolver.
fn extract(resolver: &mut Resolver<'_>) {
    let (value, route, vocabulary) = (resolver.payload, resolver.route, resolver.vocabulary);
    let lines = value.as_text().filter(|text| text.contains('=') && number::with_unit(text).is_none());
    if let Some(records) = senml::pack(value) {
        resolver.outcome.family = "SenML";
        if let Err(why) = senml::read(records, |leaf| resolver.take(leaf)) {
            resolver.outcome.refuse("unreadable", why);
        }
    } else if let Some((1.., bad)) = lines.map(|text| influx::read(text, |leaf| resolver.take(leaf))) {
        resolver.outcome.family = "InfluxDB line protocol";
        if bad > 0 {
            resolver.outcome.refuse("unreadable", format_args!("{bad} lines are not line protocol"));
        }
    } else if resolver.native.is_some() && native::fits(value) {
        if let Some(reject) = native::read(value, |leaf| resolver.take(leaf)) {
            resolver.outcome.refuse(reject.reason, reject.detail);
        }
    } else {
        let mut ends = Vec::new();
        for root in route.roots.iter().copied().chain(route.roots.is_empty().then_some(&[][..])) {
            Walk::new(vocabulary, route, |leaf: &Leaf<'_>| resolver.take(leaf)).run(value, root);
            ends.push(resolver.outcome.readings.len());
        }
        if let (true, Some(&first)) = (route.first_root_repeats, ends.first()) {
            drop_repeats(&mut resolver.outcome.readings, first);
        }
        take_ruled_fields(resolver);
    }
}

/// Each of the first `count` readings repeats one of the later ones: the nearest of its kind.
fn drop_repeats(readings: &mut Vec<Reading>, count: usize) {
    for index in 0..count.min(64) {
        let Reading { kind, value, .. } = &readings[index];
        let candidates = (count..readings.len()).filter(|other| readings[*other].kind == *kind);
        let distance = |other: &usize| (readings[*other].value - value).abs();
        if let Some(repeat) = candidates.min_by(|a, b| distance(a).total_cmp(&distance(b))) {
            readings.remove(repeat);
        }
    }
}

/// Fields that a rule gives a kind, in parts of the payload that the walk passes over.
fn take_ruled_fields(resolver: &mut Resolver<'_>) {
    let wanted = resolver.rules.iter().filter(|checked| checked.rule.kind.is_some());
    let mut fields: BTreeSet<&str> = wanted.filter_map(|checked| checked.rule.field.as_deref()).collect();
    if fields.is_empty() {
        return;
    }
    let (value, route) = (resolver.payload, resolver.route);
    for root in route.roots.iter().copied().chain(route.roots.is_empty().then_some(&[][..])) {
        Walk::new(resolver.vocabulary, route, |leaf: &Leaf<'_>| _ = fields.remove(leaf.field))
            .run(value, root);
    }
    for field in fields {
        if let Some(payload::Scalar::Number(number, unit)) = payload::at(value, field).map(payload::scalar) {
            resolver.take(&Leaf {
                value: Some(number),
                field,
                names: &Vec::from_iter(field.split('.').map(str::to_owned)),
                unit,
                ..Leaf::BARE
            });
        }
    }
}
