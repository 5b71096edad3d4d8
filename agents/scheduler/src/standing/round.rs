//! One round: an ordinary query, and the numbered results that it leaves. Nothing here is stored
//! or sent, so a round can be dropped at any point.

use std::{sync::Arc, time::Duration};

use dssp_protocol::{
    End, Trace,
    stream::{MAX_STREAM_READINGS, StreamTask},
    subject,
};
use dssp_schemas::{
    Aggregate, Answer, Code, DomainName, Error, Event, EventKind, Missing, Phase, Status, Style, Time,
};

use super::{
    record::{DomainPlace, Record},
    schedule::Turn,
    trigger::MAX_WATCHED,
};
use crate::{
    Shared,
    deliver::CHUNK_BYTES,
    page::{self, Rows},
    run::{Asked, Running},
};

/// A periodic round's rows may take this many chunks: 16 MiB.
const MAX_CHUNKS: usize = 64;
/// So many events fit a chunk, however long their names.
const EVENTS_PER_RESULT: usize = 200;
/// The wall clock may step, so a long wait is taken in pieces.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// A result as it is published, and its chunks if that is a handle.
pub(super) struct Numbered {
    pub number: u64,
    pub message: Vec<u8>,
    pub chunks: Vec<Vec<u8>>,
}

/// A standing query as it is after a round.
pub(super) struct Round {
    pub record: Record,
    pub results: Vec<Numbered>,
    /// Whether its trigger has changed in a way that must outlast a restart.
    pub remembers: bool,
    pub skipped: u64,
    /// How long to leave before the next round, even if that is due.
    pub rest: Duration,
    pub trace: Option<Trace>,
    due: Time,
    shared: Arc<Shared>,
}

/// Where the chunks of a standing query's results are: `<this>.<number>.<chunk>`.
pub(super) fn chunk_prefix(shared: &Shared, key: i64) -> String {
    format!("{}.{key:x}", subject::chunks(&shared.buyer))
}

fn too_large(limit: impl std::fmt::Display) -> Error {
    Error::new(Code::TOO_LARGE, format_args!("a round may give {limit}; narrow the query, or aggregate"))
}

/// Waits for the next round, and asks it. `resumed` says that the scheduler has been away.
pub(super) async fn next(shared: Arc<Shared>, mut record: Record, rest: Duration, resumed: bool) -> Round {
    tokio::time::sleep(rest).await;
    let (standing, schedule) = (&record.definition.standing, record.progress.schedule);
    let (every, until, style) = (standing.interval(), standing.until, standing.style());
    let (due, skipped) = loop {
        let now = Time::now();
        match schedule.turn(every, until, style == Style::Stream, now) {
            Turn::Wait(time) => {
                tokio::time::sleep(
                    Duration::from_micros(time.micros().abs_diff(now.micros())).min(LONGEST_SLEEP),
                )
                .await
            }
            Turn::Ask { due, skipped } => break (due, skipped),
            Turn::Over => {
                record.progress.over = Some((Phase::Ended, now));
                break (now, 0);
            }
        }
    };
    record.progress.skipped += skipped;
    let trace = Trace::continuing(record.definition.traceparent.as_deref());
    let mut round = Round {
        record,
        results: Vec::new(),
        remembers: false,
        skipped,
        rest: Duration::ZERO,
        trace,
        due,
        shared,
    };
    let mut again = false;
    match style {
        _ if round.record.progress.over.is_some() => return round,
        Style::Stream => again = round.stream(resumed).await,
        Style::Event => round.event((resumed && skipped > 0).then_some(schedule.watched_until())).await,
        _ => round.periodic().await,
    }
    round.record.progress.schedule.asked(due, every, again);
    round
}

impl Round {
    async fn ask(&self, streaming: Option<crate::run::Streaming<'_>>) -> Result<Rows, Error> {
        let (definition, asked) =
            (&self.record.definition, Asked { now: self.due, ..Asked::now(self.trace) });
        let mut query = definition.standing.round();
        if definition.standing.when.is_some() && !query.aggregate.is_empty() {
            query.aggregate.push(Aggregate::Count);
        }
        let running = Running::start(&self.shared, &definition.service, &query, asked, streaming).await?;
        Ok(Rows::new(running, &query, self.record.encoding()))
    }

