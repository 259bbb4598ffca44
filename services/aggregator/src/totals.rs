//! Publishing a `sum` round: as the sums of a study's question, or as a step of an evaluation.

use std::io;

use chrono::Utc;
use keyfold_api::{Campaign, Evaluation};
use keyfold_evaluation::PrivateRequest;
use keyfold_schemes::{SumError, Totals};
use keyfold_store::Error;
use keyfold_store::catalog::Lease;

use crate::Aggregator;
use crate::sum::SealedSum;

impl Aggregator {
    pub(crate) async fn publish_totals(
        &self,
        campaign: &Campaign,
        sealed: SealedSum,
        lease: Lease,
    ) -> Result<(), SumError> {
        let (catalog, sites) = (&self.stores.catalog, sealed.work.cohort.len() as u32);
        let sums = tokio::task::spawn_blocking(move || sealed.total()).await;
        let Totals { sums, noise } = sums.map_err(|error| Error::Io(io::Error::from(error)))??;
        let Some(model_version) = campaign.model_version else {
            return Ok(catalog.publish_answer(lease, &sums, noise, Utc::now()).await?);
        };

        let mut schedule = catalog.evaluation_schedule(campaign.id).await?;
        let figures = match campaign.spec.evaluation.as_ref().zip(noise) {
            Some((terms, noise)) => Some(PrivateRequest::new(terms).conclude(&sums, noise)),
            None => schedule.conclude(&sums).map_err(SumError::InvalidSum)?,
        };
        let created_at = Utc::now();
        let evaluation = figures.map(|figures| Evaluation {
            model_version,
            round: lease.round,
            sites,
            created_at,
            figures,
        });
        Ok(catalog.publish_evaluation(lease, &schedule, evaluation.as_ref(), created_at).await?)
    }
}
