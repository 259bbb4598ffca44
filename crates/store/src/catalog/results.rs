//! Stores the results that a study's analyst shows to its viewers.

use keyfold_api::{CampaignId, Page, Paging, StudyResult};
use sqlx::query;
use uuid::Uuid;

use super::audit::AuditEvent;
use super::columns::json;
use super::{AuditContext, Catalog, Columns, Scope, campaigns};
use crate::Result;

/// How many of its latest results a study keeps.
const KEPT: i64 = 200;

/// A result can take 1 MiB.
const MAX_PAGE: u32 = 20;

impl Catalog {
    /// Stores a result, in place of any that has its title.
    pub async fn put_result(
        &self,
        audit: AuditContext,
        campaign: CampaignId,
        result: &StudyResult,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        campaigns::lock(&mut transaction, campaign).await?;
        let upsert = query(
            "INSERT INTO results VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (campaign, title) DO UPDATE SET result = $4, created_at = $5",
        );
        let upsert = upsert.bind(Uuid::new_v4().to_string()).bind(campaign.to_string());
        let upsert =
            upsert.bind(&result.title).bind(json(result)?).bind(audit.at.timestamp_millis());
        upsert.execute(&mut *transaction).await?;
        let prune = query(
            "DELETE FROM results WHERE campaign = $1 AND id NOT IN (
                 SELECT id FROM results WHERE campaign = $1 ORDER BY created_at DESC LIMIT $2
             )",
        );
        prune.bind(campaign.to_string()).bind(KEPT).execute(&mut *transaction).await?;
        let event = AuditEvent::new("campaign.publish_result", campaign.0).with(&result.title);
        event.record(&mut transaction, audit).await?;
        Ok(transaction.commit().await?)
    }

    /// A page of a study's results, in the order in which they were last stored.
    pub async fn results(
        &self,
        campaign: CampaignId,
        paging: &Paging,
    ) -> Result<Page<StudyResult>> {
        let paging = &super::paging::at_most(MAX_PAGE, paging)?;
        self.page_by_age("results", Scope::Campaign(campaign), paging, |row| row.json("result"))
            .await
    }
}
