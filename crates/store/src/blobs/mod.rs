//! The blob store: large, immutable files in an object store or a local folder.

mod encryption;
mod environment;
mod memory;
mod models;
mod path;
mod probe;
mod reading;
mod writing;

use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, io};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use keyfold_protocol::Digest;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use url::Url;

pub use self::encryption::StorageKey;
use self::memory::MemoryBlobs;
pub use self::models::ModelBlobs;
pub use self::path::Path;
use self::probe::WriteProbe;
pub use self::reading::Content;
use crate::{MemoryBudget, Result};

/// The most blobs that are sent from temporary files to an object store at once. Each one is in
/// memory while it is sent.
const MAX_SPOOLED_PUTS: usize = 8;
/// The default timeouts for an object store. The library allows 30 seconds for a whole reply, which
/// is too short for a large model, so here that limit applies to each read instead.
const TIMEOUTS: [(&str, &str); 2] = [("timeout", "24h"), ("read_timeout", "30s")];

/// A reference to a completely stored blob, with its size and digest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    /// Where it is stored.
    pub path: Path,
    /// Its length in bytes.
    pub bytes: u64,
    /// The hash against which its content can be checked.
    pub digest: Digest,
}

/// A handle to the blob store. Clones share their connections.
#[derive(Clone)]
pub struct Blobs {
    store: Arc<dyn ObjectStore>,
    /// The same store, for writing the blobs of rounds. In a folder, it does not wait for the disk:
    /// a blob that a power cut damages fails its digest, and that only voids its round.
    round_store: Arc<dyn ObjectStore>,
    memory: Option<Arc<MemoryBlobs>>,
    /// The root folder, if the store is on the local disk.
    folder: Option<Arc<std::path::Path>>,
    spooled_puts: Arc<Semaphore>,
    write_probe: Arc<WriteProbe>,
}

impl Blobs {
    /// Opens an `s3://`, `gs://` or `az://` store, with credentials from the environment, or a
    /// `file://` folder.
    pub fn open(url: &Url) -> Result<Self> {
        // The library's errors quote the URL, so a password in it would reach the logs.
        if url.password().is_some() {
            let cause = "credentials go in the environment, not in the URL";
            return Err(io::Error::other(cause).into());
        }
        if url.scheme() == "file" {
            let relative = |()| io::Error::other("a file URL needs an absolute path");
            return Self::in_folder(&url.to_file_path().map_err(relative)?);
        }
        let settings = environment::settings(url);
        let timeouts = TIMEOUTS.map(|(name, value)| (name.into(), value.into()));
        let (store, prefix) =
            object_store::parse_url_opts(url, timeouts.into_iter().chain(settings))?;
        Ok(Self::new(PrefixStore::new(store, prefix), None))
    }

