//! The rules of a round in progress, as a state machine with no I/O.
//!
//! [`RoundState::next`] decides when a phase closes. The module named after each phase decides
//! what follows it.

mod challenge;
mod missing;
mod quorum;
mod response;
mod roll_call;
pub(crate) mod roster;
mod seal;
#[cfg(test)]
mod tests;
mod upload;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use keyfold_api::{
    CampaignSpec, ClientId, Participation, Phase, RoundKind, SessionId, Time, Timeouts, Void,
    VoidReason,
};
use keyfold_protocol::{Identity, server};
use keyfold_schemes::{CohortRules, RoundPlan};
use rand::Rng;
use serde::{Deserialize, Serialize};

pub(crate) use self::missing::MissingClients;

/// Some of a campaign's clients, in order of id.
pub(crate) type ClientSet = BTreeSet<ClientId>;

/// The state of a round in progress: its roster, the stage that it has reached, and its deadline.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RoundState {
    pub number: u64,
    /// The bits for each value in this round, which may be more than the campaign asks for.
    pub precision: u32,
    /// A replica of an earlier release does not store these. The campaign's rules then apply.
    #[serde(default)]
    pub cohort_rules: Option<CohortRules>,
    pub roster: BTreeMap<ClientId, RosterEntry>,
    pub stage: Stage,
    /// When the stage's phase closes at the latest.
    pub deadline: Time,
    /// The timeout from which the deadline came. The campaign's may have changed since.
    #[serde(default)]
    pub timeout_ms: u64,
    /// Whether that timeout is the grace period, which began when the quorum had uploaded.
    #[serde(default)]
    pub is_in_grace: bool,
    pub participation: Participation,
}

/// The session, identity and weight with which one client was drawn for a round.
///
/// It names a session, because only the process that was drawn holds the round's secrets.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RosterEntry {
    pub session: SessionId,
    pub identity: Identity,
    /// The client's weight at the moment when the roster was drawn.
    pub weight: u32,
}

/// The step that a round has reached, with the clients that are still in it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stage {
    Upload,
    RollCall {
        uploaders: ClientSet,
    },
    Seal {
        /// The clients that answered the roll call.
        answered: ClientSet,
        committee: Committee,
    },
    /// The cohort is known, and has to be recorded in the catalog before any key holder sees it.
    Challenge {
        cohort: ClientSet,
        committee: Committee,
    },
    Response {
        cohort: ClientSet,
        committee: Committee,
    },
    /// Enough responses are in, and the round is about to be handed to an aggregator.
    Aggregate {
        cohort: ClientSet,
        committee: Committee,
    },
    Void {
        void: Void,
        /// The clients that the next roster should do without.
        left_out: ClientSet,
    },
}

/// A round's key holders, and how many of them may drop out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Committee {
    pub holders: ClientSet,
    pub spares: u16,
}

/// Which of the clients that the current phase has called have answered, and which have gone.
#[derive(Debug, Default)]
pub(crate) struct PhaseStatus {
    /// The called clients whose message is in.
    pub answered: ClientSet,
    /// The called clients that have withdrawn, gone offline or restarted.
    pub gone: ClientSet,
    /// How many of those are key holders that have found a false tag in their challenge.
    pub false_tags: usize,
    /// Whether the catalog has this cohort on record, and the round is still open there.
    pub cohort_recorded: bool,
}

impl RoundState {
    /// A new round, in the first phase of its kind.
    pub(crate) fn start(
        plan: &RoundPlan,
        roster: BTreeMap<ClientId, RosterEntry>,
        spec: &CampaignSpec,
        now: Time,
    ) -> Self {
        let stage = match plan.kind {
            RoundKind::Train | RoundKind::Probe => Stage::Upload,
            _ => Stage::RollCall { uploaders: roster.keys().copied().collect() },
        };
        // A round's first phase is the one in which its members work on their data, if it has any.
        let Timeouts { upload_ms, roll_call_ms, .. } = spec.timeouts;
        let timeout_ms = if plan.kind == RoundKind::Probe { roll_call_ms } else { upload_ms };
        Self {
            number: plan.number,
            precision: plan.precision,
            cohort_rules: Some(plan.cohort_rules),
            participation: Participation { roster: roster.len() as u32, ..Default::default() },
            roster,
            stage,
            deadline: now + Duration::from_millis(timeout_ms),
            timeout_ms,
            is_in_grace: false,
        }
    }

