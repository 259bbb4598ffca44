//! Runs the accountant for the routes, off the runtime's threads and as seldom as it can.

use std::io;
use std::sync::Arc;

use keyfold_api::{Campaign, CampaignId, CampaignSpec, PrivacyStatus, TenantId};
use keyfold_privacy::Cost;
use keyfold_service::KeyedSemaphore;
use keyfold_store::{Error, Result};
use quick_cache::sync::Cache;

const CACHED: usize = 4096;

/// The accountant's recent answers. Each can take a good part of a second to work out.
#[derive(Clone, Debug)]
pub(crate) struct Accounting {
    /// By campaign and number of sites.
    costs: Arc<Cache<(CampaignId, u32), Cost>>,
    /// By campaign and number of attempts.
    epsilons: Arc<Cache<(CampaignId, u32), f64>>,
    /// Lets one tenant keep at most one core busy.
    tenants: KeyedSemaphore,
}

impl Accounting {
    pub(crate) fn new() -> Self {
        let (costs, epsilons) = (Arc::new(Cache::new(CACHED)), Arc::new(Cache::new(CACHED)));
        Self { costs, epsilons, tenants: KeyedSemaphore::new(1) }
    }

    /// Returns valid terms with the noise that they need, if they are private.
    pub(crate) async fn calibrate(
        &self,
        tenant: TenantId,
        mut spec: CampaignSpec,
    ) -> Result<CampaignSpec> {
        if spec.privacy.is_none() {
            return Ok(spec);
        }
        Ok(self.run(tenant, move || spec.calibrate().map(|()| spec)).await??)
    }

    /// What a private campaign has spent after this many attempts, and what its terms cost.
    pub(crate) async fn status(
        &self,
        campaign: &Campaign,
        attempts: u32,
    ) -> Result<Option<PrivacyStatus>> {
        let Campaign { id, tenant, ref spec, .. } = *campaign;
        let Some(terms) = spec.privacy_terms() else { return Ok(None) };
        let sites = spec.sites.unwrap_or(spec.quorum());
        let cost =
            async { self.run(tenant, move || terms.cost(sites)).await?.map_err(Error::corrupt) };
        let epsilon = async {
            self.run(tenant, move || terms.epsilon_after(attempts)).await?.map_err(Error::corrupt)
        };
        Ok(Some(PrivacyStatus {
            attempts,
            cost: self.costs.get_or_insert_async(&(id, sites), cost).await?,
            epsilon: self.epsilons.get_or_insert_async(&(id, attempts), epsilon).await?,
        }))
    }

    async fn run<T: Send + 'static>(
        &self,
        tenant: TenantId,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        // The thread holds the permit, since it goes on even if the caller hangs up.
        let permit = self.tenants.acquire(tenant.0).await;
        let done = tokio::task::spawn_blocking(move || (work(), permit)).await;
        Ok(done.map_err(io::Error::from)?.0)
    }
}
