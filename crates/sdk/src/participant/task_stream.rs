//! Reads the tasks that the reply to a message brings with it.

use bytes::{Bytes, BytesMut};
use keyfold_api::{TASKS_TYPE, Task};
use reqwest::Response;
use tokio::time::timeout;

use crate::connection::{Attempt, REQUEST_TIMEOUT, read};
use crate::reply::{MAX_REPLY_BYTES, has_type};

/// The body of a reply in the format [`TASKS_TYPE`], as far as it has not been read.
///
/// It is only a short cut. After any failure it is simply at its end, and the client polls instead.
#[derive(Default)]
pub(super) struct TaskStream {
    reply: Option<Response>,
    buffer: BytesMut,
    /// What followed the task that was returned last.
    rest: Bytes,
}

impl TaskStream {
    /// Takes the reply to a message. That of an older server has no tasks.
    pub(super) async fn of(reply: Response) -> Attempt<Self> {
        if !has_type(&reply, TASKS_TYPE) {
            return read(reply).await.map(|()| Self::default());
        }
        Ok(Self { reply: Some(reply), ..Self::default() })
    }

    /// Waits for the next task, unless the stream ends first.
    pub(super) async fn next(&mut self) -> Option<Task> {
        let task = self.parse_line().await;
        self.rest.clear();
        if !matches!(task, Some(Task::RoundOver { void: None, .. })) {
            // A connection can be used again only once its reply has been read to the end.
            while self.fill().await.is_some() {}
            self.rest = std::mem::take(&mut self.buffer).freeze();
        }
        task
    }

    /// What followed the last task. After `train`, that is all or some of the encrypted model.
    pub(super) fn take_rest(&mut self) -> Bytes {
        std::mem::take(&mut self.rest)
    }

    async fn parse_line(&mut self) -> Option<Task> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.buffer[searched..].iter().position(|&byte| byte == b'\n') {
                return serde_json::from_slice(&self.buffer.split_to(searched + end + 1)).ok();
            }
            searched = self.buffer.len();
            self.fill().await?;
        }
    }

    /// Adds the next chunk to the buffer, unless the reply has ended or broken off.
    async fn fill(&mut self) -> Option<()> {
        let mut reply = self.reply.take().filter(|_| self.buffer.len() < MAX_REPLY_BYTES)?;
        let chunk = timeout(REQUEST_TIMEOUT, reply.chunk()).await.ok()?.ok()??;
        self.buffer.extend_from_slice(&chunk);
        self.reply = Some(reply);
        Some(())
    }
}
