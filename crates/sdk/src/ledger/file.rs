//! A ledger's file, and the lock beside it.
//!
//! The file's first line has its format, its version and the digest of the JSON that follows. The lock
//! file is never removed. It shows that a ledger has existed, so a lost one is not taken for a new one.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind::{InvalidFilename, NotADirectory, NotFound};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyfold_model::atomic::AtomicFile;
use keyfold_model::bounded;
use keyfold_protocol::Digest;

use super::Statement;
use crate::BoxError;

const FORMAT: &str = "# keyfold-ledger ";
const VERSION: &str = "1";
const MAX_BYTES: u64 = 4 << 20;
const MARK: &str = "The ledger beside this file has existed. Keyfold does not start it afresh while this file is here.\n";
const DAMAGED: &str = "this ledger is damaged, or is no ledger. Restore it from a backup, which forgets all that \
                       has been spent since";

/// A ledger's file, which no other process can change while this exists.
#[derive(Debug)]
pub(super) struct LockedFile {
    /// With any link resolved, so that all of a ledger's names share one lock.
    pub path: PathBuf,
    lock: File,
}

impl LockedFile {
    /// Locks the ledger at `path`, which need not exist yet.
    pub(super) fn lock(path: &Path) -> Result<Self, BoxError> {
        let path = match path.symlink_metadata() {
            Ok(_) => fs::canonicalize(path)?,
            Err(_) => std::path::absolute(path)?,
        };
        let lock = File::options().read(true).append(true).create(true).open(lock_path(&path))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, lock }),
            Err(TryLockError::WouldBlock) => {
                Err("another client is using this ledger, and two cannot share one: wait for it, or stop it".into())
            }
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// Replaces the content, and returns only once that would outlast a power cut.
    pub(super) fn write(&self, statement: &Statement) -> io::Result<()> {
        let json = serde_json::to_string_pretty(statement)? + "\n";
        let mut file = AtomicFile::private(&self.path)?;
        write!(file, "{FORMAT}{VERSION} {}\n{json}", Digest::of(json.as_bytes()))?;
        file.commit_durably()?;
        if self.lock.metadata()?.len() == 0 {
            (&self.lock).write_all(MARK.as_bytes())?;
            self.lock.sync_all()?;
        }
        Ok(())
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing the file is not enough if a forked process, such as a data loader's, still has it.
        drop(self.lock.unlock());
    }
}

/// Whether there is a ledger at `path`, or has been one. If that cannot be told, the answer is yes.
pub(super) fn has_existed(path: &Path) -> bool {
    let exists = |found: io::Result<bool>| {
        found.unwrap_or_else(|it| !matches!(it.kind(), NotFound | NotADirectory | InvalidFilename))
    };
    exists(path.symlink_metadata().map(|_| true))
        || exists(lock_path(path).metadata().map(|it| it.len() > 0))
}

/// Reads a ledger. It is `None` only if there has never been one.
pub(super) fn read(path: &Path) -> Result<Option<Statement>, BoxError> {
    let bytes = match bounded::read(path, MAX_BYTES) {
        Err(_) if !has_existed(path) => return Ok(None),
        Err(error) if error.kind() == NotFound => {
            return Err(format!(
                "this ledger is lost. Restore it from a backup. A new one would forget all that has been \
                 spent, and can be set only once {} has been deleted too",
                lock_path(path).display()
            )
            .into());
        }
        bytes => bytes?,
    };
    let (header, json) =
        str::from_utf8(&bytes).ok().and_then(|it| it.split_once('\n')).ok_or(DAMAGED)?;
    let (version, digest) =
        header.strip_prefix(FORMAT).and_then(|it| it.split_once(' ')).ok_or(DAMAGED)?;
    if digest != Digest::of(json.as_bytes()).to_string() {
        return Err(DAMAGED.into());
    }
    if version != VERSION {
        return Err("this ledger needs a newer release".into());
    }
    Ok(Some(serde_json::from_str(json).map_err(|_| DAMAGED)?))
}

fn lock_path(path: &Path) -> PathBuf {
    path.with_added_extension("lock")
}

#[cfg(test)]
#[cfg(unix)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_is_released_even_if_a_forked_process_still_has_its_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger");
        let locked = LockedFile::lock(&path).unwrap();
        let _inherited = locked.lock.try_clone().unwrap();
        drop(locked);
        LockedFile::lock(&path).unwrap();
    }

    #[test]
    fn a_ledger_that_cannot_be_opened_is_neither_new_nor_lost() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ledger");
        std::os::unix::fs::symlink(&path, &path).unwrap();
        assert!(!read(&path).unwrap_err().to_string().contains("lost"));
    }
}
