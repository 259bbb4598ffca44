//! The code that a participant's program has plugged in.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, PoisonError};

use keyfold_model::Model;

use crate::transfer::blocking;
use crate::{Answerer, BoxError, Predictions, RecordTrainer, Schema, Trainer};

/// Applies a model to the site's test rows.
pub(super) type Evaluate = dyn FnMut(Model) -> Result<Predictions, BoxError> + Send;

/// What a client can do in a campaign's rounds.
pub(super) enum Program {
    /// It trains, and may also evaluate.
    Training { learner: Learner, evaluate: Option<Callback<Evaluate>> },
    /// It answers a study's questions.
    Study(Callback<dyn Answerer>),
}

/// The code with which a client trains.
#[derive(Clone)]
pub(super) enum Learner {
    /// It changes the whole model.
    Model(Callback<dyn Trainer>),
    /// It gives the gradients of single records.
    Records(Callback<dyn RecordTrainer>),
}

/// The code with which a site answers in a `sum` round.
pub(super) enum Respondent {
    Study(Callback<dyn Answerer>),
    Evaluation(Callback<Evaluate>),
}

/// A program's code, which may block, and so is run on a thread of its own.
///
/// The lock is never contended: the participant waits while that thread holds it.
pub(super) struct Callback<T: ?Sized>(Arc<Mutex<Box<T>>>);

impl<T: ?Sized + Send + 'static> Callback<T> {
    pub(super) fn new(code: Box<T>) -> Self {
        Self(Arc::new(Mutex::new(code)))
    }

    /// Runs `work` with the code, on a thread that may block.
    pub(super) fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> impl Future<Output = R> {
        let code = self.clone();
        blocking(move || code.with(work))
    }

    /// As [`Self::run`], but a panic is an error. A site that left because of a value in its data
    /// would tell the server something about that very site.
    pub(super) fn run_caught<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R, BoxError> + Send + 'static,
    ) -> impl Future<Output = Result<R, BoxError>> {
        self.run(|code| {
            let caught = catch_unwind(AssertUnwindSafe(|| work(code)));
            caught.unwrap_or_else(|_| Err("its code panicked".into()))
        })
    }

    /// Runs `work` with the code on this thread, so it must be quick.
    fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl<T: ?Sized> Clone for Callback<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl Program {
    /// The weight that the client declares. A study's sums are not weighted.
    pub(super) fn weight(&self) -> u64 {
        match self {
            Self::Training { learner: Learner::Model(trainer), .. } => {
                trainer.with(|it| it.weight())
            }
            _ => 1,
        }
    }

    /// It is `None` for a client that only trains.
    pub(super) fn respondent(&self) -> Option<Respondent> {
        match self {
            Self::Study(answerer) => Some(Respondent::Study(answerer.clone())),
            Self::Training { evaluate, .. } => evaluate.clone().map(Respondent::Evaluation),
        }
    }
}

impl Learner {
    pub(super) async fn check_tensors(&self, campaign: Schema) -> Result<(), BoxError> {
        match self {
            Self::Model(trainer) => trainer.run(move |it| it.check_tensors(&campaign)).await,
            Self::Records(trainer) => trainer.run(move |it| it.check_tensors(&campaign)).await,
        }
    }

    pub(super) async fn frozen_digest(&self) -> Option<String> {
        match self {
            Self::Model(trainer) => trainer.run(|it| it.frozen_digest()).await,
            Self::Records(trainer) => trainer.run(|it| it.frozen_digest()).await,
        }
    }
}
