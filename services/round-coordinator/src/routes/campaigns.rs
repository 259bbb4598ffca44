//! Creating, inspecting and controlling campaigns.

use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::{
    Campaign, CampaignChange, CampaignFilter, CampaignSpec, CampaignState, Code, Page, Paging,
    Problem, Resumption, check_name, check_range,
};
use keyfold_service::auth::{Admin, Viewer};
use keyfold_service::extract::{Json, Query};
use keyfold_service::{Failure, Idempotency, Result};
use keyfold_store::live::Topic;

use super::{AdminAccess, InCampaign, ViewerAccess};
use crate::Coordinator;
use crate::online::OnlineSet;

/// Create a campaign
///
/// It is a draft until it is started, for which any campaign but a study needs an initial model.
#[utoipa::path(
    post, path = "/v1/campaigns", tag = "campaigns", params(Idempotency),
    responses((status = CREATED, description = "The campaign", body = Campaign)),
)]
pub(super) async fn create_campaign(
    Admin(audit): Admin,
    State(coordinator): State<Coordinator>,
    idempotency: Idempotency,
    Json(mut spec): Json<CampaignSpec>,
) -> Result<(StatusCode, Json<Campaign>)> {
    spec.settle();
    spec.validate()?;
    coordinator.scheme(&spec)?;
    let creation = idempotency.creation(audit, &spec);
    let spec = coordinator.accounting.calibrate(audit.tenant, spec).await?;
    Ok((StatusCode::CREATED, Json(coordinator.catalog.create_campaign(creation, &spec).await?)))
}

/// List the tenant's campaigns
#[utoipa::path(
    get, path = "/v1/campaigns", tag = "campaigns", params(CampaignFilter, Paging),
    responses((status = OK, description = "A page of campaigns", body = Page<Campaign>)),
)]
pub(super) async fn list_campaigns(
    Viewer(tenant): Viewer,
    State(coordinator): State<Coordinator>,
    Query(filter): Query<CampaignFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Campaign>>> {
    let Some(name) = filter.name else {
        return Ok(Json(coordinator.catalog.campaigns(tenant, &paging).await?));
    };
    check_name("name", &name)?;
    let campaign = coordinator.catalog.campaign_named(tenant, &name).await?;
    Ok(Json(Page { items: campaign.into_iter().collect(), next: None }))
}

/// Get a campaign
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign", body = Campaign)),
)]
pub(super) async fn get_campaign(ViewerAccess(campaign): ViewerAccess) -> Json<Campaign> {
    Json(campaign)
}

/// Change a campaign's timeouts, roster or settings
///
/// A timeout counts from the next phase, and the rest from the next round.
#[utoipa::path(
    patch, path = "/v1/campaigns/{campaign}", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign", body = Campaign)),
)]
pub(super) async fn change_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Json(change): Json<CampaignChange>,
) -> Result<Json<Campaign>> {
    let scheme = keyfold_schemes::of_campaign(&campaign.spec);
    if change.max_roster.is_some() && scheme.is_none_or(|scheme| scheme.has_parameters()) {
        let rule = "cannot change under this scheme, whose parameters depend on it";
        return Err(Problem::invalid("max_roster", rule).into());
    }
    let campaign = coordinator.catalog.change_campaign(audit, campaign.id, &change).await?;
    coordinator.live.notify([Topic::Driver(campaign.id), Topic::Clients(campaign.id)]).await;
    Ok(Json(campaign))
}

/// Delete a campaign
///
/// Its rounds, keys and models go too, for good. Its entries in the audit log stay.
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}", tag = "campaigns", params(InCampaign),
    responses((status = NO_CONTENT, description = "It is gone, and its blobs are about to be")),
)]
pub(super) async fn delete_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
) -> Result<StatusCode> {
    coordinator.catalog.delete_campaign(audit, campaign.id).await?;
    coordinator.live.notify([Topic::Clients(campaign.id)]).await;
    Ok(StatusCode::NO_CONTENT)
}

