//! The routes for invitations, and for the clients that enrol with them.

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{
    Client, ClientId, Code, Enrolment, Invitation, InvitationId, IssuedInvitation, KeyRotation,
    NewInvitation, Page, Paging, check_name, check_range,
};
use keyfold_protocol::{Handover, Registration};
use keyfold_service::auth::{Admin, Viewer};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{AnonymousRoute, Failure, Idempotency, Result};

use crate::Registry;
use crate::binding::CallerUrl;

const MAX_USES: u32 = 1_000_000;
const YEAR_MS: u64 = 366 * 24 * 3_600_000;

/// Create an invitation
///
/// Up to `uses` clients can enrol with its secret. Keep the secret in the reply: only its hash is
/// stored, and no other route returns it.
#[utoipa::path(
    post, path = "/v1/invitations", tag = "clients", params(Idempotency, CallerUrl),
    responses((status = CREATED, description = "The invitation, with its secret", body = IssuedInvitation)),
)]
pub(crate) async fn create_invitation(
    Admin(audit): Admin,
    State(registry): State<Registry>,
    idempotency: Idempotency,
    CallerUrl { url }: CallerUrl,
    Json(request): Json<NewInvitation>,
) -> Result<(StatusCode, Json<IssuedInvitation>)> {
    check_range("uses", request.uses, 1..=MAX_USES)?;
    check_range("lifetime_ms", request.lifetime_ms, 1..=YEAR_MS)?;
    let secret = registry.issuer.secret("kfi_", &idempotency.scoped(audit));
    let creation = idempotency.creation(audit, &request);
    let invitation = registry.catalog.create_invitation(creation, &secret, &request).await?;
    if let Some(url) = url {
        registry.catalog.add_tenants_url(audit.tenant, &url, audit.at).await?;
    }
    Ok((StatusCode::CREATED, Json(IssuedInvitation { invitation, secret })))
}

/// List the tenant's invitations
#[utoipa::path(
    get, path = "/v1/invitations", tag = "clients", params(Paging),
    responses((status = OK, description = "A page of invitations", body = Page<Invitation>)),
)]
pub(crate) async fn list_invitations(
    Admin(audit): Admin,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Invitation>>> {
    Ok(Json(registry.catalog.invitations(audit.tenant, &paging).await?))
}

/// Revoke an invitation
///
/// No more clients can enrol with it. Those that already have stay enrolled.
#[utoipa::path(
    delete, path = "/v1/invitations/{invitation}", tag = "clients",
    params(("invitation" = InvitationId, Path)),
    responses((status = NO_CONTENT, description = "It is revoked")),
)]
pub(crate) async fn revoke_invitation(
    Admin(audit): Admin,
    State(registry): State<Registry>,
    Path(invitation): Path<InvitationId>,
) -> Result<StatusCode> {
    registry.catalog.revoke_invitation(audit, invitation).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Enrol a client
///
/// This takes no token: the invitation's secret authorises it. Enrolling the same keys again
/// returns the same client, and counts as a use only of an invitation that lets it into more campaigns.
#[utoipa::path(
    post, path = "/v1/enrolments", tag = "clients", security(()), params(CallerUrl),
    responses((status = OK, description = "The client", body = Client)),
)]
pub(crate) async fn enrol(
    State(registry): State<Registry>,
    CallerUrl { url }: CallerUrl,
    Json(enrolment): Json<Enrolment>,
) -> Result<Json<Client>> {
    enrolment.name.iter().try_for_each(|name| check_name("name", name))?;
    let _permit = registry.guard.queue_anonymous(AnonymousRoute::Enrolment).await?;
    let Enrolment { identity, exchange_key, signature, .. } = enrolment;
    Registration { identity, exchange_key, signature }
        .verify(enrolment.invitation.expose())
        .map_err(|error| Failure::new(Code::InvalidKey, error))?;
    Ok(Json(registry.catalog.enrol(&enrolment, url.as_deref(), Utc::now()).await?))
}

/// List the tenant's clients and their public keys
#[utoipa::path(
    get, path = "/v1/clients", tag = "clients", params(Paging),
    responses((status = OK, description = "A page of clients", body = Page<Client>)),
)]
pub(crate) async fn list_clients(
    Viewer(tenant): Viewer,
    State(registry): State<Registry>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Client>>> {
    Ok(Json(registry.catalog.clients(tenant, &paging).await?))
}

/// Revoke a client
///
/// Its next request is refused, and no later round selects it. An update that it has already sealed
/// still counts in that round's sum.
#[utoipa::path(
    delete, path = "/v1/clients/{client}", tag = "clients", params(("client" = ClientId, Path)),
    responses((status = NO_CONTENT, description = "It is revoked")),
)]
pub(crate) async fn revoke_client(
    Admin(audit): Admin,
    State(registry): State<Registry>,
    Path(client): Path<ClientId>,
) -> Result<StatusCode> {
    registry.catalog.revoke_client(audit, client).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Replace a client's keys
///
/// This takes no token: the signatures of the old key and the new key authorise it. The client
/// keeps its id and its campaigns, and its old tokens stop working.
#[utoipa::path(
    post, path = "/v1/key-rotations", tag = "clients", security(()),
    responses((status = OK, description = "The client", body = Client)),
)]
pub(crate) async fn rotate_client_keys(
    State(registry): State<Registry>,
    Json(request): Json<KeyRotation>,
) -> Result<Json<Client>> {
    let _permit = registry.guard.queue_anonymous(AnonymousRoute::Enrolment).await?;
    let handover = Handover {
        previous: request.previous_identity,
        identity: request.identity,
        exchange_key: request.exchange_key,
        signatures: [request.previous_signature, request.signature],
    };
    handover.verify().map_err(|error| Failure::new(Code::InvalidKey, error))?;
    Ok(Json(registry.catalog.rotate_client_keys(&handover, Utc::now()).await?))
}
