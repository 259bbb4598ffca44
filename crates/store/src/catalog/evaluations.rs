//! Stores a campaign's evaluations, and the schedule of the one that is under way.

use keyfold_api::{CampaignId, CampaignState, Evaluation, Outcome, Page, Paging, Progress, Time};
use keyfold_evaluation::Schedule;
use sqlx::query;

use super::columns::{json, number};
use super::pool::Transaction;
use super::{Catalog, Columns, Lease, campaigns};
use crate::Result;

/// An evaluation's confusion matrix can have 40,000 cells.
const MAX_PAGE: u32 = 100;

impl Catalog {
    /// A page of a campaign's evaluations, in order of version.
    pub async fn evaluations(
        &self,
        campaign: CampaignId,
        paging: &Paging,
    ) -> Result<Page<Evaluation>> {
        let select = "SELECT model_version, evaluation FROM evaluations WHERE campaign = $1";
        let paging = &super::paging::at_most(MAX_PAGE, paging)?;
        self.page_by_number(select, "model_version", campaign.0, paging, |row| {
            row.json("evaluation")
        })
        .await
    }

    /// The state of a campaign's evaluations.
    pub async fn evaluation_schedule(&self, campaign: CampaignId) -> Result<Schedule> {
        let select = query("SELECT schedule FROM evaluation_schedules WHERE campaign = $1");
        let schedule = self.optional(select.bind(campaign.to_string()), |row| row.json("schedule"));
        Ok(schedule.await?.unwrap_or_default())
    }

    /// Publishes a round of an evaluation, with the `finished` evaluation if it needs no other. That
    /// may complete the campaign. It does nothing if the lease has been lost.
    pub async fn publish_evaluation(
        &self,
        lease: Lease,
        schedule: &Schedule,
        finished: Option<&Evaluation>,
        now: Time,
    ) -> Result<()> {
        let outcome = finished.map(|it| Outcome {
            model_version: it.model_version,
            metrics: it.figures.metrics.clone(),
            noise: it.figures.noise.clone(),
            ..Outcome::default()
        });
        let mut transaction = self.pool.begin().await?;
        let published = lease.publish(&mut transaction, outcome.as_ref(), now).await?;
        let Some(mut campaign) = published else { return Ok(()) };
        store_schedule(&mut transaction, campaign.id, schedule).await?;
        if let Some(evaluation @ Evaluation { model_version, figures, .. }) = finished {
            let insert = query("INSERT INTO evaluations VALUES ($1, $2, $3)");
            let insert = insert.bind(campaign.id.to_string()).bind(number(*model_version));
            insert.bind(json(evaluation)?).execute(&mut *transaction).await?;

            let spec = &campaign.spec;
            if let Some(stop) = spec.early_stop.as_ref().filter(|_| spec.stops_on_evaluation()) {
                let stop = stop.allowing_for_noise(spec.protocol);
                campaign.progress =
                    campaign.progress.after_evaluation(&stop, *model_version, &figures.metrics);
            }
            if campaign.progress.completion.is_some() {
                campaign.state = CampaignState::Completed;
            }
            campaigns::store_progress(&mut transaction, &campaign).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Completes a campaign whose training is complete, unless it has started a round after `latest`.
    /// Returns whether it did.
    pub async fn complete_campaign(
        &self,
        id: CampaignId,
        latest: u64,
        lacks_last_evaluation: bool,
    ) -> Result<bool> {
        let mut transaction = self.pool.begin().await?;
        let mut campaign = campaigns::lock(&mut transaction, id).await?;
        let later = query("SELECT number FROM rounds WHERE campaign = $1 AND number > $2");
        let later = later.bind(id.to_string()).bind(number(latest));
        if later.fetch_optional(&mut *transaction).await?.is_some()
            || campaign.state != CampaignState::Running
            || campaign.progress.completion.is_none()
        {
            return Ok(false);
        }
        campaign.state = CampaignState::Completed;
        campaign.progress = Progress { lacks_last_evaluation, ..campaign.progress };
        campaigns::store_progress(&mut transaction, &campaign).await?;
        transaction.commit().await?;
        Ok(true)
    }
}

pub(super) async fn store_schedule(
    transaction: &mut Transaction,
    campaign: CampaignId,
    schedule: &Schedule,
) -> Result<()> {
    let upsert = query(
        "INSERT INTO evaluation_schedules VALUES ($1, $2)
         ON CONFLICT (campaign) DO UPDATE SET schedule = $2",
    );
    upsert.bind(campaign.to_string()).bind(json(schedule)?).execute(transaction).await?;
    Ok(())
}