/// Start a draft, or a paused campaign
#[utoipa::path(
    post, path = "/v1/campaigns/{campaign}/start", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign, running", body = Campaign)),
)]
pub(super) async fn start_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<Campaign>> {
    if campaign.lacks_model() {
        return Err(Failure::new(
            Code::WrongState,
            "the campaign has no model yet: upload its initial model first",
        ));
    }
    coordinator.scheme(&campaign.spec)?;
    coordinator.catalog.start_campaign(audit, campaign.id).await?;
    changed(&coordinator, &campaign, CampaignState::Running).await
}

/// Run a paused, stopped or completed campaign for more rounds
#[utoipa::path(
    post, path = "/v1/campaigns/{campaign}/resume", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign", body = Campaign)),
)]
pub(super) async fn resume_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Json(mut resumption): Json<Resumption>,
) -> Result<Json<Campaign>> {
    check_range("rounds", resumption.rounds.unwrap_or(1), 1..=u32::MAX)?;
    if campaign.model_version > Some(resumption.model_version) {
        return Ok(Json(campaign));
    }
    check_range(
        "model_version",
        resumption.model_version,
        0..=campaign.model_version.unwrap_or(0),
    )?;
    coordinator.scheme(&campaign.spec)?;
    if campaign.state.has_ended() && coordinator.lacks_attempts(&campaign).await? {
        let detail = "too few of its sites have attempts left, and those are never returned: create a new campaign";
        return Err(Failure::new(Code::WrongState, detail));
    }
    if campaign.spec.only_evaluates() {
        resumption.rounds = campaign.spec.rounds;
    }
    if !campaign.lacks_model() {
        coordinator.catalog.resume_campaign(audit, campaign.id, &resumption).await?;
    }
    changed(&coordinator, &campaign, CampaignState::Running).await
}

/// Pause a campaign
///
/// The open round finishes, and no other opens.
#[utoipa::path(
    post, path = "/v1/campaigns/{campaign}/pause", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign, paused", body = Campaign)),
)]
pub(super) async fn pause_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<Campaign>> {
    coordinator.catalog.pause_campaign(audit, campaign.id).await?;
    changed(&coordinator, &campaign, CampaignState::Paused).await
}

/// Stop a campaign
///
/// The open round is void, and the clients go home. The models stay.
#[utoipa::path(
    post, path = "/v1/campaigns/{campaign}/stop", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "The campaign, stopped", body = Campaign)),
)]
pub(super) async fn stop_campaign(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<Campaign>> {
    coordinator.catalog.stop_campaign(audit, campaign.id).await?;
    OnlineSet::of(&coordinator.live, campaign.id).clear().await?;
    coordinator.live.notify([Topic::Clients(campaign.id), Topic::Questions(campaign.id)]).await;
    changed(&coordinator, &campaign, CampaignState::Stopped).await
}

/// Signals a change of state, and returns the campaign. Fails unless it is now in the `wanted`
/// state, whether this request or an earlier one put it there.
async fn changed(
    coordinator: &Coordinator,
    before: &Campaign,
    wanted: CampaignState,
) -> Result<Json<Campaign>> {
    let campaign = coordinator.campaign(before.tenant, before.id).await?;
    // Waiting clients are woken too, so that what they hear next is not out of date.
    let topics = [Topic::Campaigns, Topic::Driver(campaign.id), Topic::Clients(campaign.id)];
    coordinator.live.notify(topics).await;
    if campaign.state != wanted {
        let resumable = wanted == CampaignState::Running
            && campaign.state.has_ended()
            && !campaign.lacks_model();
        let hint = if resumable { ": resume it" } else { "" };
        return Err(Failure::new(
            Code::WrongState,
            format!("the campaign is {}, and this cannot make it {wanted}{hint}", campaign.state),
        ));
    }
    Ok(Json(campaign))
}