    /// Numbers a result, whose rows are in `pages`.
    fn report(&mut self, mut answer: Answer, pages: &[Vec<u8>]) {
        let (encoding, prefix) = (self.record.encoding(), chunk_prefix(&self.shared, self.record.key));
        let Record { definition, progress, .. } = &mut self.record;
        progress.last += 1;
        let (number, skipped) =
            (progress.last, Some(std::mem::take(&mut progress.skipped)).filter(|count| *count > 0));
        let head = |answer: &mut Answer| {
            (answer.id, answer.service) = (Some(definition.id.clone()), Some(definition.service.clone()));
            (answer.number, answer.created, answer.round, answer.skipped) =
                (Some(number), Some(definition.created), Some(self.due), skipped);
        };
        head(&mut answer);
        let piece = |chunk: Option<usize>| {
            let (next, mut more) = (chunk.map_or(0, |chunk| chunk + 1), Answer::default());
            head(&mut more);
            (more.status, more.unit, more.next) =
                (Status::More, answer.unit.clone(), Some(format!("{prefix}.{number}.{next}")));
            let mut piece = if next == pages.len() { answer.clone() } else { more };
            piece.chunk = chunk.map(|chunk| chunk as u32);
            page::message(encoding, &piece, chunk.map_or(&[], |chunk| &pages[chunk]))
        };
        self.results.push(match pages {
            [] | [_] => Numbered {
                number,
                message: page::message(encoding, &answer, &pages.concat()),
                chunks: Vec::new(),
            },
            _ => Numbered {
                number,
                message: piece(None),
                chunks: (0..pages.len()).map(Some).map(piece).collect(),
            },
        });
    }

    async fn periodic(&mut self) {
        let ask = async {
            let mut rows = self.ask(None).await?;
            let pages = pages(&mut rows, MAX_CHUNKS).await;
            if rows.is_done() { Ok((verdict(&rows), pages)) } else { Err(too_large("16 MiB")) }
        };
        let (answer, pages) = ask.await.unwrap_or_else(|error| (error.into(), Vec::new()));
        self.report(answer, &pages);
    }

    /// `paused` is the last round before the scheduler was away.
    async fn event(&mut self, paused: Option<Time>) {
        let ask = async {
            let mut rows = self.ask(None).await?;
            let all = rows.take(MAX_WATCHED).await;
            if rows.is_done() {
                Ok((verdict(&rows), all))
            } else {
                Err(too_large(format_args!("{MAX_WATCHED} rows to an event query")))
            }
        };
        let (mut answer, rows) = ask.await.unwrap_or_else(|error| (error.into(), Vec::new()));
        let (Record { definition, trigger, .. }, mut events) =
            (&mut self.record, Vec::from_iter(paused.map(|since| Event::new(EventKind::Paused, since))));
        let watched = trigger.len();
        events.extend(trigger.observe(&definition.standing, (self.due, Time::now()), &answer, rows));
        // Also now and then, for the time of each sensor's last data.
        let is_new_minute = self.due.micros() % 60_000_000 < definition.standing.interval().micros();
        self.remembers = !events.is_empty() || trigger.len() != watched || is_new_minute;
        for some in events.chunks(EVENTS_PER_RESULT) {
            answer.events = some.to_vec();
            self.report(answer.clone(), &[]);
        }
    }

