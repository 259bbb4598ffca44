//! Stores tenants' credentials. Only the hash of a secret is kept.

use std::time::Duration;

use keyfold_api::{
    Code, Credential, CredentialId, NewCredential, Page, Paging, Problem, Role, Secret, TenantId,
    Time,
};
use keyfold_protocol::Digest;
use sqlx::any::AnyRow;
use sqlx::query;

use super::audit::AuditEvent;
use super::columns::number;
use super::{AuditContext, Catalog, Columns, Creation, Query, Scope, not_found};
use crate::Result;

/// A query for the credential whose `$column` is `$1`, unless it is revoked or has expired by `$2`.
macro_rules! select_valid {
    ($columns:literal by $key:literal) => {
        query(concat!(
            "SELECT ",
            $columns,
            " FROM credentials WHERE ",
            $key,
            " = $1 AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at > $2)"
        ))
    };
}

impl Catalog {
    /// Creates a credential with this secret. A repeat returns the same credential.
    pub async fn create_credential(
        &self,
        creation: Creation,
        request: &NewCredential,
        secret: &Secret,
    ) -> Result<Credential> {
        let NewCredential { name, role, lifetime_ms, .. } = request;
        let event =
            AuditEvent::new("credential.create", creation.id).with(format!("{name}, as {role}"));
        let insert = insert(creation, name, *role, *lifetime_ms, secret);
        credential(&self.create("credentials", creation, insert, event).await?)
    }

    /// Creates a credential with the name, role and lifetime of `old`, and makes `old` expire by
    /// `until`.
    pub async fn rotate_credential(
        &self,
        creation: Creation,
        old: CredentialId,
        until: Time,
        secret: &Secret,
    ) -> Result<Credential> {
        let AuditContext { tenant, at, .. } = creation.audit;
        let mut transaction = self.pool.begin().await?;
        let lock =
            query("UPDATE credentials SET name = name WHERE tenant = $1 AND id = $2 RETURNING *");
        let row = lock.bind(tenant.to_string()).bind(old.to_string());
        let row = row.fetch_optional(&mut *transaction).await?;
        let row = row.ok_or_else(|| not_found("credential"))?;
        let (old, lifetime_ms) = (credential(&row)?, row.nullable("lifetime", Columns::number)?);

        let insert = insert(creation, &old.name, old.role, lifetime_ms, secret);
        let event =
            AuditEvent::new("credential.rotate", old.id.0).with(format!("to {}", creation.id));
        let (row, is_new) = creation.run(&mut transaction, "credentials", insert, event).await?;
        if is_new {
            if old.revoked_at.is_some() || old.expires_at.is_some_and(|end| end <= at) {
                let detail = "the credential has expired or been revoked: create another";
                return Err(Problem::new(Code::WrongState, detail).into());
            }
            let end = old.expires_at.map_or(until, |end| end.min(until));
            let shorten = query("UPDATE credentials SET expires_at = $2 WHERE id = $1");
            let shorten = shorten.bind(old.id.to_string()).bind(end.timestamp_millis());
            shorten.execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        credential(&row)
    }

    /// A page of a tenant's credentials, expired and revoked ones included, in order of creation.
    pub async fn credentials(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Credential>> {
        self.page_by_age("credentials", Scope::Tenant(tenant), paging, credential).await
    }

    /// The credential with this secret, unless it has expired or been revoked.
    pub async fn credential_by_secret(
        &self,
        secret: &Secret,
        now: Time,
    ) -> Result<Option<Credential>> {
        let select = select_valid!("*" by "secret_hash").bind(secret_hash(secret));
        self.optional(select.bind(now.timestamp_millis()), credential).await
    }

    /// Whether a credential exists, and has neither expired nor been revoked.
    pub async fn credential_is_valid(&self, id: CredentialId, now: Time) -> Result<bool> {
        let select = select_valid!("id" by "id").bind(id.to_string()).bind(now.timestamp_millis());
        Ok(select.fetch_optional(&self.pool.for_reading()).await?.is_some())
    }

    /// Revokes a credential, so that it and its tokens stop working.
    pub async fn revoke_credential(&self, audit: AuditContext, id: CredentialId) -> Result<()> {
        self.revoke(audit, "credential", AuditEvent::new("credential.revoke", id.0)).await
    }
}

/// The stored form of a secret. Secrets are 256 random bits, so a fast hash with no salt is enough.
pub(super) fn secret_hash(secret: &Secret) -> String {
    Digest::of(secret.expose().as_bytes()).to_string()
}

pub(super) fn insert(
    creation: Creation,
    name: &str,
    role: Role,
    lifetime_ms: Option<u64>,
    secret: &Secret,
) -> Query<'static> {
    let sql = "INSERT INTO credentials
               (id, fingerprint, created_at, tenant, name, role, secret_hash, lifetime, expires_at)
               VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING";
    let expires_at = lifetime_ms.map(|ms| creation.audit.at + Duration::from_millis(ms));
    let insert = creation.insert(sql).bind(creation.audit.tenant.to_string()).bind(name.to_owned());
    let insert = insert.bind(role.to_string()).bind(secret_hash(secret));
    insert.bind(lifetime_ms.map(number)).bind(expires_at.map(|end| end.timestamp_millis()))
}

pub(super) fn credential(row: &AnyRow) -> Result<Credential> {
    Ok(Credential {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        name: row.text("name")?,
        role: row.parse("role")?,
        created_at: row.time("created_at")?,
        expires_at: row.nullable("expires_at", Columns::time)?,
        revoked_at: row.nullable("revoked_at", Columns::time)?,
    })
}
