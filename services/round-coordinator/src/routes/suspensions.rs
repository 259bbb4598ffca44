//! The clients that a campaign has suspended for spoiling its sums.

use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::{
    Absence, AbsenceReason, Campaign, CampaignId, ClientId, Code, Page, Paging, Suspension,
};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Result};

use super::{AdminAccess, InCampaign, OfClient, ViewerAccess};
use crate::Coordinator;
use crate::driver::RoundEnvironment;

/// List the clients that are suspended for spoiling sums
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/suspensions", tag = "members", params(InCampaign, Paging),
    responses((status = OK, description = "A page of suspensions", body = Page<Suspension>)),
)]
pub(super) async fn list_suspensions(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Suspension>>> {
    Ok(Json(coordinator.catalog.suspensions(campaign.id, &paging).await?))
}

/// Readmit a suspended client
///
/// Its program ended when it was suspended, so its site must start that again.
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}/suspensions/{client}", tag = "members",
    params(InCampaign, OfClient),
    responses((status = NO_CONTENT, description = "It is not suspended")),
)]
pub(super) async fn readmit(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfClient { client }): Path<OfClient>,
) -> Result<StatusCode> {
    coordinator.catalog.readmit(audit, campaign.id, client).await?;
    Ok(StatusCode::NO_CONTENT)
}

impl Coordinator {
    /// Fails with the evidence, if the campaign has suspended this client.
    pub(super) async fn refuse_if_suspended(
        &self,
        campaign: CampaignId,
        client: ClientId,
    ) -> Result<()> {
        let Some(Suspension { detail, .. }) = self.catalog.suspension(campaign, client).await?
        else {
            return Ok(());
        };
        let remedy = "Check this machine and its copy of Keyfold, and ask the tenant to readmit it";
        let detail = format!("this client is suspended for spoiling sums: {detail}. {remedy}");
        Err(Failure::new(Code::Suspended, detail))
    }

    /// The first page of the campaign's suspensions, as absences.
    pub(super) async fn suspended_absences(&self, campaign: &Campaign) -> Result<Vec<Absence>> {
        let suspensions = self.catalog.suspensions(campaign.id, &Paging::default()).await?.items;
        let ids = Vec::from_iter(suspensions.iter().map(|it| it.client));
        let mut names = self.names(campaign, &ids).await?;
        let absence = |Suspension { client, detail, created_at }| Absence {
            client: Some(client),
            name: names.remove(&client),
            reason: AbsenceReason::Suspended,
            detail: format!("it is suspended until it is readmitted, since {detail}"),
            since: Some(created_at),
        };
        Ok(suspensions.into_iter().map(absence).collect())
    }
}
