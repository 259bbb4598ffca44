//! The routes with which a tenant's administrators and the operator manage its credentials.

use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use keyfold_api::{
    Code, Credential, CredentialId, IssuedCredential, NewCredential, Page, Paging, Problem, Role,
    Rotation, TenantId, check_name, check_range,
};
use keyfold_service::auth::{Caller, forbidden};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Idempotency, Result};
use keyfold_store::catalog::AuditContext;
use serde::Deserialize;

use crate::Registry;

const TEN_YEARS_MS: u64 = 3653 * 24 * 3_600_000;
/// The start of every credential's secret, which tells it from an invitation's.
pub(crate) const PREFIX: &str = "kfc_";

/// An extractor that accepts the operator, or an administrator of the tenant in the path.
pub(crate) struct CredentialManager(pub AuditContext);

impl FromRequestParts<Registry> for CredentialManager {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, registry: &Registry) -> Result<Self> {
        /// The `{tenant}` parameter of a route's path.
        #[derive(Deserialize)]
        struct TenantPath {
            tenant: TenantId,
        }
        let caller = Caller::from_request_parts(parts, registry).await?;
        if !matches!(caller, Caller::Operator | Caller::Admin(_)) {
            return Err(forbidden("the operator or a tenant's administrator"));
        }
        let Path(TenantPath { tenant }) = Path::from_request_parts(parts, registry).await?;
        Ok(Self(caller.audit_context(registry.tenant(caller, tenant).await?.id)))
    }
}

/// Create a credential
///
/// Keep the secret in the reply: only its hash is stored, and no other route returns it.
#[utoipa::path(
    post, path = "/v1/tenants/{tenant}/credentials", tag = "credentials",
    params(("tenant" = TenantId, Path), Idempotency),
    responses((
        status = CREATED, description = "The credential, with its secret", body = IssuedCredential,
    )),
)]
pub(crate) async fn create_credential(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
    idempotency: Idempotency,
    Json(request): Json<NewCredential>,
) -> Result<(StatusCode, Json<IssuedCredential>)> {
    check_name("name", &request.name)?;
    check_range("lifetime_ms", request.lifetime_ms.unwrap_or(1), 1..=TEN_YEARS_MS)?;
    if request.role == Role::Unknown {
        return Err(Problem::invalid("role", "must be admin or viewer").into());
    }
    let secret = registry.issuer.secret(PREFIX, &idempotency.scoped(audit));
    let creation = idempotency.creation(audit, &request);
    let credential = registry.catalog.create_credential(creation, &request, &secret).await?;
    Ok((StatusCode::CREATED, Json(IssuedCredential { credential, secret })))
}

/// List a tenant's credentials
///
/// Expired and revoked credentials are included, but those from single sign-on are removed some time
/// after they expire. Secrets are not included.
#[utoipa::path(
    get, path = "/v1/tenants/{tenant}/credentials", tag = "credentials",
    params(("tenant" = TenantId, Path), Paging),
    responses((status = OK, description = "A page of credentials", body = Page<Credential>)),
)]
pub(crate) async fn list_credentials(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Credential>>> {
    Ok(Json(registry.catalog.credentials(audit.tenant, &paging).await?))
}

/// Replace a credential
///
/// The new credential has the same name, role and lifetime. The old one keeps working for at most
/// `overlap_ms`, so that its users have time to switch.
#[utoipa::path(
    post, path = "/v1/tenants/{tenant}/credentials/{credential}/rotations", tag = "credentials",
    params(("tenant" = TenantId, Path), ("credential" = CredentialId, Path), Idempotency),
    responses((
        status = CREATED, description = "The new one, with its secret", body = IssuedCredential,
    )),
)]
pub(crate) async fn rotate_credential(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
    Path((_tenant, old)): Path<(TenantId, CredentialId)>,
    idempotency: Idempotency,
    Json(rotation): Json<Rotation>,
) -> Result<(StatusCode, Json<IssuedCredential>)> {
    // The new one would have a person's name and role, without their provider's word for either.
    if registry.catalog.is_sign_on(audit.tenant, old).await? {
        let detail = "a credential from single sign-on cannot be replaced: sign in again";
        return Err(Failure::new(Code::InvalidRequest, detail));
    }
    let secret = registry.issuer.secret(PREFIX, &idempotency.scoped(audit));
    let (creation, until) = (idempotency.creation(audit, &rotation), rotation.end(audit.at)?);
    let credential = registry.catalog.rotate_credential(creation, old, until, &secret).await?;
    Ok((StatusCode::CREATED, Json(IssuedCredential { credential, secret })))
}

/// Revoke a credential
///
/// Tokens that were issued for it stop working at once.
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}/credentials/{credential}", tag = "credentials",
    params(("tenant" = TenantId, Path), ("credential" = CredentialId, Path)),
    responses((status = NO_CONTENT, description = "It is revoked")),
)]
pub(crate) async fn revoke_credential(
    CredentialManager(audit): CredentialManager,
    State(registry): State<Registry>,
    Path((_tenant, credential)): Path<(TenantId, CredentialId)>,
) -> Result<StatusCode> {
    registry.catalog.revoke_credential(audit, credential).await?;
    Ok(StatusCode::NO_CONTENT)
}
