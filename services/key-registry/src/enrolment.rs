//! Invitations, and the clients that enrol with them.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{
    Client, Code, Enrolment, Invitation, InvitationId, IssuedInvitation, NewInvitation, Page,
    Paging, Problem, check_name, check_range,
};
use keyfold_protocol::Registration;
use keyfold_service::auth::Admin;
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Idempotency, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Registry;

const MAX_USES: u32 = 1_000_000;
const YEAR_MS: u64 = 365 * 24 * 3_600_000;

pub(crate) fn routes() -> OpenApiRouter<Registry> {
    OpenApiRouter::new()
        .routes(routes!(create_invitation, list_invitations))
        .routes(routes!(revoke_invitation))
        .routes(routes!(enrol))
        .routes(routes!(list_clients))
}

/// Create an invitation
#[utoipa::path(
    post, path = "/v1/invitations", tag = "clients", params(Idempotency),
    responses((status = CREATED, description = "The invitation, with its secret", body = IssuedInvitation)),
)]
async fn create_invitation(
    Admin { tenant, .. }: Admin,
    State(registry): State<Registry>,
    idempotency: Idempotency,
    Json(request): Json<NewInvitation>,
) -> Result<(StatusCode, Json<IssuedInvitation>)> {
    check_range("uses", request.uses, 1..=MAX_USES)?;
    check_range("lifetime_ms", request.lifetime_ms, 1..=YEAR_MS)?;
    let secret = registry.issuer.secret("kfi_", &idempotency.scoped(Some(tenant)));
    let creation = idempotency.creation(Some(tenant), &request);
    let expires_at = creation.at + Duration::from_millis(request.lifetime_ms);
    let invitation = registry
        .catalog
        .create_invitation(creation, tenant, &secret, request.uses, expires_at)
        .await?;
    Ok((StatusCode::CREATED, Json(IssuedInvitation { invitation, secret })))
}

/// List the tenant's invitations
#[utoipa::path(
    get, path = "/v1/invitations", tag = "clients", params(Paging),
    responses((status = OK, description = "A page of invitations", body = Page<Invitation>)),
)]
async fn list_invitations(
    admin: Admin,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Invitation>>> {
    Ok(Json(registry.catalog.invitations(admin.tenant, &paging).await?))
}

/// Revoke an invitation
///
/// Clients that have enrolled with it stay.
#[utoipa::path(
    delete, path = "/v1/invitations/{invitation}", tag = "clients",
    params(("invitation" = InvitationId, Path)),
    responses((status = NO_CONTENT, description = "It is revoked")),
)]
async fn revoke_invitation(
    admin: Admin,
    State(registry): State<Registry>,
    Path(invitation): Path<InvitationId>,
) -> Result<StatusCode> {
    let found = registry.catalog.revoke_invitation(admin.tenant, invitation, Utc::now()).await?;
    Ok(found.then_some(StatusCode::NO_CONTENT).ok_or_else(|| Problem::not_found("invitation"))?)
}

/// Enrol a client
///
/// The invitation is the credential. Enrolling the same keys again returns the same client.
#[utoipa::path(
    post, path = "/v1/enrolments", tag = "clients", security(()),
    responses((status = OK, description = "The client", body = Client)),
)]
async fn enrol(
    State(registry): State<Registry>,
    Json(enrolment): Json<Enrolment>,
) -> Result<Json<Client>> {
    enrolment.name.iter().try_for_each(|name| check_name("name", name))?;
    let Enrolment { identity, exchange_key, signature, .. } = enrolment;
    Registration { identity, exchange_key, signature }
        .verify(enrolment.invitation.expose())
        .map_err(|error| Failure::new(Code::InvalidKey, error))?;
    Ok(Json(registry.catalog.enrol(&enrolment, Utc::now()).await?))
}

/// List the tenant's clients and their public keys
#[utoipa::path(
    get, path = "/v1/clients", tag = "clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<Client>)),
)]
async fn list_clients(
    admin: Admin,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Client>>> {
    Ok(Json(registry.catalog.clients(admin.tenant, &paging).await?))
}
