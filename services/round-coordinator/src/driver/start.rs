//! Starting a round: drawing its roster, fixing its descriptor and encrypting its model.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::Utc;
use keyfold_api::{Campaign, Client, ClientId, Code, ModelVersion, Peer, RoundStatus};
use keyfold_protocol::{ExchangeKey, ModelRef, ServerKey, random_bytes, system_rng};
use keyfold_schemes::{RoundInputs, RoundPlan, Scheme};
use keyfold_store::blobs::Path;
use keyfold_store::catalog::{AuditContext, NewRound, StoredModel, StoredRound};
use keyfold_store::{Error, Purpose, Result};

use super::advance::RoundDriver;
use super::environment::RoundEnvironment;
use super::next_step::{LATER, NextStep};
use crate::Coordinator;
use crate::live_round::{Announcement, LiveRound};
use crate::model_delivery::ModelDelivery;
use crate::online::OnlineSet;
use crate::round::{RosterEntry, roster};

/// The slowest that a model is expected to be encrypted and stored, when a round starts.
const SLOWEST_BYTES_A_SECOND: u64 = 5 << 20;

/// Each member is sent the roster, at a cost of its size squared. A larger one is not sent.
const MAX_SHOWN_ROSTER: usize = 256;

/// The clients drawn for a new round: their records in the catalog and their roster entries.
///
/// Both are sorted by id.
struct DrawnRoster {
    members: Vec<Client>,
    entries: BTreeMap<ClientId, RosterEntry>,
}

impl Coordinator {
    /// Starts the round after `previous`, if the campaign is ready and enough clients are online.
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
        let owner = campaign.id.to_string();
        let Some(opening_key) = self.catalog.public_key(Purpose::Opening, &owner).await? else {
            return Ok(LATER);
        };
        let model = self.model(campaign, campaign.model_version.unwrap_or(0)).await?;

        let number = previous.map_or(1, |previous| previous.round.number + 1);
        let void = previous.filter(|previous| previous.round.status == RoundStatus::Void);
        let voids_before = void.map_or(0, |void| void.voids_before + 1);
        if let Some(ended_at) = void.and_then(|void| void.round.ended_at)
            && let Ok(rest) = (ended_at + roster::pause(voids_before) - Utc::now()).to_std()
        {
            return Ok(NextStep::within(rest));
        }
        let left_out = previous.map_or(&[][..], |previous| &previous.left_out);
        let Some(roster) = self.draw(campaign, left_out).await? else { return Ok(LATER) };

