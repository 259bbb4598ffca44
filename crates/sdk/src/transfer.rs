//! Uploads and downloads large bodies.
//!
//! After a broken connection, an upload sends its current part again, and a download resumes at the
//! byte where it stopped.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream;
use reqwest::{Body, RequestBuilder, Response, StatusCode, header};
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::Result;
use crate::connection::{Attempt, AttemptError, Connection, KeepTrying, copy};

/// How long a transfer may make no progress. There is no limit on its total time.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);
const CHUNK_BYTES: usize = 1 << 16;

impl Connection {
    /// Uploads a body of a few megabytes, with retries. It times out only if it stalls, so any link
    /// is fast enough. `accept` takes the reply.
    pub(crate) async fn upload<T, F: Future<Output = Attempt<T>>>(
        &self,
        request: RequestBuilder,
        bytes: Bytes,
        keep_trying: KeepTrying,
        accept: impl Fn(Response) -> F,
    ) -> Result<T> {
        let request = request
            .header(header::CONTENT_TYPE, "application/octet-stream")
            .header(header::CONTENT_LENGTH, bytes.len());
        self.retry_with(keep_trying, || async {
            let moved = Arc::new(Notify::new());
            let body = notifying_body(bytes.clone(), moved.clone());
            let reply = async { accept(self.send(copy(&request)?.body(body)).await?).await };
            let stall = async { while timeout(STALL_TIMEOUT, moved.notified()).await.is_ok() {} };
            tokio::select! {
                reply = reply => reply,
                () = stall => Err(stalled()),
            }
        })
        .await
    }

    /// Downloads a body, and streams it to `consume` on a blocking thread.
    ///
    /// A broken connection is resumed without `consume` noticing. If `consume` itself fails with a
    /// transient error, it is called again from the start.
    pub(crate) async fn download<T: Send + 'static>(
        &self,
        request: RequestBuilder,
        consume: impl Fn(&mut dyn Read) -> Attempt<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let consume = Arc::new(consume);
        // Some proxies cut a body short with no error. `consume` then fails, and this starts over.
        self.retry(|| async {
            let (chunks, mut receiver) = mpsc::channel(2);
            let body = stream::poll_fn(move |context| receiver.poll_recv(context));
            let (mut body, consume) = (SyncIoBridge::new(StreamReader::new(body)), consume.clone());
            let fetch = ResumableDownload {
                connection: self,
                request: &request,
                chunks,
                delivered: 0.into(),
            };
            let (fetched, consumed) =
                tokio::join!(fetch.run(), blocking(move || consume(&mut body)));
            fetched?;
            consumed
        })
        .await
    }
}

/// A download that continues with a `Range` request whenever its connection breaks.
struct ResumableDownload<'a> {
    connection: &'a Connection,
    request: &'a RequestBuilder,
    chunks: mpsc::Sender<io::Result<Bytes>>,
    /// How many bytes have been sent to `chunks`, which is where the next request resumes.
    delivered: AtomicU64,
}

impl ResumableDownload<'_> {
    async fn run(self) -> Result<()> {
        loop {
            let start = self.delivered.load(Ordering::Relaxed);
            let attempt = || async {
                match self.fetch_from(start).await {
                    // After any progress, start a new `retry`, which has its full patience again.
                    Err(_) if self.delivered.load(Ordering::Relaxed) > start => Ok(false),
                    result => result.map(|()| true),
                }
            };
            if self.connection.retry(attempt).await? {
                return Ok(());
            }
        }
    }

    /// Requests the body from byte `start`, and delivers it until it ends or breaks.
    async fn fetch_from(&self, start: u64) -> Attempt<()> {
        let mut request = copy(self.request)?;
        if start > 0 {
            request = request.header(header::RANGE, format!("bytes={start}-"));
        }
        let response = timeout(STALL_TIMEOUT, self.connection.send(request));
        let mut response = response.await.map_err(|_| stalled())??;
        // If a proxy ignored the range, the body starts again, so skip what was already delivered.
        let mut repeated = if response.status() == StatusCode::PARTIAL_CONTENT { 0 } else { start };
        loop {
            let chunk = timeout(STALL_TIMEOUT, response.chunk()).await.map_err(|_| stalled())?;
            let Some(mut chunk) = chunk.map_err(AttemptError::network)? else { return Ok(()) };
            let skipped = repeated.min(chunk.len() as u64);
            chunk.advance(skipped as usize);
            repeated -= skipped;
            self.delivered.fetch_add(chunk.len() as u64, Ordering::Relaxed);
            if self.chunks.send(Ok(chunk)).await.is_err() {
                // The consumer has stopped reading, and its own result has the reason.
                return Ok(());
            }
        }
    }
}

/// Starts `work` on a blocking thread at once, without waiting to be polled. A panic in it is
/// resumed in the task that awaits the result.
pub(crate) fn blocking<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
    work: F,
) -> impl Future<Output = T> + use<T, F> {
    let task = tokio::task::spawn_blocking(work);
    async move {
        match task.await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and will drop this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}

/// A streamed body that notifies `moved` each time a chunk is taken, so that a stall can be
/// detected.
fn notifying_body(mut bytes: Bytes, moved: Arc<Notify>) -> Body {
    Body::wrap_stream(stream::iter(std::iter::from_fn(move || {
        moved.notify_one();
        let chunk = bytes.split_to(bytes.len().min(CHUNK_BYTES));
        (!chunk.is_empty()).then_some(io::Result::Ok(chunk))
    })))
}

fn stalled() -> AttemptError {
    AttemptError::network(io::Error::new(io::ErrorKind::TimedOut, "the transfer stood still"))
}
