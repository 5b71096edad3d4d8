//! What connections share: sessions, subscriptions and retained messages, all in memory.
//!
//! rumqttd's router is not used: its thread panics on ordinary input, such as a topic that opens
//! with a non-ASCII letter, and it skips a slow reader forward without telling it.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dssp_protocol::TopicFilter;

use super::{
    codec::Version,
    outbox::Outbox,
    post::{Post, Retained},
    users::Rights,
};

const MAX_SESSIONS: usize = 10_000;
const MAX_FILTERS: usize = 256;
const MAX_FILTER_BYTES: usize = 16 << 10;

/// The user and the client id, so that one user cannot take over another's session.
pub(super) type SessionKey = (String, String);

/// A connected client.
pub(super) struct Link {
    pub key: SessionKey,
    pub version: Version,
    pub rights: Rights,
    pub max_packet: usize,
    pub outbox: Outbox,
}

impl Link {
    fn send(&self, topic: &str, packet: impl FnOnce(Version) -> Bytes) {
        let allowed = self.rights.may_read(topic).then(|| packet(self.version));
        if let Some(bytes) = allowed.filter(|bytes| bytes.len() <= self.max_packet) {
            self.outbox.push(bytes);
        }
    }
}

pub(super) struct Interest {
    pub filter: TopicFilter,
    /// MQTT 5's "no local" and "retain as published".
    pub skip_own: bool,
    pub keep_retain: bool,
}

#[derive(Default)]
struct Session {
    link: Option<Arc<Link>>,
    interests: Vec<Interest>,
    /// QoS 2 messages that are taken and not yet released.
    unreleased: HashSet<u16>,
    expires: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Hub {
    sessions: HashMap<SessionKey, Session>,
    /// The connected sessions that have subscribed, which are few beside the sensors.
    readers: HashSet<SessionKey>,
    retained: Retained,
}

impl Hub {
    /// Takes over any session with the link's key. Gives whether an earlier one goes on.
    pub(super) fn attach(&mut self, link: &Arc<Link>, clean: bool) -> bool {
        let earlier = self.sessions.remove(&link.key);
        if let Some(old) = earlier.as_ref().and_then(|session| session.link.as_ref()) {
            old.outbox.kicked.cancel();
        }
        if self.sessions.len() >= MAX_SESSIONS {
            let absent = self.sessions.iter().filter_map(|(key, session)| Some((session.expires?, key)));
            absent.min().map(|(_, key)| key.clone()).map(|key| self.sessions.remove(&key));
        }
        let resumed =
            earlier.filter(|session| !clean && session.expires.is_none_or(|at| at > Instant::now()));
        let present = resumed.is_some();
        let session = Session { link: Some(link.clone()), expires: None, ..resumed.unwrap_or_default() };
        if !session.interests.is_empty() {
            self.readers.insert(link.key.clone());
        }
        self.sessions.insert(link.key.clone(), session);
        present
    }

    /// The link's session, unless a newer connection has taken it.
    fn session(&mut self, link: &Arc<Link>) -> Option<&mut Session> {
        let ours = |session: &&mut Session| session.link.as_ref().is_some_and(|now| Arc::ptr_eq(now, link));
        self.sessions.get_mut(&link.key).filter(ours)
    }

    /// Gives when the session will expire, or `None` if a newer connection has it.
    pub(super) fn detach(&mut self, link: &Arc<Link>, keep_for: Duration) -> Option<Instant> {
        let (session, expires) = (self.session(link)?, Some(Instant::now() + keep_for));
        (session.link, session.expires) = (None, expires);
        self.readers.remove(&link.key);
        if keep_for.is_zero() {
            self.sessions.remove(&link.key);
        }
        expires
    }

    /// Whether a client has connected again since it left a session that was to expire then.
    pub(super) fn has_returned(&self, key: &SessionKey, expires: Option<Instant>) -> bool {
        expires.is_none() || self.sessions.get(key).is_some_and(|session| session.expires != expires)
    }

    /// Whether this QoS 2 message was taken before.
    pub(super) fn is_repeat(&mut self, link: &Arc<Link>, id: u16) -> bool {
        self.session(link).is_some_and(|session| session.unreleased.contains(&id))
    }

    /// Notes that a QoS 2 message is taken, or that it is released.
    pub(super) fn set_unreleased(&mut self, link: &Arc<Link>, id: u16, unreleased: bool) {
        if let Some(session) = self.session(link) {
            if unreleased {
                session.unreleased.insert(id)
            } else {
                session.unreleased.remove(&id)
            };
        }
    }

    /// Gives whether the subscription is new, or `None` if the session has too many.
    pub(super) fn subscribe(&mut self, link: &Arc<Link>, interest: Interest) -> Option<bool> {
        let replaced = self.unsubscribe(link, interest.filter.as_str());
        let interests = &mut self.session(link)?.interests;
        let bytes: usize = interests.iter().chain([&interest]).map(|one| one.filter.as_str().len()).sum();
        if interests.len() >= MAX_FILTERS || bytes > MAX_FILTER_BYTES {
            return None;
        }
        interests.push(interest);
        self.readers.insert(link.key.clone());
        Some(!replaced)
    }

    pub(super) fn unsubscribe(&mut self, link: &Arc<Link>, filter: &str) -> bool {
        let Some(session) = self.session(link) else { return false };
        session.interests.extract_if(.., |interest| interest.filter.as_str() == filter).count() > 0
    }

    pub(super) fn replay_retained(&self, link: &Link, filter: &TopicFilter) {
        for post in self.retained.matching(filter) {
            link.send(&post.topic, |version| post.packet(version, true));
        }
    }

    /// Hands a stored message to subscribers.
    pub(super) fn publish(&mut self, from: &SessionKey, post: &Post) {
        let Post { topic, retain, .. } = post;
        if *retain {
            self.retained.keep(post);
        }
        let mut encoded: [[Option<Bytes>; 2]; 2] = Default::default();
        for (key, session) in self.readers.iter().filter_map(|key| self.sessions.get_key_value(key)) {
            let wanted = |one: &&Interest| one.filter.matches(topic) && !(one.skip_own && key == from);
            if let (Some(link), Some(interest)) = (&session.link, session.interests.iter().find(wanted)) {
                let flag = *retain && interest.keep_retain;
                link.send(topic, |version| {
                    let shared = &mut encoded[version as usize][usize::from(flag)];
                    shared.get_or_insert_with(|| post.packet(version, flag)).clone()
                });
            }
        }
    }
}
