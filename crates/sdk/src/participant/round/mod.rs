//! A client's loop over rounds, and the steps that rounds of every kind have.
//!
//! A round's secrets live in local variables, so they are dropped however the client leaves it.

mod private_sum;
mod private_train;
mod probe;
mod sum;
mod train;

use std::sync::Arc;

use keyfold_api::{AbsenceReason, Code, Opaque, Phase, Task, Wait};
use keyfold_protocol::client::{Client, Refusal};
use keyfold_protocol::{DescriptorError, Identity, MessageError, SchemeId};
use keyfold_schemes::{ClientStep, Scheme};

use self::sum::LastPredictions;
use self::train::Assignment;
use super::attempts::{self, Attempt, Attempts};
use super::event::{Event, Observer};
use super::exit::{Disclosure, Exit};
use super::preflight;
use super::program::{Learner, Program};
use super::session::Session;
use super::task_stream::TaskStream;
use super::warnings::UpdateWarnings;
use crate::site_list::SiteList;
use crate::transfer::blocking;
use crate::{Error, KeyFile, Result};

/// A client's loop over a campaign's rounds: it waits to be drawn, takes part, and waits again.
pub(super) struct RoundLoop<'a> {
    session: &'a Session,
    client: Client,
    identity: Identity,
    program: Program,
    /// They are `None` unless the campaign is private.
    attempts: Option<Attempts>,
    list: SiteList,
    last_predictions: Option<LastPredictions>,
    observer: Observer,
    warnings: UpdateWarnings,
    /// Events that depend on the data. They wait for the round's last message, so that neither their
    /// timing nor a program that leaves on hearing one can show in that round.
    held_events: Vec<Event>,
    /// The scheme's public parameters, once they have been fetched.
    parameters: Option<Arc<[u8]>>,
    /// The tasks that the reply to its last message may still bring.
    tasks: TaskStream,
    /// The task that ended a round early, until the client has acted on it.
    ending: Option<Task>,
    /// Whether its latest step refused a challenge for a false tag, which it says when it withdraws.
    found_false_tag: bool,
}

impl<'a> RoundLoop<'a> {
    pub(super) fn new(
        session: &'a Session,
        mut client: Client,
        keys: KeyFile,
        program: Program,
        attempts: Option<Attempts>,
        observer: Observer,
    ) -> Self {
        attempts.iter().for_each(|attempts| client.require_privacy(attempts.agreed));
        Self {
            session,
            client,
            identity: keys.identity(),
            program,
            attempts,
            list: SiteList::new(keys),
            last_predictions: None,
            observer,
            warnings: UpdateWarnings::default(),
            held_events: Vec::new(),
            parameters: None,
            tasks: TaskStream::default(),
            ending: None,
            found_false_tag: false,
        }
    }

    /// Goes online, and runs until the campaign ends, the observer leaves, the attempts are used, or
    /// something fails for good.
    pub(super) async fn run(mut self) -> Result<(), Exit> {
        match self.run_online().await {
            Err(Exit::OutOfAttempts) => {
                attempts::announce_last(self.session, &mut self.observer).await
            }
            exit => exit,
        }
    }

    async fn run_online(&mut self) -> Result<(), Exit> {
        self.require_attempts()?;
        let session = self.session;
        let interval = session.join(self.weight()).await.map_err(Exit::Failed)?;
        tokio::select! {
            biased;
            exit = self.take_rounds() => exit,
            error = session.keep_alive(interval) => Err(Exit::Failed(error)),
        }
    }

    async fn take_rounds(&mut self) -> Result<(), Exit> {
        self.observer.report(Event::Online)?;
        let mut was_drawn = false;
        loop {
            let (round, taken) = match self.await_task(was_drawn).await? {
                Task::CampaignOver { state } => {
                    if !was_drawn {
                        self.observer.warn(preflight::missed_campaign(state))?;
                    }
                    return self.observer.report(Event::CampaignOver { state });
                }
                Task::Train { round, descriptor, wrapped_key, .. } if wrapped_key.0.is_empty() => {
                    self.probe(round, descriptor).await?;
                    continue;
                }
                Task::Train { round, descriptor, weight, wrapped_key, roster, has_quorum } => {
                    let assignment = Assignment { descriptor, weight, wrapped_key, roster };
                    (round, self.train_watching(round, assignment, has_quorum).await)
                }
                Task::Sum { round, descriptor, wrapped_key } => {
                    (round, self.answer(round, descriptor, wrapped_key).await)
                }
                Task::Send { round, .. } | Task::RoundOver { round, .. } => (round, Ok(())),
                Task::Wait { .. } => continue,
            };
            for event in std::mem::take(&mut self.held_events) {
                self.observer.report(event)?;
            }
            match taken {
                Ok(()) | Err(Exit::RoundOver) => {}
                Err(Exit::SatOut(reason, disclosure)) => {
                    self.sit_out(round, reason, disclosure).await?
                }
                Err(exit) => return Err(exit),
            }
            was_drawn = true;
            self.declare_weight().await?;
            self.await_end(round).await?;
            self.require_attempts()?;
        }
    }

