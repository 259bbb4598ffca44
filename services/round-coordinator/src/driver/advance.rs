//! Moving a round in progress through its phases.
//!
//! Each step reads who has answered, asks [`RoundState::next`] what follows, and stores that.

use keyfold_api::{AbsenceReason, Campaign, Phase, Round, RoundStatus, Time, VoidReason};
use keyfold_schemes::Scheme;
use keyfold_store::catalog::VoidRecord;
use keyfold_store::live::Topic;
use keyfold_store::{Live, Result};

use super::environment::RoundEnvironment;
use super::next_step::{LATER, NextStep, PAUSE_PER_MEMBER, Straggler};
use crate::absences::{AbsenceRecord, AbsenceTable};
use crate::live_round::{Announcement, LiveRound, RoundSnapshot};
use crate::message_rules::MessageRules;
use crate::online::OnlineSet;
use crate::round::{MissingClients, PhaseStatus, RoundState, Stage};

/// Drives one round from its announcement until it is void or has been handed to an aggregator.
pub(crate) struct RoundDriver<'a, E> {
    pub(super) environment: &'a E,
    live: &'a Live,
    pub(super) campaign: &'a Campaign,
    pub(super) scheme: &'a dyn Scheme,
    pub(super) live_round: LiveRound<'a>,
}

impl<'a, E: RoundEnvironment> RoundDriver<'a, E> {
    pub(crate) fn new(
        environment: &'a E,
        live: &'a Live,
        campaign: &'a Campaign,
        scheme: &'a dyn Scheme,
    ) -> Self {
        Self { environment, live, campaign, scheme, live_round: LiveRound::of(live, campaign.id) }
    }

    /// Puts a new round in the live store, and wakes its roster. Returns false if the round was
    /// voided meanwhile.
    pub(crate) async fn announce(&self, announcement: Announcement) -> Result<bool> {
        let Announcement { plan, roster, .. } = &announcement;
        let (id, spec, live_round) = (self.campaign.id, &self.campaign.spec, &self.live_round);
        let rules = MessageRules::new(plan, spec.scheme);
        let state = &RoundState::start(plan, roster.clone(), spec, self.environment.now());
        // This is read before the status, so that a slow replica cannot overwrite a later round.
        let clear = live_round.clear_if_unchanged().await?;
        // The live state is written first, because an open round that has none is taken as lost.
        if self.environment.status(id, state.number).await? == Some(RoundStatus::Opening) {
            live_round.create(clear, state, rules, announcement).await?;
        }
        let is_open = self.environment.mark_open(id, state.number).await?;
        if is_open {
            live_round.wake(state.roster.keys()).await;
        } else if let Some(snapshot) = live_round.snapshot(state.number).await? {
            // The void round may have been cleaned up before this state was written.
            live_round.clear(snapshot).await?;
        }
        Ok(is_open)
    }

    /// Takes one step in a round that the catalog has as open.
    pub(crate) async fn advance(&self, round: &Round) -> Result<NextStep> {
        let id = self.campaign.id;
        let Some(snapshot) = self.live_round.snapshot(round.number).await? else {
            return self.environment.interrupt(id, round, "the round's live state was lost").await;
        };
        let (state, participation) = (&snapshot.state, snapshot.state.participation);
        match &state.stage {
            Stage::Void { void, left_out } => {
                let (void, left_out) = (void.clone(), left_out.iter().copied().collect());
                self.environment
                    .void(id, round, VoidRecord { void, participation, left_out })
                    .await?;
                Ok(NextStep::Now)
            }
            Stage::Aggregate { cohort, committee } => {
                let work = self.work(&snapshot, cohort, committee).await?;
                // That took several reads, and the live store may have been restored from an older
                // snapshot between them.
                if !self.live_round.is_unchanged(&snapshot.header).await? {
                    return Ok(NextStep::Now);
                }
                self.environment.add_job(id, round.number, participation, work).await?;
                self.live.notify([Topic::Jobs]).await;
                Ok(LATER)
            }
            _ => self.close_phase_if_due(snapshot).await,
        }
    }

