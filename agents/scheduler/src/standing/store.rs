//! Standing queries and their logs in the scheduler's store.

use anyhow::{Context, Result};
use dssp_files::database::rows;
use dssp_schemas::{Code, Error, Log, decode};
use rusqlite::{Connection, OptionalExtension};
use serde::{Serialize, de::DeserializeOwned};

use super::{record::Record, round::Round};
use crate::deliver::CHUNK_BYTES;

const USUAL_KEEP: u64 = 10_000;
const MAX_LOG_BYTES: u64 = 64 << 20;
const AS_PUBLISHED: i64 = -1;

pub(super) fn failed(error: anyhow::Error) -> Error {
    Error::new(Code::FAILED, format_args!("the scheduler's store failed: {error:#}"))
}

fn put(db: &Connection, key: i64, part: &str, body: &impl Serialize) -> Result<()> {
    let sql = "INSERT INTO standing VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET body = ?3";
    Ok(db.prepare_cached(sql)?.execute((key, part, dssp_protocol::encode(body))).map(drop)?)
}

fn get<T: DeserializeOwned>(db: &Connection, key: i64, part: &str) -> Result<T> {
    let body: Vec<u8> = db
        .prepare_cached("SELECT body FROM standing WHERE key = ? AND part = ?")?
        .query_row((key, part), |row| row.get(0))?;
    dssp_protocol::decode(&body)
        .with_context(|| format!("the {part} of the standing query {key:x} is damaged"))
}

pub(super) fn load(db: &Connection) -> Result<Vec<Record>> {
    let record = |key| {
        Ok(Record {
            key,
            definition: get(db, key, "definition")?,
            progress: get(db, key, "progress")?,
            trigger: get(db, key, "trigger")?,
        })
    };
    rows(db, "SELECT DISTINCT key FROM standing", [], |row| row.get(0))?.into_iter().map(record).collect()
}

/// Stores one that is new or changed.
pub(super) fn define(
    db: &mut Connection,
    Record { key, definition, progress, trigger }: &Record,
) -> Result<()> {
    let change = db.transaction()?;
    put(&change, *key, "definition", definition)?;
    put(&change, *key, "progress", progress)?;
    put(&change, *key, "trigger", trigger)?;
    Ok(change.commit()?)
}

/// Stores a round's results with the progress that they make, and drops the oldest beyond the log's bounds.
pub(super) fn commit(db: &mut Connection, round: &mut Round) -> Result<()> {
    let (change, Record { key, definition, progress, trigger }) = (db.transaction()?, &mut round.record);
    for result in &round.results {
        for (body, chunk) in [&result.message].into_iter().chain(&result.chunks).zip(AS_PUBLISHED..) {
            change.prepare_cached("INSERT INTO results VALUES (?, ?, ?, ?)")?.execute((
                *key,
                result.number,
                chunk,
                body,
            ))?;
            progress.bytes += body.len() as u64;
        }
        progress.kept += 1;
    }
    while progress.kept > 1
        && (progress.kept > definition.standing.keep.unwrap_or(USUAL_KEEP) || progress.bytes > MAX_LOG_BYTES)
    {
        let (sql, oldest) = (
            "DELETE FROM results WHERE key = ? AND number = ? RETURNING length(body)",
            progress.last + 1 - progress.kept,
        );
        let freed: u64 = rows(&change, sql, (*key, oldest), |row| row.get::<_, u64>(0))?.into_iter().sum();
        (progress.kept, progress.bytes) = (progress.kept - 1, progress.bytes.saturating_sub(freed));
    }
    put(&change, *key, "progress", progress)?;
    if round.remembers {
        put(&change, *key, "trigger", trigger)?;
    }
    Ok(change.commit()?)
}

pub(super) fn remove(db: &mut Connection, key: i64) -> Result<()> {
    let change = db.transaction()?;
    change.execute("DELETE FROM results WHERE key = ?", [key])?;
    change.execute("DELETE FROM standing WHERE key = ?", [key])?;
    Ok(change.commit()?)
}

/// The oldest results after a number: one, and as many more as fit a chunk.
pub(super) fn read(db: &Connection, key: i64, after: u64) -> Result<Log> {
    let mut statement = db.prepare_cached(
        "SELECT body FROM results WHERE key = ? AND number > ? AND chunk = ? ORDER BY number",
    )?;
    let (mut log, mut bytes) = (Log::default(), 0);
    for body in statement
        .query_map((key, after.min(i64::MAX as u64), AS_PUBLISHED), |row| row.get::<_, Vec<u8>>(0))?
    {
        let body = body?;
        bytes += body.len();
        if bytes > CHUNK_BYTES && !log.results.is_empty() {
            break;
        }
        log.results.push(decode(&body)?);
    }
    Ok(log)
}

pub(super) fn chunk(db: &Connection, key: i64, number: i64, chunk: u32) -> Result<Option<Vec<u8>>> {
    let mut statement =
        db.prepare_cached("SELECT body FROM results WHERE key = ? AND number = ? AND chunk = ?")?;
    Ok(statement.query_row((key, number, chunk), |row| row.get(0)).optional()?)
}
