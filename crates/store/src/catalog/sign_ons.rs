//! Stores tenants' identity providers, and who has signed in through them.
//!
//! Each change first locks the provider's row, so a sign-on and a change of provider never overlap.

use keyfold_api::{
    Code, Credential, CredentialId, IdentityProvider, NewCredential, Person, Problem, Secret,
    TenantId,
};
use sqlx::any::AnyRow;
use sqlx::query;
use uuid::Uuid;

use super::audit::AuditEvent;
use super::columns::json;
use super::pool::Transaction;
use super::{AuditContext, Catalog, Columns, Creation, affects_rows, credentials};
use crate::Result;

/// A tenant's identity provider, as the catalog keeps it.
#[derive(Clone, Debug)]
pub struct StoredProvider {
    /// The tenant whose people sign in through it.
    pub tenant: TenantId,
    /// A random id, which is new each time that the provider is set.
    pub revision: Uuid,
    /// The settings, without the client secret.
    pub settings: IdentityProvider,
    /// The client secret, as the key registry has encrypted it.
    pub encrypted_secret: Option<String>,
}

impl Catalog {
    /// The identity provider of the tenant with this id, or else with this name.
    pub async fn identity_provider(&self, tenant: &str) -> Result<Option<StoredProvider>> {
        let sql = "SELECT * FROM identity_providers WHERE tenant = COALESCE(
                       (SELECT id FROM tenants WHERE id = $1),
                       (SELECT id FROM tenants WHERE name = $1))";
        self.optional(query(sql).bind(tenant), provider).await
    }

    /// Sets a tenant's identity provider, and signs out everyone who used the one before.
    pub async fn set_identity_provider(
        &self,
        audit: AuditContext,
        provider: &StoredProvider,
    ) -> Result<()> {
        let settings = json(&provider.settings)?;
        let mut transaction = self.pool.begin().await?;
        let sql = "INSERT INTO identity_providers (tenant, revision, settings, client_secret)
                   VALUES ($1, $2, $3, $4) ON CONFLICT (tenant)
                   DO UPDATE SET revision = $2, settings = $3, client_secret = $4";
        let upsert = query(sql).bind(audit.tenant.to_string()).bind(provider.revision.to_string());
        let upsert = upsert.bind(&settings).bind(provider.encrypted_secret.clone());
        upsert.execute(&mut *transaction).await?;
        sign_out_everyone(&mut transaction, audit).await?;
        let event = AuditEvent::new("identity_provider.set", audit.tenant.0).with(settings);
        event.record(&mut transaction, audit).await?;
        Ok(transaction.commit().await?)
    }

    /// Removes a tenant's identity provider, if it has one, and signs out everyone who used it.
    pub async fn remove_identity_provider(&self, audit: AuditContext) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let delete = query("DELETE FROM identity_providers WHERE tenant = $1");
        if affects_rows(&mut *transaction, delete.bind(audit.tenant.to_string())).await? {
            sign_out_everyone(&mut transaction, audit).await?;
            let event = AuditEvent::new("identity_provider.remove", audit.tenant.0);
            event.record(&mut transaction, audit).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Creates the credential of a person whom this revision of the provider has vouched for.
    ///
    /// It fails if `creation.id` has been used before, or if the provider has been changed since.
    pub async fn create_sign_on(
        &self,
        creation: Creation,
        revision: Uuid,
        person: &Person,
        request: &NewCredential,
        secret: &Secret,
    ) -> Result<Credential> {
        let (id, tenant) = (creation.id.to_string(), creation.audit.tenant.to_string());
        let refuse = |detail| Err(Problem::new(Code::SignOnRefused, detail).into());
        let mut transaction = self.pool.begin().await?;
        let sql = "UPDATE identity_providers SET revision = $2 WHERE tenant = $1 AND revision = $2";
        let lock = query(sql).bind(&tenant).bind(revision.to_string());
        if !affects_rows(&mut *transaction, lock).await? {
            return refuse("the tenant's identity provider has just been changed: start again");
        }
        let sql = "INSERT INTO sign_ons (credential, tenant, person) VALUES ($1, $2, $3)
                   ON CONFLICT DO NOTHING";
        let claim = query(sql).bind(&id).bind(&tenant).bind(json(person)?);
        if !affects_rows(&mut *transaction, claim).await? {
            return refuse("this sign-on has been completed before: start another");
        }
        // Each sign-on adds a credential, so the expired ones would soon fill the tenant's list.
        let sql = "DELETE FROM credentials WHERE tenant = $1 AND expires_at < $2
                   AND EXISTS (SELECT 1 FROM sign_ons WHERE credential = credentials.id)";
        let expired = query(sql).bind(&tenant).bind(creation.audit.at.timestamp_millis());
        expired.execute(&mut *transaction).await?;

        let NewCredential { name, role, lifetime_ms, .. } = request;
        let insert = credentials::insert(creation, name, *role, *lifetime_ms, secret);
        let event = AuditEvent::new("person.sign_in", creation.id).with(format!("as {role}"));
        let (row, _) = creation.run(&mut transaction, "credentials", insert, event).await?;
        transaction.commit().await?;
        credentials::credential(&row)
    }

    /// Whether one of the tenant's credentials came from single sign-on.
    pub async fn is_sign_on(&self, tenant: TenantId, credential: CredentialId) -> Result<bool> {
        let select = query("SELECT tenant FROM sign_ons WHERE tenant = $1 AND credential = $2");
        let select = select.bind(tenant.to_string()).bind(credential.to_string());
        Ok(select.fetch_optional(&self.pool.for_reading()).await?.is_some())
    }

    /// Revokes a person's own credential.
    pub async fn sign_out(&self, audit: AuditContext, credential: CredentialId) -> Result<()> {
        self.revoke(audit, "credential", AuditEvent::new("person.sign_out", credential.0)).await
    }
}

async fn sign_out_everyone(transaction: &mut Transaction, audit: AuditContext) -> Result<()> {
    let sql = "UPDATE credentials SET revoked_at = $2 WHERE tenant = $1 AND revoked_at IS NULL
               AND EXISTS (SELECT 1 FROM sign_ons WHERE credential = credentials.id)";
    let revoke = query(sql).bind(audit.tenant.to_string()).bind(audit.at.timestamp_millis());
    revoke.execute(transaction).await?;
    Ok(())
}

fn provider(row: &AnyRow) -> Result<StoredProvider> {
    Ok(StoredProvider {
        tenant: row.parse("tenant")?,
        revision: row.parse("revision")?,
        settings: row.json("settings")?,
        encrypted_secret: row.nullable("client_secret", Columns::text)?,
    })
}
