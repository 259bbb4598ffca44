//! Measures what each tenant uses, and enforces its quotas.

use keyfold_api::{Amounts, Code, Problem, TenantId};
use sqlx::{Any, Executor, query};

use super::audit::AuditEvent;
use super::columns::json;
use super::pool::Transaction;
use super::{AuditContext, Catalog, Columns, not_found};
use crate::Result;

/// A kind of thing on which each tenant has a quota.
#[derive(Clone, Copy)]
pub(super) enum Resource {
    Campaigns,
    Clients,
    StoredBytes,
}

impl Resource {
    /// Fails if the transaction has taken the tenant past its quota.
    ///
    /// It locks the tenant before it counts, so the second of two concurrent transactions sees what
    /// the first has added.
    pub(super) async fn check(self, transaction: &mut Transaction, tenant: TenantId) -> Result<()> {
        let lock =
            query("UPDATE tenants SET audited = audited WHERE id = $1 RETURNING quotas, audited");
        let row = lock.bind(tenant.to_string()).fetch_optional(&mut *transaction).await?;
        let row = row.ok_or_else(|| not_found("tenant"))?;
        let quotas: Amounts = row.json("quotas")?;
        // Each client has an audit entry, so a log within the quota spares the slower count.
        if matches!(self, Self::Clients) && row.number::<u64>("audited")? <= quotas.clients {
            return Ok(());
        }
        let (quota, unit, remedy) = match self {
            Self::Campaigns => (quotas.campaigns, "campaigns", "delete one"),
            Self::Clients => (quotas.clients, "clients", "revoke one"),
            Self::StoredBytes => (quotas.stored_bytes, "stored bytes", "keep fewer models"),
        };
        if self.used(transaction, tenant).await? > quota {
            let detail =
                format!("the tenant's quota is {quota} {unit}: {remedy}, or ask the operator");
            return Err(Problem::new(Code::QuotaExceeded, detail).into());
        }
        Ok(())
    }

    async fn used(
        self,
        connection: impl Executor<'_, Database = Any>,
        tenant: TenantId,
    ) -> Result<u64> {
        let sql = match self {
            Self::Campaigns => "SELECT COUNT(*) AS used FROM campaigns WHERE tenant = $1",
            Self::Clients => {
                "SELECT COUNT(*) AS used FROM clients WHERE tenant = $1 AND revoked_at IS NULL"
            }
            // A reverted version shares its source's blobs, so rows are grouped to count each once.
            Self::StoredBytes => {
                "SELECT CAST(COALESCE(SUM(part), 0) AS BIGINT) AS used FROM (
                     SELECT MAX(stored_bytes) AS part FROM models JOIN campaigns ON id = campaign
                     WHERE tenant = $1 GROUP BY blob
                     UNION ALL SELECT reserved_bytes FROM rounds JOIN campaigns ON id = campaign
                     WHERE tenant = $1 AND swept_at IS NULL
                     UNION ALL SELECT staged_bytes FROM campaigns WHERE tenant = $1
                 ) AS parts"
            }
        };
        query(sql).bind(tenant.to_string()).fetch_one(connection).await?.number("used")
    }
}

impl Catalog {
    /// How much of each quota a tenant uses now.
    pub async fn usage(&self, tenant: TenantId) -> Result<Amounts> {
        let pool = &self.pool.for_reading();
        Ok(Amounts {
            campaigns: Resource::Campaigns.used(pool, tenant).await?,
            clients: Resource::Clients.used(pool, tenant).await?,
            stored_bytes: Resource::StoredBytes.used(pool, tenant).await?,
        })
    }

    /// Replaces a tenant's quotas. Nothing is deleted if the tenant is then over one.
    pub async fn set_quotas(&self, audit: AuditContext, quotas: Amounts) -> Result<()> {
        let quotas = json(&quotas)?;
        let event = AuditEvent::new("tenant.set_quotas", audit.tenant.0).with(&quotas);
        let update = query("UPDATE tenants SET quotas = $2 WHERE id = $1 AND quotas <> $2");
        self.run_audited(audit, event, update.bind(audit.tenant.to_string()).bind(quotas)).await
    }
}
