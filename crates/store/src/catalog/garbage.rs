//! Deletes tenants, campaigns and old models, and queues their blobs for garbage collection.
//!
//! Blobs cannot be deleted in an SQL transaction. So the transaction that deletes the rows adds the
//! blobs' folder to the table `garbage`, and a coordinator later sweeps it: it removes what is in
//! it.

use std::collections::BTreeSet;
use std::time::Duration;

use keyfold_api::{CampaignId, Retention, TenantId, Time};
use sqlx::query;

use super::audit::AuditEvent;
use super::columns::number;
use super::pool::Transaction;
use super::{AuditContext, Catalog, Columns, campaigns};
use crate::Result;
use crate::blobs::Path;

/// The delay before the folder of a round or a deleted campaign is swept again, to catch blobs that
/// were still being written during the first sweep.
pub(super) const SECOND_SWEEP: Duration = Duration::from_secs(3600);

/// A folder of blobs that is queued for removal.
#[derive(Debug)]
pub struct Garbage {
    /// The folder to sweep.
    pub folder: Path,
    /// The deleted campaign, if this is its whole folder.
    pub campaign: Option<CampaignId>,
    /// How many sweeps are still to come, this one included.
    sweeps: i64,
}

impl Catalog {
    /// Deletes a campaign with its rounds, models and keys, and queues its blobs for removal.
    pub async fn delete_campaign(&self, audit: AuditContext, id: CampaignId) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let name = campaigns::lock(&mut transaction, id).await?.spec.name;
        delete(&mut transaction, audit.tenant, id, audit.at).await?;
        AuditEvent::new("campaign.delete", id.0).with(name).record(&mut transaction, audit).await?;
        Ok(transaction.commit().await?)
    }

    /// Deletes a tenant and all that it has, its audit log included, and queues its blobs for
    /// removal.
    pub async fn delete_tenant(&self, tenant: TenantId, now: Time) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        // Lock in the same order as other transactions. Locking the tenant then stops new rows.
        for lock in [
            "UPDATE invitations SET used = used WHERE tenant = $1",
            "UPDATE credentials SET name = name WHERE tenant = $1",
            "UPDATE campaigns SET state = state WHERE tenant = $1",
            "UPDATE tenants SET audited = audited WHERE id = $1",
        ] {
            query(lock).bind(tenant.to_string()).execute(&mut *transaction).await?;
        }
        let select = query("SELECT id FROM campaigns WHERE tenant = $1");
        for row in select.bind(tenant.to_string()).fetch_all(&mut *transaction).await? {
            delete(&mut transaction, tenant, row.parse("id")?, now).await?;
        }
        let delete = query("DELETE FROM tenants WHERE id = $1").bind(tenant.to_string());
        delete.execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// Sets how many model versions a campaign keeps, and deletes the others at once.
    pub async fn set_retention(
        &self,
        audit: AuditContext,
        id: CampaignId,
        retention: Retention,
    ) -> Result<()> {
        let keep = retention.keep_models;
        let event = AuditEvent::new("campaign.set_retention", id.0)
            .with(keep.map_or("keep all models".into(), |keep| format!("keep {keep} models")));
        let update = query(
            "UPDATE campaigns SET keep_models = NULLIF($2, 0)
             WHERE id = $1 AND COALESCE(keep_models, 0) <> $2",
        );
        let update = update.bind(id.to_string()).bind(keep.map_or(0, i64::from));
        self.run_audited(audit, event, update).await?;
        Self::prune(self.pool.begin().await?, id, audit.at).await
    }

    /// After a round, deletes the model versions that the campaign's retention does not keep. The versions of the
    /// early stop's best round are always kept.
    pub async fn prune_models(&self, id: CampaignId, now: Time) -> Result<()> {
        // If a power cut undoes this, it also undoes the round's cleaning up, which then prunes again.
        Self::prune(self.pool.for_progress().begin().await?, id, now).await
    }

    async fn prune(mut transaction: Box<Transaction>, id: CampaignId, now: Time) -> Result<()> {
        let campaign = campaigns::lock(&mut transaction, id).await?;
        let Some((latest, keep)) = campaign.model_version.zip(campaign.retention.keep_models)
        else {
            return Ok(());
        };
        let best = campaign.progress.best;
        let published = best.map_or(latest, |best| best.model_version);
        let measured = best.and_then(|best| best.measured_version).unwrap_or(published);
        let prune = query(
            "DELETE FROM models WHERE campaign = $1 AND version <= $2 AND version NOT IN ($3, $4)
             RETURNING blob",
        );
        let prune = prune.bind(id.to_string()).bind(number(latest) - i64::from(keep.max(1)));
        let prune = prune.bind(number(published)).bind(number(measured));
        let pruned = prune.fetch_all(&mut *transaction).await?;

        // A version made by reverting shares its source's blobs, which must stay while either does.
        let kept = query("SELECT blob FROM models WHERE campaign = $1").bind(id.to_string());
        let kept = kept.fetch_all(&mut *transaction).await?;
        let [pruned, kept] = [pruned, kept]
            .map(|rows| rows.iter().map(|row| row.text("blob")).collect::<Result<BTreeSet<_>>>());
        for blob in pruned?.difference(&kept?) {
            schedule_sweep(&mut transaction, &Path(blob.clone()).folder(), None, now).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Up to 100 folders whose sweep is due, the longest overdue first.
    pub async fn due_garbage(&self, now: Time) -> Result<Vec<Garbage>> {
        let select = query("SELECT * FROM garbage WHERE due_at <= $1 ORDER BY due_at LIMIT 100");
        self.all(select.bind(now.timestamp_millis()), |row| {
            Ok(Garbage {
                folder: Path(row.text("folder")?),
                campaign: row.nullable("campaign", Columns::parse)?,
                sweeps: row.number("sweeps")?,
            })
        })
        .await
    }

    /// Records that a folder has been swept, and schedules its next sweep if it has one. Several
    /// replicas that report the same sweep count as one.
    pub async fn mark_collected(&self, garbage: &Garbage, now: Time) -> Result<()> {
        let on_row = |sql| query(sql).bind(&garbage.folder.0).bind(garbage.sweeps);
        let statement = match garbage.sweeps {
            ..=1 => on_row("DELETE FROM garbage WHERE folder = $1 AND sweeps = $2"),
            _ => on_row(
                "UPDATE garbage SET sweeps = $2 - 1, due_at = $3 WHERE folder = $1 AND sweeps = $2",
            )
            .bind((now + SECOND_SWEEP).timestamp_millis()),
        };
        statement.execute(&self.pool.for_progress()).await?;
        Ok(())
    }
}

/// Whether a campaign with this id was deleted, and its folder still has a sweep to come.
pub(super) async fn is_pending(connection: &mut Transaction, id: CampaignId) -> Result<bool> {
    let select = query("SELECT folder FROM garbage WHERE campaign = $1").bind(id.to_string());
    Ok(select.fetch_optional(connection).await?.is_some())
}

/// Deletes a campaign's rows and keys, and queues its folder.
async fn delete(
    transaction: &mut Transaction,
    tenant: TenantId,
    id: CampaignId,
    now: Time,
) -> Result<()> {
    // A service's role may delete only keys whose campaign has gone.
    for sql in [
        "DELETE FROM campaigns WHERE id = $1",
        "DELETE FROM server_keys WHERE purpose IN ('model', 'opening') AND owner = $1",
    ] {
        query(sql).bind(id.to_string()).execute(&mut *transaction).await?;
    }
    schedule_sweep(transaction, &Path::campaign(tenant, id), Some(id), now).await
}

/// Queues `folder` for removal at `due_at`. A deleted campaign's folder is swept twice.
pub(super) async fn schedule_sweep(
    transaction: &mut Transaction,
    folder: &Path,
    campaign: Option<CampaignId>,
    due_at: Time,
) -> Result<()> {
    query("INSERT INTO garbage VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING")
        .bind(&folder.0)
        .bind(campaign.map(|id| id.to_string()))
        .bind(if campaign.is_some() { 2i64 } else { 1 })
        .bind(due_at.timestamp_millis())
        .execute(transaction)
        .await?;
    Ok(())
}
