//! Stores the URLs at which clients whose sign-in is bound to the deployment may sign in.

use keyfold_api::{ClientId, TenantId, Time};
use sqlx::query;

use super::pool::Transaction;
use super::{Catalog, Columns};
use crate::Result;

/// How many URLs are kept for each tenant. The least recently used makes way.
const MAX_URLS: i64 = 100;

impl Catalog {
    /// The URL at which a client enrolled, if its sign-in is bound.
    pub async fn bound_url(&self, client: ClientId) -> Result<Option<String>> {
        let select = query("SELECT url FROM bound_clients WHERE client = $1");
        self.optional(select.bind(client.to_string()), |row| row.text("url")).await
    }

    /// Whether one of a tenant's administrators has said that this URL is the deployment's.
    pub async fn is_tenants_url(&self, tenant: TenantId, url: &str) -> Result<bool> {
        let select = query("SELECT url FROM tenant_urls WHERE tenant = $1 AND url = $2");
        Ok(self.optional(select.bind(tenant.to_string()).bind(url), |_| Ok(())).await?.is_some())
    }

    /// Lets all of a tenant's clients sign in at `url`.
    pub async fn add_tenants_url(&self, tenant: TenantId, url: &str, now: Time) -> Result<()> {
        let insert = query(
            "INSERT INTO tenant_urls VALUES ($1, $2, $3)
             ON CONFLICT (tenant, url) DO UPDATE SET used_at = $3",
        );
        let insert = insert.bind(tenant.to_string()).bind(url).bind(now.timestamp_millis());
        insert.execute(&self.pool).await?;
        let prune = query(
            "DELETE FROM tenant_urls WHERE tenant = $1 AND url NOT IN (
                 SELECT url FROM tenant_urls WHERE tenant = $1 ORDER BY used_at DESC LIMIT $2
             )",
        );
        prune.bind(tenant.to_string()).bind(MAX_URLS).execute(&self.pool).await?;
        Ok(())
    }
}

/// Binds the sign-in of a client that is enrolling at `url`. Nothing changes or removes the binding.
pub(super) async fn bind(transaction: &mut Transaction, client: ClientId, url: &str) -> Result<()> {
    let insert = query("INSERT INTO bound_clients VALUES ($1, $2)");
    insert.bind(client.to_string()).bind(url).execute(transaction).await?;
    Ok(())
}
