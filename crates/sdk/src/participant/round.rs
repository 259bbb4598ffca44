//! A client's steps in each round.
//!
//! A round's secrets live in local variables, so they are dropped however the client leaves it.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use bytes::Bytes;
use keyfold_api::{AbsenceReason, Code, Opaque, Peer, Phase, Task, Wait};
use keyfold_protocol::client::{AcceptedRound, Client, ReceivedModel, Refusal};
use keyfold_protocol::{DescriptorError, Digest, Identity};
use keyfold_schemes::{ClientStep, Scheme, TrainingResult};

use super::event::{Event, Observer};
use super::exit::{Disclosure, Exit};
use super::preflight;
use super::session::Session;
use super::task_stream::TaskStream;
use super::warnings::UpdateWarnings;
use crate::transfer::blocking;
use crate::{Error, Result, RoundInfo, Trainer};

const LATE: &str = "the round went on without this client while it was still training";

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
    /// The tasks that the reply to its last message may still bring.
    tasks: TaskStream,
    /// The task that ended a round early, until the client has acted on it.
    ending: Option<Task>,
}

/// What a round's first task tells a client.
struct Assignment {
    descriptor: Opaque,
    weight: u32,
    wrapped_key: Opaque,
    roster: Vec<Peer>,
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
            tasks: TaskStream::default(),
            ending: None,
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
                Task::Train { round, descriptor, weight, wrapped_key, roster, has_quorum } => {
                    let assignment = Assignment { descriptor, weight, wrapped_key, roster };
                    match self.take_part_watching(round, assignment, has_quorum).await {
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
            self.declare_weight().await?;
            self.await_end(round).await?;
        }
    }

    /// Tells the coordinator if the trainer's weight has changed, in time for the next round.
    async fn declare_weight(&mut self) -> Result<()> {
        let weight = {
            let trainer = self.trainer.lock().unwrap_or_else(PoisonError::into_inner);
            declare(&mut self.client, &**trainer)
        };
        self.session.set_weight(weight).await
    }

    /// Waits for the next task in a round.
    async fn task(&mut self, round: u64) -> Result<Task> {
        if let Some(ending) = self.ending.take() {
            return Ok(ending);
        }
        match self.tasks.next().await {
            None | Some(Task::Wait { .. }) => self.session.task(round).await,
            Some(task) => Ok(task),
        }
    }

