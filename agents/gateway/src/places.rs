//! Where each stream has got to on each edge.
//!
//! That would count the edges, even encrypted, so it stays here and the buyer holds a token. A place
//! is kept until a later one's token comes back, which shows that the scheduler has stored its rows.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use anyhow::Result;
use dssp_files::database::{Json, json};
use dssp_protocol::{
    End,
    market::Contract,
    stream::{Mark, Reached, StreamSubtask, StreamTask, Token},
};
use dssp_scatter::Outcome;
use dssp_schemas::{Code, Error, Name, Time};
use ring::hmac;
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

use crate::Shared;

/// Beyond this many, a buyer's stream that has stood still for longest is forgotten.
const MAX_STREAMS: usize = 1024;
/// Places that may follow one whose token the scheduler keeps sending, as answers are lost.
const MAX_UNCONFIRMED: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct EdgePlace {
    mark: Option<Mark>,
    /// Set until the edge first answers: the time from which its readings are owed.
    owed_since: Option<Time>,
    /// Whether the last task left it out.
    idle: bool,
}

type Marks = BTreeMap<Name, EdgePlace>;

/// An edge may be asked for a reading stored a moment before the question was sent.
const MARGIN: Duration = Duration::from_secs(5);

/// One task's progress through a stream.
pub(crate) struct Place {
    owner: (String, String),
    /// As stored.
    before: Option<(i64, [u8; 16], Marks)>,
    marks: Marks,
    /// Whether the stream starts now.
    starts: bool,
    limit: usize,
    more: bool,
}

/// Masks or unmasks a place's name, so that no buyer can tell whether a place has moved.
fn masked(secret: &[u8], nonce: &[u8], name: &[u8]) -> [u8; 16] {
    let mask = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), &[b"place:", nonce].concat());
    std::array::from_fn(|at| name[at] ^ mask.as_ref()[at])
}

fn failed(error: anyhow::Error) -> Error {
    tracing::warn!("cannot keep a stream's place: {error:#}");
    Error::new(Code::FAILED, "the gateway cannot keep the stream's place")
}

impl Place {
    /// Finds a stream's place, for a task that touches `edges`.
    pub(crate) async fn find(
        shared: &Shared,
        contract: &Contract,
        task: &StreamTask,
        edges: &BTreeSet<&Name>,
    ) -> Result<Self, Error> {
        // Each kind is numbered apart, so a place means nothing for another.
        let owner = (contract.buyer.to_string(), format!("{:x}/{}", task.stream, contract.terms.kind));
        let mut before = None;
        if let Some(Token(token)) = task.token {
            let (name, (buyer, stream)) = (masked(&shared.secret, &token[..16], &token[16..]), owner.clone());
            let read = move |db: &mut Connection| {
                let mut find = db.prepare_cached(
                    "SELECT id, marks FROM places WHERE name = ? AND buyer = ? AND stream = ?",
                )?;
                Ok(find
                    .query_row((name, buyer, stream), |row| Ok((row.get(0)?, name, json(row, 1)?)))
                    .optional()?)
            };
            let found = shared.store.with(read).await.map_err(failed)?;
            before =
                Some(found.ok_or_else(|| {
                    Error::new(Code::EXPIRED, "the domain no longer has this stream's place")
                })?);
        }
        let mut marks: Marks =
            before.as_ref().map(|(_, _, marks): &(i64, _, Marks)| marks.clone()).unwrap_or_default();
        let since = Time::from_micros(Time::now().micros() - task.age.map_or(0, |age| age.micros()));
        marks.retain(|name, _| shared.roster.has(name));
        for (name, place) in &mut marks {
            place.idle |= task.rejoining || !edges.contains(name);
        }
        for name in edges {
            let place =
                marks.entry((*name).clone()).or_insert(EdgePlace { idle: true, ..EdgePlace::default() });
            if std::mem::take(&mut place.idle) {
                place.owed_since = Some(since);
            }
        }
        Ok(Self {
            owner,
            before,
            marks,
            starts: task.age.is_none(),
            limit: task.limit / edges.len().max(1),
            more: false,
        })
    }

    pub(crate) fn subtask(&self, edge: &Name) -> StreamSubtask {
        let EdgePlace { mark, owed_since, .. } = self.marks.get(edge).cloned().unwrap_or_default();
        let age = |since: Time| {
            (Duration::from_micros((Time::now().micros() - since.micros()).max(0) as u64) + MARGIN).into()
        };
        StreamSubtask { after: mark, age: owed_since.filter(|_| !self.starts).map(age), limit: self.limit }
    }

    /// Moves an edge's mark, if its rows were taken.
    pub(crate) fn advance(&mut self, edge: &Name, outcome: &Outcome) {
        if let Ok(End { refusal: None, reached: Some(reached), .. }) = &outcome.end {
            self.marks.insert(edge.clone(), EdgePlace { mark: reached.mark.clone(), ..EdgePlace::default() });
            self.more |= reached.more;
        }
    }

    /// Stores the new place, and gives the token for it.
    pub(crate) async fn save(self, shared: &Shared) -> Result<Reached, Error> {
        let (more, random) = (self.more, dssp_broker::random_bytes::<32>().map_err(failed)?);
        let name = match &self.before {
            Some((_, name, marks)) if *marks == self.marks => *name,
            _ => {
                let name = std::array::from_fn(|at| random[16 + at]);
                shared.store.with(move |db| self.write(db, name)).await.map_err(failed)?;
                name
            }
        };
        let mut token = random;
        token[16..].copy_from_slice(&masked(&shared.secret, &random[..16], &name));
        Ok(Reached { token: Some(Token(token)), mark: None, more })
    }

    fn write(&self, db: &mut Connection, name: [u8; 16]) -> Result<()> {
        let (change, (buyer, stream)) = (db.transaction()?, &self.owner);
        let confirmed = self.before.as_ref().map_or(0, |(id, ..)| *id);
        change.prepare_cached("INSERT INTO places VALUES (NULL, ?, ?, ?, ?)")?.execute((
            buyer,
            stream,
            name,
            Json(&self.marks),
        ))?;
        change
            .prepare_cached("DELETE FROM places WHERE buyer = ? AND stream = ? AND id < ?")?
            .execute((buyer, stream, confirmed))?;
        // The oldest that is left is the one last confirmed, which a task that comes late must not remove.
        let sql = "DELETE FROM places WHERE id IN (SELECT id FROM places WHERE buyer = ?1 AND stream = ?2
                   AND id > (SELECT min(id) FROM places WHERE buyer = ?1 AND stream = ?2) ORDER BY id DESC LIMIT -1 OFFSET ?3)";
        change.prepare_cached(sql)?.execute((buyer, stream, MAX_UNCONFIRMED))?;
        if self.before.is_none() {
            let sql = "DELETE FROM places WHERE buyer = ?1 AND stream IN
                       (SELECT stream FROM places WHERE buyer = ?1 GROUP BY stream ORDER BY max(id) DESC LIMIT -1 OFFSET ?2)";
            change.execute(sql, (buyer, MAX_STREAMS))?;
        }
        Ok(change.commit()?)
    }
}
