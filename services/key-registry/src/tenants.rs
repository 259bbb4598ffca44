//! The routes for tenants and their quotas, which the operator manages.

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{Amounts, NewTenant, Page, Paging, Problem, Tenant, TenantId, check_name};
use keyfold_service::auth::{Caller, Operator, forbidden};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Idempotency, Result};

use crate::Registry;

/// Create a tenant
///
/// Only the operator may do this. The tenant starts with the default quotas, and no credential.
#[utoipa::path(
    post, path = "/v1/tenants", tag = "tenants", params(Idempotency),
    responses((status = CREATED, description = "The tenant", body = Tenant)),
)]
pub(crate) async fn create_tenant(
    _: Operator,
    State(registry): State<Registry>,
    idempotency: Idempotency,
    Json(request): Json<NewTenant>,
) -> Result<(StatusCode, Json<Tenant>)> {
    check_name("name", &request.name)?;
    // The new tenant owns the audit entry, but its id is known only from the creation.
    let audit = Caller::Operator.audit_context(TenantId(Default::default()));
    let mut creation = idempotency.creation(audit, &request);
    creation.audit.tenant = TenantId(creation.id);
    let tenant = registry.catalog.create_tenant(creation, &request.name).await?;
    Ok((StatusCode::CREATED, Json(tenant)))
}

/// List the tenants
///
/// Only the operator may do this.
#[utoipa::path(
    get, path = "/v1/tenants", tag = "tenants", params(Paging),
    responses((status = OK, description = "A page of tenants", body = Page<Tenant>)),
)]
pub(crate) async fn list_tenants(
    _: Operator,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Tenant>>> {
    Ok(Json(registry.catalog.tenants(&paging).await?))
}

/// Get a tenant, with its quotas
#[utoipa::path(
    get, path = "/v1/tenants/{tenant}", tag = "tenants", params(("tenant" = TenantId, Path)),
    responses((status = OK, description = "The tenant", body = Tenant)),
)]
pub(crate) async fn get_tenant(
    caller: Caller,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
) -> Result<Json<Tenant>> {
    Ok(Json(registry.tenant(caller, tenant).await?))
}

/// See how much of its quotas a tenant uses
#[utoipa::path(
    get, path = "/v1/tenants/{tenant}/usage", tag = "tenants", params(("tenant" = TenantId, Path)),
    responses((status = OK, description = "Its usage", body = Amounts)),
)]
pub(crate) async fn get_usage(
    caller: Caller,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
) -> Result<Json<Amounts>> {
    Ok(Json(registry.catalog.usage(registry.tenant(caller, tenant).await?.id).await?))
}

/// Set a tenant's quotas
///
/// Only the operator may do this. Lowering a quota below what the tenant uses deletes nothing.
#[utoipa::path(
    put, path = "/v1/tenants/{tenant}/quotas", tag = "tenants", params(("tenant" = TenantId, Path)),
    responses((status = OK, description = "The tenant", body = Tenant)),
)]
pub(crate) async fn put_quotas(
    _: Operator,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
    Json(quotas): Json<Amounts>,
) -> Result<Json<Tenant>> {
    registry.catalog.set_quotas(Caller::Operator.audit_context(tenant), quotas).await?;
    Ok(Json(registry.tenant(Caller::Operator, tenant).await?))
}

/// Delete a tenant
///
/// Only the operator may do this. It permanently deletes the tenant's credentials, clients,
/// campaigns, models and audit log too.
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}", tag = "tenants", params(("tenant" = TenantId, Path)),
    responses((status = NO_CONTENT, description = "It is deleted, and its files will be removed shortly")),
)]
pub(crate) async fn delete_tenant(
    _: Operator,
    State(registry): State<Registry>,
    Path(tenant): Path<TenantId>,
) -> Result<StatusCode> {
    registry.tenant(Caller::Operator, tenant).await?;
    registry.catalog.delete_tenant(tenant, Utc::now()).await?;
    tracing::info!(%tenant, "the operator has deleted a tenant");
    Ok(StatusCode::NO_CONTENT)
}

impl Registry {
    /// Looks up a tenant for the operator, or for a holder of one of its own credentials.
    ///
    /// Another tenant's caller gets "not found", so that it cannot learn which ids exist.
    pub(crate) async fn tenant(&self, caller: Caller, id: TenantId) -> Result<Tenant> {
        let tenant = match caller {
            Caller::Client(_) => return Err(forbidden("the operator or a tenant's people")),
            _ if caller.tenant().is_some_and(|own| own != id) => None,
            _ => self.catalog.tenant(id).await?,
        };
        Ok(tenant.ok_or_else(|| Problem::not_found("tenant"))?)
    }
}