    /// Opens a store in a local folder, which it creates if need be.
    pub fn in_folder(folder: &std::path::Path) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let open = |fsync| LocalFileSystem::new_with_prefix(folder).map(|it| it.with_fsync(fsync));
        Ok(Self { round_store: Arc::new(open(false)?), ..Self::new(open(true)?, Some(folder)) })
    }

    /// Keeps up to `bytes` of rounds' blobs in memory, where only clones of this handle see them.
    #[must_use]
    pub fn with_rounds_in_memory(self, bytes: u64) -> Self {
        Self { memory: Some(Arc::new(MemoryBlobs::new(MemoryBudget::new(bytes)))), ..self }
    }

    /// Whether a restart loses the blobs of rounds, since some are only in memory.
    pub fn keeps_rounds_in_memory(&self) -> bool {
        self.memory.is_some()
    }

    /// A blob's content, if it has never left this process's memory.
    pub fn in_memory(&self, path: &Path) -> Option<Bytes> {
        self.memory.as_ref()?.get(path)
    }

    fn store_for(&self, path: &Path) -> &Arc<dyn ObjectStore> {
        if path.is_in_round() { &self.round_store } else { &self.store }
    }

    fn new(store: impl ObjectStore, folder: Option<&std::path::Path>) -> Self {
        let store = Arc::new(store);
        Self {
            round_store: store.clone(),
            store,
            memory: None,
            folder: folder.map(Arc::from),
            spooled_puts: Arc::new(Semaphore::new(MAX_SPOOLED_PUTS)),
            write_probe: Arc::default(),
        }
    }

    /// Removes a blob that nothing refers to. A failure only wastes space, so it is just logged.
    pub async fn discard(&self, path: &Path) {
        if self.memory.as_ref().is_some_and(|memory| memory.remove(path)) {
            return;
        }
        match self.store.delete(&path.key()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => tracing::warn!(%error, "could not remove an unused blob"),
        }
    }

    /// Removes every blob in `folder`, except those in `keep`.
    pub async fn sweep(&self, folder: &Path, keep: &[&Path]) -> Result<()> {
        self.memory.iter().for_each(|memory| memory.sweep(folder, keep));
        if let Some(root) = &self.folder {
            let keep = keep.iter().map(|path| root.join(&path.0)).collect();
            let folder = root.join(&folder.0);
            let task = tokio::task::spawn_blocking(|| sweep_on_disk(folder, keep));
            return Ok(task.await.map_err(io::Error::from)??);
        }
        let keep: Vec<_> = keep.iter().map(|path| path.key()).collect();
        let names = self.store.list(Some(&folder.key())).map_ok(|object| object.location);
        let names = names.try_filter(move |name| std::future::ready(!keep.contains(name))).boxed();
        let mut deletions = self.store.delete_stream(names);
        while let Some(deleted) = deletions.next().await {
            match deleted {
                // Another replica may be deleting the same folder.
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

/// Sweeps a local folder directly, because the library does not list the partial files that a crash
/// leaves behind.
fn sweep_on_disk(folder: PathBuf, keep: Vec<PathBuf>) -> io::Result<()> {
    // Another replica may be sweeping the same folder.
    let unless_gone = |result: io::Result<()>| match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    };
    if keep.is_empty() {
        return unless_gone(fs::remove_dir_all(folder));
    }
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if !keep.contains(&path) {
            unless_gone(fs::remove_file(path))?;
        }
    }
    Ok(())
}

/// Shows no fields, because the library's `Debug` output may hold credentials.
impl std::fmt::Debug for Blobs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Blobs")
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::stream;
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn a_sweep_takes_one_folder_and_spares_what_it_is_told_to() {
        let disk = tempfile::tempdir().unwrap();
        let in_memory = Blobs::new(InMemory::new(), None);
        for blobs in [Blobs::in_folder(disk.path()).unwrap(), in_memory] {
            let paths =
                ["1/kept", "1/orphan", "10/neighbour", "2/upload"].map(|name| Path(name.into()));
            for path in &paths {
                blobs.put(path, vec![1]).await.unwrap();
            }
            for (folder, keep) in [("1", &[&paths[0]][..]), ("2", &[]), ("absent", &[])] {
                blobs.sweep(&Path(folder.into()), keep).await.unwrap();
            }
            for (path, exists) in paths.iter().zip([true, false, true, false]) {
                assert_eq!(blobs.get(path).await.is_ok(), exists, "{path:?}");
            }
        }
    }

    #[tokio::test]
    async fn a_blob_appears_only_when_it_is_finished_and_is_read_from_any_byte() {
        let disk = tempfile::tempdir().unwrap();
        let content = Vec::from_iter((0..200_000u32).map(|i| (i % 251) as u8));
        for blobs in [Blobs::in_folder(disk.path()).unwrap(), Blobs::new(InMemory::new(), None)] {
            let path = Path("1/part".into());
            for end in [Some(crate::Error::corrupt("the sender left")), None] {
                let is_whole = end.is_none();
                let chunks = content.chunks(70_000).map(|chunk| Ok(chunk.to_vec().into()));
                let chunks = stream::iter(chunks.chain(end.map(Err))).then(async |chunk| {
                    assert!(blobs.find(&path).await.unwrap().is_none());
                    chunk
                });
                assert_eq!(blobs.put_stream(&path, pin!(chunks)).await.is_ok(), is_whole);
                assert_eq!(blobs.find(&path).await.unwrap().is_some(), is_whole);
            }
            for (wanted, start) in [(0, 0), (1, 1), (199_999, 199_999), (200_000, 0)] {
                let Content { range, chunks } = blobs.stream(&path, wanted).await.unwrap();
                assert_eq!(range, start..200_000);
                let read = chunks.map_ok(Vec::from).try_concat().await.unwrap();
                assert!(read == content[start as usize..]);
            }
        }
    }

    #[tokio::test]
    async fn a_rounds_blobs_stay_in_memory_while_there_is_room_and_models_never_do() {
        let disk = tempfile::tempdir().unwrap();
        let blobs = Blobs::in_folder(disk.path()).unwrap().with_rounds_in_memory(8192);
        let is_kept_in_memory = async |name: &str| {
            let (path, content) = (Path(format!("t/c/{name}")), name.repeat(4000 / name.len()));
            blobs.put(&path, content.clone()).await.unwrap();
            assert_eq!(blobs.get(&path).await.unwrap(), content);
            let rest = blobs.stream(&path, 7).await.unwrap().chunks;
            assert_eq!(rest.map_ok(Vec::from).try_concat().await.unwrap(), content.as_bytes()[7..]);
            !disk.path().join(&path.0).exists()
        };
        assert!(!is_kept_in_memory("models/1/a").await);
        assert!(is_kept_in_memory("rounds/1/a").await && is_kept_in_memory("rounds/10/a").await);
        assert!(!is_kept_in_memory("rounds/1/b").await);

        blobs.sweep(&Path("t/c/rounds/1".into()), &[]).await.unwrap();
        for (name, exists) in [("1/a", false), ("1/b", false), ("10/a", true)] {
            let found = blobs.find(&Path(format!("t/c/rounds/{name}"))).await.unwrap();
            assert_eq!(found.is_some(), exists, "{name}");
        }
        assert!(is_kept_in_memory("rounds/2/a").await);
        blobs.discard(&Path("t/c/rounds/2/a".into())).await;
        assert!(is_kept_in_memory("rounds/2/b").await && !is_kept_in_memory("rounds/2/c").await);
    }

    #[tokio::test]
    async fn a_sweep_takes_the_partial_file_of_a_writer_that_died() {
        let disk = tempfile::tempdir().unwrap();
        let (blobs, kept) = (Blobs::in_folder(disk.path()).unwrap(), Path("1/kept".into()));
        blobs.put(&kept, vec![1]).await.unwrap();
        let mut upload = blobs.store.put_multipart(&"1/partial".into()).await.unwrap();
        upload.put_part(vec![0; 100].into()).await.unwrap();
        std::mem::forget(upload);

        let files = || fs::read_dir(disk.path().join("1")).unwrap().count();
        assert_eq!(files(), 2);
        blobs.sweep(&Path("1".into()), &[&kept]).await.unwrap();
        assert_eq!(files(), 1);
    }
}
