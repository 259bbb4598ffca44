//! Atomic file writes: a failure or a crash leaves the old file, or the whole new one.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use tempfile::{Builder, NamedTempFile};

use crate::private_file;
#[cfg(windows)]
pub use crate::private_file::is_open_to_others;

/// Linux's limit on the symbolic links in one path.
const MAX_LINKS: usize = 40;

/// A temporary file that takes its destination's name when committed, and is deleted if dropped.
#[derive(Debug)]
pub struct AtomicFile {
    file: NamedTempFile,
    destination: PathBuf,
}

impl AtomicFile {
    /// Starts a file with the permissions of any new file.
    pub fn new(destination: &Path) -> io::Result<Self> {
        Self::start(destination, |path| File::options().write(true).create_new(true).open(path))
    }

    /// Starts a file that only its owner can read.
    pub fn private(destination: &Path) -> io::Result<Self> {
        Self::start(destination, private_file::create)
    }

    fn start(destination: &Path, create: fn(&Path) -> io::Result<File>) -> io::Result<Self> {
        let destination = std::path::absolute(destination)?;
        let file = Builder::new().make_in(folder(&destination), create)?;
        Ok(Self { file, destination })
    }

    /// Replaces whatever has the destination's name, even a symbolic link.
    pub fn commit(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.destination)?;
        sync_folder(&self.destination);
        Ok(())
    }

    /// Like [`Self::commit`], but on Unix it fails unless the rename too is known to be on the disk.
    pub fn commit_durably(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        self.file.persist(&self.destination)?;
        if cfg!(unix) { File::open(folder(&self.destination))?.sync_all() } else { Ok(()) }
    }

    /// Like [`Self::commit`], but if the destination exists, keeps it and discards this file.
    pub fn commit_if_absent(self) -> io::Result<()> {
        self.file.as_file().sync_all()?;
        match self.file.persist_noclobber(&self.destination) {
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
            _ => {
                sync_folder(&self.destination);
                Ok(())
            }
        }
    }

    /// Starts a file with the owner and permissions of the one that it will replace.
    fn replacing(destination: &Path, old: &Metadata) -> io::Result<Self> {
        // On Windows, permissions leave out the access list, so a private file would stay private.
        let new = if cfg!(windows) { Self::new(destination) } else { Self::private(destination) }?;
        let file = new.file.as_file();
        // Only root may give a file away, and some file systems have no owners or permissions.
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, fchown};
            drop(fchown(file, None, Some(old.gid())));
            drop(fchown(file, Some(old.uid()), None));
        }
        drop(file.set_permissions(old.permissions()));
        Ok(new)
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.as_file_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.as_file_mut().flush()
    }
}

/// Writes where [`File::create`] would, but atomically. Links are followed and permissions kept.
///
/// Some destinations cannot be replaced by a rename, and are written in place: a pipe, a device, an
/// open file descriptor, a file that is a mount point, or one in a read-only folder. That may show
/// only once the rename has failed, so `write` may be called twice.
pub fn overwrite(path: &Path, write: impl Fn(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
    let in_place = || write(&mut File::create(path)?);
    let replace = |mut file: AtomicFile| write(&mut file).and_then(|()| file.commit());
    let Some(destination) = resolve(path)? else { return in_place() };
    let old = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return replace(AtomicFile::new(&destination)?);
        }
        old => old?,
    };
    if !old.is_file() {
        return in_place();
    }
    // Fail now if the file is write-protected, since a rename would replace it regardless.
    File::options().write(true).open(path)?;
    let replaced = AtomicFile::replacing(&destination, &old).and_then(replace);
    match replaced.as_ref().map_err(io::Error::kind) {
        Err(
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::ResourceBusy,
        ) => in_place(),
        _ => replaced,
    }
}

/// Whether `path` is absent or a regular file, and not a folder, a pipe or `/dev/stdout`.
pub fn is_replaceable(path: &Path) -> bool {
    let is_special = path.metadata().is_ok_and(|existing| !existing.is_file());
    !is_special && !matches!(resolve(path), Ok(None))
}

/// Follows symbolic links to the final path, which need not exist. Returns `None` if they lead to
/// an open file descriptor, as `/dev/stdout` does.
fn resolve(path: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let parent = folder(&path).canonicalize().unwrap_or_default();
        if parent == Path::new("/dev/fd") || (parent.starts_with("/proc") && parent.ends_with("fd"))
        {
            return Ok(None);
        }
        match fs::read_link(&path) {
            Ok(target) => path = folder(&path).join(target),
            Err(_) => break,
        }
    }
    Ok(Some(path))
}

fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Makes a rename outlast a power cut, on the systems that can open and sync a folder.
fn sync_folder(path: &Path) {
    drop(File::open(folder(path)).and_then(|folder| folder.sync_all()));
}
