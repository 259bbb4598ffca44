//! Starting a round of any kind: claiming its number, encrypting its model and announcing it.
//!
//! `training`, `evaluation`, `private_evaluation`, `question` and `investigation` each decide whether
//! a round of theirs is due, and plan it.

use std::time::Duration;

use chrono::Utc;
use keyfold_api::{
    Campaign, Client, ClientId, Code, Membership, ModelVersion, Opaque, Peer, Round, RoundKind,
    RoundStatus,
};
use keyfold_protocol::{ModelRef, ServerKey, random_bytes};
use keyfold_schemes::{RoundBasis, RoundPlan, Scheme};
use keyfold_store::blobs::Path;
use keyfold_store::catalog::{AuditContext, NewRound, RoundSubject, StoredModel, StoredRound};
use keyfold_store::live::Topic;
use keyfold_store::{Error, Result};
use tracing::Instrument;

use super::advance::RoundDriver;
use super::environment::RoundEnvironment;
use super::investigation::Findings;
use super::next_step::{LATER, NextStep};
use crate::Coordinator;
use crate::live_round::{Announcement, LiveRound};
use crate::model_delivery::ModelDelivery;
use crate::online::OnlineSet;
use crate::roster::Roster;
use crate::round::roster;

/// The slowest that a model is expected to be encrypted and stored, when a round starts.
const SLOWEST_BYTES_A_SECOND: u64 = 5 << 20;

/// Each member is sent the roster, at a cost of its size squared. A larger one is not sent.
const MAX_SHOWN_ROSTER: usize = 256;

/// Starts a running campaign's next round, once the one before has been cleaned up.
pub(super) struct RoundStarter<'a> {
    pub coordinator: &'a Coordinator,
    pub campaign: &'a Campaign,
    pub scheme: &'static dyn Scheme,
    pub previous: Option<&'a StoredRound>,
    /// The latest round that was no probe.
    pub before_probes: Option<&'a Round>,
    pub findings: &'a Findings,
}

/// A round that has been planned, and has yet to be recorded.
pub(super) struct PlannedRound {
    pub plan: RoundPlan,
    pub roster: Roster,
    pub subject: RoundSubject,
    pub model: Option<StoredModel>,
    pub model_key: ServerKey,
}

impl<'a> RoundStarter<'a> {
    /// The new round's number.
    pub(super) fn number(&self) -> u64 {
        self.previous.map_or(1, |previous| previous.round.number + 1)
    }

