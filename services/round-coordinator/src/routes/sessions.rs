//! A client's session: heartbeats, and the long poll that gives it its tasks.

use std::time::Duration;

use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use chrono::Utc;
use keyfold_api::{
    Campaign, CampaignState, ClientId, Heartbeat, Phase, Poll, Pulse, SessionId, Task, Void,
    VoidReason, Wait, Weighting, check_range,
};
use keyfold_service::auth::AuthenticatedClient;
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Result};
use keyfold_store::live::{Listener, Topic};
use tokio::time::Instant;

use super::{InCampaign, InSession, MemberAccess, campaign_id};
use crate::Coordinator;
use crate::live_round::LiveRound;
use crate::online::{OnlineSet, Presence};

/// Shorter than the 30 or 60 seconds after which many proxies close an idle request.
const DEFAULT_WAIT_MS: u64 = 25_000;
const MAX_WAIT_MS: u64 = 60_000;
/// How often a poll within a round looks for a task unprompted, in case a signal was lost.
const LOOK_AGAIN: Duration = Duration::from_secs(5);
/// Heartbeats in each presence timeout. A client stays online if any one of them arrives.
const HEARTBEATS_IN_A_TIMEOUT: u64 = 4;

/// Go online, or stay online
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/sessions/{session}", tag = "taking part",
    params(InCampaign, InSession),
    responses((status = OK, description = "The client is online", body = Pulse)),
)]
pub(super) async fn heartbeat(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InSession { session }): Path<InSession>,
    Json(heartbeat): Json<Heartbeat>,
) -> Result<Json<Pulse>> {
    let online = OnlineSet::of(&coordinator.live, campaign.id);
    let presence = presence(&campaign, session, heartbeat.weight)?;
    if !campaign.state.has_ended() {
        online.beat(client, presence, heartbeat.take_over, Utc::now()).await?;
    }
    Ok(Json(Pulse { interval_ms: interval_ms(&campaign) }))
}

/// What a heartbeat with this weight records.
fn presence(campaign: &Campaign, session: SessionId, weight: u64) -> Result<Presence> {
    let spec = &campaign.spec;
    let equal = spec.weighting == Weighting::Equal;
    check_range("weight", weight, 1..=if equal { u64::MAX } else { spec.max_weight.into() })?;
    let (weight, now) = (if equal { 1 } else { weight as u32 }, Utc::now());
    let expires_at = now + Duration::from_millis(spec.timeouts.presence_ms);
    Ok(Presence { session, weight, expires_at, heard_at: Some(now) })
}

fn interval_ms(campaign: &Campaign) -> u64 {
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
    if !campaign.state.has_ended() {
        OnlineSet::of(&coordinator.live, campaign.id).leave(client, session, Utc::now()).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Wait for the next task
///
/// A task is repeated until the client has sent its message or withdrawn.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/sessions/{session}/task", tag = "taking part",
    params(InCampaign, InSession, Poll),
    responses((status = OK, description = "The task", body = Task)),
)]
pub(super) async fn next_task(
    ClientSignals(mut signals): ClientSignals,
    MemberAccess(mut campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InSession { session }): Path<InSession>,
    Query(poll): Query<Poll>,
) -> Result<Json<Task>> {
    let wait_ms = poll.wait_ms.unwrap_or(DEFAULT_WAIT_MS);
    check_range("wait_ms", wait_ms, 0..=MAX_WAIT_MS)?;
    let until = Instant::now() + Duration::from_millis(wait_ms);
    let mut permit = None;
    loop {
        // The queries' futures are large. Boxing them keeps them out of the memory that a waiting
        // poll holds.
        let task = Box::pin(task(&coordinator, &campaign, client, session, &poll)).await?;
        drop(permit);
        if let Some(task) = task {
            return Ok(Json(task));
        }
        // The poll wakes in time to renew the client's presence. Between rounds it needs no other
        // timer, because the driver signals again any client that it has called and not heard from.
        let renewal = campaign.spec.timeouts.presence_ms - interval_ms(&campaign);
        let renewal = Duration::from_millis(renewal);
        let pause = poll.round.map_or(renewal, |_| renewal.min(LOOK_AGAIN));
        let rest = until.saturating_duration_since(Instant::now());
        let woken = coordinator.shutdown.run_until_cancelled(signals.wait(rest.min(pause)));
        let is_signalled = match woken.await {
            Some(is_signalled) if is_signalled || rest > pause => is_signalled,
            Some(_) if poll.round.is_none() => {
                let wait = Box::pin(waiting_for(&coordinator, &campaign)).await?;
                return Ok(Json(Task::Wait { waiting_for: Some(wait) }));
            }
            _ => return Ok(Json(Task::Wait { waiting_for: None })),
        };
        permit = Some(coordinator.limits.task_lookups.acquire(campaign.tenant.0).await);
        if is_signalled || poll.round.is_some() {
            // If the client is no longer a member, its next request gets the error that says so.
            let current = Box::pin(coordinator.catalog.campaign_of(client, campaign.id)).await?;
            let Some(current) = current else { return Ok(Json(Task::Wait { waiting_for: None })) };
            campaign = current;
        }
    }
}

