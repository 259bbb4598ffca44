//! The aggregator: the worker that unmasks each round's sum and publishes the next model.
//!
//! It alone holds the opening keys, and it takes no requests. It finds its work as jobs in the
//! catalog, so any number of aggregators can run.
//!
//! - `job` leases a job, and publishes its model or voids its round.
//! - `shard` adds up some of a large round's uploads, so that several aggregators can share it.
//! - `sum` reads what a cohort sent, and has the campaign's scheme unmask it.
//! - `totals` publishes a `sum` round, as a question's sums or as an evaluation.
//! - `scoring` measures the new model, if the campaign has a scorer.
//! - `setup` makes each new campaign's opening key.

mod job;
mod scoring;
mod setup;
mod shard;
mod sum;
mod totals;

use std::sync::Arc;
use std::time::Duration;

use keyfold_store::live::Topic;
use keyfold_store::{MasterKeys, Purpose, Result, Stores, Vault};
use tokio_util::sync::CancellationToken;

use crate::job::BusyTenants;
pub use crate::scoring::Scorers;

/// How often to look for work if no signal comes, since a signal can be lost.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// What an operator configures for an aggregator.
#[derive(Debug)]
pub struct Settings {
    /// They encrypt the opening keys in the catalog. No other service may have them.
    pub master_keys: MasterKeys,
    /// The scorers that campaigns may name.
    pub scorers: Arc<dyn Scorers>,
    /// How long a job stays leased without a renewal, and so how long a dead aggregator delays it.
    pub lease: Duration,
}

/// One aggregator process. Clones share its connections to the stores.
#[derive(Clone, Debug)]
pub struct Aggregator {
    stores: Stores,
    opening_keys: Vault,
    scorers: Arc<dyn Scorers>,
    lease: Duration,
}

impl Aggregator {
    /// Fails if the master keys cannot decrypt the opening keys that are stored.
    pub async fn new(stores: Stores, settings: Settings) -> Result<Self> {
        let Settings { master_keys, scorers, lease } = settings;
        let opening_keys =
            Vault::open(stores.catalog.clone(), master_keys, Purpose::Opening).await?;
        Ok(Self { stores, opening_keys, scorers, lease })
    }

    /// Works until `shutdown`, and then finishes the jobs that it has begun.
    ///
    /// Two workers take jobs, but never both from one tenant, so that one tenant's long sum does
    /// not delay the others.
    pub async fn run(self, shutdown: CancellationToken) {
        let busy = BusyTenants::default();
        tokio::join!(
            self.repeat(Topic::Campaigns, &shutdown, || async {
                self.set_up_campaigns().await.map(|()| false)
            }),
            self.repeat(Topic::Jobs, &shutdown, || self.take_job(&busy, 0)),
            self.repeat(Topic::Jobs, &shutdown, || self.take_job(&busy, 1)),
        );
    }

    /// Runs `step` at each signal on `topic` and at each poll, and again at once if it returns true.
    async fn repeat<F>(&self, topic: Topic, shutdown: &CancellationToken, step: impl Fn() -> F)
    where
        F: Future<Output = Result<bool>>,
    {
        let mut signals = self.stores.live.listen(&[topic]);
        while !shutdown.is_cancelled() {
            let busy = step().await.inspect_err(|error| tracing::error!(%error, "a store failed"));
            if !busy.unwrap_or(false) {
                shutdown.run_until_cancelled(signals.wait(POLL_INTERVAL)).await;
            }
        }
    }
}
