//! Follows published results. A standing query's come in order and once each: what the bus did not
//! bring is read from its log, and what the log no longer has is named.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use dssp_schemas::{
    Answer, Code, Error, Listing, Listings, Missed, Phase, QueryId, ServiceName, Time, decode, subject,
};

use crate::{Client, Cursor, Pages, cursor::Place, feed::Feed, query::no_answer};

/// How long a log that did not answer is left alone, so that it does not hold up the others.
const AFTER_SILENCE: Duration = Duration::from_secs(10);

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
    /// Queries that the cursor disagrees with a list or a result about. Either may be out of date, so
    /// the owner is asked. Each with whether no scheduler lists it any more.
    doubtful: BTreeMap<QueryId, bool>,
    /// The cursor before the last result, in case its chunks cannot be fetched.
    undo: Option<(QueryId, u64)>,
}

fn missed(id: Option<&QueryId>, first: Option<u64>, count: Option<u64>) -> Answer {
    let why = match (first, count) {
        (Some(first), Some(1)) => format!("missed result {first}, which its log no longer keeps"),
        (Some(first), Some(count)) => {
            format!("missed results {first} to {}, which its log no longer keeps", first + count - 1)
        }
        (Some(first), None) => {
            format!(
                "any results from {first} on cannot be read: its log is gone or replaced, or its scheduler is down"
            )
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
        let (ready, behind, silent, doubtful, undo) = Default::default();
        let mut tail = Tail {
            client: self.clone(),
            filter: filter.clone(),
            cursor,
            feed,
            ready,
            behind,
            silent,
            doubtful,
            undo,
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

    /// Takes back the last result, whose chunks could not be fetched, so that it comes again. Gives
    /// false if it has no log to come from.
    pub fn retry(&mut self) -> bool {
        let Some((id, last)) = self.undo.take() else { return false };
        self.ready.retain(|answer| answer.id.as_ref() != Some(&id));
        self.cursor.places.entry(id).and_modify(|place| (place.last, place.done) = (last, false));
        true
    }

    /// Fails when the connection is lost.
    pub async fn next(&mut self) -> Result<Step> {
        loop {
            if let Some(answer) = self.ready.pop_front() {
                self.undo = None;
                let skipped_to = answer
                    .missed
                    .as_ref()
                    .and_then(|missed| missed.first?.checked_add(missed.count?)?.checked_sub(1));
                if let Some((id, last)) = answer.id.as_ref().zip(answer.number.or(skipped_to)) {
                    let before =
                        std::mem::replace(&mut self.cursor.places.entry(id.clone()).or_default().last, last);
                    self.undo = Some((id.clone(), before));
                }
                return Ok(Step::Result(Pages::published(&self.client, answer).into()));
            }
            if let Some((id, unlisted)) = self.doubtful.pop_first() {
                self.ask_owner(id, unlisted).await;
                continue;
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

    /// The place in a query, which is made if this is the first word of it. It has results up to `existing` already.
    fn place(&mut self, id: &QueryId, created: Time, existing: u64) -> &mut Place {
        let last = if self.cursor.skipping { existing } else { 0 };
        self.cursor.places.entry(id.clone()).or_insert(Place {
            created: Some(created),
            last,
            ..Place::default()
        })
    }

    fn hear(&mut self, answer: Answer) {
        let (Some(id), Some(number), Some(created)) = (answer.id.clone(), answer.number, answer.created)
        else {
            return self.ready.push_back(answer);
        };
        let place = self.place(&id, created, number.saturating_sub(1));
        match number.saturating_sub(place.last) {
            _ if place.created != Some(created) => drop(self.doubtful.insert(id, false)),
            0 => {}
            1 => self.ready.push_back(answer),
            _ => self.behind.push_back(id),
        }
    }

    /// Follows a listing that agrees with the cursor.
    fn follow(&mut self, one: &Listing) {
        let place = self.place(&one.id, one.created, one.last);
        (place.done, place.gone) =
            (matches!(one.phase, Phase::Ended | Phase::Cancelled) && place.last >= one.last, None);
        if place.last < one.last && one.phase != Phase::Paused {
            self.behind.push_back(one.id.clone());
        }
    }

    fn compare(&mut self, all: Listings) {
        let (Filter { service, id }, now) = (self.filter.clone(), Time::now());
        let is_wanted = |one: &QueryId| id.as_ref().is_none_or(|id| id == one);
        for one in all
            .standing
            .iter()
            .filter(|one| is_wanted(&one.id) && service.as_ref().is_none_or(|name| *name == one.service))
        {
            let place = self.place(&one.id, one.created, one.last);
            if place.created == Some(one.created) && place.last <= one.last {
                self.follow(one);
            } else if one.phase != Phase::Paused {
                self.doubtful.insert(one.id.clone(), false);
            }
        }
        self.cursor.skipping = false;
        let listed = HashSet::<&QueryId>::from_iter(all.standing.iter().map(|one| &one.id));
        let unlisted = self
            .cursor
            .places
            .iter()
            .filter(|(id, place)| is_wanted(id) && place.gone.is_none() && !listed.contains(id));
        self.doubtful.extend(unlisted.map(|(id, _)| (id.clone(), true)));
        self.cursor.places.retain(|_, place| {
            place.gone.is_none_or(|gone| now.micros() - gone.micros() < REMEMBERED_MICROS)
        });
    }

    /// The cursor's place in a query whose owner may be asked.
    fn askable(&mut self, id: &QueryId) -> Option<Place> {
        self.silent.retain(|_, since| since.elapsed() < AFTER_SILENCE);
        self.cursor.places.get(id).filter(|_| !self.silent.contains_key(id)).cloned()
    }

    async fn ask_owner(&mut self, id: QueryId, unlisted: bool) {
        let Some(mut place) = self.askable(&id) else { return };
        let unread =
            (!place.done && place.gone.is_none()).then(|| missed(Some(&id), Some(place.last + 1), None));
        match self.client.listing(&id).await {
            Ok(one) => {
                // The id has passed to another query, or the scheduler's store is an older copy.
                if place.created.is_some_and(|created| created != one.created) || place.last > one.last {
                    self.ready.extend(unread);
                    place = Place::default();
                }
                self.cursor.places.insert(id, Place { created: Some(one.created), ..place });
                if self.filter.service.as_ref().is_none_or(|name| *name == one.service) {
                    self.follow(&one);
                }
            }
            Err(error) if error.code == Code::NOT_FOUND && !unlisted => {}
            Err(error) if error.code == Code::NOT_FOUND => {
                self.ready.extend(unread);
                self.cursor.places.insert(id, Place { gone: place.gone.or(Some(Time::now())), ..place });
            }
            Err(_) => drop(self.silent.insert(id, Instant::now())),
        }
    }

    async fn read_log(&mut self, id: QueryId) {
        let Some(place) = self.askable(&id) else { return };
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
