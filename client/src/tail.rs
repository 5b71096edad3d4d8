//! Follows published results. A standing query's come in order and once each: what the bus did not
//! bring is read from its log, and what the log no longer has is named.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dssp_schemas::{
    Answer, Code, Error, Listings, Missed, Phase, QueryId, ServiceName, Time, decode, subject,
};

use crate::{Client, Cursor, Pages, cursor::Place, feed::Feed, query::no_answer};

/// How long a log that did not answer is left alone, so that it does not hold up the others.
const AFTER_SILENCE: Duration = Duration::from_secs(10);
/// A list may be older than a result that we have heard, by at most this much.
const LIST_LAG: Duration = Duration::from_secs(6);
/// How long a cursor remembers a query that is gone, in case its scheduler comes back.
const REMEMBERED_MICROS: i64 = 30 * 86_400_000_000;

/// Which results are wanted.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub service: Option<ServiceName>,
    pub id: Option<QueryId>,
}

pub enum Step {
    /// A result, or word of some that were missed.
    Result(Box<Pages>),
    /// Nothing to show, but the cursor may have moved.
    Moved,
    /// The one query that is followed is over, and all of it has been given.
    Over,
}

pub struct Tail {
    client: Client,
    filter: Filter,
    cursor: Cursor,
    feed: Feed,
    ready: VecDeque<Answer>,
    /// Queries whose logs are to be read, in turn.
    behind: VecDeque<QueryId>,
    silent: HashMap<QueryId, Instant>,
    /// Queries whose id has passed to another. Word of them may still be on its way.
    replaced: HashSet<(QueryId, Time)>,
    /// Queries first heard of so recently that a list may not have them yet.
    young: HashMap<QueryId, Instant>,
}

fn missed(id: Option<&QueryId>, first: Option<u64>, count: Option<u64>) -> Answer {
    let why = match (first, count) {
        (Some(first), Some(1)) => format!("missed result {first}, which its log no longer keeps"),
        (Some(first), Some(count)) => {
            format!("missed results {first} to {}, which its log no longer keeps", first + count - 1)
        }
        (Some(first), None) => {
            format!("any results from {first} on cannot be read: its log is gone, or its scheduler is down")
        }
        (None, count) => {
            format!("missed {} results of one-off queries, by reading too slowly", count.unwrap_or(0))
        }
    };
    let (mut answer, mut missed) = (Answer::from(Error::new(Code::MISSED, why)), Missed::default());
    (missed.first, missed.count) = (first, count);
    (answer.id, answer.missed) = (id.cloned(), Some(missed));
    answer
}

impl Client {
    /// Results of one-off queries from when this returns, and those of standing queries from `cursor`.
    pub async fn tail(&self, filter: &Filter, cursor: Cursor) -> Result<Tail> {
        let all = subject::results(&self.buyer, filter.service.as_ref());
        let subject =
            filter.id.as_ref().map_or_else(|| all.clone(), |id| format!("{}{id}", &all[..all.len() - 1]));
        let feed = Feed::new(self, self.connection.subscribe(subject).await?);
        self.connection.barrier().await?;
        let (ready, behind, silent, replaced, young) = Default::default();
        let mut tail = Tail {
            client: self.clone(),
            filter: filter.clone(),
            cursor,
            feed,
            ready,
            behind,
            silent,
            replaced,
            young,
        };
        if let Ok(all) = self.listings().await {
            tail.compare(all);
        }
        Ok(tail)
    }
}

impl Tail {
    /// After all that `next` has given.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Fails when the connection is lost.
    pub async fn next(&mut self) -> Result<Step> {
        loop {
            if let Some(answer) = self.ready.pop_front() {
                let skipped_to =
                    answer.missed.as_ref().and_then(|missed| Some(missed.first? + missed.count? - 1));
                if let Some((id, last)) = answer.id.as_ref().zip(answer.number.or(skipped_to)) {
                    self.cursor.places.entry(id.clone()).or_default().last = last;
                }
                return Ok(Step::Result(Pages::published(&self.client, answer).into()));
            }
            if self
                .filter
                .id
                .as_ref()
                .and_then(|id| self.cursor.places.get(id))
                .is_some_and(|place| place.done)
            {
                return Ok(Step::Over);
            }
            if let Some(id) = self.behind.pop_front() {
                self.read_log(id).await;
                continue;
            }
            if let dropped @ 1.. = self.feed.take_dropped() {
                self.ready.push_back(missed(None, None, Some(dropped)));
                continue;
            }
            tokio::select! {
                            result = self.feed.results.recv() => {
                                let (payload, _) = result.context("the connection to NATS was lost")?;
                                self.hear(decode(&payload).unwrap_or_else(|why| no_answer(format_args!("a result is malformed: {why}"))));
                            }
                            Ok(()) = self.feed.listings.changed() => {
                                let all = self.feed.listings.borrow_and_update().clone();
                                self.compare(all);
            return Ok(Step::Moved);
            } }
        }
    }

