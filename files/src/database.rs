//! SQLite files that say whose they are and which format they have.

use std::{io::ErrorKind, path::Path, str::FromStr, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, Row, TransactionBehavior, types};

/// A file up to this size is checked whole when it is opened. In a larger one, which would take an
/// SD card too long, damage is reported when it is met.
const CHECKED_BYTES: u64 = 64 << 20;
const IF_DAMAGED: &str =
    "it is left as it is: restore a backup, or move it and its -wal file away to start afresh";

/// One kind of store.
pub struct Format {
    /// What it is called in messages, such as "an edge's store".
    pub what: &'static str,
    /// Goes in `application_id`, so that no role opens another's file.
    pub application_id: i32,
    /// Step `n` takes a file from version `n` to `n + 1`. Released steps never change.
    pub migrations: &'static [&'static str],
}

impl Format {
    /// Opens the file for writing, creating or upgrading it. A newer, foreign or damaged file is left untouched.
    pub fn open(&self, path: &Path) -> Result<Connection> {
        crate::create_directory(crate::write::parent(path))?;
        let open = || {
            let mut log = path.as_os_str().to_owned();
            log.push("-wal");
            let has_log = std::fs::metadata(log).is_ok_and(|log| log.len() > 0);
            if path.exists() {
                self.inspect(path)?;
            } else {
                ensure!(
                    !has_log,
                    "it is gone, but its -wal file is not; restore it, or remove that to start afresh"
                );
                self.create(path)?;
            }
            let mut db = connect(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
            db.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
                 PRAGMA journal_size_limit = 4194304; PRAGMA temp_store = MEMORY",
            )?;
            // A transaction that reads and then writes would fail at once beside another process.
            db.set_transaction_behavior(TransactionBehavior::Immediate);
            self.migrate(&mut db)?;
            anyhow::Ok(db)
        };
        open().with_context(|| format!("cannot open {} as {}", path.display(), self.what))
    }

    /// Makes the file in one step, so that an empty one is known to be damaged.
    fn create(&self, path: &Path) -> Result<()> {
        let scratch = tempfile::NamedTempFile::new_in(crate::write::parent(path))?;
        let mut db = connect(scratch.path(), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // Small pages keep down the bytes that each commit writes to an SD card.
        db.execute_batch("PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL")?;
        self.migrate(&mut db)?;
        db.execute_batch("PRAGMA journal_mode = WAL")?;
        drop(db);
        match scratch.persist_noclobber(path) {
            Err(refusal) if refusal.error.kind() != ErrorKind::AlreadyExists => Err(refusal.error.into()),
            _ => Ok(std::fs::File::open(crate::write::parent(path))?.sync_all()?),
        }
    }

    /// Only reads, as closing a writable connection would checkpoint a file that is not ours to change.
    fn inspect(&self, path: &Path) -> Result<()> {
        let bytes = path.metadata()?.len();
        ensure!(bytes > 0, "it is damaged (it is empty); {IF_DAMAGED}");
        let check = || {
            let db = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            self.version(&db)?;
            if bytes > CHECKED_BYTES {
                return Ok("ok".to_owned());
            }
            anyhow::Ok(db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?)
        };
        let is_damage = |error: &anyhow::Error| {
            let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
            matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        };
        let verdict =
            check().or_else(|error| if is_damage(&error) { Ok(error.to_string()) } else { Err(error) })?;
        ensure!(
            verdict == "ok",
            "it is damaged ({}); {IF_DAMAGED}",
            verdict.lines().last().unwrap_or_default()
        );
        Ok(())
    }

    /// Opens an existing file for reading, beside its writer if there is one.
    pub fn read(&self, path: &Path) -> Result<Connection> {
        let open = || {
            ensure!(path.exists(), "there is no such file");
            let db = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
            let current = self.version(&db)? == self.migrations.len();
            ensure!(current, "it is empty or has an older format; run its owner once to upgrade it");
            Ok(db)
        };
        open().with_context(|| format!("cannot open {} as {}", path.display(), self.what))
    }

    fn version(&self, db: &Connection) -> Result<usize> {
        let (id, version, tables): (i32, i64, i64) = db.query_row(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
             FROM pragma_application_id, pragma_user_version",
            [],
            |row| row.try_into(),
        )?;
        let known = self.migrations.len();
        match usize::try_from(version) {
            Ok(0) if id == 0 && tables == 0 => Ok(0),
            _ if id != self.application_id => bail!("it is some other database"),
            Ok(version) if version <= known => Ok(version),
            _ => bail!(
                "its format version is {version}, and this release knows up to {known}; use a newer dssp"
            ),
        }
    }

    fn migrate(&self, db: &mut Connection) -> Result<()> {
        if self.version(db)? == self.migrations.len() {
            return Ok(());
        }
        let change = db.transaction()?;
        let from = self.version(&change)?;
        if from == 0 {
            change.execute_batch("CREATE TABLE meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID")?;
        }
        for step in &self.migrations[from..] {
            change.execute_batch(step)?;
        }
        change.pragma_update(None, "application_id", self.application_id)?;
        change.pragma_update(None, "user_version", self.migrations.len())?;
        Ok(change.commit()?)
    }
}

fn connect(path: &Path, mode: OpenFlags) -> rusqlite::Result<Connection> {
    let db = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    db.busy_timeout(Duration::from_secs(10))?;
    db.set_prepared_statement_cache_capacity(32);
    // Or SQLite would plan a statement afresh for each new value of its parameters.
    db.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(db)
}

/// A value from the `meta` table, which every store has.
pub fn meta<T: types::FromSql>(db: &Connection, key: &str) -> rusqlite::Result<Option<T>> {
    db.prepare_cached("SELECT value FROM meta WHERE key = ?")?.query_row([key], |row| row.get(0)).optional()
}

/// Sets a value in the `meta` table.
pub fn set_meta(db: &Connection, key: &str, value: impl types::ToSql) -> rusqlite::Result<()> {
    db.prepare_cached("INSERT OR REPLACE INTO meta VALUES (?, ?)")?.execute((key, value)).map(drop)
}

/// A text column, parsed.
pub fn parsed<T>(row: &Row<'_>, column: usize) -> rusqlite::Result<T>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    (row.get_ref(column)?.as_str()?.parse::<T>())
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(column, types::Type::Text, error.into()))
}

