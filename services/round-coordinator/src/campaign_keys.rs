//! The coordinator's key for each campaign, and the key of its stored models that follows from it.

use keyfold_api::{CampaignId, Opaque};
use keyfold_protocol::{ExchangeKey, ServerKey};
use keyfold_store::blobs::{ModelBlobs, StorageKey};
use keyfold_store::{Error, Purpose, Result};
use zeroize::Zeroizing;

use crate::Coordinator;

impl Coordinator {
    /// The secret half of a campaign's model key, which is made if there is none yet.
    pub(crate) async fn model_secret(&self, campaign: CampaignId) -> Result<Zeroizing<[u8; 32]>> {
        let public = |secret: &_| ServerKey::from_bytes(secret).public().0;
        self.model_keys.key(&campaign.to_string(), public).await
    }

    /// The public half of a campaign's opening key, if an aggregator has made that yet.
    pub(crate) async fn opening_key(&self, campaign: CampaignId) -> Result<Option<ExchangeKey>> {
        Ok(self.catalog.public_key(Purpose::Opening, &campaign.to_string()).await?.map(ExchangeKey))
    }

    /// The store of a campaign's models.
    pub(crate) async fn model_blobs(&self, campaign: CampaignId) -> Result<ModelBlobs> {
        Ok(self.blobs.models(match self.catalog.encrypts_models().await? {
            true => Some(StorageKey::derive(&*self.model_secret(campaign).await?)),
            false => None,
        }))
    }

    /// The key of a campaign's stored models for the aggregator, if they are encrypted.
    pub(crate) async fn wrapped_storage_key(&self, campaign: CampaignId) -> Result<Option<Opaque>> {
        if !self.catalog.encrypts_models().await? {
            return Ok(None);
        }
        let (secret, opening_key) =
            tokio::try_join!(self.model_secret(campaign), self.opening_key(campaign))?;
        let opening_key =
            opening_key.ok_or_else(|| Error::corrupt("the opening key is missing"))?;
        let wrapped =
            StorageKey::derive(&secret).wrap(&ServerKey::from_bytes(&secret), opening_key);
        Ok(Some(Opaque(wrapped?)))
    }
}
