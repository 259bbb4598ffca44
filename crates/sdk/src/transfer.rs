//! Large bodies, made and consumed on a blocking thread as they flow.

use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use reqwest::{Body, RequestBuilder, header};
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::connection::{Attempt, Connection, Setback, copy, read};
use crate::{Error, Result};

/// A transfer may take any time, as long as it never stands still for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
const CHUNK_BYTES: usize = 1 << 16;

impl Connection {
    /// Sends the `bytes` that `write` writes, calling it again for each retry.
    pub(crate) async fn upload<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
        bytes: u64,
        write: impl Fn(&mut dyn Write) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<T> {
        let request = request
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::CONTENT_LENGTH, bytes);
        let write = Arc::new(write);
        self.retry(|| async {
            let moved = Arc::new(Notify::new());
            let (body, failure) = produce(write.clone(), moved.clone());
            let reply = async { read(self.send(copy(&request)?.body(body)).await?).await };
            let stall = async { while timeout(STALL_TIMEOUT, moved.notified()).await.is_ok() {} };
            tokio::select! {
                biased;
                Ok(error) = failure => Err(Error::Source(error).into()),
                reply = reply => reply,
                () = stall => Err(Setback::network(stalled())),
            }
        })
        .await
    }

    /// Passes a reply's body to `consume`, calling it again for each retry.
    pub(crate) async fn download<T: Send + 'static>(
        &self,
        request: RequestBuilder,
        consume: impl Fn(&mut dyn Read) -> Attempt<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let consume = Arc::new(consume);
        self.retry(|| async {
            let response = timeout(STALL_TIMEOUT, self.send(copy(&request)?)).await;
            let chunks = stream::try_unfold(
                response.map_err(|_| Setback::network(stalled()))??,
                async |mut response| {
                    let chunk =
                        timeout(STALL_TIMEOUT, response.chunk()).await.map_err(|_| stalled())?;
                    io::Result::Ok(chunk.map_err(io::Error::other)?.map(|chunk| (chunk, response)))
                },
            );
            let mut body = SyncIoBridge::new(StreamReader::new(Box::pin(chunks)));
            let consume = consume.clone();
            blocking(move || consume(&mut body)).await
        })
        .await
    }
}

/// Runs `work` off the async threads, and passes on its panic.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and will drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// A body that `write` fills from a blocking thread, and the error if `write` itself fails.
fn produce(
    write: Arc<impl Fn(&mut dyn Write) -> io::Result<()> + Send + Sync + 'static>,
    moved: Arc<Notify>,
) -> (Body, oneshot::Receiver<io::Error>) {
    let ((chunks, mut receiver), (failed, failure)) = (mpsc::channel(4), oneshot::channel());
    tokio::task::spawn_blocking(move || {
        let mut sink = BufWriter::with_capacity(CHUNK_BYTES, Sink { chunks, moved });
        let written = write(&mut sink).and_then(|()| sink.flush());
        // With the channel closed it is the request that has failed, and that says why.
        if let (Err(error), false) = (written, sink.get_ref().chunks.is_closed()) {
            drop(failed.send(error));
        }
    });
    (Body::wrap_stream(stream::poll_fn(move |context| receiver.poll_recv(context))), failure)
}

fn stalled() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the transfer stood still")
}

struct Sink {
    chunks: mpsc::Sender<io::Result<Bytes>>,
    moved: Arc<Notify>,
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::copy_from_slice(&bytes[..bytes.len().min(4 * CHUNK_BYTES)]);
        let len = chunk.len();
        self.chunks.blocking_send(Ok(chunk)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        self.moved.notify_one();
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
