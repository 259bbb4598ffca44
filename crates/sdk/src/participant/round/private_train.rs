//! A client's steps in a private `train` round, from its trainer to its upload.
//!
//! What it sends must not depend on its data, but for the masked sum. So where another client would sit
//! the round out, this one sends zeros with their noise, and tells only its own operator.

use std::sync::Arc;

use keyfold_model::encoding::private::BoundedUpdate;
use keyfold_protocol::client::{AcceptedRound, ReceivedModel};
use keyfold_protocol::system_rng;
use keyfold_schemes::{ClientStep, Scheme};

use super::RoundLoop;
use super::train::LATE;
use crate::participant::attempts::Attempt;
use crate::participant::exit::{Disclosure, Exit};
use crate::participant::preflight;
use crate::participant::program::Learner;
use crate::trainer::SharedSitOut;
use crate::transfer::blocking;
use crate::{BoxError, Error, RecordTrainer, Result, RoundInfo, SitOut, Trainer};

/// A client's bounded update, and why that is all zeros if it has had to be.
struct Bounded {
    update: BoundedUpdate,
    fault: Option<BoxError>,
}

impl RoundLoop<'_> {
    /// Runs the trainer, and sends its bounded update with noise. Returns the next phase's step.
    pub(super) async fn train_privately(
        &mut self,
        round: u64,
        attempt: Attempt,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
        received: ReceivedModel,
        info: RoundInfo,
    ) -> Result<ClientStep, Exit> {
        let (is_late, learner) = (info.is_late.clone(), self.learner()?);
        let train_and_hide = async {
            let (bounded, opened) = match learner {
                Learner::Model(trainer) => {
                    trainer.run(move |it| (bound_change(it, received, &info), opened)).await
                }
                Learner::Records(trainer) => {
                    trainer
                        .run(move |it| (sum_gradients(it, &opened, &received, &info), opened))
                        .await
                }
            };
            let Bounded { update, fault } = bounded?;
            Ok::<_, Exit>((blocking(move || scheme.hide_bounded(opened, update)).await?, fault))
        };
        let (hidden, overrun) = attempt.run(train_and_hide).await;
        let ((upload, step), fault) = hidden?;
        if *is_late.get_or_init(|| false) {
            return Err(Exit::SatOut(LATE.into(), Disclosure::Nothing));
        }

        let upload = Arc::from(upload);
        self.tasks = self.session.upload(round, &upload).await?;
        self.held_events.extend(overrun);
        let warnings = self.warnings.after_private(upload.remarks());
        self.hold_warnings(warnings);
        self.hold_warnings(fault.map(|cause| {
            format!("Round {round}: this client has sent only noise, and the server is not told. The cause: {cause}")
        }));
        Ok(step)
    }
}

/// Trains the model, and bounds the whole change as one unit.
fn bound_change(
    trainer: &mut dyn Trainer,
    received: ReceivedModel,
    info: &RoundInfo,
) -> Result<Bounded> {
    let mut trained = received.model().clone();
    let metrics = match trainer.train(&mut trained, info) {
        Ok(metrics) => metrics,
        Err(error) => return after_failure(&received, error),
    };
    if let Err(mismatch) = received.model().schema().check(&trained.schema()) {
        return zeros(&received, mismatch.into());
    }
    Ok(Bounded {
        update: received.bound_change(trained, &metrics).map_err(Error::Refused)?,
        fault: None,
    })
}

/// Draws a fresh sample, and has the trainer add each of its units' gradients.
fn sum_gradients(
    trainer: &mut dyn RecordTrainer,
    opened: &AcceptedRound,
    received: &ReceivedModel,
    info: &RoundInfo,
) -> Result<Bounded> {
    preflight::check_unmixed(&received.model().schema()).map_err(Error::Unfit)?;
    let sample = opened.sample(trainer.units(), &mut system_rng());
    let mut sum = received.gradient_sum(sample.len()).map_err(Error::Refused)?;
    match trainer.gradients(received.model(), &sample, &mut sum, info) {
        Ok(()) => Ok(Bounded { update: sum.into(), fault: None }),
        Err(error) => after_failure(received, error),
    }
}

/// A trainer that skips the round gives zeros. Any other error ends the client, as a crash would.
fn after_failure(received: &ReceivedModel, error: BoxError) -> Result<Bounded> {
    match error.is::<SitOut>() || error.is::<SharedSitOut>() {
        true => zeros(received, error),
        false => Err(Error::Trainer(error)),
    }
}

fn zeros(received: &ReceivedModel, fault: BoxError) -> Result<Bounded> {
    let update = received.gradient_sum(0).map_err(Error::Refused)?.into();
    Ok(Bounded { update, fault: Some(fault) })
}
