//! A session's requests within a round: what it fetches, and the messages that it sends.

use std::io::Read;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use keyfold_api::{
    Code, PartQuery, Phase, Sender, TASKS_VERSION, TasksQuery, UploadStatus, WithdrawalQuery,
};
use keyfold_protocol::client::ReceiveError;
use keyfold_schemes::Upload;
use reqwest::{Method, RequestBuilder, header};

use super::Session;
use crate::connection::{AttemptError, KeepTrying};
use crate::participant::task_stream::TaskStream;
use crate::transfer::blocking;
use crate::{Error, Result};

/// Several times the parameters of the largest model that the paper's scheme takes.
const MAX_PARAMETER_BYTES: u64 = 16 << 20;

impl Session {
    /// Fetches the round's model, unless it has come with the task. Hands `opened` back with it.
    pub(crate) async fn model<R: Send + Sync + 'static, M: Send + 'static>(
        &self,
        round: u64,
        opened: R,
        delivered: Bytes,
        decrypt: fn(&R, &mut dyn Read) -> Result<M, ReceiveError>,
    ) -> Result<(R, M)> {
        let opened = Arc::new(opened);
        let receiver = opened.clone();
        let receive = move |body: &mut dyn Read| {
            decrypt(&receiver, body).map_err(|error| match error {
                ReceiveError::Io(error) => AttemptError::network(error),
                ReceiveError::Refused(refusal) => Error::Refused(refusal).into(),
            })
        };
        // A model that comes with its task is small enough to decrypt on this thread.
        let received = match receive(&mut &delivered[..]) {
            Err(AttemptError::Transient(..)) => {
                self.connection
                    .download(self.in_round(Method::GET, round, "model"), receive)
                    .await?
            }
            Err(AttemptError::Permanent(error)) => return Err(error),
            Ok(received) => {
                drop(receive);
                received
            }
        };
        Ok((Arc::into_inner(opened).expect("the download has dropped its share"), received))
    }

    /// Waits until a round no longer waits for this client's upload. If the server cannot say, this
    /// never returns.
    pub(crate) async fn await_cutoff(&self, round: u64) {
        loop {
            match self.connection.optional(self.in_round(Method::GET, round, "upload-status")).await
            {
                Ok(Some(UploadStatus { is_awaited: true })) => {}
                Ok(Some(_)) => return,
                // Any error that matters also reaches the upload.
                _ => std::future::pending().await,
            }
        }
    }

    /// Fetches the campaign's public parameters, in a scheme that has any.
    pub(crate) async fn parameters(&self) -> Result<Vec<u8>> {
        let read = move |body: &mut dyn Read| {
            let mut bytes = Vec::new();
            body.take(MAX_PARAMETER_BYTES)
                .read_to_end(&mut bytes)
                .map_err(AttemptError::network)?;
            Ok(bytes)
        };
        self.connection.download(self.in_campaign(Method::GET, "parameters"), read).await
    }

    /// Sends an upload, and returns the tasks that follow.
    pub(crate) async fn upload(&self, round: u64, upload: &Arc<dyn Upload>) -> Result<TaskStream> {
        let mut next = 0;
        if upload.parts() > 1 && !self.sends_parts_singly.load(Ordering::Relaxed) {
            match self.send_parts(round, upload, &mut next, true).await {
                Err(error) if error.code() == Some(Code::NotCalled) => {
                    self.sends_parts_singly.store(true, Ordering::Relaxed);
                }
                sent => return sent,
            }
        }
        self.send_parts(round, upload, &mut next, false).await
    }

    /// Sends the parts from `next` on while the later ones are being made, and counts `next` up.
    ///
    /// With `overlap`, two are on their way at once, so that the link is not idle after each.
    async fn send_parts(
        &self,
        round: u64,
        upload: &Arc<dyn Upload>,
        next: &mut u32,
        overlap: bool,
    ) -> Result<TaskStream> {
        let make = |part| {
            let (upload, tamper) = (upload.clone(), self.tamper.clone());
            blocking(move || {
                let mut bytes = upload.part(part);
                tamper.inspect(|tamper| tamper(round, Phase::Upload, part, &mut bytes));
                (part, Bytes::from(bytes))
            })
        };
        let send = |(part, bytes): (u32, Bytes)| {
            let request = self.message(round, Phase::Upload, part + 1 == upload.parts());
            let request =
                request.query(&PartQuery { part: Some(part), ahead: overlap && part > 0 });
            let keep_trying = KeepTrying::WhileRateLimited;
            let reply = self.connection.upload(request, bytes, keep_trying, TaskStream::of);
            reply.map_ok(move |tasks| (part, tasks))
        };
        let parts = stream::iter(*next..upload.parts()).map(make).buffered(2);
        let mut replies = pin!(parts.map(send).buffer_unordered(if overlap { 2 } else { 1 }));
        while let Some((part, tasks)) = replies.try_next().await? {
            // A part is recorded only after those before it, so a reply to one of them that has been
            // lost need not be waited for.
            *next = (*next).max(part + 1);
            if *next == upload.parts() {
                return Ok(tasks);
            }
        }
        Ok(TaskStream::default())
    }

    /// Sends the message of a phase after the upload. Returns the tasks that follow.
    pub(crate) async fn send(
        &self,
        round: u64,
        phase: Phase,
        mut message: Vec<u8>,
    ) -> Result<TaskStream> {
        self.tamper.iter().for_each(|tamper| tamper(round, phase, 0, &mut message));
        let request = self.message(round, phase, true).body(message);
        let request = request.header(header::CONTENT_TYPE, "application/octet-stream");
        self.connection.call_with(request, TaskStream::of).await
    }

    pub(crate) async fn withdraw(&self, round: u64, false_tag: bool) -> Result<()> {
        let request = self.in_round(Method::PUT, round, "withdrawal");
        self.connection.call(request.query(&WithdrawalQuery { false_tag })).await
    }

    fn message(&self, round: u64, phase: Phase, wants_tasks: bool) -> RequestBuilder {
        let tasks =
            TasksQuery { tasks: wants_tasks.then_some(TASKS_VERSION), roster: self.wants_roster };
        self.in_round(Method::PUT, round, &format!("messages/{phase}")).query(&tasks)
    }

    fn in_round(&self, method: Method, round: u64, rest: &str) -> RequestBuilder {
        self.in_campaign(method, &format!("rounds/{round}/{rest}"))
            .query(&Sender { session: self.id })
    }
}
