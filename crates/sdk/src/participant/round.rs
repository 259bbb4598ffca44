//! A client's steps in each round.
//!
//! A round's secrets live in local variables, so they are dropped however the client leaves it.

use std::sync::{Arc, Mutex, PoisonError};

use keyfold_api::{AbsenceReason, Code, Opaque, Peer, Phase, Task, Wait};
use keyfold_protocol::client::{AcceptedRound, Client, Refusal};
use keyfold_protocol::{DescriptorError, Digest, Identity};
use keyfold_schemes::{ClientStep, Scheme, TrainingResult};

use super::event::{Event, Observer};
use super::exit::{Disclosure, Exit};
use super::preflight;
use super::session::Session;
use super::warnings::UpdateWarnings;
use crate::transfer::blocking;
use crate::{Error, Result, RoundInfo, Trainer};

/// A client's loop over a campaign's rounds: it waits to be drawn, takes part, and waits again.
pub(super) struct RoundLoop<'a> {
    session: &'a Session,
    client: Client,
    identity: Identity,
    /// The lock is never contended: the loop waits while the training thread holds it.
    trainer: Arc<Mutex<Box<dyn Trainer>>>,
    observer: Observer,
    warnings: UpdateWarnings,
    /// The scheme's public parameters, once they have been fetched.
    parameters: Option<Arc<[u8]>>,
}

impl<'a> RoundLoop<'a> {
    pub(super) fn new(
        session: &'a Session,
        client: Client,
        identity: Identity,
        trainer: Box<dyn Trainer>,
        observer: Observer,
    ) -> Self {
        Self {
            session,
            client,
            identity,
            trainer: Arc::new(Mutex::new(trainer)),
            observer,
            warnings: UpdateWarnings::default(),
            parameters: None,
        }
    }

    /// Runs until the campaign ends, the observer leaves, or something fails for good.
    pub(super) async fn run(mut self) -> Result<(), Exit> {
        self.observer.report(Event::Online)?;
        let mut was_drawn = false;
        loop {
            let round = match self.await_task(was_drawn).await? {
                Task::CampaignOver { state } => {
                    if !was_drawn {
                        let text = format!(
                            "The campaign is {state}, and this client was in no round since it started"
                        );
                        self.observer.warn(text)?;
                    }
                    return self.observer.report(Event::CampaignOver { state });
                }
                Task::Train { round, descriptor, weight, wrapped_key, roster } => {
                    match self.take_part(round, descriptor, weight, wrapped_key, &roster).await {
                        Ok(()) | Err(Exit::RoundOver) => {}
                        Err(Exit::SatOut(reason, disclosure)) => {
                            self.sit_out(round, reason, disclosure).await?
                        }
                        Err(exit) => return Err(exit),
                    }
                    round
                }
                Task::Send { round, .. } | Task::RoundOver { round, .. } => round,
                Task::Wait { .. } => continue,
            };
            was_drawn = true;
            // The weight is declared before the round ends, so that it is in time for the next.
            let weight = declare(
                &mut self.client,
                &**self.trainer.lock().unwrap_or_else(PoisonError::into_inner),
            );
            self.session.set_weight(weight).await?;
            self.await_end(round).await?;
        }
    }

    /// Waits between rounds, and says what for whenever that changes.
    async fn await_task(&mut self, was_drawn: bool) -> Result<Task, Exit> {
        // A client that has been drawn before knows that it is waiting to be drawn again.
        let mut known = was_drawn.then_some(Wait::Coordinator);
        let mut task = self.session.idle_briefly().await?;
        while let Task::Wait { waiting_for } = task {
            if let Some(wait) = waiting_for.filter(|&wait| known != Some(wait)) {
                known = Some(wait);
                self.observer.report(Event::Waiting { until: end_of(wait).into() })?;
            }
            task = self.session.idle().await?;
        }
        Ok(task)
    }

    /// Tells the tenant as much as `disclosure` allows, and the observer the whole reason.
    async fn sit_out(
        &mut self,
        round: u64,
        reason: String,
        disclosure: Disclosure,
    ) -> Result<(), Exit> {
        let account = match disclosure {
            Disclosure::Reason => Some(format!("it sat out round {round}: {reason}")),
            Disclosure::Fact => Some(format!("it sat out round {round}, and its own log says why")),
            Disclosure::Nothing => None,
        };
        if let Some(account) = account {
            self.session.report_absence(AbsenceReason::SatOut, &account).await;
        }
        self.observer.report(Event::SatOut { round, reason })
    }