    /// Gives whether more readings wait.
    async fn stream(&mut self, resumed: bool) -> bool {
        let (now, Record { key, progress, definition, .. }) = (Time::now(), &self.record);
        let age = |since: Time| Duration::from_micros((now.micros() - since.micros()).max(0) as u64);
        // Only while its maker still waits for the reply. Otherwise a reading could slip in before the edge is asked.
        let starts_now = !resumed
            && !progress.schedule.has_begun()
            && progress.areas_since == definition.created
            && age(progress.areas_since) < LONGEST_SLEEP;
        let task = |domain: &DomainName, domains: usize| {
            let place = progress.places.get(domain);
            let owed = place.filter(|place| place.token.is_none() && !place.away).map(|place| place.answered);
            StreamTask {
                stream: key.unsigned_abs(),
                token: place.and_then(|place| place.token),
                age: (!starts_now).then(|| age(owed.unwrap_or(progress.areas_since)).into()),
                rejoining: place.is_some_and(|place| place.away),
                limit: ((MAX_STREAM_READINGS as usize / domains) >> place.map_or(0, |place| place.timeouts))
                    .max(256),
            }
        };
        let (answer, mut pages, more) = match self.ask(Some(&task)).await {
            Ok(mut rows) => {
                let pages = pages(&mut rows, usize::MAX).await;
                (verdict(&rows), pages, self.advance(&rows.running, now))
            }
            Err(error) => (error.into(), Vec::new(), false),
        };
        let (standing, progress) = (&self.record.definition.standing, &mut self.record.progress);
        let (missing, ends) = (
            (
                answer.error.as_ref().map(|error| error.code.clone()),
                Vec::from_iter(
                    answer
                        .missing
                        .iter()
                        .map(|gap| Missing::new(gap.domain.clone(), gap.areas.clone(), gap.reason.clone())),
                ),
            ),
            !more && standing.until.is_some_and(|until| self.due >= until),
        );
        progress.over = ends.then_some((Phase::Ended, now));
        // A round with no readings is worth a result only if what is missing has changed, or will stay missing.
        let is_news = std::mem::replace(&mut progress.reported, missing) != progress.reported
            || ends && answer.status != Status::Complete;
        if pages.is_empty() && is_news {
            pages.push(Vec::new());
        }
        pages.into_iter().for_each(|page| self.report(answer.clone(), &[page]));
        more
    }

    /// Takes each domain's new place, and gives whether any has more.
    fn advance(&mut self, running: &Running, now: Time) -> bool {
        let (since, places, mut more) =
            (self.record.progress.areas_since, &mut self.record.progress.places, false);
        let asked =
            std::collections::HashSet::<&DomainName>::from_iter(running.ends().map(|(domain, _)| domain));
        places.iter_mut().for_each(|(domain, place)| place.away |= !asked.contains(domain));
        for (domain, end) in running.ends() {
            let place = places.entry(domain.clone()).or_insert(DomainPlace {
                token: None,
                answered: since,
                away: false,
                timeouts: 0,
            });
            let timed_out = end.map_or_else(
                |why| *why == Code::TIMEOUT,
                |end| end.gaps.iter().any(|gap| gap.reason == Code::TIMEOUT),
            );
            match end {
                Ok(End { refusal: None, reached: Some(reached), .. }) => {
                    (place.token, place.answered, place.away) = (reached.token, now, false);
                    more |= reached.more;
                }
                Ok(End { refusal: Some(refusal), .. }) if refusal.code == Code::EXPIRED => place.token = None,
                _ => {}
            }
            place.timeouts =
                if timed_out { 6.min(place.timeouts + 2) } else { place.timeouts.saturating_sub(1) };
        }
        // Catching up takes at most half of a contract's rate.
        let rest =
            running.rate().filter(|_| more).and_then(|rate| Duration::try_from_secs_f64(2.0 / rate).ok());
        self.rest = rest.unwrap_or_default().min(self.record.definition.standing.interval().duration());
        more
    }
}

async fn pages(rows: &mut Rows, most: usize) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    while !rows.is_done() && all.len() < most {
        all.extend(Some(rows.page(CHUNK_BYTES).await).filter(|page| !page.is_empty()));
    }
    all
}

fn verdict(rows: &Rows) -> Answer {
    let mut answer = rows.running.verdict();
    answer.unit = Some(rows.running.unit().to_owned());
    answer
}
