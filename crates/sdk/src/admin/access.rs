//! Tenants, credentials, invitations and clients.

use std::time::Duration;

use keyfold_api::{
    Client, Credential, CredentialId, Invitation, InvitationId, IssuedCredential, IssuedInvitation,
    NewCredential, NewInvitation, NewTenant, Tenant, TenantId,
};
use reqwest::Method;

use crate::{Admin, Result};

impl Admin {
    /// The credential's tenant, or `None` for the operator.
    pub async fn own_tenant(&self) -> Result<Option<TenantId>> {
        Ok(self.0.retry(|| self.0.token()).await?.tenant)
    }

    /// For the operator.
    pub async fn create_tenant(&self, name: &str) -> Result<Tenant> {
        self.create("tenants", &NewTenant { name: name.into() }).await
    }

    /// For the operator.
    pub async fn tenants(&self) -> Result<Vec<Tenant>> {
        self.list("tenants").await
    }

    /// Its secret cannot be read again later.
    pub async fn create_credential(
        &self,
        tenant: TenantId,
        name: &str,
    ) -> Result<IssuedCredential> {
        self.create(&format!("tenants/{tenant}/credentials"), &NewCredential { name: name.into() })
            .await
    }

    pub async fn credentials(&self, tenant: TenantId) -> Result<Vec<Credential>> {
        self.list(&format!("tenants/{tenant}/credentials")).await
    }

    pub async fn revoke_credential(
        &self,
        tenant: TenantId,
        credential: CredentialId,
    ) -> Result<()> {
        self.call(Method::DELETE, &format!("tenants/{tenant}/credentials/{credential}")).await
    }

    /// An invitation for `uses` clients. Its secret cannot be read again later.
    pub async fn create_invitation(
        &self,
        uses: u32,
        lifetime: Duration,
    ) -> Result<IssuedInvitation> {
        let lifetime_ms = lifetime.as_millis().try_into().unwrap_or(u64::MAX);
        self.create("invitations", &NewInvitation { uses, lifetime_ms }).await
    }

    pub async fn invitations(&self) -> Result<Vec<Invitation>> {
        self.list("invitations").await
    }

    /// Clients that have already enrolled with it stay.
    pub async fn revoke_invitation(&self, invitation: InvitationId) -> Result<()> {
        self.call(Method::DELETE, &format!("invitations/{invitation}")).await
    }

    pub async fn clients(&self) -> Result<Vec<Client>> {
        self.list("clients").await
    }
}
