//! Running one job: leasing it, and then adding up its shard or publishing its round's model.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::Utc;
use keyfold_api::{Campaign, Clipping, Outcome, TenantId, Void, VoidReason};
use keyfold_model::Model;
use keyfold_model::encoding::RoundResult;
use keyfold_model::encoding::private::NoisyFigures;
use keyfold_protocol::{CheckedDescriptor, CheckedProbe};
use keyfold_schemes::SumError;
use keyfold_service::metrics;
use keyfold_store::blobs::{Blob, ModelBlobs, Path};
use keyfold_store::catalog::{Job, Lease, ModelFiles};
use keyfold_store::live::Topic;
use keyfold_store::{Error, Result};
use tokio::sync::Mutex;
use tracing::Instrument;

use crate::Aggregator;
use crate::sum::{MaskedSum, SealedSum, store_error};

const RETRY_DELAY: Duration = Duration::from_secs(2);
/// After this many attempts that failed or crashed, the round is voided so that the campaign goes on.
const MAX_ATTEMPTS: u32 = 5;

/// The tenant whose job each of an aggregator's two workers is running, if any.
pub(crate) type BusyTenants = Mutex<[Option<TenantId>; 2]>;

impl Aggregator {
    /// Runs one job as worker 0 or 1. Returns false if there was none, or if it failed.
    pub(crate) async fn take_job(&self, busy: &BusyTenants, worker: usize) -> Result<bool> {
        let (mut busy, now) = (busy.lock().await, Utc::now());
        busy[worker] = None;
        let job = self.stores.catalog.lease_job(now, now + self.lease, busy[1 - worker]).await?;
        let Some(job) = job else { return Ok(false) };
        busy[worker] = Some(job.tenant);
        drop(busy);

        let Lease { campaign, round, shard, .. } = job.lease;
        if shard > 0 {
            // Another aggregator may have found the round's other shards locked during this lease.
            // The signal has it look again.
            self.stores.live.notify([Topic::Jobs]).await;
        }
        let span = tracing::info_span!("job", tenant = %job.tenant, %campaign, round, shard);
        let started = Instant::now();
        let result = self.attempt(job).instrument(span.clone()).await;
        metrics::job_attempted(shard > 0, result.is_ok(), started.elapsed());
        if let Err(error) = result {
            span.in_scope(|| tracing::error!(%error, "a job failed, and will be tried again"));
            return Ok(false);
        }
        self.stores.live.notify([Topic::Driver(campaign)]).await;
        Ok(true)
    }

