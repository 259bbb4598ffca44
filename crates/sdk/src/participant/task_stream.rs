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
pub(crate) struct TaskStream {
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

/// For fuzzing: each task in the reply to a message, with what followed it.
#[doc(hidden)]
pub async fn tasks_in(reply: Response) -> Vec<(Task, Bytes)> {
    let (mut stream, mut tasks) = (TaskStream::of(reply).await.unwrap_or_default(), Vec::new());
    while let Some(task) = stream.next().await {
        tasks.push((task, stream.take_rest()));
    }
    tasks
}

#[cfg(test)]
mod tests {
    use futures_util::stream;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const TASKS: &[u8] = br#"{"task":"round_over","round":1,"void":null}
{"task":"train","round":2,"descriptor":"","weight":1,"wrapped_key":""}
"#;
    const MODEL: &[u8] = b"a model\nthat holds\nline breaks";

    /// A stream whose body arrives in chunks of random lengths.
    fn chunked(mut body: &[u8], rng: &mut StdRng) -> TaskStream {
        let mut chunks = Vec::new();
        while let Some(chunk) = body.split_off(..rng.random_range(1..=body.len().clamp(1, 30))) {
            chunks.push(std::io::Result::Ok(chunk.to_vec()));
        }
        let reply = http::Response::new(reqwest::Body::wrap_stream(stream::iter(chunks)));
        TaskStream { reply: Some(reply.into()), ..TaskStream::default() }
    }

    #[tokio::test]
    async fn the_tasks_and_the_model_are_the_same_however_the_body_is_cut() {
        let rng = &mut StdRng::seed_from_u64(1);
        for _ in 0..200 {
            let mut tasks = chunked(&[TASKS, MODEL].concat(), rng);
            assert!(matches!(tasks.next().await, Some(Task::RoundOver { round: 1, .. })));
            assert!(matches!(tasks.next().await, Some(Task::Train { round: 2, .. })));
            assert_eq!(tasks.take_rest(), MODEL);
            assert!(tasks.next().await.is_none());
        }
    }

    #[tokio::test]
    async fn a_damaged_body_ends_after_two_tasks_at_most() {
        let rng = &mut StdRng::seed_from_u64(2);
        for _ in 0..2000 {
            let mut body = [TASKS, MODEL].concat();
            let at = rng.random_range(0..body.len());
            body[at] = rng.random();
            body.truncate(rng.random_range(at..=body.len()));
            let mut tasks = chunked(&body, rng);
            tasks.next().await;
            tasks.next().await;
            assert!(tasks.next().await.is_none());
        }
    }
}
