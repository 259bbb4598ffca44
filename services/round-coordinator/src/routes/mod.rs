//! The routes under `/v1/campaigns`.
//!
//! A handler gets its campaign only from [`AdminAccess`], [`ViewerAccess`], [`MemberAccess`] or [`ClientAccess`], which
//! look it up among those that the caller may see.

mod absences;
mod activity;
mod campaigns;
mod download;
mod final_model;
mod history;
mod initial_model;
mod members;
mod message_intake;
mod messages;
mod models;
mod roster_member;
mod sessions;
mod site_check;
mod studies;
mod suspensions;
mod task_stream;
mod tasks;
mod terms;

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use keyfold_api::{
    Campaign, CampaignId, ClientId, Code, Membership, Phase, Problem, QuestionId, SessionId,
    TenantId,
};
use keyfold_service::auth::{Admin, AuthenticatedClient, Viewer};
use keyfold_service::extract::Path;
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::{AuditContext, AuditPosition};
use serde::Deserialize;
use tracing::Instrument;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Coordinator;

pub(crate) fn all() -> OpenApiRouter<Coordinator> {
    OpenApiRouter::new()
        .routes(routes!(campaigns::create_campaign, campaigns::list_campaigns))
        .routes(routes!(
            campaigns::get_campaign,
            campaigns::change_campaign,
            campaigns::delete_campaign
        ))
        .routes(routes!(campaigns::start_campaign))
        .routes(routes!(campaigns::resume_campaign))
        .routes(routes!(campaigns::pause_campaign))
        .routes(routes!(campaigns::stop_campaign))
        .routes(routes!(activity::get_activity))
        .routes(routes!(initial_model::put_initial_model))
        .routes(routes!(initial_model::put_initial_model_part))
        .routes(routes!(initial_model::assemble_initial_model))
        .routes(routes!(models::list_models))
        .routes(routes!(models::get_model, models::revert_model))
        .routes(routes!(models::download_model))
        .routes(routes!(models::put_retention))
        .routes(routes!(history::list_rounds))
        .routes(routes!(history::get_round))
        .routes(routes!(history::list_evaluations))
        .routes(routes!(studies::ask_question))
        .routes(routes!(studies::get_question, studies::withdraw_question))
        .routes(routes!(studies::put_result, studies::list_results))
        .routes(routes!(final_model::get_final_model))
        .routes(routes!(final_model::download_final_model))
        .routes(routes!(members::list_members))
        .routes(routes!(members::admit_member, members::expel_member))
        .routes(routes!(members::admit_identity, members::expel_identity))
        .routes(routes!(members::list_peers))
        .routes(routes!(suspensions::list_suspensions))
        .routes(routes!(suspensions::readmit))
        .routes(routes!(terms::get_terms))
        .routes(routes!(site_check::get_site_needs))
        .routes(routes!(site_check::put_test_body, site_check::get_test_body))
        .routes(routes!(absences::report_absence))
        .routes(routes!(sessions::heartbeat, sessions::leave))
        .routes(routes!(tasks::next_task))
        .routes(routes!(messages::get_parameters))
        .routes(routes!(messages::get_round_model))
        .routes(routes!(messages::put_message))
        .routes(routes!(messages::get_upload_status))
        .routes(routes!(messages::withdraw))
}

/// Runs a handler's work as a task of its own, so that it is not cancelled if the caller disconnects.
async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let task = tokio::spawn(work.in_current_span());
    task.await.map_err(|error| keyfold_store::Error::Io(error.into()))?
}

/// Defines one extractor type for each path parameter, which a route's OpenAPI attribute can list.
macro_rules! path_parameters {
    ($($name:ident { $field:ident: $type:ty })*) => {$(
        #[derive(Deserialize, IntoParams)]
        #[into_params(parameter_in = Path)]
        struct $name {
            $field: $type,
        }
    )*};
}

