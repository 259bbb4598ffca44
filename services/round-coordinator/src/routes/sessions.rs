//! A client's session: going online, staying online and leaving.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{Abilities, Campaign, Heartbeat, Pulse, SessionId, Weighting, check_range};
use keyfold_service::Result;
use keyfold_service::extract::{Json, Path, Query};

use super::{InCampaign, InSession, MemberAccess};
use crate::Coordinator;
use crate::online::{OnlineSet, Presence};

/// Heartbeats in each presence timeout. A client stays online if any one of them arrives.
const HEARTBEATS_IN_A_TIMEOUT: u64 = 4;

/// Go online, or stay online
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/sessions/{session}", tag = "taking part",
    params(InCampaign, InSession, Abilities),
    responses((status = OK, description = "The client is online", body = Pulse)),
)]
pub(super) async fn heartbeat(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InSession { session }): Path<InSession>,
    Query(abilities): Query<Abilities>,
    Json(heartbeat): Json<Heartbeat>,
) -> Result<Json<Pulse>> {
    let online = OnlineSet::of(&coordinator.live, campaign.id);
    let presence = presence(&campaign, session, heartbeat.weight, abilities)?;
    if !coordinator.has_ended(campaign.id).await? {
        online.beat(client, presence, heartbeat.take_over, Utc::now()).await?;
    }
    Ok(Json(Pulse { interval_ms: interval_ms(&campaign) }))
}

/// What a heartbeat with this weight records.
pub(super) fn presence(
    campaign: &Campaign,
    session: SessionId,
    weight: u64,
    abilities: Abilities,
) -> Result<Presence> {
    let spec = &campaign.spec;
    let equal = spec.weighting == Weighting::Equal;
    check_range("weight", weight, 1..=if equal { u64::MAX } else { spec.max_weight.into() })?;
    let (weight, now) = (if equal { 1 } else { weight as u32 }, Utc::now());
    let expires_at = now + Duration::from_millis(spec.timeouts.presence_ms);
    Ok(Presence {
        session,
        weight,
        expires_at,
        heard_at: Some(now),
        takes_probes: abilities.probes,
    })
}

pub(super) fn interval_ms(campaign: &Campaign) -> u64 {
    campaign.spec.timeouts.presence_ms / HEARTBEATS_IN_A_TIMEOUT
}

/// Go offline
///
/// No round waits for this session any longer.
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}/sessions/{session}", tag = "taking part",
    params(InCampaign, InSession),
    responses((status = NO_CONTENT, description = "The session is offline")),
)]
pub(super) async fn leave(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InSession { session }): Path<InSession>,
) -> Result<StatusCode> {
    // The end of a campaign clears its online set.
    if !coordinator.has_ended(campaign.id).await? {
        OnlineSet::of(&coordinator.live, campaign.id).leave(client, session, Utc::now()).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}
