//! Creates and finds campaigns, and changes their terms and states.

use keyfold_api::{
    Campaign, CampaignChange, CampaignId, CampaignSpec, CampaignState, Code, Page, Paging, Problem,
    Progress, Resumption, Retention, SchemeName, TenantId, Void, VoidReason,
};
use keyfold_model::Schema;
use sqlx::any::AnyRow;
use sqlx::query;

use super::audit::AuditEvent;
use super::columns::{json, number};
use super::pool::Transaction;
use super::quotas::Resource;
use super::{
    AuditContext, Catalog, Columns, Creation, Scope, affects_rows, garbage, not_found, questions,
};
use crate::Result;

/// A query for campaigns that leaves out the model's schema, which can be large.
macro_rules! select_campaigns {
    ($rest:literal) => {
        query(concat!(
            "SELECT id, tenant, state, model_version, progress, keep_models, created_at, spec
             FROM campaigns ",
            $rest
        ))
    };
}

impl Catalog {
    /// Creates a draft, if the tenant's quota allows. A repeat returns the same campaign.
    pub async fn create_campaign(
        &self,
        creation: Creation,
        spec: &CampaignSpec,
    ) -> Result<Campaign> {
        let tenant = creation.audit.tenant;
        let sql = "INSERT INTO campaigns
                   (id, fingerprint, created_at, tenant, name, spec, progress, membership, state)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'draft') ON CONFLICT DO NOTHING";
        let insert =
            creation.insert(sql).bind(tenant.to_string()).bind(&spec.name).bind(stored_spec(spec)?);
        let insert =
            insert.bind(json(&Progress::new(spec.rounds))?).bind(spec.membership.to_string());
        let event = AuditEvent::new("campaign.create", creation.id).with(&spec.name);

        let mut transaction = self.pool.begin().await?;
        let (row, is_new) = creation.run(&mut transaction, "campaigns", insert, event).await?;
        if is_new {
            // The id names the blob folder, so a pending sweep would delete the new models.
            if garbage::is_pending(&mut transaction, CampaignId(creation.id)).await? {
                let detail = "this idempotency key made a campaign that has since been deleted";
                return Err(Problem::new(Code::IdempotencyConflict, detail).into());
            }
            Resource::Campaigns.check(&mut transaction, tenant).await?;
        }
        transaction.commit().await?;
        campaign(&row)
    }

    /// The campaign with this id, if it belongs to `tenant`.
    pub async fn campaign(&self, tenant: TenantId, id: CampaignId) -> Result<Option<Campaign>> {
        let select = select_campaigns!("WHERE tenant = $1 AND id = $2");
        self.optional(select.bind(tenant.to_string()).bind(id.to_string()), campaign).await
    }

    /// The tenant's campaign with this name, if it has one.
    pub async fn campaign_named(&self, tenant: TenantId, name: &str) -> Result<Option<Campaign>> {
        let select = select_campaigns!("WHERE tenant = $1 AND name = $2");
        self.optional(select.bind(tenant.to_string()).bind(name), campaign).await
    }

    /// A page of a tenant's campaigns, in order of creation.
    pub async fn campaigns(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Campaign>> {
        self.page_by_age("campaigns", Scope::Tenant(tenant), paging, campaign).await
    }

    /// The campaigns that need a driver, with their tenants: those that are running, and those with
    /// a round still to finish or to clean up.
    pub async fn active_campaigns(&self) -> Result<Vec<(CampaignId, TenantId)>> {
        let select = query(
            "SELECT id, tenant FROM campaigns WHERE state = 'running'
             UNION SELECT id, tenant FROM rounds JOIN campaigns ON id = campaign
             WHERE swept_at IS NULL",
        );
        self.all(select, |row| Ok((row.parse("id")?, row.parse("tenant")?))).await
    }

    /// The names, types and shapes of a campaign's tensors. It fails if the campaign has no model
    /// yet.
    pub async fn schema(&self, id: CampaignId) -> Result<Schema> {
        let select = query("SELECT tensors FROM campaigns WHERE id = $1").bind(id.to_string());
        select.fetch_one(&self.pool.for_reading()).await?.json("tensors")
    }

    /// Changes some of a campaign's terms, unless the resulting terms would be invalid.
    pub async fn change_campaign(
        &self,
        audit: AuditContext,
        id: CampaignId,
        change: &CampaignChange,
    ) -> Result<Campaign> {
        let mut transaction = self.pool.begin().await?;
        let mut campaign = lock(&mut transaction, id).await?;
        let before = campaign.spec.clone();
        change.apply(&mut campaign.spec);
        campaign.spec.validate()?;
        if campaign.spec != before {
            let update = query("UPDATE campaigns SET spec = $2 WHERE id = $1");
            let update = update.bind(id.to_string()).bind(stored_spec(&campaign.spec)?);
            update.execute(&mut *transaction).await?;
            let event = AuditEvent::new("campaign.update", id.0).with(json(change)?);
            event.record(&mut transaction, audit).await?;
        }
        transaction.commit().await?;
        Ok(campaign)
    }

    /// Starts a draft that is ready, or a paused campaign. It does nothing in any other state.
    pub async fn start_campaign(&self, audit: AuditContext, id: CampaignId) -> Result<()> {
        let update = query(
            "UPDATE campaigns SET state = 'running'
             WHERE id = $1 AND state IN ('draft', 'paused')",
        );
        let event = AuditEvent::new("campaign.start", id.0);
        self.run_audited(audit, event, update.bind(id.to_string())).await
    }

    /// Runs a paused, stopped or completed campaign again, with its progress reset.
    ///
    /// It does nothing unless the latest model is the one in `resumption`, so a late repeat of the
    /// request cannot reset the progress again.
    pub async fn resume_campaign(
        &self,
        audit: AuditContext,
        id: CampaignId,
        resumption: &Resumption,
    ) -> Result<()> {
        let update = query(
            "UPDATE campaigns SET state = 'running', progress = $3
             WHERE id = $1 AND state IN ('paused', 'stopped', 'completed')
             AND COALESCE(model_version, 0) = $2",
        );
        let update = update.bind(id.to_string()).bind(number(resumption.model_version));
        let update = update.bind(json(&Progress::new(resumption.rounds))?);
        self.run_audited(audit, AuditEvent::new("campaign.resume", id.0), update).await
    }

    /// Pauses a running campaign, and lets its round finish. It does nothing in any other state.
    pub async fn pause_campaign(&self, audit: AuditContext, id: CampaignId) -> Result<()> {
        let update =
            query("UPDATE campaigns SET state = 'paused' WHERE id = $1 AND state = 'running'");
        let event = AuditEvent::new("campaign.pause", id.0);
        self.run_audited(audit, event, update.bind(id.to_string())).await
    }

    /// Stops a campaign, unless it has already ended. Its round is voided and its jobs are deleted
    /// in the same transaction, so no aggregator can publish a model afterwards.
    pub async fn stop_campaign(&self, audit: AuditContext, id: CampaignId) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let stop = query(
            "UPDATE campaigns SET state = 'stopped'
             WHERE id = $1 AND state NOT IN ('completed', 'stopped')",
        );
        if !affects_rows(&mut *transaction, stop.bind(id.to_string())).await? {
            return Ok(());
        }
        let void = Void::new(VoidReason::Stopped, "the campaign was stopped");
        questions::fail_all(&mut transaction, id, &void).await?;
        query(
            "UPDATE rounds SET status = 'void', void = $2, ended_at = $3
             WHERE campaign = $1 AND swept_at IS NULL AND ended_at IS NULL",
        )
        .bind(id.to_string())
        .bind(json(&void)?)
        .bind(audit.at.timestamp_millis())
        .execute(&mut *transaction)
        .await?;
        let delete = query("DELETE FROM jobs WHERE campaign = $1").bind(id.to_string());
        delete.execute(&mut *transaction).await?;
        AuditEvent::new("campaign.stop", id.0).record(&mut transaction, audit).await?;
        Ok(transaction.commit().await?)
    }
}

