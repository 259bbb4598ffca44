//! The routes with which a tenant's administrators and the operator set its identity provider.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::{Code, IdentityProvider, Problem, Secret, TenantId};
use keyfold_protocol::random_bytes;
use keyfold_service::extract::Json;
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::StoredProvider;
use uuid::Uuid;

use super::oidc::RelyingParty;
use crate::Registry;
use crate::credentials::CredentialManager;
use crate::issuer::Issuer;

/// The first byte of an encrypted client secret. A nonce and the ciphertext follow it.
const SECRET_VERSION: u8 = 1;
const NONCE_BYTES: usize = 12;

/// Set a tenant's identity provider
///
/// The registry first reads the provider's discovery document, to check the settings. They replace
/// the earlier ones, and everyone who signed in under those is signed out.
#[utoipa::path(
    put, path = "/v1/tenants/{tenant}/identity-provider", tag = "sign-on",
    params(("tenant" = TenantId, Path)),
    responses((status = OK, description = "The provider", body = IdentityProvider)),
)]
pub(crate) async fn put_identity_provider(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
    Json(mut settings): Json<IdentityProvider>,
) -> Result<Json<IdentityProvider>> {
    settings.check()?;
    let permit = registry.sign_on.admit(audit.tenant)?;
    RelyingParty::discover(&registry.sign_on.allowed, &settings).await?;
    drop(permit);

    let (tenant, revision) = (audit.tenant, Uuid::new_v4());
    let secret = match settings.client_secret.take() {
        Some(secret) => Some(secret),
        None => stored_secret(&registry, tenant, &settings).await?,
    };
    settings.has_client_secret = secret.is_some();
    let mut provider = StoredProvider { tenant, revision, settings, encrypted_secret: None };
    provider.encrypted_secret =
        secret.map(|secret| encrypt(&registry.issuer, &provider, &secret)).transpose()?;
    registry.catalog.set_identity_provider(audit, &provider).await?;
    Ok(Json(provider.settings))
}

/// Get a tenant's identity provider
#[utoipa::path(
    get, path = "/v1/tenants/{tenant}/identity-provider", tag = "sign-on",
    params(("tenant" = TenantId, Path)),
    responses((status = OK, description = "The provider, without its secret", body = IdentityProvider)),
)]
pub(crate) async fn get_identity_provider(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
) -> Result<Json<IdentityProvider>> {
    let provider = registry.catalog.identity_provider(&audit.tenant.to_string()).await?;
    Ok(Json(provider.ok_or_else(|| Problem::not_found("identity provider"))?.settings))
}

/// Remove a tenant's identity provider
///
/// Everyone who signed in through it is signed out. Other credentials keep working.
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}/identity-provider", tag = "sign-on",
    params(("tenant" = TenantId, Path)),
    responses((status = NO_CONTENT, description = "The tenant has no provider")),
)]
pub(crate) async fn remove_identity_provider(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
) -> Result<StatusCode> {
    registry.catalog.remove_identity_provider(audit).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The secret that the tenant already has for this client. It never goes to another issuer.
async fn stored_secret(
    registry: &Registry,
    tenant: TenantId,
    new: &IdentityProvider,
) -> Result<Option<Secret>> {
    match registry.catalog.identity_provider(&tenant.to_string()).await? {
        Some(old)
            if old.settings.issuer == new.issuer && old.settings.client_id == new.client_id =>
        {
            Ok(with_secret(&registry.issuer, &old)?.client_secret)
        }
        _ => Ok(None),
    }
}

fn cipher(issuer: &Issuer) -> Aes256Gcm {
    Aes256Gcm::new((&*issuer.derive("keyfold 1 client secrets")).into())
}

/// What a secret's encryption authenticates, so that it cannot be moved to another provider.
fn owner(provider: &StoredProvider) -> String {
    format!("{} {}", provider.tenant, provider.settings.issuer)
}

fn encrypt(issuer: &Issuer, provider: &StoredProvider, secret: &Secret) -> Result<String> {
    let (nonce, owner): ([u8; NONCE_BYTES], _) = (random_bytes(), owner(provider));
    let payload = Payload { msg: secret.expose().as_bytes(), aad: owner.as_bytes() };
    let encrypted = cipher(issuer).encrypt(&nonce.into(), payload).map_err(|_| unusable())?;
    Ok(hex::encode([&[SECRET_VERSION], &nonce[..], &encrypted].concat()))
}

/// The provider's settings, with its client secret decrypted.
pub(super) fn with_secret(issuer: &Issuer, provider: &StoredProvider) -> Result<IdentityProvider> {
    let decrypt = |stored: &String| {
        let (stored, owner) = (hex::decode(stored).ok()?, owner(provider));
        let (nonce, msg) =
            stored.strip_prefix(&[SECRET_VERSION])?.split_first_chunk::<NONCE_BYTES>()?;
        let secret = cipher(issuer).decrypt(nonce.into(), Payload { msg, aad: owner.as_bytes() });
        String::from_utf8(secret.ok()?).ok().map(Secret::from)
    };
    let mut settings = provider.settings.clone();
    settings.client_secret = provider
        .encrypted_secret
        .as_ref()
        .map(|it| decrypt(it).ok_or_else(unusable))
        .transpose()?;
    Ok(settings)
}

fn unusable() -> Failure {
    Failure::new(Code::Internal, "the client secret is unusable: set the provider with it again")
}
