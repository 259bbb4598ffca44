//! Reads blobs: whole, as a stream, or prefetched in order.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::{GetOptions, GetRange, GetResultPayload, ObjectStoreExt};
use tokio::runtime::Handle;
use tokio_util::io::{StreamReader, SyncIoBridge};
use tokio_util::task::AbortOnDropHandle;

use super::{Blob, Blobs, Path};
use crate::{Error, Result};

/// The size of each read from a local file. It is small because every download in progress keeps
/// one or two chunks in memory.
const CHUNK_BYTES: u64 = 64 << 10;
/// The size of each chunk of a blob that is in memory anyway.
const SLICE_BYTES: u64 = 1 << 20;
/// [`Blobs::prefetch`] reads ahead by about this many bytes, and by at most [`PREFETCH_BLOBS`]
/// blobs.
const PREFETCH_BYTES: u64 = 24 << 20;
const PREFETCH_BLOBS: u64 = 32;

/// A stream of a blob's bytes, from some offset to its end.
pub struct Content {
    /// The offsets in the blob that the stream covers. The end is the blob's length.
    pub range: Range<u64>,
    /// The bytes in that range, in order.
    pub chunks: BoxStream<'static, io::Result<Bytes>>,
}

impl Content {
    /// Streams `bytes` from `start`, or from the beginning if `start` is past the last of them.
    pub fn of(bytes: Bytes, start: u64) -> Self {
        let end = bytes.len() as u64;
        let range = if start < end { start..end } else { 0..end };
        let slice = move |at: u64| Ok(bytes.slice(at as usize..end.min(at + SLICE_BYTES) as usize));
        let chunks = stream::iter(range.clone().step_by(SLICE_BYTES as usize).map(slice)).boxed();
        Self { range, chunks }
    }
}

impl Blobs {
    /// Reads a blob into memory. It is an error if there is none.
    pub async fn get(&self, path: &Path) -> Result<Bytes> {
        match self.in_memory(path) {
            Some(bytes) => Ok(bytes),
            None => Ok(self.store.get(&path.key()).await?.bytes().await?),
        }
    }

    /// Reads a blob into memory, or returns `None` if there is none.
    pub async fn find(&self, path: &Path) -> Result<Option<Bytes>> {
        match self.get(path).await {
            Err(Error::Blobs(object_store::Error::NotFound { .. })) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Streams a blob from byte `start`, or from the beginning if `start` is past its last byte.
    pub async fn stream(&self, path: &Path, start: u64) -> Result<Content> {
        if let Some(bytes) = self.in_memory(path) {
            return Ok(Content::of(bytes, start));
        }
        let has_start = start > 0 && start < self.store.head(&path.key()).await?.size;
        let range = has_start.then_some(GetRange::Offset(start));
        let object = self.store.get_opts(&path.key(), GetOptions::new().with_range(range)).await?;
        let chunks = match object.payload {
            GetResultPayload::File(mut file, _) => {
                file.seek(SeekFrom::Start(object.range.start))?;
                stream::try_unfold(file, next_chunk).boxed()
            }
            GetResultPayload::Stream(chunks) => chunks.map_err(io::Error::other).boxed(),
        };
        Ok(Content { range: object.range, chunks })
    }

    /// Opens a model's file at byte `start` as a blocking reader, which must not be used on an async
    /// thread.
    pub(super) async fn reader(&self, path: &Path, start: u64) -> Result<Box<dyn Read + Send>> {
        let options = GetOptions::new().with_range((start > 0).then_some(GetRange::Offset(start)));
        Ok(match self.store.get_opts(&path.key(), options).await?.payload {
            GetResultPayload::File(mut file, _) => {
                file.seek(SeekFrom::Start(start))?;
                Box::new(file)
            }
            GetResultPayload::Stream(chunks) => {
                Box::new(SyncIoBridge::new(StreamReader::new(chunks.map_err(io::Error::other))))
            }
        })
    }

    /// Yields the content of each of a round's blobs in order.
    ///
    /// The iterator blocks, so it must not be used on an async thread.
    pub fn read_each<'a>(
        &'a self,
        blobs: impl Iterator<Item = &'a Blob> + 'a,
    ) -> Box<dyn Iterator<Item = Result<Bytes>> + 'a> {
        let Some(root) = &self.folder else { return Box::new(self.prefetch(blobs)) };
        // Handing a local read to another thread would cost more than it saves.
        Box::new(blobs.map(|Blob { path, .. }| match self.in_memory(path) {
            Some(bytes) => Ok(bytes),
            None => match std::fs::read(root.join(&path.0)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound && self.memory.is_some() => {
                    Err(Error::LostInRestart)
                }
                read => Ok(read?.into()),
            },
        }))
    }

    /// Fetches the next blobs in the background while one is being used.
    fn prefetch<'a>(
        &self,
        blobs: impl Iterator<Item = &'a Blob>,
    ) -> impl Iterator<Item = Result<Bytes>> {
        let (runtime, mut blobs) = (Handle::current(), blobs.peekable());
        let ahead = blobs.peek().map_or(1, |first| PREFETCH_BYTES / first.bytes.max(1));
        let fetch = move |blob: &Blob| {
            let (blobs, path) = (self.clone(), blob.path.clone());
            AbortOnDropHandle::new(tokio::spawn(async move { blobs.get(&path).await }))
        };
        let mut fetched =
            stream::iter(blobs).map(fetch).buffered(ahead.clamp(1, PREFETCH_BLOBS) as usize);
        std::iter::from_fn(move || runtime.block_on(fetched.next()))
            .map(|task| task.map_err(io::Error::from)?)
    }
}

async fn next_chunk(file: File) -> io::Result<Option<(Bytes, File)>> {
    let read = move || {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES as usize);
        let len = (&file).take(CHUNK_BYTES).read_to_end(&mut chunk)?;
        Ok((len > 0).then(|| (chunk.into(), file)))
    };
    tokio::task::spawn_blocking(read).await?
}

impl std::fmt::Debug for Content {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Content").field("range", &self.range).finish_non_exhaustive()
    }
}