/// Locks a campaign's row until the transaction ends, and returns the campaign.
pub(super) async fn lock(transaction: &mut Transaction, id: CampaignId) -> Result<Campaign> {
    let update = query(
        "UPDATE campaigns SET state = state WHERE id = $1
         RETURNING id, tenant, state, model_version, progress, keep_models, created_at, spec",
    );
    let row = update.bind(id.to_string()).fetch_optional(transaction).await?;
    campaign(&row.ok_or_else(|| not_found("campaign"))?)
}

/// Writes what a round changes: the campaign's latest version, its state and its progress.
pub(super) async fn store_progress(
    transaction: &mut Transaction,
    campaign: &Campaign,
) -> Result<()> {
    let sql = "UPDATE campaigns SET model_version = $2, state = $3, progress = $4 WHERE id = $1";
    let update = query(sql).bind(campaign.id.to_string()).bind(campaign.model_version.map(number));
    let update = update.bind(campaign.state.to_string()).bind(json(&campaign.progress)?);
    affects_rows(transaction, update).await.map(drop)
}

/// The JSON under which a campaign's terms are stored.
///
/// The first release ignores `protocol`, and would run any campaign under version 1. It does refuse
/// a scheme that it does not know, so a later version is stored as a scheme of its own. So is a private
/// campaign, which a build without privacy would otherwise run with no noise.
fn stored_spec(spec: &CampaignSpec) -> Result<String> {
    if spec.protocol == 1 {
        return json(spec);
    }
    let mut stored = serde_json::to_value(spec)?;
    stored["scheme"] = stored_scheme(spec.scheme, spec).into();
    json(&stored)
}

fn stored_scheme(scheme: SchemeName, spec: &CampaignSpec) -> String {
    let suffix = if spec.privacy.is_some() { "-private" } else { "" };
    format!("{scheme}-{}{suffix}", spec.protocol)
}

/// Undoes [`stored_spec`].
fn read_spec(row: &AnyRow) -> Result<CampaignSpec> {
    /// The one field that has to be read as plain text.
    #[derive(serde::Deserialize)]
    struct Stored {
        scheme: String,
    }
    let mut spec: CampaignSpec = row.json("spec")?;
    if spec.scheme == SchemeName::Unknown
        && row.json::<Stored>("spec")?.scheme == stored_scheme(SchemeName::Keyfold, &spec)
    {
        spec.scheme = SchemeName::Keyfold;
    }
    Ok(spec)
}

pub(super) fn campaign(row: &AnyRow) -> Result<Campaign> {
    let (spec, mut progress): (_, Progress) = (read_spec(row)?, row.json("progress")?);
    // Earlier releases did not store `measured_version`, so it is computed again here.
    if let Some((stop, best)) = spec.early_stop.as_ref().zip(progress.best)
        && best.measured_version.is_none()
    {
        progress.best = Some(stop.best(best.value, best.model_version));
    }
    Ok(Campaign {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        state: row.parse::<CampaignState>("state")?,
        model_version: row.nullable("model_version", Columns::number)?,
        progress,
        retention: Retention { keep_models: row.nullable("keep_models", Columns::number)? },
        created_at: row.time("created_at")?,
        spec,
    })
}
