//! How far a reader has got in each standing query's results, and the file that remembers it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use dssp_files::{Lock, config::user_directory};
use dssp_schemas::{QueryId, Time};
use serde::{Deserialize, Serialize};

use crate::Filter;

const FORMAT: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Place {
    /// Which query of that id it is. `None` is whichever there is.
    pub created: Option<Time>,
    pub last: u64,
    /// It is over, and all of it has been read.
    #[serde(default)]
    pub done: bool,
    /// When it was found to be gone, which the reader has been told.
    #[serde(default)]
    pub gone: Option<Time>,
}

/// The default one has read nothing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    pub(crate) places: BTreeMap<QueryId, Place>,
    /// Whether results that exist already are still to be passed over.
    #[serde(skip)]
    pub(crate) skipping: bool,
}

impl Cursor {
    /// After all results that there are so far.
    pub fn now() -> Self {
        Self { skipping: true, ..Self::default() }
    }

    /// After one result of one query, or of whichever has that id if it is not known when it was `created`.
    pub fn after(id: QueryId, last: u64, created: Option<Time>) -> Self {
        Self {
            places: [(id, Place { created, last: last.min(i64::MAX as u64), ..Place::default() })].into(),
            skipping: false,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// A cursor on disk, which one process holds at a time.
pub struct CursorFile {
    path: PathBuf,
    saved: Cursor,
    _lock: Lock,
}

impl CursorFile {
    /// The file for a profile and a filter, in the user's state directory.
    pub fn usual_path(profile: &Path, filter: &Filter) -> Result<PathBuf> {
        let hash = ring::digest::digest(
            &ring::digest::SHA256,
            profile.canonicalize()?.as_os_str().as_encoded_bytes(),
        );
        let profile: String = hash.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        let (service, id) = (
            filter.service.as_ref().map_or("", |name| name.as_str()),
            filter.id.as_ref().map_or("", |id| id.as_str()),
        );
        Ok(user_directory("XDG_STATE_HOME", ".local/state")?
            .join(format!("tail/{profile}.{service}.{id}.json")))
    }

    /// Gives `None` if another process holds it. One that does not exist yet has read nothing.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        let Some(_lock) = Lock::try_take(path)? else { return Ok(None) };
        let read = || {
            let text = if path.exists() { dssp_files::text::read(path)? } else { String::new() };
            if text.trim().is_empty() {
                return Ok(Cursor::default());
            }
            let Stored { format, content } = serde_json::from_str::<Stored<serde_json::Value>>(&text)?;
            ensure!(
                format <= FORMAT,
                "its format version is {format}, and this release knows up to {FORMAT}; use a newer dssp"
            );
            let cursor: Cursor = serde_json::from_value(content)?;
            ensure!(
                cursor.places.values().all(|place| place.last <= i64::MAX as u64),
                "a number in it is out of range"
            );
            Ok(cursor)
        };
        let saved = read().with_context(|| {
            format!(
                "cannot read the cursor {}; remove it to start from all that the logs keep",
                path.display()
            )
        })?;
        Ok(Some(Self { path: path.to_owned(), saved, _lock }))
    }

    pub fn cursor(&self) -> &Cursor {
        &self.saved
    }

    /// It is not synced, as that would cap the results a second. After a power cut, some may come again.
    pub fn save(&mut self, cursor: &Cursor) -> Result<()> {
        if cursor.places != self.saved.places {
            dssp_files::replace_unsynced(
                &self.path,
                serde_json::to_vec(&Stored { format: FORMAT, content: cursor })?,
            )?;
            self.saved = cursor.clone();
        }
        Ok(())
    }
}
