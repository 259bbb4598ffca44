//! The versions of a campaign's model.

use axum::extract::State;
use keyfold_api::{
    Campaign, CampaignId, Code, ModelVersion, Page, Paging, Problem, Retention, Reversion,
    check_range,
};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::StoredModel;

use super::download::{Download, RangeHeader};
use super::{AdminAccess, InCampaign, InVersion, ViewerAccess};
use crate::Coordinator;

/// Set how many model versions are kept
///
/// The others are deleted for good, now and after each round.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/retention", tag = "models", params(InCampaign),
    responses((status = OK, description = "The campaign", body = Campaign)),
)]
pub(super) async fn put_retention(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Json(retention): Json<Retention>,
) -> Result<Json<Campaign>> {
    check_range("keep_models", retention.keep_models.unwrap_or(1), 1..=u32::MAX)?;
    coordinator.catalog.set_retention(audit, campaign.id, retention).await?;
    Ok(Json(Campaign { retention, ..campaign }))
}

/// List a campaign's model versions
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/models", tag = "models", params(InCampaign, Paging),
    responses((status = OK, description = "A page of versions", body = Page<ModelVersion>)),
)]
pub(super) async fn list_models(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ModelVersion>>> {
    Ok(Json(coordinator.catalog.models(campaign.id, &paging).await?))
}

/// Describe one version
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/models/{version}", tag = "models",
    params(InCampaign, InVersion),
    responses((status = OK, description = "The version", body = ModelVersion)),
)]
pub(super) async fn get_model(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Path(InVersion { version }): Path<InVersion>,
) -> Result<Json<ModelVersion>> {
    Ok(Json(find(&coordinator, campaign.id, version).await?.version))
}

/// Go back to an earlier version
///
/// The path names the version after the latest, which becomes a copy of the earlier one. No version
/// is lost. The campaign must not be running, or have a round under way.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/models/{version}", tag = "models",
    params(InCampaign, InVersion),
    responses((status = OK, description = "The new version", body = ModelVersion)),
)]
pub(super) async fn revert_model(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(InVersion { version }): Path<InVersion>,
    Json(Reversion { copy_of }): Json<Reversion>,
) -> Result<Json<ModelVersion>> {
    coordinator.catalog.copy_model(audit, campaign.id, copy_of, version).await?;
    let model = find(&coordinator, campaign.id, version).await?.version;
    if model.copy_of != Some(copy_of) {
        return Err(Failure::new(
            Code::WrongState,
            format!("version {version} is already another model"),
        ));
    }
    Ok(Json(model))
}

/// Download one version, as a safetensors file
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/models/{version}/file",
    tag = "models",
    params(InCampaign, InVersion, RangeHeader),
    responses(Download)
)]
pub(super) async fn download_model(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(InVersion { version }): Path<InVersion>,
    range: RangeHeader,
) -> Result<Download> {
    let model = find(&coordinator, campaign.id, version).await?;
    coordinator.catalog.record_download(audit, campaign.id, version).await?;
    range.open_model(coordinator.model_blobs(campaign.id).await?, &model.files.model.path).await
}

async fn find(
    coordinator: &Coordinator,
    campaign: CampaignId,
    version: u64,
) -> Result<StoredModel> {
    Ok(coordinator
        .catalog
        .model(campaign, version)
        .await?
        .ok_or_else(|| Problem::not_found("model version"))?)
}
