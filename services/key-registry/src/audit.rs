//! The route that reads a tenant's audit log. No route edits the log.

use axum::extract::State;
use keyfold_api::{AuditEntry, Page, Paging};
use keyfold_service::Result;
use keyfold_service::auth::Viewer;
use keyfold_service::extract::{Json, Query};

use crate::Registry;

/// Read the tenant's audit log
///
/// To get only new entries, pass the number of the last entry that you have as `after`.
#[utoipa::path(
    get, path = "/v1/audit", tag = "tenants", params(Paging),
    responses((status = OK, description = "A page of entries", body = Page<AuditEntry>)),
)]
pub(crate) async fn list_audit(
    Viewer(tenant): Viewer,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<AuditEntry>>> {
    Ok(Json(registry.catalog.audit(tenant, &paging).await?))
}
