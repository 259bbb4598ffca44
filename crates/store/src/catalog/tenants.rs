//! Tenants and their credentials.

use keyfold_api::{Credential, CredentialId, Page, Paging, Secret, Tenant, TenantId, Time};
use keyfold_protocol::Digest;
use sqlx::any::AnyRow;
use sqlx::query;

use super::{Catalog, Columns, Creation, changes};
use crate::Result;

impl Catalog {
    pub async fn create_tenant(&self, creation: Creation, name: &str) -> Result<Tenant> {
        let insert = creation
            .insert(
                "INSERT INTO tenants (id, fingerprint, created_at, name)
                 VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING",
            )
            .bind(name);
        tenant(&self.create("tenants", creation, insert).await?)
    }

    pub async fn tenant(&self, id: TenantId) -> Result<Option<Tenant>> {
        self.optional(query("SELECT * FROM tenants WHERE id = $1").bind(id.to_string()), tenant)
            .await
    }

    pub async fn tenants(&self, paging: &Paging) -> Result<Page<Tenant>> {
        self.page_by_age("tenants", None, paging, tenant).await
    }

    pub async fn create_credential(
        &self,
        creation: Creation,
        tenant: TenantId,
        name: &str,
        secret: &Secret,
    ) -> Result<Credential> {
        let sql = "INSERT INTO credentials (id, fingerprint, created_at, tenant, name, secret_hash)
                   VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        let insert =
            creation.insert(sql).bind(tenant.to_string()).bind(name).bind(secret_hash(secret));
        credential(&self.create("credentials", creation, insert).await?)
    }

    pub async fn credentials(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Credential>> {
        self.page_by_age("credentials", Some(tenant), paging, credential).await
    }

    /// The credential with this secret, unless it is revoked.
    pub async fn credential_by_secret(&self, secret: &Secret) -> Result<Option<Credential>> {
        let select =
            query("SELECT * FROM credentials WHERE secret_hash = $1 AND revoked_at IS NULL");
        self.optional(select.bind(secret_hash(secret)), credential).await
    }

    pub async fn credential_is_valid(&self, id: CredentialId) -> Result<bool> {
        let select = query("SELECT id FROM credentials WHERE id = $1 AND revoked_at IS NULL");
        Ok(select.bind(id.to_string()).fetch_optional(&self.pool).await?.is_some())
    }

    /// Returns whether the tenant has such a credential.
    pub async fn revoke_credential(
        &self,
        tenant: TenantId,
        id: CredentialId,
        now: Time,
    ) -> Result<bool> {
        let update = query(
            "UPDATE credentials SET revoked_at = COALESCE(revoked_at, $3)
             WHERE tenant = $1 AND id = $2",
        );
        changes(
            &self.pool,
            update.bind(tenant.to_string()).bind(id.to_string()).bind(now.timestamp_millis()),
        )
        .await
    }
}

/// Secrets are 256 random bits, so a fast hash without a salt is enough.
pub(super) fn secret_hash(secret: &Secret) -> String {
    Digest::of(secret.expose().as_bytes()).to_string()
}

fn tenant(row: &AnyRow) -> Result<Tenant> {
    Ok(Tenant {
        id: row.parse("id")?,
        name: row.text("name")?,
        created_at: row.time("created_at")?,
    })
}

fn credential(row: &AnyRow) -> Result<Credential> {
    Ok(Credential {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        name: row.text("name")?,
        created_at: row.time("created_at")?,
        revoked_at: row.nullable("revoked_at", Columns::time)?,
    })
}
