//! Which standing queries the buyer has: this scheduler's own, and what the others last said of theirs.
//!
//! The others' are only hearsay, kept in memory. It lets any scheduler list them all, and refuse
//! an id that is taken.

use std::{
    collections::{BTreeMap, HashMap},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use anyhow::Result;
use dssp_files::database::{meta, set_meta};
use dssp_schemas::{Code, Error, Listing, Listings, Phase, QueryId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::record::Record;

/// For one buyer, over all its schedulers. Each scheduler also keeps as many that are over.
const MAX_STANDING: usize = 256;
const DOWN_AFTER: Duration = Duration::from_secs(3);
/// A scheduler that has been down this long no longer holds its ids.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct Announcement {
    scheduler: u64,
    /// Asks the others for theirs.
    hello: bool,
    owned: Vec<Listing>,
}

#[derive(Default)]
struct Known {
    own: BTreeMap<i64, Listing>,
    peers: HashMap<u64, (Instant, Vec<Listing>)>,
}

impl Known {
    fn live(&self) -> impl Iterator<Item = &Listing> {
        self.own.values().chain(
            self.peers.values().filter(|(heard, _)| heard.elapsed() < DOWN_AFTER).flat_map(|(_, all)| all),
        )
    }

    fn all(&self) -> impl Iterator<Item = Listing> {
        let down =
            self.peers.values().filter(|(heard, _)| heard.elapsed() >= DOWN_AFTER).flat_map(|(_, all)| all);
        self.live().cloned().chain(down.cloned().map(|mut one| {
            one.phase = if one.phase == Phase::Running { Phase::Paused } else { one.phase };
            one
        }))
    }
}

/// Of two with one id, the greater keeps it: the older of two that run, or the newer of two that are over.
fn claim_of(one: &Listing) -> (u8, i64) {
    match one.phase {
        Phase::Running => (2, -one.created.micros()),
        Phase::Paused => (1, -one.created.micros()),
        _ => (0, one.created.micros()),
    }
}

pub(crate) struct Board {
    /// This scheduler's, for the life of its store.
    name: u64,
    known: Mutex<Known>,
    open: AtomicBool,
    /// Tells each owner to check its claim.
    pub(super) reviews: watch::Sender<()>,
}

impl Board {
    pub(crate) fn load(db: &rusqlite::Connection) -> Result<Self> {
        let name = match meta(db, "name")? {
            Some(name) => name,
            None => {
                let name = dssp_broker::unique_number() >> 1;
                set_meta(db, "name", name).map(|()| name)?
            }
        };
        Ok(Self {
            name,
            known: Mutex::default(),
            open: AtomicBool::new(false),
            reviews: watch::Sender::default(),
        })
    }

    /// Whether standing queries can be made and listed here.
    pub(crate) fn is_open(&self) -> bool {
        self.open.load(Ordering::Relaxed)
    }

    pub(super) fn set_open(&self, open: bool) {
        self.open.store(open, Ordering::Relaxed);
    }

    pub(super) fn reset(&self, records: &[Record]) {
        self.known.lock().own = records.iter().map(|record| (record.key, record.listing())).collect();
    }

    pub(crate) fn own(&self) -> Vec<Listing> {
        self.known.lock().own.values().cloned().collect()
    }

    pub(super) fn all(&self) -> Listings {
        let mut all = Listings::default();
        all.standing.extend(self.known.lock().all());
        all.standing.sort_by(|a, b| a.id.cmp(&b.id).then(claim_of(b).cmp(&claim_of(a))));
        all.standing.dedup_by(|a, b| a.id == b.id);
        all
    }

    /// Takes a new query's id, and one of the buyer's places.
    pub(super) fn claim(&self, record: &Record) -> Result<(), Error> {
        let (mut known, id) = (self.known.lock(), &record.definition.id);
        let in_use =
            Vec::from_iter(known.all().filter(|one| matches!(one.phase, Phase::Running | Phase::Paused)));
        if let Some(other) = in_use.iter().find(|one| one.id == *id) {
            return Err(Error::new(
                Code::CONFLICT,
                format_args!("`{id}` exists and is {}; cancel it, or choose another id", other.phase),
            ));
        }
        if in_use.len() >= MAX_STANDING {
            return Err(Error::new(
                Code::TOO_MANY,
                format_args!("a buyer may have {MAX_STANDING} standing queries; cancel one"),
            ));
        }
        known.own.insert(record.key, record.listing());
        Ok(())
    }

    pub(super) fn update(&self, record: &Record) {
        self.known.lock().own.insert(record.key, record.listing());
    }

    pub(super) fn remove(&self, key: i64) {
        self.known.lock().own.remove(&key);
    }

    /// Whether another has a better claim to this one's id, or it is among too many that are over.
    pub(super) fn must_yield(&self, key: i64, id: &QueryId) -> bool {
        let known = self.known.lock();
        let Some(own) = known.own.get(&key) else { return false };
        let later_and_over = || {
            known.own.values().filter(|one| one.phase != Phase::Running && one.created > own.created).count()
        };
        known.live().any(|other| other.id == *id && claim_of(other) > claim_of(own))
            || own.phase != Phase::Running && later_and_over() >= MAX_STANDING
    }

    pub(super) fn announcement(&self, hello: bool) -> Vec<u8> {
        dssp_protocol::encode(&Announcement { scheduler: self.name, hello, owned: self.own() })
    }

    /// Takes in an announcement, and gives whether it asks for ours.
    pub(super) fn hear(&self, payload: &[u8]) -> bool {
        match dssp_protocol::decode(payload) {
            Ok(Announcement { scheduler, hello, owned }) if scheduler != self.name => {
                self.known.lock().peers.insert(scheduler, (Instant::now(), owned));
                hello
            }
            _ => false,
        }
    }

    /// Runs each second. Gives whether there is anything to announce.
    pub(super) fn review(&self) -> bool {
        self.reviews.send_replace(());
        let mut known = self.known.lock();
        known.peers.retain(|_, (heard, all)| !all.is_empty() && heard.elapsed() < FORGOTTEN_AFTER);
        !known.own.is_empty()
    }
}