    /// Waits between rounds, and says what for whenever that changes.
    async fn await_task(&mut self, was_drawn: bool) -> Result<Task, Exit> {
        // A client that has been drawn before knows that it is waiting to be drawn again.
        let mut known = was_drawn.then_some(Wait::Coordinator);
        let mut task = match self.tasks.next().await {
            Some(task) => task,
            None => self.session.idle_briefly().await?,
        };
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

    /// Takes part in a round, and if that has a quorum, watches for it to go on without this client.
    async fn take_part_watching(
        &mut self,
        round: u64,
        assignment: Assignment,
        has_quorum: bool,
    ) -> Result<(), Exit> {
        let (session, is_late) = (self.session, Arc::<OnceLock<bool>>::default());
        // The watch outlives the upload, so that its connection can be used again.
        let watch = async {
            if has_quorum {
                session.await_cutoff(round).await;
                is_late.get_or_init(|| true);
            }
            std::future::pending().await
        };
        tokio::select! {
            result = self.take_part(round, assignment, is_late.clone()) => result,
            never = watch => never,
        }
    }

    /// Takes part in one round, from checking its descriptor to this client's last message.
    async fn take_part(
        &mut self,
        round: u64,
        Assignment { descriptor, weight, wrapped_key, roster }: Assignment,
        is_late: Arc<OnceLock<bool>>,
    ) -> Result<(), Exit> {
        let delivered = self.tasks.take_rest();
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
        if let Some(reason) =
            pins.and_then(|pins| preflight::unpinned(&roster, pins, self.identity))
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
        let (opened, received) = self.fetch_inputs(round, scheme, opened, delivered).await?;
        let mut next = Some(self.train_and_upload(round, scheme, opened, received, is_late).await?);
        // From here on, the round may end and the next be drawn within a few milliseconds.
        self.declare_weight().await?;
        for &phase in phases.iter().filter(|&&phase| phase != Phase::Upload) {
            let Some(step) = next else { break };
            let notice = self.await_call(round, phase).await?;
            let reply = blocking(move || step.run(&notice.0)).await?;
            next = reply.next;
            match self.session.send(round, phase, reply.message).await {
                // An older server says so if enough other key holders were quicker.
                Err(error)
                    if phase == Phase::Response && error.code() == Some(Code::PhaseClosed) => {}
                result => self.tasks = result?,
            }
        }
        Ok(())
    }

    /// Fetches the scheme's parameters and the round's model. Hands `opened` back with the model.
    async fn fetch_inputs(
        &mut self,
        round: u64,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
        delivered: Bytes,
    ) -> Result<(AcceptedRound, ReceivedModel), Exit> {
        if scheme.has_parameters() && self.parameters.is_none() {
            self.parameters = Some(self.session.parameters().await?.into());
        }
        let own = self.parameters.as_deref().filter(|_| scheme.has_parameters());
        if own.is_some_and(|own| opened.round().descriptor().parameters != Some(Digest::of(own))) {
            let cause = "the campaign's parameters do not match the digest in the descriptor";
            return Err(Refusal::Scheme(cause.into()).into());
        }
        Ok(self.session.model(round, opened, delivered).await?)
    }

    /// Trains the model, and sends the hidden update. Returns the next phase's step.
    async fn train_and_upload(
        &mut self,
        round: u64,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
        received: ReceivedModel,
        is_late: Arc<OnceLock<bool>>,
    ) -> Result<ClientStep, Exit> {
        let descriptor = opened.round().descriptor();
        let info = RoundInfo {
            number: descriptor.round,
            model_version: descriptor.model.version,
            model_digest: Some(descriptor.model.digest),
            settings: descriptor.settings.clone(),
            metrics: descriptor.encoding.metrics.clone(),
            weight: (!descriptor.equal_weights).then(|| opened.weight().into()),
            is_late,
        };
        let (trainer, parameters) = (self.trainer.clone(), self.parameters.clone());
        let train_and_hide = move || {
            let mut trained = received.model().clone();
            let mut trainer = trainer.lock().unwrap_or_else(PoisonError::into_inner);
            let metrics = trainer.train(&mut trained, &info).map_err(Error::Trainer)?;
            if *info.is_late.get_or_init(|| false) {
                return Err(Exit::SatOut(LATE.into(), Disclosure::Nothing));
            }
            let training = TrainingResult { received, trained, metrics: metrics.clone() };
            Ok((scheme.hide(opened, training, parameters.as_deref())?, metrics))
        };
        let ((upload, step), metrics) = blocking(train_and_hide).await?;

        let upload = Arc::from(upload);
        self.tasks = self.session.upload(round, &upload).await?;
        for warning in self.warnings.after(upload.remarks(), &metrics) {
            self.observer.warn(warning)?;
        }
        Ok(step)
    }

    /// Waits to be called for `phase`, and returns its notice.
    async fn await_call(&mut self, round: u64, phase: Phase) -> Result<Opaque, Exit> {
        match self.task(round).await? {
            Task::Send { phase: called, notice, .. } if called == phase => {
                self.observer.report(Event::Step { round, phase })?;
                Ok(notice)
            }
            ending @ (Task::RoundOver { .. } | Task::CampaignOver { .. }) => {
                self.ending = Some(ending);
                Err(Exit::RoundOver)
            }
            _ => {
                let reason = "the coordinator asked for a message out of turn";
                Err(Exit::SatOut(reason.into(), Disclosure::Reason))
            }
        }
    }

    /// Waits for a round to end. If it asks for another message meanwhile, the client withdraws.
    async fn await_end(&mut self, round: u64) -> Result<(), Exit> {
        loop {
            match self.task(round).await? {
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
