//! Tenants, which the operator manages, and their credentials, which either of them does.

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{
    Code, Credential, CredentialId, IssuedCredential, NewCredential, NewTenant, Page, Paging,
    Problem, Tenant, TenantId, check_name,
};
use keyfold_service::auth::{Caller, Operator};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Idempotency, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Registry;

pub(crate) fn routes() -> OpenApiRouter<Registry> {
    OpenApiRouter::new()
        .routes(routes!(create_tenant, list_tenants))
        .routes(routes!(create_credential, list_credentials))
        .routes(routes!(revoke_credential))
}

/// Create a tenant
#[utoipa::path(
    post, path = "/v1/tenants", tag = "tenants", params(Idempotency),
    responses((status = CREATED, description = "The tenant", body = Tenant)),
)]
async fn create_tenant(
    _: Operator,
    State(registry): State<Registry>,
    idempotency: Idempotency,
    Json(request): Json<NewTenant>,
) -> Result<(StatusCode, Json<Tenant>)> {
    check_name("name", &request.name)?;
    let tenant =
        registry.catalog.create_tenant(idempotency.creation(None, &request), &request.name).await?;
    Ok((StatusCode::CREATED, Json(tenant)))
}

/// List the tenants
#[utoipa::path(
    get, path = "/v1/tenants", tag = "tenants", params(Paging),
    responses((status = OK, description = "A page of tenants", body = Page<Tenant>)),
)]
async fn list_tenants(
    _: Operator,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Tenant>>> {
    Ok(Json(registry.catalog.tenants(&paging).await?))
}

/// Create a credential for a tenant's administrator
#[utoipa::path(
    post, path = "/v1/tenants/{tenant}/credentials", tag = "tenants",
    params(("tenant" = TenantId, Path), Idempotency),
    responses((status = CREATED, description = "The credential, with its secret", body = IssuedCredential)),
)]
async fn create_credential(
    caller: Caller,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
    idempotency: Idempotency,
    Json(request): Json<NewCredential>,
) -> Result<(StatusCode, Json<IssuedCredential>)> {
    check_manages(&registry, caller, tenant).await?;
    check_name("name", &request.name)?;
    let secret = registry.issuer.secret("kfc_", &idempotency.scoped(caller.tenant()));
    let creation = idempotency.creation(caller.tenant(), &request);
    let credential =
        registry.catalog.create_credential(creation, tenant, &request.name, &secret).await?;
    Ok((StatusCode::CREATED, Json(IssuedCredential { credential, secret })))
}

/// List a tenant's credentials
#[utoipa::path(
    get, path = "/v1/tenants/{tenant}/credentials", tag = "tenants",
    params(("tenant" = TenantId, Path), Paging),
    responses((status = OK, description = "A page of credentials", body = Page<Credential>)),
)]
async fn list_credentials(
    caller: Caller,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Credential>>> {
    check_manages(&registry, caller, tenant).await?;
    Ok(Json(registry.catalog.credentials(tenant, &paging).await?))
}

/// Revoke a credential, and its tokens with it
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}/credentials/{credential}", tag = "tenants",
    params(("tenant" = TenantId, Path), ("credential" = CredentialId, Path)),
    responses((status = NO_CONTENT, description = "It is revoked")),
)]
async fn revoke_credential(
    caller: Caller,
    State(registry): State<Registry>,
    Path((tenant, credential)): Path<(TenantId, CredentialId)>,
) -> Result<StatusCode> {
    check_manages(&registry, caller, tenant).await?;
    let found = registry.catalog.revoke_credential(tenant, credential, Utc::now()).await?;
    Ok(found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("credential"))?)
}

async fn check_manages(registry: &Registry, caller: Caller, tenant: TenantId) -> Result<()> {
    let visible = match caller {
        Caller::Operator => registry.catalog.tenant(tenant).await?.is_some(),
        Caller::Admin(admin) => admin.tenant == tenant,
        Caller::Client(_) => {
            return Err(Failure::new(Code::Forbidden, "a client may not manage credentials"));
        }
    };
    Ok(visible.then_some(()).ok_or_else(|| Problem::not_found("tenant"))?)
}
