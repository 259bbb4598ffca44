//! The clients that may take part in a campaign.

use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::{Admission, Campaign, Client, Code, Membership, Page, Paging, Peer, check_name};
use keyfold_protocol::Identity;
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Result};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{AdminAccess, InCampaign, MemberAccess, OfClient, ViewerAccess};
use crate::Coordinator;
use crate::online::OnlineSet;

/// The path parameter that names a client by its identity.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
pub(super) struct OfIdentity {
    /// A client's Ed25519 key, in hexadecimal.
    #[param(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    identity: Identity,
}

/// List the clients that may take part
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/members", tag = "members", params(InCampaign, Paging),
    responses((status = OK, description = "A page of clients", body = Page<Client>)),
)]
pub(super) async fn list_members(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Client>>> {
    Ok(Json(coordinator.catalog.members(campaign.id, &paging).await?))
}

/// Let a client take part in a campaign whose membership is listed
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/members/{client}", tag = "members",
    params(InCampaign, OfClient),
    responses((status = NO_CONTENT, description = "It is on the list")),
)]
pub(super) async fn admit_member(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfClient { client }): Path<OfClient>,
) -> Result<StatusCode> {
    require_list(&campaign)?;
    coordinator.catalog.set_member(audit, campaign.id, client, true).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Take a client off a campaign's list
///
/// Its next request is refused, and no round draws it again. What it has sealed stays in its sum.
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}/members/{client}", tag = "members",
    params(InCampaign, OfClient),
    responses((status = NO_CONTENT, description = "It is not on the list")),
)]
pub(super) async fn expel_member(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfClient { client }): Path<OfClient>,
) -> Result<StatusCode> {
    require_list(&campaign)?;
    coordinator.catalog.set_member(audit, campaign.id, client, false).await?;
    OnlineSet::of(&coordinator.live, campaign.id).evict(client).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Admit the owner of an identity, now or when it enrols
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/identities/{identity}", tag = "members",
    params(InCampaign, OfIdentity),
    responses((status = NO_CONTENT, description = "It is on the list")),
)]
pub(super) async fn admit_identity(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfIdentity { identity }): Path<OfIdentity>,
    Json(Admission { name }): Json<Admission>,
) -> Result<StatusCode> {
    require_list(&campaign)?;
    name.iter().try_for_each(|name| check_name("name", name))?;
    coordinator.catalog.admit_identity(audit, campaign.id, identity, name).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Take an identity off a campaign's list, whether or not its owner has enrolled
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}/identities/{identity}", tag = "members",
    params(InCampaign, OfIdentity),
    responses((status = NO_CONTENT, description = "It is not on the list")),
)]
pub(super) async fn expel_identity(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfIdentity { identity }): Path<OfIdentity>,
) -> Result<StatusCode> {
    require_list(&campaign)?;
    if let Some(owner) = coordinator.catalog.expel_identity(audit, campaign.id, identity).await? {
        OnlineSet::of(&coordinator.live, campaign.id).evict(owner.id).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// List the identities of the clients that may take part
///
/// This is the server's word. Before pinning them, check them with their owners.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/peers", tag = "taking part", params(InCampaign, Paging),
    responses((status = OK, description = "A page of peers", body = Page<Peer>)),
)]
pub(super) async fn list_peers(
    MemberAccess(campaign, _): MemberAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Peer>>> {
    let Page { items, next } = coordinator.catalog.members(campaign.id, &paging).await?;
    let peer = |Client { identity, name, .. }| Peer { identity, name };
    Ok(Json(Page { items: items.into_iter().map(peer).collect(), next }))
}

fn require_list(campaign: &Campaign) -> Result<()> {
    if campaign.spec.membership != Membership::Listed {
        let detail = "the campaign has no list: it is open to all of the tenant's clients";
        return Err(Failure::new(Code::WrongState, detail));
    }
    Ok(())
}