        let model_key =
            self.model_keys.key(&owner, |secret| ServerKey::from_bytes(secret).public().0).await?;
        let (model_key, parameters) =
            (ServerKey::from_bytes(&model_key), self.parameters(campaign).await?);
        let ModelVersion { version, bytes, digest, .. } = model.version;
        let inputs = RoundInputs {
            campaign,
            number,
            nonce: random_bytes(),
            model: ModelRef { version, bytes, digest },
            schema: self.catalog.schema(campaign.id).await?,
            range_history: &model.files.range_history,
            weights: roster.entries.values().map(|entry| entry.weight).collect(),
            model_key: model_key.public(),
            opening_key: ExchangeKey(opening_key),
            parameters: parameters.as_deref(),
        };
        let plan = scheme.plan(inputs).map_err(Error::corrupt)?;
        let (members, upload_bytes) = (roster.members.len() as u64, plan.parts.total_bytes());
        let new = NewRound {
            number,
            base_version: version,
            voids_before,
            roster: members as u32,
            precision: plan.round.descriptor().encoding.precision,
            upload_bytes,
            // The uploads and their shards' sums, the encrypted model, and the next version.
            reserved_bytes: (members * 9 / 8) * upload_bytes + bytes + model.files.bytes(),
        };
        let record = match self.catalog.begin_round(campaign.id, new, Utc::now()).await {
            Err(Error::Refused(problem)) if problem.code == Code::QuotaExceeded => {
                LiveRound::of(&self.live, campaign.id).mark_over_quota().await?;
                None
            }
            record => record?,
        };
        let Some(record) = record else { return Ok(LATER) };
        if let Err(error) = self.announce(campaign, scheme, plan, roster, model_key, &model).await {
            self.interrupt(campaign.id, &record, "a store failed while the round was opening")
                .await?;
            return Err(error);
        }
        Ok(NextStep::Now)
    }

    /// Where the scheme's public parameters are, if it has any and an aggregator has made them.
    pub(crate) async fn parameters_path(&self, campaign: &Campaign) -> Result<Option<Path>> {
        if !keyfold_schemes::of_campaign(&campaign.spec).is_some_and(|it| it.has_parameters()) {
            return Ok(None);
        }
        let key = self.catalog.public_key(Purpose::Opening, &campaign.id.to_string()).await?;
        Ok(key.map(|key| Path::parameters_of(campaign, ExchangeKey(key))))
    }

    /// Voids a round that has been starting for so long that its replica has probably died. In case
    /// that replica was only slow, each further attempt is allowed twice as long.
    pub(super) async fn void_if_stalled(
        &self,
        campaign: &Campaign,
        round: &keyfold_api::Round,
        voids_before: u64,
    ) -> Result<NextStep> {
        let model = self.model(campaign, round.base_version).await?;
        let allowance =
            self.lease + Duration::from_secs(model.version.bytes / SLOWEST_BYTES_A_SECOND);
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

    /// Draws a roster from the online set, unless too few of the campaign's members are online.
    async fn draw(
        &self,
        campaign: &Campaign,
        left_out: &[ClientId],
    ) -> Result<Option<DrawnRoster>> {
        // Counting is cheap. Without it, each client's arrival would cost a read of all the others.
        let online = OnlineSet::of(&self.live, campaign.id);
        if online.at_most().await? < campaign.spec.quorum() as usize {
            return Ok(None);
        }
        let online =
            online.some(campaign.spec.max_roster as usize + left_out.len(), Utc::now()).await?;
        let drawn = roster::draw(
            &campaign.spec,
            &online.keys().copied().collect(),
            left_out,
            &mut system_rng(),
        );
        let Some(drawn) = drawn else { return Ok(None) };

        let mut members = self.catalog.members_among(campaign.id, &drawn).await?;
        members.sort_by_key(|member| member.id);
        if members.len() < drawn.len() {
            // Some have been revoked or expelled since their last heartbeat.
            for client in drawn {
                if members.binary_search_by_key(&client, |member| member.id).is_err() {
                    OnlineSet::of(&self.live, campaign.id).evict(client).await?;
                }
            }
            return Ok(None);
        }
        let entry = |member: &Client| {
            let presence = online[&member.id];
            (
                member.id,
                RosterEntry {
                    session: presence.session,
                    identity: member.identity,
                    weight: presence.weight,
                },
            )
        };
        Ok(Some(DrawnRoster { entries: members.iter().map(entry).collect(), members }))
    }

    /// Encrypts the model for the roster, and then puts the round in the live store.
    async fn announce(
        &self,
        campaign: &Campaign,
        scheme: &dyn Scheme,
        plan: RoundPlan,
        roster: DrawnRoster,
        model_key: ServerKey,
        model: &StoredModel,
    ) -> Result<()> {
        let DrawnRoster { members, entries } = roster;
        let peer = |member: &Client| Peer { identity: member.identity, name: member.name.clone() };
        let peers = match members.len() {
            ..=MAX_SHOWN_ROSTER => members.iter().map(peer).collect(),
            _ => Vec::new(),
        };
        let (number, size) = (plan.round.descriptor().round, members.len());
        let delivery = ModelDelivery { round: plan.round.clone(), members, model_key };
        let wrapped_keys = self.deliver(campaign, &model.files.model, delivery).await?;

        let driver = RoundDriver::new(self, &self.live, campaign, scheme);
        if driver.announce(Announcement { plan, roster: entries, wrapped_keys, peers }).await? {
            tracing::info!(round = number, roster = size, "opened a round");
        } else {
            // The void round may have been cleaned up before this blob was written.
            self.blobs.discard(&ModelDelivery::path(campaign, number)).await;
        }
        Ok(())
    }

    async fn model(&self, campaign: &Campaign, version: u64) -> Result<StoredModel> {
        let model = self.catalog.model(campaign.id, version).await?;
        model.ok_or_else(|| Error::corrupt("the campaign's model is not on record"))
    }
}