    /// The round in its next stage, or `None` if its phase is still open or it has no next stage.
    ///
    /// A phase closes at its deadline, or once every client that it called has answered or gone.
    /// The response phase also closes as soon as enough key holders have responded.
    pub(crate) fn next(
        &self,
        spec: &CampaignSpec,
        status: &PhaseStatus,
        now: Time,
        rng: &mut impl Rng,
    ) -> Option<Self> {
        let settled = |client| status.answered.contains(client) || status.gone.contains(client);
        let closes = now >= self.deadline || self.called().iter().all(settled);
        let answered = status.answered.clone();
        let count = answered.len() as u32;

        let rules = self.cohort_rules.unwrap_or_else(|| CohortRules::of(spec));
        let mut next = self.clone();
        let stage = match &self.stage {
            Stage::Upload if closes => {
                next.participation.uploaded = count;
                upload::close(rules, answered)
            }
            Stage::RollCall { .. } if closes => {
                next.participation.answered = count;
                roll_call::close(rules, spec.colluders, answered, rng)
            }
            Stage::Seal { committee, .. } if closes => {
                next.participation.key_holders = committee.holders.len() as u32;
                next.participation.sealed = count;
                seal::close(rules, spec, self, committee, answered)
            }
            Stage::Challenge { cohort, committee } => {
                challenge::release(cohort, committee, status.cohort_recorded)
            }
            Stage::Response { cohort, committee }
                if closes || answered.len() >= committee.needed() =>
            {
                next.participation.responded = count;
                response::close(cohort, committee, &answered, status.false_tags)
            }
            _ => return None,
        };
        Some(next.enter(stage.unwrap_or_else(|void| void), spec, now))
    }

    /// The phase that is taking messages, if any.
    pub(crate) fn phase(&self) -> Option<Phase> {
        match self.stage {
            Stage::Upload => Some(Phase::Upload),
            Stage::RollCall { .. } => Some(Phase::RollCall),
            Stage::Seal { .. } => Some(Phase::Seal),
            Stage::Response { .. } => Some(Phase::Response),
            Stage::Challenge { .. } | Stage::Aggregate { .. } | Stage::Void { .. } => None,
        }
    }

    /// The clients that the phase asks for a message.
    pub(crate) fn called(&self) -> ClientSet {
        match &self.stage {
            Stage::Upload => self.roster.keys().copied().collect(),
            Stage::RollCall { uploaders } => uploaders.clone(),
            Stage::Seal { answered, .. } => answered.clone(),
            Stage::Response { cohort, committee } => &committee.holders & cohort,
            Stage::Challenge { .. } | Stage::Aggregate { .. } | Stage::Void { .. } => {
                ClientSet::new()
            }
        }
    }

    /// Whether a mean over `cohort` would be more than mostly rounding.
    fn keeps_precision(&self, spec: &CampaignSpec, cohort: &ClientSet) -> bool {
        // A round without updates has no mean.
        if self.precision == 0 {
            return true;
        }
        let max_weight = self.roster.values().map(|entry| entry.weight).max().unwrap_or(1);
        let weights: Vec<_> = cohort.iter().map(|client| self.roster[client].weight).collect();
        server::keeps_precision(spec.precision, self.precision, max_weight, &weights)
    }

    fn enter(mut self, stage: Stage, spec: &CampaignSpec, now: Time) -> Self {
        (self.stage, self.is_in_grace) = (stage, false);
        self.timeout_ms = self.phase().map_or(0, |phase| spec.timeouts.of(phase));
        self.deadline = now + Duration::from_millis(self.timeout_ms);
        self
    }
}

impl Committee {
    /// How many responses it takes to unmask the sum.
    fn needed(&self) -> usize {
        self.holders.len() - usize::from(self.spares)
    }

    /// Voids the round unless enough of the key holders have taken this step.
    fn require(&self, holders: usize, step: &str) -> Result<(), Stage> {
        let (all, needed) = (self.holders.len(), self.needed());
        if holders < needed {
            let detail = format!("{holders} of {all} key holders {step}, and {needed} are needed");
            return Err(void(VoidReason::TooFewKeyHolders, detail));
        }
        Ok(())
    }
}

/// The result of closing a phase: the next stage, or as an error the `Void` stage.
type PhaseOutcome = Result<Stage, Stage>;

/// Voids the round unless as many clients as the minimum cohort have taken this step.
fn require_cohort(rules: CohortRules, clients: &ClientSet, step: &str) -> Result<(), Stage> {
    if clients.len() < rules.min_cohort as usize {
        let detail = format!(
            "the minimum cohort is {}, and only {} {step}",
            rules.min_cohort,
            clients.len()
        );
        return Err(void(VoidReason::TooFewClients, detail));
    }
    Ok(())
}

fn void(reason: VoidReason, detail: impl std::fmt::Display) -> Stage {
    Stage::Void { void: Void::new(reason, detail), left_out: ClientSet::new() }
}
