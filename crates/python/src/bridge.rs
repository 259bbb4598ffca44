//! Forwards the SDK's calls of a trainer, an evaluator or an answerer to a Python thread.
//!
//! The SDK calls a trainer, but a Python loop wants to be the caller. So each call goes through a
//! channel, and blocks until Python replies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use keyfold_sdk::{
    Answerer, BoxError, GradientSum, Metrics, Model, NamedValues, Predictions, QuestionInfo,
    RecordTrainer, RoundInfo, Schema, Trainer, Unit, UnitSum,
};
use serde_json::{Map, Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::units::{GradientBatch, SparseUnits};

const LEFT: &str = "the program's loop has ended";

/// One call that the SDK has made, on its way to Python.
pub(crate) struct Call {
    /// The name of the method in the SDK.
    pub method: &'static str,
    pub arguments: Value,
    /// The round's model, for `train`, `gradients` and `evaluate`.
    pub model: Model,
    /// The round, for `train` and `gradients`.
    pub round: Option<RoundInfo>,
    pub reply: oneshot::Sender<Reply>,
}

impl Call {
    /// A call that only tells Python something, and needs no reply.
    pub(crate) fn notice(method: &'static str) -> Self {
        let (reply, _) = oneshot::channel();
        Self { method, arguments: Value::Null, model: Model::default(), round: None, reply }
    }
}

/// Python's reply to a [`Call`].
pub(crate) enum Reply {
    Trained(Model, Metrics),
    SatOut(BoxError),
    Predicted(Predictions),
    Answered(NamedValues),
    /// Some of a sample's gradients. The call `more_gradients` asks for the next.
    Gradients(GradientBatch),
    /// The sample has no more gradients.
    LastGradient,
    Units(SparseUnits),
    Digest(Option<String>),
    /// What has gone wrong, if anything has.
    Fault(Option<String>),
}

/// The SDK's side of the channel.
#[derive(Clone)]
pub(crate) struct Bridge {
    /// The client's weight, or its number of units if it trains record by record.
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
        let mut arguments = describe(round);
        (arguments["_model_digest"], arguments["_fixed_weight"]) =
            (json!(round.model_digest), json!(round.weight));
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

impl RecordTrainer for Bridge {
    fn units(&self) -> usize {
        self.weight() as usize
    }

    fn gradients(
        &mut self,
        model: &Model,
        sample: &[usize],
        sum: &mut GradientSum,
        round: &RoundInfo,
    ) -> Result<(), BoxError> {
        let mut arguments = describe(round);
        (arguments["sample"], arguments["tensors"]) =
            (json!(sample), Value::from_iter(sum.tensors()));
        let mut reply = self.call_with("gradients", arguments, model.clone(), Some(round.clone()));
        loop {
            match reply {
                Reply::Gradients(batch) => batch.add_to(sum)?,
                Reply::LastGradient => return Ok(()),
                other => return Err(other.into_fault().into()),
            }
            reply = self.call_with(
                "more_gradients",
                Value::Null,
                Model::default(),
                Some(round.clone()),
            );
        }
    }

    fn check_tensors(&mut self, campaign: &Schema) -> Result<(), BoxError> {
        Trainer::check_tensors(self, campaign)
    }

    fn frozen_digest(&mut self) -> Option<String> {
        Trainer::frozen_digest(self)
    }
}

/// What Python is told about any round in which it trains.
fn describe(RoundInfo { number, model_version, settings, metrics, .. }: &RoundInfo) -> Value {
    json!({"number": number, "model_version": model_version, "settings": settings, "metrics": metrics})
}

impl Answerer for Bridge {
    fn check_privacy(&mut self, unit: Unit) -> Result<(), BoxError> {
        Ok(self.check("check_privacy", json!(unit))?)
    }

    fn answer_by_unit(&mut self, _: &QuestionInfo, sum: &mut UnitSum) -> Result<(), BoxError> {
        match self.call("answer_by_unit", Value::Null) {
            Reply::Units(units) => units.add_to(sum),
            other => Err(other.into_fault().into()),
        }
    }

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
