//! Runs an SDK participant, whose calls a Python loop takes and replies to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use keyfold_sdk::{Event, Metrics, Predictions, RoundInfo, SitOut, Values};
use pyo3::buffer::PyBuffer;
use pyo3::prelude::*;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::bridge::{Bridge, Call, Reply};
use crate::counted::Progress;
use crate::error::{PythonError, Result};
use crate::model::Model;
use crate::options::{JoinOptions, PolicyArguments};
use crate::running;
use crate::units::{GradientBatch, SparseUnits};
use crate::waiting::{is_forked, runtime, wait};

/// A client's participation in one campaign, from which Python's loop takes the SDK's calls.
#[pyclass(module = "keyfold._native")]
pub(crate) struct Session {
    weight: Arc<AtomicU64>,
    calls: mpsc::Receiver<Call>,
    /// Where to send the reply to the call that Python is working on.
    reply: Option<oneshot::Sender<Reply>>,
    /// The round that Python is training in.
    round: Option<RoundInfo>,
    /// The site's own figures of each version that it has evaluated.
    figures: mpsc::UnboundedReceiver<Value>,
    stop: Option<DropGuard>,
    running: Option<JoinHandle<keyfold_sdk::Result<()>>>,
}

#[pymethods]
impl Session {
    /// With a `weight` the client trains, and without one it answers a study's questions. If the
    /// `program` is `records`, the weight is its number of units. If it is `evaluation`, the campaign
    /// must be a private evaluation.
    #[new]
    fn new(
        options: JoinOptions,
        policy: PolicyArguments,
        weight: Option<u64>,
        evaluates: bool,
        program: &str,
    ) -> Result<Self> {
        let (runtime, policy, arguments) = (runtime()?, policy.build()?, policy);
        let (figures_sender, figures) = mpsc::unbounded_channel();
        let (sender, calls) = mpsc::channel(1);
        let (notices, mut progress) = (sender.clone(), Progress::default());
        let listen = move |event: &Event| {
            if progress.is_counted_by(event) {
                // There is room, since Python has taken the round's call and no other has been made.
                drop(notices.try_send(Call::notice("counted")));
            }
            if let Event::Evaluated { model_version, figures, .. } = event {
                let mut record = json!(figures);
                record["model_version"] = json!(model_version);
                drop(figures_sender.send(record));
            }
        };
        let (participant, url) = options.participant(policy.pinned().is_some(), listen)?;
        let (trains, stop) = (weight.is_some(), CancellationToken::new());
        let weight = Arc::new(AtomicU64::new(weight.unwrap_or(1)));
        let bridge = Bridge { weight: weight.clone(), calls: sender };

        let mut participant = arguments.set_privacy(participant.policy(policy))?;
        if evaluates {
            let bridge = bridge.clone();
            participant = participant.evaluate(move |model| bridge.evaluate(model));
        }
        if program == "evaluation" {
            participant = participant.only_evaluate_privately();
        }
        let by_record = program == "records";
        let (registration, stopped) =
            (running::register(url, stop.clone()), stop.clone().cancelled_owned());
        let running = Some(runtime.spawn(async move {
            let _registration = registration;
            match (trains, by_record) {
                (true, true) => participant.run_records_until(bridge, stopped).await,
                (true, false) => participant.run_until(bridge, stopped).await,
                (false, _) => participant.answer_until(bridge, stopped).await,
            }
        }));
        Ok(Self {
            weight,
            calls,
            reply: None,
            figures,
            round: None,
            stop: Some(stop.drop_guard()),
            running,
        })
    }

    /// Waits for the SDK's next call, and returns its method, its arguments in JSON and its
    /// model. Returns `None` once the campaign has ended.
    fn next(&mut self, py: Python<'_>) -> Result<Option<(&'static str, String, Model)>> {
        let Some(Call { method, arguments, model, round, reply }) = wait(py, self.calls.recv())?
        else {
            return self.finish(py).map(|()| None);
        };
        (self.reply, self.round) = (Some(reply), round);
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
        self.respond(Reply::Trained(std::mem::take(&mut model.0), metrics));
    }

