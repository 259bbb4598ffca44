//! A campaign's rounds, past and present, and its evaluations.

use axum::extract::State;
use keyfold_api::{Evaluation, Page, Paging, Problem, Round, RoundDetail};
use keyfold_service::Result;
use keyfold_service::extract::{Json, Path, Query};

use super::{InCampaign, InRound, ViewerAccess};
use crate::Coordinator;

/// List a campaign's rounds
///
/// To follow them, pass the number of the last that has ended as `after`.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/rounds", tag = "rounds", params(InCampaign, Paging),
    responses((status = OK, description = "A page of rounds", body = Page<Round>)),
)]
pub(super) async fn list_rounds(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Round>>> {
    Ok(Json(coordinator.catalog.rounds(campaign.id, &paging).await?))
}

/// Get a round, with its cohort
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/rounds/{round}", tag = "rounds",
    params(InCampaign, InRound),
    responses((status = OK, description = "The round", body = RoundDetail)),
)]
pub(super) async fn get_round(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
) -> Result<Json<RoundDetail>> {
    let round = coordinator.catalog.round_detail(campaign.id, round).await?;
    Ok(Json(round.ok_or_else(|| Problem::not_found("round"))?))
}

/// List a campaign's evaluations
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/evaluations", tag = "models", params(InCampaign, Paging),
    responses((status = OK, description = "A page of evaluations", body = Page<Evaluation>)),
)]
pub(super) async fn list_evaluations(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Evaluation>>> {
    Ok(Json(coordinator.catalog.evaluations(campaign.id, &paging).await?))
}
