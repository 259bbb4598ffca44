//! Making each campaign's opening key, and its public parameters if its scheme has any.
//!
//! The aggregator does this so that no other service ever sees the key's secret half.

use chrono::Utc;
use keyfold_api::{Campaign, CampaignId};
use keyfold_protocol::{ServerKey, random_bytes};
use keyfold_schemes::Scheme;
use keyfold_store::blobs::Path;
use keyfold_store::catalog::AuditContext;
use keyfold_store::live::Topic;
use keyfold_store::{Error, Purpose, Result};
use zeroize::Zeroizing;

use crate::Aggregator;

impl Aggregator {
    /// Sets up every campaign that has no opening key yet.
    pub(crate) async fn set_up_campaigns(&self) -> Result<()> {
        for campaign in self.stores.catalog.campaigns_without_key(Purpose::Opening).await? {
            match self.set_up(campaign).await {
                Ok(()) => self.stores.live.notify([Topic::Driver(campaign)]).await,
                Err(error) => tracing::error!(%campaign, %error, "could not make a key"),
            }
        }
        Ok(())
    }

    async fn set_up(&self, id: CampaignId) -> Result<()> {
        let Some(status) = self.stores.catalog.status(id).await? else { return Ok(()) };
        let scheme = self.scheme(&status.campaign).await?;
        if scheme.has_parameters() {
            return self.set_up_with_parameters(&status.campaign, scheme).await;
        }
        self.opening_secret(id).await.map(drop)
    }

    /// The parameters are stored before their key, so a campaign that has a key has both.
    async fn set_up_with_parameters(
        &self,
        campaign: &Campaign,
        scheme: &'static dyn Scheme,
    ) -> Result<()> {
        let (blobs, spec) = (&self.stores.blobs, campaign.spec.clone());
        let schema = self.stores.catalog.schema(campaign.id).await?;
        let secret = Zeroizing::new(random_bytes());
        let (key, seed) = (ServerKey::from_bytes(&secret).public(), secret.clone());
        let generate = move |output: &mut dyn std::io::Write| {
            let parameters = scheme.generate_parameters(&spec, schema, &seed);
            Ok::<_, Error>(output.write_all(&parameters.map_err(Error::corrupt)?)?)
        };
        blobs.write(Path::parameters_of(campaign, key), generate).await?;
        self.opening_keys.offer(&campaign.id.to_string(), &secret, key.0).await?;

        // Another replica may have stored its key first. Only that key's parameters are kept.
        let stored = ServerKey::from_bytes(&*self.opening_secret(campaign.id).await?).public();
        blobs.sweep(&Path::parameters(campaign), &[&Path::parameters_of(campaign, stored)]).await
    }

    /// The campaign's scheme. If this build lacks it, the campaign is paused, so that it collects
    /// no uploads that nobody can unmask.
    pub(crate) async fn scheme(&self, campaign: &Campaign) -> Result<&'static dyn Scheme> {
        if let Some(scheme) = keyfold_schemes::of_campaign(&campaign.spec) {
            return Ok(scheme);
        }
        let audit = AuditContext::of_service(campaign.tenant, Utc::now());
        self.stores.catalog.pause_campaign(audit, campaign.id).await?;
        let (name, version) = (campaign.spec.scheme, campaign.spec.protocol);
        let cause =
            format!("this build lacks version {version} of {name}, and has paused the campaign");
        Err(Error::corrupt(cause))
    }

    /// The secret half of a campaign's opening key, which is made if there is none yet.
    pub(crate) async fn opening_secret(&self, campaign: CampaignId) -> Result<Zeroizing<[u8; 32]>> {
        let public = |secret: &_| ServerKey::from_bytes(secret).public().0;
        self.opening_keys.key(&campaign.to_string(), public).await
    }
}
