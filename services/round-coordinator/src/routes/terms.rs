//! What a client can check before it goes online.
//!
//! The terms are the server's word. They save wasted work, and replace none of the protocol's checks.

use axum::extract::State;
use keyfold_api::{CampaignTerms, Code, Privacy};
use keyfold_model::Tied;
use keyfold_model::encoding::private::PrivateTraining;
use keyfold_model::encoding::{Range, RangeHistory};
use keyfold_service::extract::Json;
use keyfold_service::{Failure, Result};

use super::{ClientAccess, InCampaign, not_a_member};
use crate::Coordinator;

/// Get the weakest terms that the campaign's rounds can have
///
/// A client of the tenant that is not on the campaign's list gets `not_admitted`.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/terms", tag = "taking part", params(InCampaign),
    responses((status = OK, description = "The terms", body = CampaignTerms)),
)]
pub(super) async fn get_terms(
    ClientAccess { campaign, is_member, .. }: ClientAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<CampaignTerms>> {
    if !is_member {
        return Err(match campaign.state.has_ended() {
            true => not_a_member().into(),
            false => Failure::new(Code::NotAdmitted, "the campaign has not admitted this client"),
        });
    }
    let tensors = match campaign.model_version {
        Some(_) => Some(coordinator.catalog.schema(campaign.id).await?),
        None => None,
    };
    let spec = campaign.spec;
    let privacy = spec.privacy_terms();
    let [fixed, least] = [spec.range, spec.min_range].map(|size| size.and_then(Range::holding));
    let smallest = match (spec.privacy.zip(privacy), &tensors) {
        (Some((Privacy { clip, clip_quantile: None, .. }, terms)), _) => {
            Range::within(clip * PrivateTraining::range_in_clips(&terms, spec.precision))
        }
        (Some(_), _) => Range::MIN,
        (None, Some(schema)) => RangeHistory::smallest(schema, &Tied(spec.tied), fixed),
        (None, None) => fixed.unwrap_or(Range::MIN),
    };
    Ok(Json(CampaignTerms {
        state: campaign.state,
        min_cohort: spec.min_cohort,
        colluders: spec.colluders,
        weighting: spec.weighting,
        precision: spec.precision,
        min_range: smallest.max(least.unwrap_or(Range::MIN)).size(),
        max_key_holders: spec.max_key_holders.min(spec.max_roster),
        frozen_digest: spec.frozen_digest,
        tensors,
        protocol: Some(spec.protocol),
        evaluation: spec.evaluation,
        study: spec.study,
        name: privacy.map(|_| spec.name),
        privacy,
    }))
}
