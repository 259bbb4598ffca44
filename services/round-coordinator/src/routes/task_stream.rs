//! The reply to a message that also brings its sender's next tasks, and so saves a poll for each.
//!
//! The reply's head goes out at once, and says that the message is recorded. If the body then
//! breaks off or ends early, the client has lost nothing: it polls as it would have done anyway.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use keyfold_api::{Campaign, Poll, SessionId, TASKS_TYPE, Task};
use tokio::time::Instant;
use tracing::{Instrument, Span};

use super::tasks::{DEFAULT_WAIT, FoundTask, TaskWaiter};
use crate::live_round::RoundHeader;

/// How long the reply waits for the next round. After that, the client hears what it is waiting for.
const NEXT_ROUND_WAIT: Duration = Duration::from_secs(2);
/// The largest model that follows its task. A larger one has its own request, which can be resumed.
const MAX_MODEL_BYTES: usize = 1 << 20;

/// The tasks that are still to be sent to a client, after its message in one round.
pub(super) struct TaskStream {
    pub waiter: TaskWaiter,
    pub campaign: Arc<Campaign>,
    pub session: SessionId,
    /// The round that the client is in, until it has been told that the round is over.
    pub round: Option<u64>,
    /// Whether the message has only just been recorded, so that no task can be due before a signal.
    pub is_new: bool,
}

impl TaskStream {
    /// Waits for the next task. Returns the chunks that carry it, and the stream if it goes on.
    async fn next(mut self) -> Option<(Vec<Bytes>, Option<Self>)> {
        let until = Instant::now() + self.round.map_or(NEXT_ROUND_WAIT, |_| DEFAULT_WAIT);
        if self.is_new && !self.waiter.await_change(until).await {
            return None;
        }
        let poll = Poll { round: self.round, wait_ms: None, weight: None };
        let FoundTask { task, model_of } =
            self.waiter.next(self.session, &poll, until).await.ok()?;
        let mut line = serde_json::to_vec(&task).ok()?;
        line.push(b'\n');

        let mut chunks = vec![line.into()];
        // A large upload means a large model, which is not worth loading only to leave it out.
        let may_be_small =
            |round: &RoundHeader| round.rules.parts.total_bytes() <= 2 * MAX_MODEL_BYTES as u64;
        if let Some(round) = model_of.filter(|round| may_be_small(round)) {
            let model = self.waiter.coordinator.encrypted_model(&self.campaign, &round).await;
            chunks.extend(model.ok().flatten().filter(|model| model.len() <= MAX_MODEL_BYTES));
        }
        // After a void round the live store may have been lost, and a poll puts the client back in it.
        let goes_on = matches!(task, Task::RoundOver { void: None, .. });
        Some((chunks, goes_on.then_some(Self { round: None, is_new: false, ..self })))
    }
}

impl IntoResponse for TaskStream {
    fn into_response(self) -> Response {
        let span = Span::current();
        let next =
            move |tasks: Option<Self>| async { tasks?.next().await }.instrument(span.clone());
        let chunks = stream::unfold(Some(self), next).flat_map(stream::iter);
        // Without the second header, an nginx that buffers replies would hold back each task.
        let headers = [(header::CONTENT_TYPE.as_str(), TASKS_TYPE), ("x-accel-buffering", "no")];
        (headers, Body::from_stream(chunks.map(Ok::<_, Infallible>))).into_response()
    }
}