/// A text column that holds JSON.
pub fn json<T: serde::de::DeserializeOwned>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    serde_json::from_str(row.get_ref(column)?.as_str()?)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(column, types::Type::Text, error.into()))
}

/// A value to store as JSON.
pub struct Json<T>(pub T);

impl<T: serde::Serialize> types::ToSql for Json<T> {
    fn to_sql(&self, assign: types::Assign) -> rusqlite::Result<()> {
        let text = serde_json::to_string(&self.0);
        text.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?.to_sql(assign)
    }
}

/// Every row of a query.
pub fn rows<T>(
    db: &Connection,
    sql: &str,
    parameters: impl rusqlite::Params,
    read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    db.prepare_cached(sql)?.query_map(parameters, read)?.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEPS: [&str; 2] = ["CREATE TABLE t (a)", "ALTER TABLE t ADD b DEFAULT 7"];
    const OLD: Format = Format { what: "a store", application_id: 1, migrations: &[STEPS[0]] };
    const NEW: Format = Format { migrations: &STEPS, ..OLD };

    #[test]
    fn an_older_file_is_upgraded_with_its_data() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.db");
        OLD.open(&path).unwrap().execute("INSERT INTO t VALUES (1)", []).unwrap();
        let row: (i64, i64) =
            NEW.open(&path).unwrap().query_row("SELECT * FROM t", [], |r| r.try_into()).unwrap();
        assert_eq!(row, (1, 7));
    }

    #[test]
    fn a_newer_foreign_or_damaged_file_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let (newer, damaged) = (dir.path().join("a.db"), dir.path().join("b.db"));
        NEW.open(&newer).unwrap();
        std::fs::write(&damaged, [7; 4096]).unwrap();
        let foreign = Format { application_id: 2, ..NEW };
        for (format, path, cause) in [
            (OLD, &newer, "newer dssp"),
            (foreign, &newer, "other database"),
            (NEW, &damaged, "not a database"),
        ] {
            let before = std::fs::read(path).unwrap();
            assert!(format!("{:#}", format.open(path).unwrap_err()).contains(cause), "{cause}");
            assert_eq!(std::fs::read(path).unwrap(), before);
        }
    }
}
