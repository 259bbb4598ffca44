//! Forwards the SDK's calls of a trainer, an evaluator or an answerer to a Python thread.
//!
//! The SDK calls a trainer, but a Python loop wants to be the caller. So each call goes through a
//! channel, and blocks until Python replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use keyfold_sdk::{
    Answerer, BoxError, Metrics, Model, NamedValues, Predictions, QuestionInfo, RoundInfo, Schema,
    Trainer,
};
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, oneshot};

const LEFT: &str = "the program's loop has ended";

/// One call that the SDK has made, on its way to Python.
pub(crate) struct Call {
    /// The name of the method in the SDK.
    pub method: &'static str,
    pub arguments: Value,
    /// The round's model, for `train` and `evaluate`.
    pub model: Model,
    /// The round, for `train`.
    pub round: Option<RoundInfo>,
    pub reply: oneshot::Sender<Reply>,
}

/// Python's reply to a [`Call`].
pub(crate) enum Reply {
    Trained(Model, Metrics),
    SatOut(BoxError),
    Predicted(Predictions),
    Answered(NamedValues),
    Digest(Option<String>),
    /// What has gone wrong, if anything has.
    Fault(Option<String>),
}

/// The SDK's side of the channel.
#[derive(Clone)]
pub(crate) struct Bridge {
    pub weight: Arc<AtomicU64>,
    pub calls: mpsc::Sender<Call>,
}

impl Bridge {
    /// Has Python apply a model to the site's test rows.
    pub(crate) fn evaluate(&self, model: Model) -> Result<Predictions, BoxError> {
        match self.call_with("evaluate", Value::Null, model, None) {
            Reply::Predicted(predictions) => Ok(predictions),
            other => Err(other.into_fault().into()),
        }
    }

    /// Makes a call whose reply only says whether something is wrong.
    fn check(&self, method: &'static str, arguments: Value) -> Result<(), String> {
        match self.call(method, arguments) {
            Reply::Fault(None) => Ok(()),
            other => Err(other.into_fault()),
        }
    }

    fn call(&self, method: &'static str, arguments: Value) -> Reply {
        self.call_with(method, arguments, Model::default(), None)
    }

    /// Sends a call to Python, and blocks for the reply.
    fn call_with(
        &self,
        method: &'static str,
        arguments: Value,
        model: Model,
        round: Option<RoundInfo>,
    ) -> Reply {
        let (reply, replied) = oneshot::channel();
        let sent = self.calls.blocking_send(Call { method, arguments, model, round, reply });
        sent.ok()
            .and_then(|()| replied.blocking_recv().ok())
            .unwrap_or(Reply::Fault(Some(LEFT.into())))
    }
}

impl Reply {
    fn into_fault(self) -> String {
        if let Self::Fault(Some(fault)) = self { fault } else { LEFT.into() }
    }
}

impl Trainer for Bridge {
    fn weight(&self) -> u64 {
        self.weight.load(Ordering::Relaxed)
    }

    fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
        let RoundInfo { number, model_version, model_digest, settings, metrics, weight, .. } =
            round;
        let arguments = json!({
            "number": number, "model_version": model_version, "settings": settings, "metrics": metrics,
            "_model_digest": model_digest, "_fixed_weight": weight,
        });
        match self.call_with("train", arguments, std::mem::take(model), Some(round.clone())) {
            Reply::Trained(trained, metrics) => {
                *model = trained;
                Ok(metrics)
            }
            Reply::SatOut(error) => Err(error),
            other => Err(other.into_fault().into()),
        }
    }

    fn check_tensors(&mut self, campaign: &Schema) -> Result<(), BoxError> {
        Ok(self.check("check_tensors", json!(campaign))?)
    }

    fn frozen_digest(&mut self) -> Option<String> {
        let Reply::Digest(digest) = self.call("frozen_digest", Value::Null) else { return None };
        digest
    }
}

impl Answerer for Bridge {
    fn check_study(&mut self, study: &Map<String, Value>) -> Result<(), BoxError> {
        Ok(self.check("check_study", json!(study))?)
    }

    fn review(&mut self, question: &QuestionInfo) -> Result<(), String> {
        let QuestionInfo { round, request, vectors, .. } = question;
        self.check("review", json!({"round": round, "request": request, "vectors": vectors}))
    }

    /// Python still has the question from its review.
    fn answer(&mut self, _: &QuestionInfo) -> Result<NamedValues, BoxError> {
        match self.call("answer", Value::Null) {
            Reply::Answered(values) => Ok(values),
            other => Err(other.into_fault().into()),
        }
    }
}
