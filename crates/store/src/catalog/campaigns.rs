//! Campaigns and their states.

use keyfold_api::{
    Campaign, CampaignId, CampaignSpec, CampaignState, Page, Paging, Progress, Resumption,
    TenantId, Time, Void, VoidReason,
};
use keyfold_model::Schema;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, query};

use super::columns::{json, number};
use super::{Catalog, Columns, Creation};
use crate::Result;

/// Every column but the schema, which can be large.
macro_rules! select_campaigns {
    ($rest:literal) => {
        query(concat!(
            "SELECT id, tenant, state, model_version, progress, created_at, spec FROM campaigns ",
            $rest
        ))
    };
}

impl Catalog {
    pub async fn create_campaign(
        &self,
        creation: Creation,
        tenant: TenantId,
        spec: &CampaignSpec,
    ) -> Result<Campaign> {
        let sql = "INSERT INTO campaigns
                   (id, fingerprint, created_at, tenant, name, spec, progress, state)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, 'draft') ON CONFLICT DO NOTHING";
        let insert =
            creation.insert(sql).bind(tenant.to_string()).bind(&spec.name).bind(json(spec)?);
        let insert = insert.bind(json(&Progress::new(spec.rounds))?);
        campaign(&self.create("campaigns", creation, insert).await?)
    }

    pub async fn campaign(&self, tenant: TenantId, id: CampaignId) -> Result<Option<Campaign>> {
        let select = select_campaigns!("WHERE tenant = $1 AND id = $2");
        self.optional(select.bind(tenant.to_string()).bind(id.to_string()), campaign).await
    }

    pub async fn campaign_named(&self, tenant: TenantId, name: &str) -> Result<Option<Campaign>> {
        let select = select_campaigns!("WHERE tenant = $1 AND name = $2");
        self.optional(select.bind(tenant.to_string()).bind(name), campaign).await
    }

    pub async fn campaigns(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Campaign>> {
        self.page_by_age("campaigns", Some(tenant), paging, campaign).await
    }

    /// A campaign of any tenant, for work that no request asked for.
    pub async fn any_campaign(&self, id: CampaignId) -> Result<Option<Campaign>> {
        self.optional(select_campaigns!("WHERE id = $1").bind(id.to_string()), campaign).await
    }

    /// The campaigns that are running, or have a round to finish or to sweep up.
    pub async fn active_campaigns(&self) -> Result<Vec<CampaignId>> {
        let select = query(
            "SELECT id FROM campaigns WHERE state = 'running'
             UNION SELECT campaign FROM rounds WHERE swept_at IS NULL",
        );
        self.all(select, |row| row.parse("id")).await
    }

    /// The tensors of a campaign that has a model.
    pub async fn schema(&self, id: CampaignId) -> Result<Schema> {
        let select = query("SELECT tensors FROM campaigns WHERE id = $1").bind(id.to_string());
        select.fetch_one(&self.pool).await?.json("tensors")
    }

    /// Starts a draft that has a model, or a paused campaign. Like the next three, it does nothing
    /// to a campaign in another state.
    pub async fn start_campaign(&self, id: CampaignId) -> Result<()> {
        let update = query(
            "UPDATE campaigns SET state = 'running'
             WHERE id = $1 AND state IN ('draft', 'paused') AND model_version IS NOT NULL",
        );
        update.bind(id.to_string()).execute(&self.pool).await?;
        Ok(())
    }

    pub async fn resume_campaign(&self, id: CampaignId, resumption: &Resumption) -> Result<()> {
        let update = query(
            "UPDATE campaigns SET state = 'running', progress = $3
             WHERE id = $1 AND state IN ('paused', 'stopped', 'completed') AND model_version = $2",
        );
        let update = update.bind(id.to_string()).bind(number(resumption.model_version));
        update.bind(json(&Progress::new(resumption.rounds))?).execute(&self.pool).await?;
        Ok(())
    }

    pub async fn pause_campaign(&self, id: CampaignId) -> Result<()> {
        let update =
            query("UPDATE campaigns SET state = 'paused' WHERE id = $1 AND state = 'running'");
        update.bind(id.to_string()).execute(&self.pool).await?;
        Ok(())
    }

    /// Ends a campaign and voids its round, so that no aggregator changes its model any more.
    pub async fn stop_campaign(&self, id: CampaignId, now: Time) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let stop =
            query("UPDATE campaigns SET state = 'stopped' WHERE id = $1 AND state <> 'completed'");
        stop.bind(id.to_string()).execute(&mut *transaction).await?;
        query(
            "UPDATE rounds SET status = 'void', void = $2, ended_at = $3
             WHERE campaign = $1 AND swept_at IS NULL AND ended_at IS NULL",
        )
        .bind(id.to_string())
        .bind(json(&Void::new(VoidReason::Stopped, "the campaign was stopped"))?)
        .bind(now.timestamp_millis())
        .execute(&mut *transaction)
        .await?;
        query("DELETE FROM jobs WHERE campaign = $1")
            .bind(id.to_string())
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }
}

/// Locks a campaign until the transaction ends. Taking this lock first is what prevents deadlock.
pub(super) async fn lock(transaction: &mut AnyConnection, id: CampaignId) -> Result<Campaign> {
    let update = query(
        "UPDATE campaigns SET state = state WHERE id = $1
         RETURNING id, tenant, state, model_version, progress, created_at, spec",
    );
    campaign(&update.bind(id.to_string()).fetch_one(transaction).await?)
}

fn campaign(row: &AnyRow) -> Result<Campaign> {
    Ok(Campaign {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        state: row.parse::<CampaignState>("state")?,
        model_version: row.nullable("model_version", Columns::number)?,
        progress: row.json("progress")?,
        created_at: row.time("created_at")?,
        spec: row.json("spec")?,
    })
}
