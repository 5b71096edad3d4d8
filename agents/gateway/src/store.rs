//! The gateway's SQLite file.

use anyhow::Result;
use dssp_files::database::{Format, meta, set_meta};
use rusqlite::Connection;

/// Columns named `coverage`, `load`, `body` and `terms` hold JSON.
const VERSION_1: &str = "
CREATE TABLE members (key TEXT PRIMARY KEY, party TEXT NOT NULL, role TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE edges (name TEXT PRIMARY KEY, up INTEGER NOT NULL, coverage TEXT NOT NULL, load TEXT NOT NULL);
CREATE TABLE contracts (id TEXT PRIMARY KEY, committed INTEGER NOT NULL, body TEXT NOT NULL);
CREATE TABLE requests (
    buyer TEXT NOT NULL, service TEXT NOT NULL, terms TEXT NOT NULL, asked INTEGER NOT NULL, approved INTEGER,
    PRIMARY KEY (buyer, service));
CREATE TABLE usage (
    day INTEGER, buyer TEXT, service TEXT, domain TEXT, currency TEXT,
    tasks INTEGER, refused INTEGER, readings REAL, met INTEGER, cost REAL,
    PRIMARY KEY (day, buyer, service, domain, currency)) WITHOUT ROWID;
";

/// `marks` is JSON: a stream's place on each edge.
const VERSION_2: &str = "
CREATE TABLE places (
    id INTEGER PRIMARY KEY AUTOINCREMENT, buyer TEXT NOT NULL, stream TEXT NOT NULL, name BLOB NOT NULL UNIQUE,
    marks TEXT NOT NULL);
CREATE INDEX places_of ON places (buyer, stream);
";

pub(crate) const FORMAT: Format = Format {
    what: "a gateway's store",
    application_id: i32::from_be_bytes(*b"DSSg"),
    migrations: &[VERSION_1, VERSION_2],
};

/// The secret behind pseudonyms. It is made once, as a new one would rename every sensor.
pub(crate) fn secret(db: &Connection) -> Result<[u8; 32]> {
    if let Some(secret) = meta(db, "secret")? {
        return Ok(secret);
    }
    let secret = dssp_broker::random_bytes()?;
    set_meta(db, "secret", secret)?;
    Ok(secret)
}
