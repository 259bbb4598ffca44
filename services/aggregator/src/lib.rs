//! The aggregator: the worker that opens each round's sum and publishes the next model.
//!
//! It alone holds the opening keys, and it takes no requests. Any number of them can run.

mod job;
mod sum;

use std::time::Duration;

use keyfold_api::CampaignId;
use keyfold_protocol::ServerKey;
use keyfold_store::live::Topic;
use keyfold_store::{MasterKey, Purpose, Result, Stores, Vault};
use tokio_util::sync::CancellationToken;

/// How often to look for work without being signalled.
const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Aggregator {
    stores: Stores,
    opening_keys: Vault,
}

impl Aggregator {
    /// `master_key` guards the opening keys, and no other service may have it.
    pub async fn new(stores: Stores, master_key: MasterKey) -> Result<Self> {
        let opening_keys =
            Vault::open(stores.catalog.clone(), master_key, Purpose::Opening).await?;
        Ok(Self { stores, opening_keys })
    }

    /// Works until `shutdown`, and finishes the job in hand.
    pub async fn run(self, shutdown: CancellationToken) {
        tokio::join!(
            self.repeat(Topic::Campaigns, &shutdown, || self.make_opening_keys()),
            self.repeat(Topic::Jobs, &shutdown, || self.take_job()),
        );
    }

    /// Runs `step` at each signal and tick, and at once whenever it found something to do.
    async fn repeat<F>(&self, topic: Topic, shutdown: &CancellationToken, step: impl Fn() -> F)
    where
        F: Future<Output = Result<bool>>,
    {
        let mut signals = self.stores.live.listen(&[topic]);
        while !shutdown.is_cancelled() {
            let busy = step().await.inspect_err(|error| tracing::error!(%error, "a store failed"));
            if !busy.unwrap_or(false) {
                shutdown.run_until_cancelled(signals.wait(TICK)).await;
            }
        }
    }

    /// SysGen, for α. It happens here so that no other service ever sees the secret.
    async fn make_opening_keys(&self) -> Result<bool> {
        let campaigns = self.stores.catalog.campaigns_without_key(Purpose::Opening).await?;
        for &campaign in &campaigns {
            self.opening_key(campaign).await?;
            self.stores.live.notify([Topic::Driver(campaign)]).await;
        }
        Ok(!campaigns.is_empty())
    }

    async fn opening_key(&self, campaign: CampaignId) -> Result<ServerKey> {
        let public = |secret: &_| ServerKey::from_bytes(secret).public().0;
        Ok(ServerKey::from_bytes(&*self.opening_keys.key(&campaign.to_string(), public).await?))
    }
}