/// What keeps the next round from opening, as far as that is cheap to tell.
async fn waiting_for(coordinator: &Coordinator, campaign: &Campaign) -> Result<Wait> {
    let online = OnlineSet::of(&coordinator.live, campaign.id);
    Ok(match campaign.state {
        _ if campaign.model_version.is_none() => Wait::InitialModel,
        CampaignState::Draft | CampaignState::Paused => Wait::Start,
        _ if online.at_most().await? < campaign.spec.quorum() as usize => Wait::Clients,
        _ if LiveRound::of(&coordinator.live, campaign.id).is_over_quota().await? => Wait::Quota,
        _ => Wait::Coordinator,
    })
}

/// An extractor that subscribes to the signals that wake one client's long poll.
///
/// It must run before the campaign is read, or a change between the two would be missed.
pub(super) struct ClientSignals(Listener);

impl FromRequestParts<Coordinator> for ClientSignals {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let AuthenticatedClient { client, .. } =
            AuthenticatedClient::from_request_parts(parts, coordinator).await?;
        let campaign = campaign_id(parts).await?;
        let topics = [Topic::Client(campaign, client), Topic::Clients(campaign)];
        Ok(Self(coordinator.live.listen(&topics)))
    }
}

/// The client's next task, if it has one. A poll with a weight also counts as a heartbeat.
async fn task(
    coordinator: &Coordinator,
    campaign: &Campaign,
    client: ClientId,
    session: SessionId,
    &Poll { round: current, weight, .. }: &Poll,
) -> Result<Option<Task>> {
    if let Some(number) = current {
        let over = |void| Ok(Some(Task::RoundOver { round: number, void }));
        match coordinator.catalog.round(campaign.id, number).await? {
            Some(round) if round.status.has_ended() => return over(round.void),
            Some(_) => {}
            // This happens after a restore from a backup. The client need only forget the round.
            None => {
                return over(Some(Void::new(
                    VoidReason::Interrupted,
                    "the round is not on record",
                )));
            }
        }
    }
    if campaign.state.has_ended() {
        return Ok(Some(Task::CampaignOver { state: campaign.state }));
    }
    let (online, now) = (OnlineSet::of(&coordinator.live, campaign.id), Utc::now());
    match weight {
        Some(weight) => {
            online.beat(client, presence(campaign, session, weight)?, false, now).await?
        }
        None => online.check(client, session, now).await?,
    }

    let live_round = LiveRound::of(&coordinator.live, campaign.id);
    let Some(view) = live_round.view(client).await? else { return Ok(None) };
    let round = view.header.number;
    let (Some(phase), Some(assignment)) = (view.awaited_in, &view.assignment) else {
        return Ok(None);
    };
    if assignment.entry.session != session || current.is_some_and(|current| current != round) {
        return Ok(None);
    }
    // A live store that was restored from an old snapshot can show a round that has ended.
    if current.is_none() {
        let record = coordinator.catalog.round(campaign.id, round).await?;
        if record.is_none_or(|record| record.status.has_ended()) {
            return Ok(None);
        }
    }
    let roster = if phase == Phase::Upload { live_round.peers().await? } else { Vec::new() };
    Ok(live_round.notice(&view, client).await?.map(|notice| match phase {
        Phase::Upload => Task::Train {
            round,
            descriptor: notice,
            weight: assignment.entry.weight,
            wrapped_key: assignment.wrapped_key.clone(),
            roster,
        },
        _ => Task::Send { round, phase, notice },
    }))
}
