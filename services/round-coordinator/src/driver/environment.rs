//! What the driver of a round needs from outside the live store.

use std::collections::BTreeMap;

use chrono::Utc;
use keyfold_api::{
    Campaign, CampaignId, ClientId, Participation, Round, RoundStatus, Time, Void, VoidReason,
};
use keyfold_protocol::system_rng;
use keyfold_store::Result;
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{VoidRecord, Work};
use rand::Rng;

use super::next_step::NextStep;
use crate::Coordinator;
use crate::live_round::StoredMessage;

/// The clock, the randomness, the catalog and the blobs, as a round's driver uses them.
///
/// It is a trait so that the simulation can run the real driver on virtual ones.
pub(crate) trait RoundEnvironment {
    fn now(&self) -> Time;
    fn rng(&self) -> impl Rng;

    /// A round's status in the catalog.
    async fn status(&self, campaign: CampaignId, round: u64) -> Result<Option<RoundStatus>>;

    /// Records that a round is taking messages. Returns false if it has been voided.
    async fn mark_open(&self, campaign: CampaignId, round: u64) -> Result<bool>;

    /// Records a round's cohort for good. Returns false if another is on record already, or if the
    /// round is no longer open.
    async fn fix_cohort(
        &self,
        campaign: CampaignId,
        round: u64,
        cohort: &[ClientId],
    ) -> Result<bool>;

    /// Hands a round over to the aggregators.
    async fn add_job(
        &self,
        campaign: CampaignId,
        round: u64,
        participation: Participation,
        work: Work,
    ) -> Result<()>;

    /// Voids a round, unless its status has changed since `round` was read.
    async fn void(&self, campaign: CampaignId, round: &Round, ending: VoidRecord) -> Result<()>;

    /// Voids a round because a service or a store has failed.
    async fn interrupt(
        &self,
        campaign: CampaignId,
        round: &Round,
        cause: &str,
    ) -> Result<NextStep> {
        let void = Void::new(VoidReason::Interrupted, cause);
        let ending = VoidRecord { void, participation: round.participation, left_out: Vec::new() };
        self.void(campaign, round, ending).await.map(|()| NextStep::Now)
    }

    /// The names of those of `clients` that have one.
    async fn names(
        &self,
        campaign: &Campaign,
        clients: &[ClientId],
    ) -> Result<BTreeMap<ClientId, String>>;

    async fn read_blob(&self, path: &Path) -> Result<Vec<u8>>;

    async fn write_blob(&self, blob: &Blob, bytes: Vec<u8>) -> Result<()>;

    /// The bytes of a message or a notice, wherever it is stored.
    async fn content(&self, message: StoredMessage) -> Result<Vec<u8>> {
        match message {
            StoredMessage::Inline(bytes) => Ok(bytes.0),
            StoredMessage::Stored(blob) => self.read_blob(&blob.path).await,
        }
    }

    /// The campaign's public parameters, if its scheme has any.
    async fn parameters(&self, campaign: &Campaign) -> Result<Option<Vec<u8>>>;
}

impl RoundEnvironment for Coordinator {
    fn now(&self) -> Time {
        Utc::now()
    }

    fn rng(&self) -> impl Rng {
        system_rng()
    }

    async fn status(&self, campaign: CampaignId, round: u64) -> Result<Option<RoundStatus>> {
        Ok(self.catalog.round(campaign, round).await?.map(|round| round.status))
    }

    async fn mark_open(&self, campaign: CampaignId, round: u64) -> Result<bool> {
        self.catalog.mark_open(campaign, round).await
    }

    async fn fix_cohort(
        &self,
        campaign: CampaignId,
        round: u64,
        cohort: &[ClientId],
    ) -> Result<bool> {
        self.catalog.fix_cohort(campaign, round, cohort).await
    }

    async fn add_job(
        &self,
        campaign: CampaignId,
        round: u64,
        participation: Participation,
        work: Work,
    ) -> Result<()> {
        let storage_key = self.wrapped_storage_key(campaign).await?;
        let work = Work { storage_key, is_local: self.blobs.keeps_rounds_in_memory(), ..work };
        self.catalog.add_job(campaign, round, participation, work, Utc::now()).await
    }

    async fn void(&self, campaign: CampaignId, round: &Round, ending: VoidRecord) -> Result<()> {
        let Round { number, status, .. } = *round;
        if self.catalog.void_round(campaign, number, status, &ending, Utc::now()).await? {
            tracing::info!(round = number, cause = %ending.void, "the round is void");
        }
        Ok(())
    }

    async fn names(
        &self,
        campaign: &Campaign,
        clients: &[ClientId],
    ) -> Result<BTreeMap<ClientId, String>> {
        let clients = self.catalog.clients_among(campaign.tenant, clients).await?;
        Ok(clients.into_iter().filter_map(|client| Some((client.id, client.name?))).collect())
    }

    async fn read_blob(&self, path: &Path) -> Result<Vec<u8>> {
        Ok(self.blobs.get(path).await?.into())
    }

    async fn write_blob(&self, blob: &Blob, bytes: Vec<u8>) -> Result<()> {
        self.blobs.put(&blob.path, bytes).await
    }

    async fn parameters(&self, campaign: &Campaign) -> Result<Option<Vec<u8>>> {
        let Some(path) = self.parameters_path(campaign).await? else { return Ok(None) };
        self.read_blob(&path).await.map(Some)
    }
}
