//! Large, immutable data in an object store or a folder.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use keyfold_api::Campaign;
use keyfold_protocol::{Digest, Digesting};
use object_store::buffered::BufWriter;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};
use url::Url;
use uuid::Uuid;

use crate::{Error, Result};

/// S3 takes 10,000 parts, so this allows blobs of 78 GiB.
const PART_BYTES: usize = 8 << 20;
const PARTS_IN_FLIGHT: usize = 2;
const READ_BYTES: usize = 256 << 10;

/// A name in the blob store. It is built from ids, never from a user's text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path(pub(crate) String);

impl Path {
    /// The folder of everything that lives only as long as one round.
    pub fn round(campaign: &Campaign, round: u64) -> Self {
        Self(format!("{}/{}/rounds/{round}", campaign.tenant, campaign.id))
    }

    pub fn models(campaign: &Campaign) -> Self {
        Self(format!("{}/{}/models", campaign.tenant, campaign.id))
    }

    pub fn child(&self, name: &str) -> Self {
        Self(format!("{}/{name}", self.0))
    }

    /// A new name in this folder, so that a retry or a rival never overwrites what was accepted.
    pub fn unique(&self, stem: impl std::fmt::Display) -> Self {
        self.child(&format!("{stem}-{}", Uuid::new_v4().simple()))
    }

    fn key(&self) -> object_store::path::Path {
        self.0.as_str().into()
    }
}

/// A blob that was stored whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    pub path: Path,
    pub bytes: u64,
    pub digest: Digest,
}

#[derive(Clone)]
pub struct Blobs(Arc<dyn ObjectStore>);

impl Blobs {
    /// Opens `s3://`, `gs://` or `az://` with credentials from the environment, or a `file://` folder.
    pub fn open(url: &Url) -> Result<Self> {
        // The library's errors quote the URL.
        if url.password().is_some() {
            return Err(
                io::Error::other("credentials go in the environment, not in the URL").into()
            );
        }
        if url.scheme() == "file" {
            let folder = url
                .to_file_path()
                .map_err(|()| io::Error::other("a file URL needs an absolute path"))?;
            return Self::in_folder(&folder);
        }
        let settings = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .filter(|(name, _)| {
                ["AWS_", "AZURE_", "GOOGLE_"].iter().any(|vendor| name.starts_with(vendor))
            });
        let (store, prefix) = object_store::parse_url_opts(url, settings)?;
        Ok(Self(Arc::new(PrefixStore::new(store, prefix))))
    }

    pub fn in_folder(folder: &std::path::Path) -> Result<Self> {
        std::fs::create_dir_all(folder)?;
        let store =
            LocalFileSystem::new_with_prefix(folder)?.with_fsync(true).with_automatic_cleanup(true);
        Ok(Self(Arc::new(store)))
    }

    pub async fn get(&self, path: &Path) -> Result<Bytes> {
        Ok(self.0.get(&path.key()).await?.bytes().await?)
    }

    /// The blob's length, and its content.
    pub async fn stream(
        &self,
        path: &Path,
    ) -> Result<(u64, BoxStream<'static, io::Result<Bytes>>)> {
        let object = self.0.get(&path.key()).await?;
        let stream = match object.payload {
            GetResultPayload::File(file, _) => {
                ReaderStream::with_capacity(tokio::fs::File::from_std(file), READ_BYTES).boxed()
            }
            GetResultPayload::Stream(stream) => stream.map_err(io::Error::other).boxed(),
        };
        Ok((object.meta.size, stream))
    }

    /// A reader that blocks, for use off the async threads.
    pub async fn reader(&self, path: &Path) -> Result<impl Read + Send + use<>> {
        Ok(SyncIoBridge::new(StreamReader::new(self.stream(path).await?.1)))
    }

    pub async fn put(&self, path: &Path, bytes: Vec<u8>) -> Result<()> {
        self.0.put(&path.key(), bytes.into()).await?;
        Ok(())
    }

    pub fn writer(&self, path: &Path) -> Writer {
        Writer(
            BufWriter::with_capacity(self.0.clone(), path.key(), PART_BYTES)
                .with_max_concurrency(PARTS_IN_FLIGHT),
        )
    }

    /// Stores what `write` writes on a blocking thread, unless it fails.
    pub async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        path: Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T, E> + Send + 'static,
    ) -> Result<(Blob, T), E> {
        let mut bridge = SyncIoBridge::new(self.writer(&path).0);
        let task = tokio::task::spawn_blocking(move || {
            let mut output = Digesting::new(&mut bridge);
            let written = write(&mut output);
            let blob = Blob { path, bytes: output.bytes_seen(), digest: output.digest() };
            (bridge.into_inner(), written.map(|value| (blob, value)))
        });
        let (writer, written) = task.await.map_err(|error| Error::Io(error.into()))?;
        Writer(writer).finish(written).await
    }

    /// Removes a blob that nothing refers to. A failure costs only space, so it is only logged.
    pub async fn discard(&self, path: &Path) {
        match self.0.delete(&path.key()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => {}
            Err(error) => tracing::warn!(%error, "could not remove an unused blob"),
        }
    }

    pub async fn delete_folder(&self, folder: &Path) -> Result<()> {
        let names = self.0.list(Some(&folder.key())).map_ok(|object| object.location).boxed();
        let mut deletions = self.0.delete_stream(names);
        while let Some(deleted) = deletions.next().await {
            match deleted {
                // Another replica may be deleting the same folder.
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub async fn ping(&self) -> Result<()> {
        self.0.list(Some(&"ping".into())).next().await.transpose()?;
        Ok(())
    }
}

/// A blob on its way in. None of it is visible until it is finished.
#[derive(Debug)]
pub struct Writer(BufWriter);

impl Writer {
    pub async fn put(&mut self, bytes: Bytes) -> Result<()> {
        Ok(self.0.put(bytes).await?)
    }

    /// Keeps the blob if `written` is a success, and abandons it otherwise.
    pub async fn finish<T, E: From<Error>>(mut self, written: Result<T, E>) -> Result<T, E> {
        if written.is_ok() {
            self.0.shutdown().await.map_err(Error::from)?;
        } else if let Err(error) = self.0.abort().await {
            tracing::warn!(%error, "could not abandon a partial blob");
        }
        written
    }
}

/// The store's own form may hold credentials.
impl std::fmt::Debug for Blobs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Blobs")
    }
}