    async fn close_phase_if_due(&self, snapshot: RoundSnapshot) -> Result<NextStep> {
        let (state, spec) = (&snapshot.state, &self.campaign.spec);
        let Some(status) = self.phase_status(&snapshot).await? else { return Ok(NextStep::Now) };
        let now = self.environment.now();
        let next = state.next(spec, &status, now, &mut self.environment.rng());
        let Some(mut next) = next else {
            let Some(hurried) = state.with_grace(spec, &status.answered, now) else {
                return Ok(self.wait(state, &status, now));
            };
            return self.live_round.amend(&snapshot, &hurried).await.map(|()| NextStep::Now);
        };

        let missing = state.missing(&status, now);
        if let (Stage::Void { void, .. }, Some(missing)) = (&mut next.stage, &missing)
            // Key holders that have refused a false tag are not at fault.
            && void.reason != VoidReason::InvalidSum
        {
            let names = self.environment.names(self.campaign, &missing.named()).await?;
            void.detail += &missing.describe(&names);
        }
        if self.store_stage(snapshot, &next).await?
            && let Some(missing) = missing
        {
            self.record_absences(next.number, &status, &missing).await?;
        }
        Ok(NextStep::Now)
    }

    /// Who has answered the current phase, and who never will, unless the round has moved on.
    async fn phase_status(&self, snapshot: &RoundSnapshot) -> Result<Option<PhaseStatus>> {
        let (id, state) = (self.campaign.id, &snapshot.state);
        if let Stage::Challenge { cohort, .. } = &state.stage {
            let cohort: Vec<_> = cohort.iter().copied().collect();
            let cohort_recorded = self.environment.fix_cohort(id, state.number, &cohort).await?;
            return Ok(Some(PhaseStatus { cohort_recorded, ..PhaseStatus::default() }));
        }
        let Some(silent) = self.live_round.silent(snapshot).await? else { return Ok(None) };
        let answered = &state.called() - &silent;
        let mut gone = self.live_round.withdrawn(&silent).await?;
        let false_tags = self.live_round.false_tags(&gone).await?;
        let silent = Vec::from_iter(silent);
        let sessions =
            OnlineSet::of(self.live, id).sessions(&silent, self.environment.now()).await?;
        // A client with another session has restarted, and has lost the round's secrets.
        let offline = silent
            .iter()
            .zip(sessions)
            .filter(|(client, session)| *session != Some(state.roster[client].session));
        gone.extend(offline.map(|(client, _)| client));
        Ok(Some(PhaseStatus { answered, gone, false_tags, ..PhaseStatus::default() }))
    }

    /// When to look again at a phase that cannot close yet.
    fn wait(&self, state: &RoundState, status: &PhaseStatus, now: Time) -> NextStep {
        let silent = &(&state.called() - &status.answered) - &status.gone;
        // They are signalled again, in case the signal that called them was lost.
        for &client in &silent {
            self.live.notify_here(Topic::Client(self.campaign.id, client));
        }
        let delay = (state.deadline - now).to_std().unwrap_or_default();
        match (silent.last(), state.phase()) {
            // The responses, or a quorum, can be enough without any one client.
            (Some(&client), Some(phase))
                if phase != Phase::Response && !state.awaits_quorum(&self.campaign.spec) =>
            {
                let session = state.roster[&client].session;
                NextStep::After(Straggler { client, session, phase }, delay)
            }
            _ => NextStep::Within { pause: PAUSE_PER_MEMBER * state.roster.len() as u32, delay },
        }
    }

    /// Notes who was late for a phase that has closed. A client that sealed is absent no longer.
    async fn record_absences(
        &self,
        round: u64,
        status: &PhaseStatus,
        missing: &MissingClients,
    ) -> Result<()> {
        let absences = AbsenceTable::of(self.live, self.campaign.id);
        if !missing.late.is_empty() {
            let detail = format!("it {} in round {round}", missing.lateness);
            let record = AbsenceRecord::new(AbsenceReason::Late, detail, self.environment.now());
            absences.record(&missing.late, &record).await?;
        }
        if missing.phase == Phase::Upload && self.campaign.spec.has_upload_quorum() {
            self.live.notify([Topic::UploadsClosed(self.campaign.id)]).await;
        }
        if missing.phase == Phase::Seal {
            absences.remove(&status.answered).await?;
        }
        Ok(())
    }

    /// Stores the next stage, with the notice that its clients need. Returns false if the round
    /// has changed since `snapshot`.
    async fn store_stage(&self, snapshot: RoundSnapshot, next: &RoundState) -> Result<bool> {
        let mut rules = snapshot.header.rules;
        if let Stage::Seal { committee, .. } = &next.stage {
            rules = rules.with_committee(committee);
        }
        let notice = self.stored_notice(next, &rules).await?;
        self.live_round.commit_stage(snapshot, next, rules, notice).await
    }
}