    /// Replies to `train` by skipping the round. With `share`, the tenant sees the reason.
    fn sit_out(&mut self, reason: String, share: bool) {
        let error = if share { SitOut(reason).shared() } else { SitOut(reason).into() };
        self.respond(Reply::SatOut(error));
    }

    /// Replies to `gradients` or `more_gradients` with those of some `units`, each array a row a unit.
    fn send_gradients(
        &mut self,
        py: Python<'_>,
        units: usize,
        tensors: BTreeMap<String, PyBuffer<f32>>,
        metrics: BTreeMap<String, Vec<f64>>,
    ) -> Result<()> {
        let tensors = tensors.into_iter().map(|(name, rows)| Ok((name, rows.to_vec(py)?)));
        self.respond(Reply::Gradients(GradientBatch {
            units,
            tensors: tensors.collect::<Result<_>>()?,
            metrics,
        }));
        Ok(())
    }

    /// Replies to either of those once the sample has no more gradients.
    fn end_gradients(&mut self) {
        self.respond(Reply::LastGradient);
    }

    /// Replies to `answer_by_unit`.
    fn send_units(
        &mut self,
        py: Python<'_>,
        ends: PyBuffer<u64>,
        indices: PyBuffer<u64>,
        values: PyBuffer<f64>,
    ) -> Result<()> {
        let (ends, indices, values) = (ends.to_vec(py)?, indices.to_vec(py)?, values.to_vec(py)?);
        self.respond(Reply::Units(SparseUnits { ends, indices, values }));
        Ok(())
    }

    /// Replies to `frozen_digest`.
    fn send_digest(&mut self, digest: Option<String>) {
        self.respond(Reply::Digest(digest));
    }

    /// Replies to `evaluate`.
    fn send_predictions(
        &mut self,
        py: Python<'_>,
        labels: PyBuffer<f64>,
        scores: PyBuffer<f64>,
        sums: BTreeMap<String, f64>,
        patients: Vec<u64>,
    ) -> Result<()> {
        let mut predictions = Predictions::new(labels.to_vec(py)?, scores.to_vec(py)?);
        (predictions.sums, predictions.patients) = (sums, patients);
        self.respond(Reply::Predicted(predictions));
        Ok(())
    }

    /// Replies to `answer`, with the vectors of each type by name.
    fn send_answer(
        &mut self,
        whole: BTreeMap<String, Vec<i128>>,
        real: BTreeMap<String, Vec<f64>>,
    ) {
        let whole = whole.into_iter().map(|(name, values)| (name, Values::Whole(values)));
        let real = real.into_iter().map(|(name, values)| (name, Values::Real(values)));
        self.respond(Reply::Answered(whole.chain(real).collect()));
    }

    /// Replies to a check with what is wrong, if anything is, or to another call with why it failed.
    fn reply(&mut self, fault: Option<String>) {
        self.respond(Reply::Fault(fault));
    }

    /// The site's own figures since this was last called, as a JSON list.
    fn take_figures(&mut self) -> String {
        Value::from_iter(std::iter::from_fn(|| self.figures.try_recv().ok())).to_string()
    }

    /// Tells the coordinator that this client has gone.
    fn close(&mut self, py: Python<'_>) -> Result<()> {
        if is_forked() {
            return Ok(());
        }
        self.stop = None;
        self.reply = None;
        self.calls.close();
        // The participant's own error is ignored, so that it cannot hide the caller's.
        self.running.take().map_or(Ok(()), |running| wait(py, running).map(drop))
    }
}

impl Session {
    fn respond(&mut self, reply: Reply) {
        // This fails only if the participant has ended, and then `next` reports why.
        drop(self.reply.take().map(|sender| sender.send(reply)));
    }

    /// Waits for the participant to end, and raises its error if it has one.
    fn finish(&mut self, py: Python<'_>) -> Result<()> {
        let Some(running) = self.running.take() else { return Ok(()) };
        Ok(wait(py, running)?.map_err(|panic| PythonError::new("KeyfoldError", panic))??)
    }
}

/// Downloads the final model of the campaign that `options` name.
#[pyfunction]
pub(crate) fn final_model(py: Python<'_>, options: JoinOptions) -> Result<Model> {
    runtime()?;
    let (participant, _) = options.participant(false, |_| ())?;
    Ok(Model(wait(py, participant.final_model())??))
}