    fn hold_warnings(&mut self, warnings: impl IntoIterator<Item = String>) {
        self.held_events.extend(warnings.into_iter().map(|text| Event::Warning { text }));
    }

    fn require_attempts(&self) -> Result<(), Exit> {
        self.attempts.iter().try_for_each(Attempts::require_more)
    }

    /// Counts an attempt if the campaign is private. The program must not have seen the round yet.
    async fn begin_attempt(&mut self) -> Result<Option<Attempt>, Exit> {
        let Some(attempts) = &mut self.attempts else { return Ok(None) };
        attempts.begin().await.map(Some)
    }

    /// The program's code for training, if that suits the campaign's unit.
    fn learner(&self) -> Result<Learner, Error> {
        let Program::Training { learner, .. } = &self.program else {
            return Err(Error::Unfit(preflight::CANNOT_TRAIN.into()));
        };
        let unfit =
            preflight::other_unit(learner, self.attempts.as_ref().map(|it| it.agreed.terms));
        unfit.map_or(Ok(learner.clone()), |cause| Err(Error::Unfit(cause.into())))
    }

    /// Asks the program for its weight, and notes it as one that later rounds may give this client. A
    /// private client weighs 1, since the size of its data is a secret too.
    fn weight(&mut self) -> u64 {
        let weight = if self.attempts.is_some() { 1 } else { self.program.weight() };
        // No round can give a weight above u32. The coordinator refuses one, unless weights are equal.
        if let Ok(weight) = weight.try_into() {
            self.client.declare(weight);
        }
        weight
    }

    /// Tells the coordinator if the trainer's weight has changed, in time for the next round.
    async fn declare_weight(&mut self) -> Result<()> {
        self.session.set_weight(self.weight()).await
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
            Disclosure::Summary(summary) => Some(format!("it sat out round {round}: {summary}")),
            Disclosure::Fact => Some(format!("it sat out round {round}, and its own log says why")),
            Disclosure::Nothing => None,
        };
        if let Some(account) = account {
            self.session.report_absence(AbsenceReason::SatOut, &account).await;
        }
        self.observer.report(Event::SatOut { round, reason })
    }

    /// Sends this client's messages in `phases`, starting with the `step` for the first.
    async fn send_messages(
        &mut self,
        round: u64,
        phases: &[Phase],
        step: ClientStep,
    ) -> Result<(), Exit> {
        let mut next = Some(step);
        for &phase in phases {
            let Some(step) = next else { break };
            let notice = self.await_notice(round, phase).await?;
            self.observer.report(Event::Step { round, phase })?;
            next = self.send_message(round, phase, step, notice).await?;
        }
        Ok(())
    }

    /// Makes and sends the message of one phase. Returns the step for the next, if there is one.
    async fn send_message(
        &mut self,
        round: u64,
        phase: Phase,
        step: ClientStep,
        notice: Opaque,
    ) -> Result<Option<ClientStep>, Exit> {
        let reply = blocking(move || step.run(&notice.0)).await;
        self.found_false_tag = matches!(reply, Err(Refusal::Message(MessageError::Tag(_))));
        let reply = reply?;
        match self.session.send(round, phase, reply.message).await {
            // An older server says so if enough other key holders were quicker.
            Err(error) if phase == Phase::Response && error.code() == Some(Code::PhaseClosed) => {}
            result => self.tasks = result?,
        }
        Ok(reply.next)
    }

    /// Explains a refusal to open a round. If the keys were rotated during the poll, the round is
    /// meant for the new ones, and that is the more useful error.
    async fn explain(session: &Session, refusal: Refusal) -> Exit {
        session.replaced_keys().await.map_or_else(|| refusal.into(), Exit::Failed)
    }

    /// Waits to be called for `phase`, and returns its notice.
    async fn await_notice(&mut self, round: u64, phase: Phase) -> Result<Opaque, Exit> {
        match self.task(round).await? {
            Task::Send { phase: called, notice, .. } if called == phase => Ok(notice),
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
                _ => self.session.withdraw(round, self.found_false_tag).await?,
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
        Wait::Question => "the analyst asks a question",
        _ => "a round draws this client",
    }
}

/// The scheme that a round's descriptor names.
fn find_scheme(id: &SchemeId) -> Result<&'static dyn Scheme, Refusal> {
    keyfold_schemes::find(id).ok_or_else(|| DescriptorError::Scheme(id.clone()).into())
}
