//! The keys that an operator has enrolled on a bus, kept in that role's store.
//!
//! Commands change the table; whoever keeps the bus notices, applies it and says so. That needs no
//! admin port, and works the same whether or not anything is running.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use dssp_files::{
    Lock,
    database::{meta, parsed, rows, set_meta},
};
use dssp_schemas::Name;
use rusqlite::Connection;

use super::PublicKey;

const MAX_MEMBERS: usize = 10_000;
const REVISION: &str = "members_revision";
const APPLIED: &str = "members_applied";

/// A row of `members (key TEXT PRIMARY KEY, party TEXT, role TEXT)`.
#[derive(Debug, Clone, PartialEq)]
pub struct Member {
    pub party: Name,
    pub role: String,
    pub key: PublicKey,
}

pub fn list(db: &Connection) -> Result<Vec<Member>> {
    let read = |row: &rusqlite::Row<'_>| {
        Ok(Member { party: parsed(row, 0)?, role: row.get(1)?, key: parsed(row, 2)? })
    };
    Ok(rows(db, "SELECT party, role, key FROM members ORDER BY party, role, key", [], read)?)
}

/// Enrols a key. Enrolling it again in the same way changes nothing.
pub fn add(db: &Connection, member: &Member) -> Result<()> {
    let all = list(db)?;
    match all.iter().find(|known| known.key == member.key) {
        Some(known) if known == member => return Ok(()),
        Some(known) => bail!("that key is already enrolled for the {} `{}`", known.role, known.party),
        None if all.len() >= MAX_MEMBERS => bail!("a bus takes at most {MAX_MEMBERS} keys"),
        None => {}
    }
    let row = (member.key.to_string(), member.party.as_str(), &member.role);
    db.execute("INSERT INTO members (key, party, role) VALUES (?, ?, ?)", row)?;
    touch(db)
}

/// Removes every key of a party, or one key, and gives what was removed.
pub fn revoke(db: &Connection, party_or_key: &str) -> Result<Vec<Member>> {
    let all = list(db)?;
    let named =
        |member: &&Member| member.party.as_str() == party_or_key || member.key.to_string() == party_or_key;
    let removed: Vec<Member> = all.iter().filter(named).cloned().collect();
    if removed.is_empty() {
        let hint = dssp_files::suggestion(party_or_key, all.iter().map(|member| member.party.as_str()));
        bail!("no such name or key is enrolled{hint}");
    }
    db.execute("DELETE FROM members WHERE party = ?1 OR key = ?1", [party_or_key])?;
    touch(db)?;
    Ok(removed)
}

fn touch(db: &Connection) -> Result<()> {
    Ok(set_meta(db, REVISION, revision(db)? + 1)?)
}

/// Counts the changes to the table.
pub fn revision(db: &Connection) -> Result<i64> {
    Ok(meta(db, REVISION)?.unwrap_or(0))
}

pub(super) fn mark_applied(db: &Connection, revision: i64) -> Result<()> {
    Ok(set_meta(db, APPLIED, revision)?)
}

/// The file whose lock says that the bus of the store at `store` is being kept.
pub(super) fn keeper_file(store: &Path) -> std::path::PathBuf {
    store.with_extension("nats.conf")
}

/// Waits until the bus enforces the table as it stands. Gives false if nothing keeps the bus now.
pub fn await_applied(db: &Connection, store: &Path) -> Result<bool> {
    let (wanted, start) = (revision(db)?, Instant::now());
    while Lock::try_take(&keeper_file(store))?.is_none() {
        if meta::<i64>(db, APPLIED)?.is_some_and(|applied| applied >= wanted) {
            return Ok(true);
        }
        if start.elapsed() > Duration::from_secs(20) {
            bail!(
                "the change is saved, but the bus has not taken it up; see the log of the process that runs it"
            );
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(false)
}
