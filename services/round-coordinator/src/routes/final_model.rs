//! The model that a campaign's members take home once it has ended.

use axum::extract::State;
use chrono::Utc;
use keyfold_api::{Actor, Code, ModelVersion, Problem};
use keyfold_service::extract::Json;
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::{AuditContext, StoredModel};

use super::download::{Download, RangeHeader};
use super::{InCampaign, MemberAccess, not_a_member};
use crate::Coordinator;

/// Describe the campaign's final model
///
/// The campaign must have ended, and must share that model with its members.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/final-model", tag = "taking part", params(InCampaign),
    responses((status = OK, description = "The last version", body = ModelVersion)),
)]
pub(super) async fn get_final_model(
    access: MemberAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<ModelVersion>> {
    Ok(Json(find(&coordinator, &access).await?.version))
}

/// Download the campaign's final model, as a safetensors file
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/final-model/file",
    tag = "taking part",
    params(InCampaign, RangeHeader),
    responses(Download)
)]
pub(super) async fn download_final_model(
    access: MemberAccess,
    State(coordinator): State<Coordinator>,
    range: RangeHeader,
) -> Result<Download> {
    let (model, MemberAccess(campaign, client)) = (find(&coordinator, &access).await?, access);
    let (actor, actor_id) = (Actor::Client, Some(client.0));
    let audit = AuditContext { tenant: campaign.tenant, actor, actor_id, at: Utc::now() };
    coordinator.catalog.record_download(audit, campaign.id, model.version.version).await?;
    range.open_model(coordinator.model_blobs(campaign.id).await?, &model.files.model.path).await
}

async fn find(coordinator: &Coordinator, access: &MemberAccess) -> Result<StoredModel> {
    let status = coordinator.catalog.status(access.0.id).await?.ok_or_else(not_a_member)?;
    let campaign = &status.campaign;
    if campaign.spec.study.is_some() {
        let detail = "the campaign is a study, which has no final model";
        return Err(Failure::new(Code::WrongState, detail));
    }
    if !campaign.spec.shares_final_model() {
        let detail = "the campaign keeps its final model from its sites: ask the tenant for the file, or for a campaign with `share_final_model`";
        return Err(Failure::new(Code::WrongState, detail));
    }
    if !campaign.state.has_ended() {
        let detail = format!(
            "the campaign is {}, and has a final model only once it has ended",
            campaign.state
        );
        return Err(Failure::new(Code::WrongState, detail));
    }
    let model = coordinator.catalog.model(campaign.id, campaign.model_version.unwrap_or(0)).await?;
    Ok(model.ok_or_else(|| Problem::not_found("model"))?)
}
