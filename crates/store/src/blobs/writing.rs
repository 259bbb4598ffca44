//! Writes blobs. A blob becomes visible only once it is complete.

use std::io::Write;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use keyfold_protocol::Digesting;
use object_store::ObjectStoreExt;
use object_store::buffered::BufWriter;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio_util::io::SyncIoBridge;

use super::{Blob, Blobs, Path};
use crate::{Error, Result};

/// The size of each part of a multipart upload. S3 takes 10,000 parts, so a blob can be 78 GiB.
const PART_BYTES: usize = 8 << 20;
const PARTS_IN_FLIGHT: usize = 2;
/// A blob up to this size is sent from its temporary file at once, without waiting for a permit.
const SMALL_BYTES: u64 = 128 << 10;

impl Blobs {
    /// Stores a blob that is already in memory.
    pub async fn put(&self, path: &Path, bytes: impl Into<Bytes>) -> Result<()> {
        let bytes = bytes.into();
        if !self.memory.as_ref().is_some_and(|memory| memory.offer(path, &bytes)) {
            self.store_for(path).put(&path.key(), bytes.into()).await?;
        }
        Ok(())
    }

    /// Stores a stream of up to a few megabytes, or nothing if the stream fails.
    ///
    /// The chunks go to disk as they arrive, so a slow sender does not tie up memory.
    pub async fn put_stream<E: From<Error>>(
        &self,
        path: &Path,
        mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<(), E> {
        // An object store needs large parts, so the chunks are first collected in a local file.
        if self.folder.is_none() {
            let mut spool = File::from_std(tempfile::tempfile().map_err(Error::from)?);
            while let Some(chunk) = chunks.try_next().await? {
                spool.write_all(&chunk).await.map_err(Error::from)?;
            }
            return Ok(self.put_spooled(path, spool).await?);
        }
        let mut upload =
            self.store_for(path).put_multipart(&path.key()).await.map_err(Error::from)?;
        let copy = async {
            while let Some(chunk) = chunks.try_next().await? {
                upload.put_part(chunk.into()).await.map_err(Error::from)?;
            }
            Ok(())
        };
        let copied = copy.await;
        match copied {
            Ok(()) => drop(upload.complete().await.map_err(Error::from)?),
            Err(_) => warn_if_abort_failed(upload.abort().await),
        }
        copied
    }

    /// Sends the temporary file `spool` to the object store in one request.
    async fn put_spooled(&self, path: &Path, mut spool: File) -> Result<()> {
        spool.flush().await?;
        let len = spool.stream_position().await?;
        let _permit =
            if len > SMALL_BYTES { Some(self.spooled_puts.acquire().await) } else { None };
        let mut bytes = Vec::with_capacity(len as usize);
        spool.rewind().await?;
        spool.read_to_end(&mut bytes).await?;
        self.put(path, bytes).await
    }

    /// Runs `write` on a blocking thread and stores its output, of any size, or nothing if it
    /// fails.
    ///
    /// Returns the blob, and what `write` returned.
    pub async fn write<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        path: Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T, E> + Send + 'static,
    ) -> Result<(Blob, T), E> {
        self.write_through(path.clone(), |output| {
            let mut output = Digesting::new(output);
            let value = write(&mut output)?;
            Ok((Blob { path, bytes: output.bytes_seen(), digest: output.digest() }, value))
        })
        .await
    }

    /// As [`Self::write`], but does not measure or hash the output.
    pub(super) async fn write_through<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        path: Path,
        write: impl FnOnce(&mut dyn Write) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let writer =
            BufWriter::with_capacity(self.store_for(&path).clone(), path.key(), PART_BYTES);
        let mut bridge = SyncIoBridge::new(writer.with_max_concurrency(PARTS_IN_FLIGHT));
        let task = tokio::task::spawn_blocking(move || {
            let written = write(&mut PartSizedWriter(&mut bridge));
            (bridge.into_inner(), written)
        });
        let (mut writer, written) = task.await.map_err(|error| Error::Io(error.into()))?;
        match written {
            Ok(_) => writer.shutdown().await.map_err(Error::from)?,
            Err(_) => warn_if_abort_failed(writer.abort().await),
        }
        written
    }
}

/// A writer that passes on at most one part's worth of bytes in each call.
///
/// The library buffers all of a write before it applies backpressure, and one write can be a whole
/// tensor.
struct PartSizedWriter<W>(W);

impl<W: Write> Write for PartSizedWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.write(&bytes[..bytes.len().min(PART_BYTES)])
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.0.flush()
    }
}

fn warn_if_abort_failed(aborted: object_store::Result<()>) {
    if let Err(error) = aborted {
        tracing::warn!(%error, "could not abandon a partial blob");
    }
}