    /// The place in the query that was `created` then, which has results up to `existing` already.
    fn place(&mut self, id: &QueryId, created: Time, existing: u64) -> Option<&mut Place> {
        if self.replaced.contains(&(id.clone(), created)) {
            return None;
        }
        let new = Place {
            created: Some(created),
            last: if self.cursor.skipping { existing } else { 0 },
            ..Place::default()
        };
        let place = self.cursor.places.entry(id.clone()).or_insert(new.clone());
        match place.created.replace(created) {
            Some(earlier) if earlier != created => {
                self.replaced.insert((id.clone(), earlier));
                self.ready.extend(
                    (!place.done && place.gone.is_none())
                        .then(|| missed(Some(id), Some(place.last + 1), None)),
                );
                *place = new;
            }
            // A number that it never reached belongs to an earlier query with this id.
            None if place.last > existing => *place = new,
            _ => place.gone = None,
        }
        Some(place)
    }

    fn hear(&mut self, answer: Answer) {
        let (Some(id), Some(number), Some(created)) = (answer.id.clone(), answer.number, answer.created)
        else {
            return self.ready.push_back(answer);
        };
        if self.cursor.places.get(&id).is_none_or(|place| place.created != Some(created)) {
            self.young.insert(id.clone(), Instant::now());
        }
        match self
            .place(&id, created, number.saturating_sub(1))
            .map(|place| number.saturating_sub(place.last))
        {
            Some(1) => self.ready.push_back(answer),
            Some(2..) => self.behind.push_back(id),
            _ => {}
        }
    }

    fn compare(&mut self, mut all: Listings) {
        let Filter { service, id } = &self.filter;
        all.standing.retain(|one| {
            service.as_ref().is_none_or(|name| *name == one.service)
                && id.as_ref().is_none_or(|id| *id == one.id)
        });
        self.young.retain(|_, heard| heard.elapsed() < LIST_LAG);
        for one in &all.standing {
            if self.young.contains_key(&one.id)
                && self.cursor.places.get(&one.id).is_some_and(|place| place.created != Some(one.created))
            {
                continue;
            }
            let Some(place) = self.place(&one.id, one.created, one.last) else { continue };
            place.done = matches!(one.phase, Phase::Ended | Phase::Cancelled) && place.last >= one.last;
            if place.last < one.last && one.phase != Phase::Paused {
                self.behind.push_back(one.id.clone());
            }
        }
        let (listed, now) =
            (HashSet::<&QueryId>::from_iter(all.standing.iter().map(|one| &one.id)), Time::now());
        self.cursor.skipping = false;
        self.cursor.places.retain(|id, place| {
            if listed.contains(id) || self.young.contains_key(id) {
                return true;
            }
            self.ready.extend(
                (!place.done && place.gone.is_none()).then(|| missed(Some(id), Some(place.last + 1), None)),
            );
            !place.done && now.micros() - place.gone.get_or_insert(now).micros() < REMEMBERED_MICROS
        });
    }

    async fn read_log(&mut self, id: QueryId) {
        self.silent.retain(|_, since| since.elapsed() < AFTER_SILENCE);
        let Some(place) = self.cursor.places.get(&id).filter(|_| !self.silent.contains_key(&id)).cloned()
        else {
            return;
        };
        let log = match self.client.log(&id, place.last).await {
            Ok(log) => log,
            Err(error) => {
                return self.silent.extend((error.code != Code::NOT_FOUND).then(|| (id, Instant::now())));
            }
        };
        let (Some(first), Some(last)) = (log.results.first(), log.results.last()) else { return };
        if first.created != place.created {
            return;
        }
        if let Some(lost @ 1..) = first.number.and_then(|number| number.checked_sub(place.last + 1)) {
            self.ready.push_back(missed(Some(&id), Some(place.last + 1), Some(lost)));
        }
        self.behind.extend((last.number < Some(log.last)).then_some(id));
        self.ready.extend(log.results);
    }
}