    /// The latest round, probes aside.
    pub(super) fn previous_round(&self) -> Option<&'a Round> {
        self.before_probes
    }

    /// How many rounds in a row have just been void, probes aside.
    pub(super) fn voids(&self) -> u64 {
        self.previous.map_or(0, |StoredRound { round, voids_before, .. }| match round.status {
            _ if round.kind == RoundKind::Probe => *voids_before,
            RoundStatus::Void => voids_before + 1,
            _ => 0,
        })
    }

    /// When to look again, if it is too soon for a round after this many void ones.
    pub(super) fn back_off(&self, voids: u64) -> Option<NextStep> {
        let ended_at = self.previous_round().filter(|_| voids > 0)?.ended_at?;
        (ended_at + roster::pause(voids) - Utc::now()).to_std().ok().map(NextStep::within)
    }

    /// What any plan starts from, with the secret half of its model key. It is `None` until an
    /// aggregator has made the campaign's opening key.
    pub(super) async fn basis(&self) -> Result<Option<(RoundBasis<'a>, ServerKey)>> {
        let (coordinator, id) = (self.coordinator, self.campaign.id);
        let Some(opening_key) = coordinator.opening_key(id).await? else { return Ok(None) };
        let model_key = ServerKey::from_bytes(&*coordinator.model_secret(id).await?);
        let basis = RoundBasis {
            campaign: self.campaign,
            number: self.number(),
            nonce: random_bytes(),
            model_key: model_key.public(),
            opening_key,
        };
        Ok(Some((basis, model_key)))
    }

    /// The campaign's latest model, and how a descriptor refers to it.
    pub(super) async fn latest_model(&self) -> Result<(StoredModel, ModelRef)> {
        let Campaign { id, model_version, .. } = *self.campaign;
        let model = self.coordinator.catalog.model(id, model_version.unwrap_or(0)).await?;
        let model = model.ok_or_else(|| Error::corrupt("the campaign's model is not on record"))?;
        let ModelVersion { version, bytes, digest, .. } = model.version;
        Ok((model, ModelRef { version, bytes, digest }))
    }

    /// Records a round and announces it, unless another replica is first or the quota has no room.
    pub(super) async fn begin(&self, round: PlannedRound) -> Result<NextStep> {
        let (coordinator, id) = (self.coordinator, self.campaign.id);
        let PlannedRound { plan, roster, subject, model, .. } = &round;
        let (members, upload_bytes) = (roster.members.len() as u64, plan.parts.total_bytes());
        let next_model = model.as_ref().filter(|_| plan.kind == RoundKind::Train);
        let clients = || Vec::<ClientId>::from_iter(roster.entries.keys().copied());
        let costs_attempt = self.campaign.spec.privacy.is_some() && plan.kind != RoundKind::Probe;
        let new = NewRound {
            number: plan.number,
            base_version: self.campaign.model_version.unwrap_or(0),
            voids_before: self.voids(),
            roster: members as u32,
            precision: plan.precision,
            upload_bytes,
            // The uploads and their shards' sums, the encrypted model, and the next version.
            reserved_bytes: (members * 9 / 8) * upload_bytes
                + plan.model.map_or(0, |model| model.bytes)
                + next_model.map_or(0, |model| model.files.bytes()),
            subject: subject.clone(),
            list: self.fixes_list(plan.kind).then(clients),
            attempts: if costs_attempt { clients() } else { Vec::new() },
            investigation: roster.investigation.as_ref().map(serde_json::to_string).transpose()?,
        };
        let record = match coordinator.catalog.begin_round(id, new, Utc::now()).await {
            Err(Error::Refused(problem)) if problem.code == Code::QuotaExceeded => {
                LiveRound::of(&coordinator.live, id).mark_over_quota().await?;
                None
            }
            record => record?,
        };
        let Some(record) = record else { return Ok(LATER) };
        let span = tracing::info_span!("open", campaign = %id, round = record.number);
        if let Err(error) = self.announce(round).instrument(span).await {
            coordinator
                .interrupt(id, &record, "a store failed while the round was opening")
                .await?;
            return Err(error);
        }
        Ok(NextStep::Now)
    }

    /// Whether the roster of a new round becomes the campaign's list, unless that has one.
    fn fixes_list(&self, kind: RoundKind) -> bool {
        let spec = &self.campaign.spec;
        let is_first_roster = spec.sites.is_none() && self.previous.is_none();
        spec.has_one_list()
            && spec.membership == Membership::Open
            && (kind == RoundKind::Sum || is_first_roster)
    }

    /// Completes a campaign whose training is complete, and sends its clients home.
    pub(super) async fn complete(&self, lacks_last_evaluation: bool) -> Result<NextStep> {
        let (coordinator, id) = (self.coordinator, self.campaign.id);
        if coordinator
            .catalog
            .complete_campaign(id, self.number() - 1, lacks_last_evaluation)
            .await?
        {
            coordinator.live.notify([Topic::Clients(id)]).await;
            OnlineSet::of(&coordinator.live, id).clear().await?;
        }
        Ok(NextStep::Now)
    }

    /// Encrypts any model for the roster, and then puts the round in the live store.
    async fn announce(&self, round: PlannedRound) -> Result<()> {
        let PlannedRound {
            plan, roster: Roster { members, entries, .. }, model, model_key, ..
        } = round;
        let Self { coordinator, campaign, scheme, .. } = *self;
        let peer = |member: &Client| Peer { identity: member.identity, name: member.name.clone() };
        let (number, size) = (plan.number, members.len());
        let peers =
            if size <= MAX_SHOWN_ROSTER { members.iter().map(peer).collect() } else { Vec::new() };
        let wrapped_keys = match model.zip(plan.model) {
            Some((stored, model)) => {
                let delivery = ModelDelivery { round: plan.id, model, members, model_key };
                coordinator.deliver(campaign, number, &stored.files.model, delivery).await?
            }
            None => vec![Opaque::default(); size],
        };

        let driver = RoundDriver::new(coordinator, &coordinator.live, campaign, scheme);
        if driver.announce(Announcement { plan, roster: entries, wrapped_keys, peers }).await? {
            tracing::info!(round = number, roster = size, "opened a round");
        } else {
            // The void round may have been cleaned up before this blob was written.
            coordinator.blobs.discard(&ModelDelivery::path(campaign, number)).await;
        }
        Ok(())
    }
}