    /// Runs a leased job while renewing its lease. A job that cannot succeed voids its round.
    async fn attempt(&self, job: Job) -> Result<()> {
        let catalog = &self.stores.catalog;
        let void = if job.attempts > MAX_ATTEMPTS {
            Void::new(
                VoidReason::Interrupted,
                format!("the aggregator failed {MAX_ATTEMPTS} times; its log has the cause"),
            )
        } else {
            let renewal = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(
                self.clone().renew_until_lost(job.lease),
            ));
            let result = self.carry_out(&job).await;
            drop(renewal);
            match result {
                Ok(()) => return Ok(()),
                Err(SumError::InvalidSum(error)) => Void::new(VoidReason::InvalidSum, error),
                Err(SumError::Input(error))
                    if matches!(error.downcast_ref(), Some(Error::LostInRestart)) =>
                {
                    Void::new(VoidReason::Interrupted, error)
                }
                Err(SumError::Input(error)) => {
                    catalog.renew_lease(job.lease, Utc::now() + RETRY_DELAY * job.attempts).await?;
                    return Err(store_error(error));
                }
            }
        };
        tracing::warn!(cause = %void, "the round is void");
        catalog.void_job(job.lease, &void, Utc::now()).await
    }

    async fn renew_until_lost(self, lease: Lease) {
        loop {
            tokio::time::sleep(self.lease / 3).await;
            match self.stores.catalog.renew_lease(lease, Utc::now() + self.lease).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(error) => tracing::warn!(%error, "could not renew a lease"),
            }
        }
    }

    async fn carry_out(&self, job: &Job) -> Result<(), SumError> {
        let campaign = self.stores.catalog.status(job.lease.campaign).await?;
        let campaign = campaign.ok_or_else(missing)?.campaign.clone();
        let scheme = self.scheme(&campaign).await?;
        if let Some(shard) = job.shard()? {
            return Ok(self.add_up_shard(&campaign, scheme, job.lease, shard).await?);
        }
        let work = self.stores.catalog.work(job).await?;
        let opening_secret = self.opening_secret(campaign.id).await?;
        let sealed = SealedSum { scheme, blobs: self.stores.blobs.clone(), work, opening_secret };
        if let Ok(probe) = CheckedProbe::parse(&sealed.work.descriptor.0) {
            let checked = tokio::task::spawn_blocking(move || sealed.check_probe(&probe)).await;
            checked.map_err(|error| Error::Io(io::Error::from(error)))??;
            return Ok(self.stores.catalog.pass_probe(job.lease, Utc::now()).await?);
        }
        match sealed.work.parts.is_empty() {
            true => self.publish_totals(&campaign, sealed, job.lease).await,
            false => self.publish(campaign, sealed, job).await,
        }
    }

    /// Unmasks the round's sum, stores the new model, and makes it the campaign's latest.
    async fn publish(
        &self,
        campaign: Arc<Campaign>,
        sealed: SealedSum,
        job: &Job,
    ) -> Result<(), SumError> {
        let (catalog, blobs) = (&self.stores.catalog, &self.stores.blobs);
        let round =
            CheckedDescriptor::parse_among(&[sealed.scheme.id()], &sealed.work.descriptor.0)?;
        let base = round.descriptor().model.version;
        let files = catalog.model(campaign.id, base).await?.ok_or_else(missing)?.files;

        let mut range_history = files.range_history.clone();
        let estimates = catalog.estimates(&campaign).await?;
        let models = blobs.models(sealed.storage_key(round.descriptor().model_key)?);
        let sum = MaskedSum {
            sealed,
            round,
            files,
            models: models.clone(),
            estimates,
            campaign: campaign.clone(),
        };
        let unmasked = tokio::task::spawn_blocking(|| sum.unmask_and_apply()).await;
        let result = Arc::new(unmasked.map_err(|error| Error::Io(io::Error::from(error)))??);
        range_history.record(result.bounds.clone());

        let folder = Path::model(&campaign, job.lease.round);
        let store = |name, part| store(&models, folder.unique(name), &result, part);
        let files = ModelFiles {
            model: store("model", |it| Some(it.server_model.model())).await?.ok_or_else(missing)?,
            wide: store("wide", |it| it.server_model.wide()).await?,
            moments: store("moments", |it| it.optimiser.moments()).await?,
            range_history,
        };
        let (version, noisy) = (base + 1, result.noisy.clone());
        let mut outcome = Outcome {
            model_version: version,
            clipped: result.clipped.clone(),
            metrics: result.metrics.clone(),
            withheld: result.withheld.clone(),
            unchanged: result.unchanged,
            unscored: None,
            noise: noisy.as_ref().map(|it| it.metric_noise.clone()).unwrap_or_default(),
            clipping: noisy.as_ref().map(|&NoisyFigures { clip, units, clipped_share, .. }| {
                Clipping { clip, units, clipped_share }
            }),
        };
        self.score(&campaign, result, &mut outcome).await;
        let estimates = noisy.as_ref().map(|it| &it.estimates);
        // After an error the transaction may still have committed, so the files are discarded only
        // if the catalog says that the lease was lost.
        if catalog.publish(job.lease, &files, &outcome, estimates, Utc::now()).await? {
            tracing::info!(version, "published a model");
        } else {
            tracing::warn!("the lease was lost, so the model is not published");
            for path in files.paths() {
                blobs.discard(path).await;
            }
        }
        Ok(())
    }
}

/// Stores one file of a round's result, such as the optimiser's state, if it has that file.
async fn store(
    models: &ModelBlobs,
    path: Path,
    result: &Arc<RoundResult>,
    part: fn(&RoundResult) -> Option<&Model>,
) -> Result<Option<Blob>> {
    if part(result).is_none() {
        return Ok(None);
    }
    let result = result.clone();
    let write = move |output: &mut dyn Write| {
        part(&result).map_or(Ok(()), |model| model.write(output)).map_err(Error::from)
    };
    Ok(Some(models.write(path, write).await?.0))
}

fn missing() -> Error {
    Error::corrupt("the round's campaign or model is not on record")
}
