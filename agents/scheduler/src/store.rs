//! The scheduler's SQLite file.

use dssp_files::database::Format;

/// The pools are one JSON value in `meta`.
const VERSION_1: &str = "
CREATE TABLE usage (
    day INTEGER, buyer TEXT, service TEXT, domain TEXT, currency TEXT,
    tasks INTEGER, refused INTEGER, readings REAL, met INTEGER, cost REAL,
    PRIMARY KEY (day, buyer, service, domain, currency)) WITHOUT ROWID;
";

/// A standing query has a row in `standing` for each part that changes apart. `chunk` is -1 for a
/// result as it was published, and counts the chunks of one for which that was a handle.
const VERSION_2: &str = "
CREATE TABLE standing (key INTEGER NOT NULL, part TEXT NOT NULL, body BLOB NOT NULL, UNIQUE (key, part));
CREATE TABLE results (
    key INTEGER NOT NULL, number INTEGER NOT NULL, chunk INTEGER NOT NULL, body BLOB NOT NULL,
    UNIQUE (key, number, chunk));
";

pub(crate) const FORMAT: Format = Format {
    what: "a scheduler's store",
    application_id: i32::from_be_bytes(*b"DSSs"),
    migrations: &[VERSION_1, VERSION_2],
};
