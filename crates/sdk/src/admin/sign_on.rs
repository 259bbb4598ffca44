//! Single sign-on: setting a tenant's identity provider, and signing in through it.

use keyfold_api::{
    Code, IdentityProvider, IssuedCredential, NewSignOn, SignOn, SignOnCompletion, TenantId,
};
use reqwest::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::connection::{REQUEST_TIMEOUT, read};
use crate::{Admin, Result, Server};

impl Admin {
    /// Sets a tenant's identity provider, and signs out everyone who used the one before.
    pub async fn set_identity_provider(
        &self,
        tenant: TenantId,
        provider: &IdentityProvider,
    ) -> Result<IdentityProvider> {
        self.send(Method::PUT, &path(tenant), provider).await
    }

    /// A tenant's identity provider, without its client secret, or `None` if it has none.
    pub async fn identity_provider(&self, tenant: TenantId) -> Result<Option<IdentityProvider>> {
        self.tenant(tenant).await?;
        match self.call(Method::GET, &path(tenant)).await {
            Err(error) if error.code() == Some(Code::NotFound) => Ok(None),
            provider => provider.map(Some),
        }
    }

    /// Removes a tenant's identity provider, and signs out everyone who used it.
    pub async fn remove_identity_provider(&self, tenant: TenantId) -> Result<()> {
        self.call(Method::DELETE, &path(tenant)).await
    }

    /// Revokes this client's credential, if it came from single sign-on. It is not an error if that
    /// has already expired or been revoked.
    pub async fn sign_out(&self) -> Result<()> {
        match self.call(Method::POST, "sign-outs").await {
            Err(error) if error.code() == Some(Code::Unauthenticated) => Ok(()),
            result => result,
        }
    }
}

impl Server {
    /// Starts to sign a person in through the identity provider of the tenant with this name or id.
    ///
    /// Open the result's `authorization_url` in a browser, which then comes back to `return_url`.
    pub async fn start_sign_on(&self, tenant: &str, return_url: &str) -> Result<SignOn> {
        let request = NewSignOn { tenant: tenant.into(), return_url: return_url.into() };
        self.post_once("sign-ons", &request).await
    }

    /// Completes a sign-on with the address that the browser came back to, and returns the person's
    /// credential. A provider's code works only once, so after a failure start a new sign-on.
    pub async fn complete_sign_on(
        &self,
        sign_on: SignOn,
        response_url: &str,
    ) -> Result<IssuedCredential> {
        let request =
            SignOnCompletion { ticket: sign_on.ticket, response_url: response_url.into() };
        self.post_once("sign-on-completions", &request).await
    }

    async fn post_once<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        let request = self.request(Method::POST, path).json(body).timeout(REQUEST_TIMEOUT);
        Ok(read(self.send(request).await?).await?)
    }
}

fn path(tenant: TenantId) -> String {
    format!("tenants/{tenant}/identity-provider")
}
