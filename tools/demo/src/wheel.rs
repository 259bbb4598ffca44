//! Gets one pinned wheel from the cache, or else through pip.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::error::Error;
use crate::pip::Pip;

/// The most bytes that are read of a file, which is several times the size of the wheel.
const MAX_SIZE: u64 = 8 << 20;

/// A Python package file whose exact contents are known in advance.
pub(crate) struct Wheel<'a> {
    /// The name and version, as pip takes them.
    pub(crate) requirement: &'a str,
    pub(crate) file: &'a str,
    pub(crate) sha256: &'a str,
}

impl Wheel<'_> {
    /// The wheel's bytes from the folder `cache`, or else from `pip`. Either way, they are checked
    /// against the pinned hash.
    pub(crate) fn fetch(&self, cache: Option<&Path>, pip: &Pip) -> Result<Vec<u8>, Error> {
        let cached = cache.and_then(|dir| self.read(dir).ok());
        if let Some(bytes) = cached.filter(|bytes| sha256(bytes) == self.sha256) {
            return Ok(bytes);
        }
        let Self { file, sha256: expected, .. } = *self;
        let bytes = self.download(pip).map_err(|error| {
            let advice = cache.map(|dir| format!(". You can put it in {} yourself", dir.display()));
            Error::Unavailable(format!("{file}: {error}{}", advice.unwrap_or_default()))
        })?;
        let actual = sha256(&bytes);
        if actual != expected {
            let cause = format!("fails its checksum: SHA-256 is {actual}, expected {expected}");
            return Err(Error::Damaged(format!("{file} {cause}")));
        }
        if let Some(dir) = cache {
            // Failing here costs only another download next time.
            let _ = self.write(dir, &bytes);
        }
        Ok(bytes)
    }

    fn download(&self, pip: &Pip) -> io::Result<Vec<u8>> {
        let dir = tempfile::tempdir()?;
        pip.download(self.requirement, dir.path())?;
        self.read(dir.path())
    }

    fn read(&self, dir: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(dir.join(self.file))?.take(MAX_SIZE).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Renames the file into place, so that a concurrent run never sees half of it.
    fn write(&self, dir: &Path, bytes: &[u8]) -> io::Result<()> {
        fs::create_dir_all(dir)?;
        let mut temporary = NamedTempFile::new_in(dir)?;
        temporary.write_all(bytes)?;
        temporary.persist(dir.join(self.file))?;
        Ok(())
    }
}

/// Keyfold's folder in the user's cache folder, if the user has one.
pub(crate) fn cache_dir() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
    let caches = variable("XDG_CACHE_HOME").or_else(|| match std::env::consts::OS {
        "windows" => variable("LOCALAPPDATA"),
        "macos" => Some(std::env::home_dir()?.join("Library/Caches")),
        _ => Some(std::env::home_dir()?.join(".cache")),
    });
    Some(caches?.join("keyfold"))
}

/// The SHA-256 of `bytes`, in hexadecimal.
pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