path_parameters! {
    InCampaign { campaign: CampaignId }
    InPart { part: u32 }
    InVersion { version: u64 }
    OfClient { client: ClientId }
    InSession { session: SessionId }
    InRound { round: u64 }
    InPhase { phase: Phase }
    OfQuestion { question: QuestionId }
}

/// An extractor for the campaign in the path, which only an administrator of its tenant passes.
struct AdminAccess(Campaign, AuditContext);

/// An extractor for the campaign in the path, which its tenant's viewers and administrators pass.
struct ViewerAccess(Campaign);

/// An extractor for the campaign in the path, which only a client that may take part in it passes.
///
/// The campaign's terms are current, but it may not yet show what its rounds have changed.
struct MemberAccess(Arc<Campaign>, ClientId);

/// An extractor for the campaign in the path, which any client of its tenant passes, member or not.
struct ClientAccess {
    campaign: Campaign,
    client: ClientId,
    is_member: bool,
}

impl FromRequestParts<Coordinator> for AdminAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let Admin(audit) = Admin::from_request_parts(parts, coordinator).await?;
        Ok(Self(coordinator.campaign(audit.tenant, campaign_id(parts).await?).await?, audit))
    }
}

impl FromRequestParts<Coordinator> for ViewerAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let Viewer(tenant) = Viewer::from_request_parts(parts, coordinator).await?;
        Ok(Self(coordinator.campaign(tenant, campaign_id(parts).await?).await?))
    }
}

impl FromRequestParts<Coordinator> for MemberAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let AuthenticatedClient { client, .. } =
            AuthenticatedClient::from_request_parts(parts, coordinator).await?;
        let (catalog, id, position) =
            (&coordinator.catalog, campaign_id(parts).await?, position(parts)?);
        if !catalog.is_member(position, id, client).await? {
            coordinator.refuse_if_suspended(id, client).await?;
            return Err(not_a_member().into());
        }
        Ok(Self(catalog.campaign_at(position, id).await?.ok_or_else(not_a_member)?, client))
    }
}

impl FromRequestParts<Coordinator> for ClientAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let AuthenticatedClient { tenant, client, .. } =
            AuthenticatedClient::from_request_parts(parts, coordinator).await?;
        let (catalog, id) = (&coordinator.catalog, campaign_id(parts).await?);
        let campaign = catalog.campaign(tenant, id).await?.ok_or_else(not_a_member)?;
        let is_member = catalog.is_member(position(parts)?, id, client).await?;
        if !is_member {
            coordinator.refuse_if_suspended(id, client).await?;
            // Nobody can admit it to a campaign without a list, so it must not wait for that.
            if campaign.spec.membership == Membership::Open {
                return Err(Problem::not_found("campaign that this client is invited to").into());
            }
        }
        Ok(Self { campaign, client, is_member })
    }
}

/// The position in the audit log at which the request guard has checked the calling client.
fn position(parts: &Parts) -> Result<AuditPosition> {
    let unchecked = || Failure::new(Code::Internal, "the request guard has not checked the client");
    parts.extensions.get().copied().ok_or_else(unchecked)
}

fn not_a_member() -> Problem {
    Problem::not_found(
        "campaign, or it has not admitted this client, or has expelled it, or the client was invited only to another",
    )
}

async fn campaign_id(parts: &mut Parts) -> Result<CampaignId> {
    let Path(InCampaign { campaign }) = Path::from_request_parts(parts, &()).await?;
    tracing::Span::current().record("campaign", tracing::field::display(campaign));
    Ok(campaign)
}

impl Coordinator {
    /// Whether a campaign has ended by now, which the one from [`MemberAccess`] may not show.
    async fn has_ended(&self, id: CampaignId) -> Result<bool> {
        Ok(self.catalog.status(id).await?.is_none_or(|status| status.campaign.state.has_ended()))
    }

    async fn campaign(&self, tenant: TenantId, id: CampaignId) -> Result<Campaign> {
        Ok(self
            .catalog
            .campaign(tenant, id)
            .await?
            .ok_or_else(|| Problem::not_found("campaign"))?)
    }
}
