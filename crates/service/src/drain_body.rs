//! Drains the unread body of a request that was refused early, like nginx's lingering close.
//!
//! Closing a socket that has unread data resets the connection, and a caller in the middle of a
//! large upload would then see a broken pipe instead of the reason.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes};
use futures_util::StreamExt;
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::timeout;

/// How long the rest of a body is read and discarded.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// A request body that, if it is dropped unfinished, reads and discards the rest in the background.
pub(crate) struct DrainOnDrop(pub Body);

impl http_body::Body for DrainOnDrop {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.0).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.0 = Body::empty();
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Drop for DrainOnDrop {
    fn drop(&mut self) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if !self.0.is_end_stream() {
            let rest = std::mem::take(&mut self.0).into_data_stream();
            runtime.spawn(async { timeout(DRAIN_TIMEOUT, rest.all(async |it| it.is_ok())).await });
        }
    }
}
