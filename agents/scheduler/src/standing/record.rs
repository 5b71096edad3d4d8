//! All that is stored of a standing query, but for its results. These types are a stored format.

use std::collections::BTreeMap;

use dssp_protocol::{Trace, stream::Token};
use dssp_schemas::{
    Change, Code, DomainName, Encoding, Error, Listing, Missing, Phase, QueryId, ServiceName, Standing, Time,
};
use serde::{Deserialize, Serialize};

use super::{schedule::Schedule, trigger::Trigger};
use crate::front::bad;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Definition {
    pub id: QueryId,
    pub service: ServiceName,
    pub created: Time,
    /// With `until` in place of `for`.
    pub standing: Standing,
    /// Whether it was made in CBOR, as its results then are.
    pub cbor: bool,
    pub traceparent: Option<String>,
}

/// A stream's place in one domain.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DomainPlace {
    /// `None` if the domain has never answered, or has lost it. Readings are then owed from `answered`.
    pub token: Option<Token>,
    pub answered: Time,
    /// Whether a round since then has left the domain out.
    pub away: bool,
    /// Each halves the readings asked for, so that a slow link still gets some through.
    pub timeouts: u8,
}

/// What each round changes. It is stored in the same transaction as the round's results.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Progress {
    pub schedule: Schedule,
    /// How and when it came to an end.
    pub over: Option<(Phase, Time)>,
    /// Rounds left out since its last result.
    pub skipped: u64,
    /// Its log: the number of the newest result, and how many and how large are those kept.
    pub last: u64,
    pub kept: u64,
    pub bytes: u64,
    /// For a stream: since when it has had its areas, its places, and what it last said was missing.
    pub areas_since: Time,
    pub places: BTreeMap<DomainName, DomainPlace>,
    pub reported: (Option<Code>, Vec<Missing>),
}

#[derive(Clone)]
pub(super) struct Record {
    /// Random, so that it also names the stream to gateways, and its chunks on the bus.
    pub key: i64,
    pub definition: Definition,
    pub progress: Progress,
    pub trigger: Trigger,
}

fn check(standing: &Standing, now: Time) -> Result<(), Error> {
    standing.check().map_err(bad)?;
    match standing.until {
        Some(until) if until <= now => Err(bad(format_args!("`until` ({until}) has passed"))),
        _ => Ok(()),
    }
}

impl Record {
    pub(super) fn new(
        service: ServiceName,
        mut standing: Standing,
        encoding: Encoding,
        trace: Option<Trace>,
        now: Time,
    ) -> Result<Self, Error> {
        standing.check().map_err(bad)?;
        let start = standing.start.unwrap_or(now);
        standing.until = standing
            .lasting
            .take()
            .map(|span| Time::from_micros(start.micros() + span.micros()))
            .or(standing.until);
        check(&standing, now)?;
        let id = standing.id.get_or_insert_with(|| dssp_broker::unique_number().into()).clone();
        let (over, skipped, last, kept, bytes, places, reported) = Default::default();
        let schedule = Schedule::new(start, standing.interval(), now, standing.stream);
        let progress = Progress {
            schedule,
            over,
            skipped,
            last,
            kept,
            bytes,
            areas_since: start.max(now),
            places,
            reported,
        };
        let (cbor, traceparent) = (encoding == Encoding::Cbor, trace.map(|trace| trace.to_string()));
        let definition = Definition { id, service, created: now, standing, cbor, traceparent };
        Ok(Self {
            key: (dssp_broker::unique_number() >> 1) as i64,
            definition,
            progress,
            trigger: Trigger::default(),
        })
    }

    pub(super) fn changed(&self, change: Change, now: Time) -> Result<Self, Error> {
        if let Some((phase, _)) = self.progress.over {
            return Err(Error::new(
                Code::CONFLICT,
                format_args!("`{}` is {phase}; make it again", self.definition.id),
            ));
        }
        let mut new = self.clone();
        let (standing, progress) = (&mut new.definition.standing, &mut new.progress);
        if let Some(areas) = change.areas.filter(|areas| *areas != standing.query.areas) {
            new.trigger.confine_to(&standing.query.areas, &areas);
            (standing.query.areas, progress.areas_since) = (areas, progress.areas_since.max(now));
        }
        if let Some(every) = change.every {
            progress.schedule.change_interval(every, now);
        }
        (standing.every, standing.until) = (change.every.or(standing.every), change.until.or(standing.until));
        check(standing, now).map(|()| new)
    }

    pub(super) fn encoding(&self) -> Encoding {
        if self.definition.cbor { Encoding::Cbor } else { Encoding::Json }
    }

    pub(super) fn listing(&self) -> Listing {
        let Definition { id, service, created, standing, .. } = &self.definition;
        let mut listing = Listing::new(id.clone(), service.clone(), standing, *created);
        (listing.last, listing.phase) =
            (self.progress.last, self.progress.over.map_or(Phase::Running, |(phase, _)| phase));
        listing
    }

    pub(super) fn full_listing(&self) -> Listing {
        let mut listing = self.listing();
        listing.standing = Some(self.definition.standing.clone());
        listing
    }
}
