//! A connection for each peer, so that one peer's malformed header drops nobody else's messages.
//!
//! Past a bound, peers share. A peer whose shared lane drops moves to another, and one that drops
//! keep following gets a lane to itself.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Bus, Connection};
use crate::Owned;

const ORDINARY_LANES: usize = 64;
const ISOLATION_LANES: usize = 64;
const STRIKES: u32 = 3;
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);

struct Lane {
    current: watch::Receiver<Option<Connection>>,
    _dialler: Owned,
}

impl Lane {
    fn open(bus: Bus) -> Arc<Self> {
        let (sender, current) = watch::channel(None);
        let dial = async move {
            loop {
                let connection = bus.connect_patiently().await;
                sender.send_replace(Some(connection.clone()));
                connection.closed().await;
                sender.send_replace(None);
            }
        };
        Arc::new(Self { current, _dialler: Owned::spawn(dial) })
    }
}

#[derive(Default)]
struct Open {
    ordinary: Vec<Weak<Lane>>,
    isolation: Vec<Weak<Lane>>,
}

/// The connections of one party. A lane closes when its last seat is dropped.
#[derive(Clone)]
pub struct Lanes {
    bus: Bus,
    /// Whether the peers are other parties.
    apart: bool,
    open: Arc<Mutex<Open>>,
}

impl Lanes {
    pub fn new(bus: Bus) -> Self {
        Self { bus, apart: true, open: Arc::default() }
    }

    /// One connection for all, for peers that have the same operator as we do.
    pub fn single(bus: Bus) -> Self {
        Self { apart: false, ..Self::new(bus) }
    }

    /// A place for one more peer.
    pub fn seat(&self) -> Seat {
        Seat { lanes: self.clone(), lane: self.pick(false), last: None, strikes: 0, struck: Instant::now() }
    }

    fn pick(&self, suspect: bool) -> Arc<Lane> {
        let Open { ordinary, isolation } = &mut *self.open.lock();
        ordinary.retain(|lane| lane.strong_count() > 0);
        isolation.retain(|lane| lane.strong_count() > 0);
        let (lanes, limit) = match (self.apart, suspect) {
            (false, _) => (ordinary, 1),
            (true, false) => (ordinary, ORDINARY_LANES),
            (true, true) => (isolation, ISOLATION_LANES),
        };
        if lanes.len() >= limit
            && let Some(shared) = fastrand::choice(lanes.iter()).and_then(Weak::upgrade)
        {
            return shared;
        }
        let lane = Lane::open(self.bus.clone());
        lanes.push(Arc::downgrade(&lane));
        lane
    }
}

/// One peer's claim on a lane.
pub struct Seat {
    lanes: Lanes,
    lane: Arc<Lane>,
    last: Option<Connection>,
    strikes: u32,
    struck: Instant,
}

impl Seat {
    /// The connection to use. Call it again once that one is lost.
    pub async fn connection(&mut self) -> Connection {
        match self.last.take() {
            Some(last) if last.is_closed() => {
                self.strikes = if self.struck.elapsed() > FORGIVEN_AFTER { 1 } else { self.strikes + 1 };
                self.struck = Instant::now();
                if Arc::strong_count(&self.lane) > 1 || self.strikes == STRIKES {
                    self.lane = self.lanes.pick(self.strikes >= STRIKES);
                }
            }
            // Its user gave up on a link that is not yet known to be lost.
            Some(_) => tokio::time::sleep(Duration::from_millis(50)).await,
            None => {}
        }
        let mut current = self.lane.current.clone();
        let live = |now: &Option<Connection>| now.as_ref().is_some_and(|connection| !connection.is_closed());
        let found = current.wait_for(live).await.ok().and_then(|now| now.clone());
        match found {
            Some(connection) => self.last.insert(connection).clone(),
            // The dialler ends only when the runtime does.
            None => std::future::pending().await,
        }
    }
}
