//! The key registry: the service for tenants, credentials, sign-on, enrolment, tokens and the audit log.

mod audit;
mod binding;
mod credentials;
mod enrolment;
mod issuer;
mod model_encryption;
mod sign_on;
mod tenants;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use keyfold_api::Secret;
use keyfold_service::RequestGuard;
use keyfold_store::{Catalog, MasterKeys};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::issuer::Issuer;
pub use crate::sign_on::{AllowedProviders, ProviderPrefix, code_of_sample_sign_on};
use crate::sign_on::{ProviderAccess, providers};

/// The key registry's configuration.
#[derive(Debug)]
pub struct Settings {
    /// The keys that encrypt the registry's own secrets, such as its signing keys, in the catalog.
    pub master_keys: MasterKeys,
    /// The secret with which the operator signs in.
    pub operator_credential: Secret,
    /// How long a token is valid after it is issued.
    pub token_lifetime: Duration,
    /// The identity providers that tenants may use for single sign-on.
    pub identity_providers: AllowedProviders,
}

/// The state that all of the key registry's handlers share.
#[derive(Clone)]
struct Registry {
    catalog: Catalog,
    guard: RequestGuard,
    issuer: Arc<Issuer>,
    sign_on: Arc<ProviderAccess>,
}

/// Builds the registry's routes behind `guard`. It fails if the master keys cannot decrypt the
/// stored secrets.
pub async fn router(
    catalog: Catalog,
    guard: RequestGuard,
    settings: Settings,
) -> keyfold_store::Result<Router> {
    let sign_on = Arc::new(ProviderAccess::new(settings.identity_providers.clone()));
    let issuer = Arc::new(Issuer::load(&catalog, settings).await?);
    let registry = Registry { catalog, guard: guard.clone(), issuer, sign_on };
    Ok(guard.guard(routes().with_state(registry).into()))
}

/// The OpenAPI description of the registry's routes.
pub fn openapi() -> utoipa::openapi::OpenApi {
    routes().into_openapi()
}

fn routes() -> OpenApiRouter<Registry> {
    OpenApiRouter::new()
        .routes(routes!(tokens::create_token))
        .routes(routes!(tokens::create_challenge))
        .routes(routes!(tokens::rotate_token_key))
        .routes(routes!(
            model_encryption::get_model_encryption,
            model_encryption::start_model_encryption
        ))
        .routes(routes!(tenants::create_tenant, tenants::list_tenants))
        .routes(routes!(tenants::get_tenant, tenants::delete_tenant))
        .routes(routes!(tenants::get_usage))
        .routes(routes!(tenants::put_quotas))
        .routes(routes!(credentials::create_credential, credentials::list_credentials))
        .routes(routes!(credentials::revoke_credential))
        .routes(routes!(credentials::rotate_credential))
        .routes(routes!(
            providers::put_identity_provider,
            providers::get_identity_provider,
            providers::remove_identity_provider
        ))
        .routes(routes!(sign_on::start_sign_on))
        .routes(routes!(sign_on::complete_sign_on))
        .routes(routes!(sign_on::sign_out))
        .routes(routes!(enrolment::create_invitation, enrolment::list_invitations))
        .routes(routes!(enrolment::revoke_invitation))
        .routes(routes!(enrolment::enrol))
        .routes(routes!(enrolment::list_clients))
        .routes(routes!(enrolment::revoke_client))
        .routes(routes!(enrolment::rotate_client_keys))
        .routes(routes!(audit::list_audit))
}
