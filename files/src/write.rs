//! Writing files so that a crash leaves the old or the new, and only their owner reads them.

use std::{
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt},
    path::Path,
};

use anyhow::{Context, Result, bail};
use tempfile::NamedTempFile;

/// Makes a directory and its parents, for the owner alone.
pub fn create_directory(path: &Path) -> Result<()> {
    (DirBuilder::new().recursive(true).mode(0o700).create(path))
        .with_context(|| format!("cannot create the directory {}", path.display()))
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn write(path: &Path, content: &[u8], overwrite: bool) -> Result<()> {
    create_directory(parent(path))?;
    let write = || -> std::io::Result<()> {
        let mut file = NamedTempFile::new_in(parent(path))?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        if overwrite { file.persist(path) } else { file.persist_noclobber(path) }?;
        File::open(parent(path))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Writes or replaces a file in one step, with mode 0600.
pub fn replace(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    write(path, content.as_ref(), true)
}

/// As `replace`, but it does not wait for the disk.
pub fn replace_unsynced(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    let write = || -> std::io::Result<File> {
        let mut file = NamedTempFile::new_in(parent(path))?;
        file.write_all(content.as_ref())?;
        Ok(file.persist(path)?)
    };
    write().map(drop).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes a file in one step, with mode 0600. Fails if it exists.
pub fn create_new(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    write(path, content.as_ref(), false)
}

/// Reads a key or password file, and refuses one that every user of the machine can read.
pub fn read_secret(path: &Path) -> Result<String> {
    let text = crate::text::read(path)?;
    if std::fs::metadata(path)?.permissions().mode() & 0o006 != 0 {
        bail!("{0} is a secret, but open to every user; run `chmod 600 {0}`", path.display());
    }
    Ok(text.trim().to_owned())
}

/// Held by one process at a time. The system releases it when the process ends, however it ends.
#[derive(Debug)]
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Takes the lock that guards `path`, or gives `None` if it is held.
    pub fn try_take(path: &Path) -> Result<Option<Self>> {
        create_directory(parent(path))?;
        // Two names for one file must meet at one lock.
        let mut name = path.canonicalize().unwrap_or_else(|_| path.to_owned()).into_os_string();
        name.push(".lock");
        let context = || format!("cannot lock {}", path.display());
        let file =
            (OpenOptions::new().create(true).append(true).mode(0o600).open(name)).with_context(context)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).with_context(context),
        }
    }

    /// Takes the lock that guards `path`. Waits a moment, as a command may be probing it.
    pub fn take(path: &Path) -> Result<Self> {
        for _ in 0..25 {
            if let Some(lock) = Self::try_take(path)? {
                return Ok(lock);
            }
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
        bail!("{} is in use by another dssp process; stop that one first", path.display())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_private_and_never_overwritten() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("keys/a.nk");
        create_new(&path, "seed\n").unwrap();
        assert_eq!(std::fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(create_new(&path, "other").is_err());
        assert_eq!(read_secret(&path).unwrap(), "seed");
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o644)).unwrap();
        assert!(read_secret(&path).unwrap_err().to_string().contains("chmod 600"));
    }

    #[test]
    fn a_lock_has_one_holder_whatever_the_file_is_called() {
        let dir = tempfile::tempdir().unwrap();
        let (path, alias) = (dir.path().join("store"), dir.path().join("alias"));
        replace(&path, "").unwrap();
        std::os::unix::fs::symlink(&path, &alias).unwrap();
        let held = Lock::take(&path).unwrap();
        assert!(Lock::try_take(&alias).unwrap().is_none());
        drop(held);
        assert!(Lock::try_take(&alias).unwrap().is_some());
    }
}