    /// Takes part in one round, from checking its descriptor to this client's last message.
    async fn take_part(
        &mut self,
        round: u64,
        descriptor: Opaque,
        weight: u32,
        wrapped_key: Opaque,
        roster: &[Peer],
    ) -> Result<(), Exit> {
        let opened = match self.client.open(&descriptor.0, weight, &wrapped_key.0) {
            Ok(opened) => opened,
            // If the keys were rotated during the poll, this round is meant for the new ones. That is
            // then the more useful error.
            Err(refusal) => {
                let replaced = self.session.replaced_keys().await;
                return Err(replaced.map_or_else(|| refusal.into(), Exit::Failed));
            }
        };
        let pins = self.client.policy().pinned();
        if let Some(reason) = pins.and_then(|pins| preflight::unpinned(roster, pins, self.identity))
        {
            return Err(Exit::SatOut(reason, Disclosure::Reason));
        }
        self.observer.report(Event::Step { round, phase: Phase::Upload })?;

        let descriptor = opened.round().descriptor();
        let unknown = || Refusal::from(DescriptorError::Scheme(descriptor.scheme.clone()));
        let scheme = keyfold_schemes::find(&descriptor.scheme).ok_or_else(unknown)?;
        if !scheme.hides_updates() {
            tracing::warn!(round, "this round's scheme does not hide the update");
        }
        let phases = scheme.kind(opened.round()).0;
        let mut next = Some(self.train_and_upload(round, scheme, opened).await?);
        for &phase in phases.iter().filter(|&&phase| phase != Phase::Upload) {
            let Some(step) = next else { break };
            let notice = self.await_call(round, phase).await?;
            let reply = blocking(move || step.run(&notice.0)).await?;
            next = reply.next;
            match self.session.send(round, phase, reply.message).await {
                // Enough other key holders were quicker. This client's update is still in the sum.
                Err(error)
                    if phase == Phase::Response && error.code() == Some(Code::PhaseClosed) => {}
                result => result?,
            }
        }
        Ok(())
    }

    /// Fetches the model, trains it, and sends the hidden update. Returns the next phase's step.
    async fn train_and_upload(
        &mut self,
        round: u64,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
    ) -> Result<ClientStep, Exit> {
        if scheme.has_parameters() && self.parameters.is_none() {
            self.parameters = Some(self.session.parameters().await?.into());
        }
        let own = self.parameters.as_deref().filter(|_| scheme.has_parameters());
        if own.is_some_and(|own| opened.round().descriptor().parameters != Some(Digest::of(own))) {
            let cause = "the campaign's parameters do not match the digest in the descriptor";
            return Err(Refusal::Scheme(cause.into()).into());
        }
        let (opened, received) = self.session.model(round, opened).await?;
        let descriptor = opened.round().descriptor();
        let info = RoundInfo {
            number: descriptor.round,
            model_version: descriptor.model.version,
            model_digest: Some(descriptor.model.digest),
            settings: descriptor.settings.clone(),
            metrics: descriptor.encoding.metrics.clone(),
            weight: (!descriptor.equal_weights).then(|| opened.weight().into()),
        };
        let (trainer, parameters) = (self.trainer.clone(), self.parameters.clone());
        let train_and_hide = move || {
            let mut trained = received.model().clone();
            let mut trainer = trainer.lock().unwrap_or_else(PoisonError::into_inner);
            let metrics = trainer.train(&mut trained, &info).map_err(Error::Trainer)?;
            let training = TrainingResult { received, trained, metrics: metrics.clone() };
            let hidden = scheme.hide(opened, training, parameters.as_deref());
            Ok::<_, Error>((hidden.map_err(Error::Refused)?, metrics))
        };
        let ((upload, step), metrics) = blocking(train_and_hide).await?;

        let upload = Arc::from(upload);
        self.session.upload(round, &upload).await?;
        for warning in self.warnings.after(upload.remarks(), &metrics) {
            self.observer.warn(warning)?;
        }
        Ok(step)
    }

    /// Waits to be called for `phase`, and returns its notice.
    async fn await_call(&mut self, round: u64, phase: Phase) -> Result<Opaque, Exit> {
        match self.session.task(round).await? {
            Task::Send { phase: called, notice, .. } if called == phase => {
                self.observer.report(Event::Step { round, phase })?;
                Ok(notice)
            }
            Task::RoundOver { .. } | Task::CampaignOver { .. } => Err(Exit::RoundOver),
            _ => {
                let reason = "the coordinator asked for a message out of turn";
                Err(Exit::SatOut(reason.into(), Disclosure::Reason))
            }
        }
    }

    /// Waits for a round to end. If it asks for another message meanwhile, the client withdraws.
    async fn await_end(&mut self, round: u64) -> Result<(), Exit> {
        loop {
            match self.session.task(round).await? {
                Task::RoundOver { void, .. } => {
                    return self.observer.report(Event::RoundOver { round, void });
                }
                Task::CampaignOver { .. } => return Ok(()),
                _ => self.session.withdraw(round).await?,
            }
        }
    }
}

/// What ends a wait between rounds.
fn end_of(wait: Wait) -> &'static str {
    match wait {
        Wait::InitialModel => "the tenant uploads the campaign's model and starts it",
        Wait::Start => "the tenant starts the campaign, or ends its pause",
        Wait::Clients => "enough other clients are online",
        Wait::Quota => "the tenant has room in its quota for another round",
        _ => "a round draws this client",
    }
}

/// Asks the trainer for its weight, and notes it as one that later rounds may give this client.
pub(super) fn declare(client: &mut Client, trainer: &dyn Trainer) -> u64 {
    let weight = trainer.weight();
    // No round can give a weight above u32. The coordinator refuses one, unless weights are equal.
    if let Ok(weight) = weight.try_into() {
        client.declare(weight);
    }
    weight
}
