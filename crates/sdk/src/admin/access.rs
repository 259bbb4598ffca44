//! [`Admin`]'s methods for tenants, credentials, invitations, clients and the audit log.

use std::time::Duration;

use keyfold_api::{
    Amounts, AuditEntry, Client, ClientId, Credential, CredentialId, Invitation, InvitationId,
    IssuedCredential, IssuedInvitation, ModelEncryption, NewCredential, NewInvitation, NewTenant,
    Rotation, Tenant, TenantId,
};
use reqwest::Method;

use super::milliseconds;
use crate::{Admin, Result};

impl Admin {
    /// The credential's tenant, or `None` for the operator.
    pub async fn own_tenant(&self) -> Result<Option<TenantId>> {
        Ok(self.0.retry(|| self.0.token()).await?.tenant)
    }

    /// Creates a tenant with the default quotas. Only the operator may.
    pub async fn create_tenant(&self, name: &str) -> Result<Tenant> {
        self.create("tenants", &NewTenant { name: name.into() }).await
    }

    /// Lists all tenants. Only the operator may.
    pub async fn tenants(&self) -> Result<Vec<Tenant>> {
        self.list("tenants").await
    }

    /// Gets a tenant with its quotas. A tenant's credential can get only its own.
    pub async fn tenant(&self, tenant: TenantId) -> Result<Tenant> {
        self.call(Method::GET, &format!("tenants/{tenant}")).await
    }

    /// How much of its quotas a tenant uses.
    pub async fn usage(&self, tenant: TenantId) -> Result<Amounts> {
        self.call(Method::GET, &format!("tenants/{tenant}/usage")).await
    }

    /// Replaces all of a tenant's quotas. Only the operator may.
    ///
    /// To change one, start from the `quotas` that [`Self::tenant`] returns.
    pub async fn set_quotas(&self, tenant: TenantId, quotas: Amounts) -> Result<Tenant> {
        self.send(Method::PUT, &format!("tenants/{tenant}/quotas"), &quotas).await
    }

    /// Permanently deletes a tenant and all that it has. Only the operator may.
    pub async fn delete_tenant(&self, tenant: TenantId) -> Result<()> {
        self.delete(&format!("tenants/{tenant}")).await
    }

    /// Replaces the key that signs tokens. Only the operator may.
    ///
    /// Existing tokens keep working for at most `overlap`.
    pub async fn rotate_token_key(&self, overlap: Duration) -> Result<()> {
        self.send(Method::POST, "token-keys", &Rotation { overlap_ms: milliseconds(overlap) }).await
    }

    /// Whether new models are encrypted in the blob store. Only the operator may ask.
    pub async fn encrypts_models(&self) -> Result<bool> {
        Ok(self.call::<ModelEncryption>(Method::GET, "model-encryption").await?.enabled)
    }

    /// Has new models encrypted in the blob store, for good. Only the operator may, and should wait
    /// until no replica of an earlier release is left.
    pub async fn start_encrypting_models(&self) -> Result<()> {
        self.call(Method::PUT, "model-encryption").await
    }

    /// Lists the entries of the tenant's audit log after the one numbered `after`. Pass 0 for all.
    pub async fn audit(&self, after: u64) -> Result<Vec<AuditEntry>> {
        self.0.list("audit", Some(after.to_string())).await
    }

    /// Creates a credential. Pass just a name for one with the role of administrator.
    ///
    /// Keep the secret that is returned, because it cannot be read again.
    pub async fn create_credential(
        &self,
        tenant: TenantId,
        credential: impl Into<NewCredential>,
    ) -> Result<IssuedCredential> {
        self.create(&format!("tenants/{tenant}/credentials"), &credential.into()).await
    }

    /// Replaces a credential with one of the same name, role and lifetime. The old one keeps
    /// working for at most `overlap`.
    pub async fn rotate_credential(
        &self,
        tenant: TenantId,
        credential: CredentialId,
        overlap: Duration,
    ) -> Result<IssuedCredential> {
        let path = format!("tenants/{tenant}/credentials/{credential}/rotations");
        self.create(&path, &Rotation { overlap_ms: milliseconds(overlap) }).await
    }

    /// Lists a tenant's credentials, expired and revoked ones included, without their secrets.
    pub async fn credentials(&self, tenant: TenantId) -> Result<Vec<Credential>> {
        self.list(&format!("tenants/{tenant}/credentials")).await
    }

    /// Revokes a credential. Tokens that were issued for it stop working at once.
    pub async fn revoke_credential(
        &self,
        tenant: TenantId,
        credential: CredentialId,
    ) -> Result<()> {
        self.call(Method::DELETE, &format!("tenants/{tenant}/credentials/{credential}")).await
    }

    /// Creates an invitation with which up to `uses` clients can enrol within `lifetime`.
    ///
    /// Keep the secret that is returned, because it cannot be read again.
    pub async fn create_invitation(
        &self,
        uses: u32,
        lifetime: Duration,
    ) -> Result<IssuedInvitation> {
        let lifetime_ms = milliseconds(lifetime);
        self.create("invitations", &NewInvitation { uses, lifetime_ms, campaign: None }).await
    }

    /// Lists the tenant's invitations, without their secrets.
    pub async fn invitations(&self) -> Result<Vec<Invitation>> {
        self.list("invitations").await
    }

    /// Stops further enrolments with an invitation. Clients that have already used it stay
    /// enrolled.
    pub async fn revoke_invitation(&self, invitation: InvitationId) -> Result<()> {
        self.call(Method::DELETE, &format!("invitations/{invitation}")).await
    }

    /// Lists the tenant's clients with their public keys, revoked ones included.
    pub async fn clients(&self) -> Result<Vec<Client>> {
        self.list("clients").await
    }

    /// Revokes a client. Its next request is refused, and no later round selects it.
    pub async fn revoke_client(&self, client: ClientId) -> Result<()> {
        self.call(Method::DELETE, &format!("clients/{client}")).await
    }
}
