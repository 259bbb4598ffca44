//! Lets a Python loop do the training for an SDK participant.
//!
//! The SDK calls a trainer, but a Python loop wants to be the caller. So the trainer here sends
//! each call through a channel, and blocks until Python replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use keyfold_sdk::{BoxError, Metrics, RoundInfo, Schema, SitOut, Trainer};
use pyo3::prelude::*;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::error::{PythonError, Result};
use crate::model::Model;
use crate::options::{JoinOptions, PolicyArguments};
use crate::running;
use crate::waiting::{is_forked, runtime, wait};

const LEFT: &str = "the training loop has ended";

/// One call that the SDK has made to its trainer, on its way to Python.
struct TrainerCall {
    /// The name of the trainer's method.
    method: &'static str,
    arguments: Value,
    /// The round's model, for `train`.
    model: keyfold_sdk::Model,
    /// The round, for `train`.
    round: Option<RoundInfo>,
    answer: oneshot::Sender<TrainerReply>,
}

/// Python's reply to a [`TrainerCall`].
enum TrainerReply {
    Trained(keyfold_sdk::Model, Metrics),
    SatOut(BoxError),
    /// The digest for `frozen_digest`, or the mismatch that `check_tensors` found.
    Text(Option<String>),
}

/// The SDK trainer that forwards each call to Python through a channel, and waits for the reply.
struct ChannelTrainer {
    weight: Arc<AtomicU64>,
    calls: mpsc::Sender<TrainerCall>,
}

/// A client's participation in one campaign, from which Python's loop takes the trainer's calls.
#[pyclass(module = "keyfold._native")]
pub(crate) struct Session {
    weight: Arc<AtomicU64>,
    calls: mpsc::Receiver<TrainerCall>,
    /// Where to send the reply to the call that Python is working on.
    answer: Option<oneshot::Sender<TrainerReply>>,
    /// The round that Python is training in.
    round: Option<RoundInfo>,
    stop: Option<DropGuard>,
    running: Option<JoinHandle<keyfold_sdk::Result<()>>>,
}

#[pymethods]
impl Session {
    #[new]
    fn new(options: JoinOptions, policy: PolicyArguments, weight: u64) -> Result<Self> {
        let (runtime, policy) = (runtime()?, policy.build()?);
        let (participant, url) = options.participant(policy.pinned().is_some())?;
        let (weight, stop) = (Arc::new(AtomicU64::new(weight)), CancellationToken::new());
        let (sender, calls) = mpsc::channel(1);
        let trainer = ChannelTrainer { weight: weight.clone(), calls: sender };

        let run = participant.policy(policy).run_until(trainer, stop.clone().cancelled_owned());
        let registration = running::register(url, stop.clone());
        let running = Some(runtime.spawn(async move {
            let _registration = registration;
            run.await
        }));
        Ok(Self {
            weight,
            calls,
            answer: None,
            round: None,
            stop: Some(stop.drop_guard()),
            running,
        })
    }

    /// Waits for the trainer's next call, and returns its method, its arguments in JSON and its
    /// model. Returns `None` once the campaign has ended.
    fn next(&mut self, py: Python<'_>) -> Result<Option<(&'static str, String, Model)>> {
        let Some(TrainerCall { method, arguments, model, round, answer }) =
            wait(py, self.calls.recv())?
        else {
            return self.finish(py).map(|()| None);
        };
        (self.answer, self.round) = (Some(answer), round);
        Ok(Some((method, arguments.to_string(), Model(model))))
    }

    /// Whether the round that is being trained has gone on without this client.
    fn is_late(&self) -> bool {
        self.round.as_ref().is_some_and(RoundInfo::is_late)
    }

    /// Sets the weight for the rounds after this one.
    fn declare(&self, weight: u64) {
        self.weight.store(weight, Ordering::Relaxed);
    }

    /// Replies to `train` with the trained model, which is moved out of `model`.
    fn send(&mut self, model: &mut Model, metrics: Metrics) {
        self.answer(TrainerReply::Trained(std::mem::take(&mut model.0), metrics));
    }

    /// Replies to `train` by skipping the round. With `share`, the tenant sees the reason.
    fn sit_out(&mut self, reason: String, share: bool) {
        let error = if share { SitOut(reason).shared() } else { SitOut(reason).into() };
        self.answer(TrainerReply::SatOut(error));
    }

    /// Replies to `check_tensors` or `frozen_digest`.
    fn reply(&mut self, text: Option<String>) {
        self.answer(TrainerReply::Text(text));
    }

    /// Tells the coordinator that this client has gone.
    fn close(&mut self, py: Python<'_>) -> Result<()> {
        if is_forked() {
            return Ok(());
        }
        self.stop = None;
        self.answer = None;
        self.calls.close();
        // The participant's own error is ignored, so that it cannot hide the caller's.
        self.running.take().map_or(Ok(()), |running| wait(py, running).map(drop))
    }
}

impl Session {
    fn answer(&mut self, answer: TrainerReply) {
        // This fails only if the participant has ended, and then `next` reports why.
        drop(self.answer.take().map(|sender| sender.send(answer)));
    }

    /// Waits for the participant to end, and raises its error if it has one.
    fn finish(&mut self, py: Python<'_>) -> Result<()> {
        let Some(running) = self.running.take() else { return Ok(()) };
        Ok(wait(py, running)?.map_err(|panic| PythonError::new("KeyfoldError", panic))??)
    }
}

impl ChannelTrainer {
    /// Sends a call to Python and blocks for the reply. Returns `None` if Python's loop has ended.
    fn ask(
        &self,
        method: &'static str,
        arguments: Value,
        training: Option<(keyfold_sdk::Model, RoundInfo)>,
    ) -> Option<TrainerReply> {
        let (model, round) = training.unzip();
        let (answer, answered) = oneshot::channel();
        self.calls
            .blocking_send(TrainerCall {
                method,
                arguments,
                model: model.unwrap_or_default(),
                round,
                answer,
            })
            .ok()?;
        answered.blocking_recv().ok()
    }
}

impl Trainer for ChannelTrainer {
    fn weight(&self) -> u64 {
        self.weight.load(Ordering::Relaxed)
    }

    fn train(
        &mut self,
        model: &mut keyfold_sdk::Model,
        round: &RoundInfo,
    ) -> std::result::Result<Metrics, BoxError> {
        let RoundInfo { number, model_version, model_digest, settings, metrics, weight, .. } =
            round;
        let arguments = json!({
            "number": number, "model_version": model_version, "settings": settings, "metrics": metrics,
            "_model_digest": model_digest, "_fixed_weight": weight,
        });
        match self.ask("train", arguments, Some((std::mem::take(model), round.clone()))) {
            Some(TrainerReply::Trained(trained, metrics)) => {
                *model = trained;
                Ok(metrics)
            }
            Some(TrainerReply::SatOut(error)) => Err(error),
            _ => Err(LEFT.into()),
        }
    }

    fn check_tensors(&mut self, campaign: &Schema) -> std::result::Result<(), BoxError> {
        match self.ask("check_tensors", json!(campaign), None) {
            Some(TrainerReply::Text(Some(mismatch))) => Err(mismatch.into()),
            _ => Ok(()),
        }
    }

    fn frozen_digest(&mut self) -> Option<String> {
        let TrainerReply::Text(digest) = self.ask("frozen_digest", Value::Null, None)? else {
            return None;
        };
        digest
    }
}