impl Coordinator {
    /// Starts the round after `previous`, if one is due and its clients are online.
    pub(super) async fn start_round(
        &self,
        campaign: &Campaign,
        previous: Option<&StoredRound>,
    ) -> Result<NextStep> {
        let scheme = match self.scheme(&campaign.spec) {
            Ok(scheme) => scheme,
            Err(problem) => {
                tracing::error!(cause = problem.detail, "pausing the campaign");
                let audit = AuditContext::of_service(campaign.tenant, Utc::now());
                self.catalog.pause_campaign(audit, campaign.id).await?;
                return Ok(NextStep::Now);
            }
        };
        let (findings, latest) = (&self.findings(campaign).await?, previous.map(|it| &it.round));
        if let Some(latest) = latest
            && self.investigate(campaign, findings, latest).await?
        {
            return Ok(NextStep::Now);
        }
        let before_probes = match latest {
            Some(Round { kind: RoundKind::Probe, .. }) => {
                self.catalog.round(campaign.id, findings.investigation.probed_after).await?
            }
            latest => latest.cloned(),
        };
        let before_probes = before_probes.as_ref();
        let starter =
            RoundStarter { coordinator: self, campaign, scheme, previous, before_probes, findings };
        if let Some(next) = starter.start_probe().await? {
            return Ok(next);
        }
        if let Some((terms, privacy)) =
            campaign.spec.evaluation.as_ref().zip(campaign.spec.privacy.as_ref())
        {
            return starter.start_private_evaluation(terms, privacy).await;
        }
        if self.complete_if_out_of_attempts(campaign).await? {
            return Ok(NextStep::Now);
        }
        if campaign.spec.study.is_some() {
            return starter.start_question().await;
        }
        if let Some(terms) = &campaign.spec.evaluation
            && let Some(next) = starter.start_evaluation(terms).await?
        {
            return Ok(next);
        }
        starter.start_training().await
    }

    /// Where the scheme's public parameters are, if it has any and an aggregator has made them.
    pub(crate) async fn parameters_path(&self, campaign: &Campaign) -> Result<Option<Path>> {
        if !keyfold_schemes::of_campaign(&campaign.spec).is_some_and(|it| it.has_parameters()) {
            return Ok(None);
        }
        Ok(self.opening_key(campaign.id).await?.map(|key| Path::parameters_of(campaign, key)))
    }

    /// Voids a round that has been starting for so long that its replica has probably died. In case
    /// that replica was only slow, each further attempt is allowed twice as long.
    pub(super) async fn void_if_stalled(
        &self,
        campaign: &Campaign,
        round: &Round,
        voids_before: u64,
    ) -> Result<NextStep> {
        let model = self.catalog.model(campaign.id, round.base_version).await?;
        let bytes = model.map_or(0, |model| model.version.bytes);
        let allowance = self.lease + Duration::from_secs(bytes / SLOWEST_BYTES_A_SECOND);
        if Utc::now() < round.opened_at + allowance * (1 << voids_before.min(4)) {
            return Ok(LATER);
        }
        self.interrupt(
            campaign.id,
            round,
            "the coordinator that was opening the round did not finish",
        )
        .await
    }
}
