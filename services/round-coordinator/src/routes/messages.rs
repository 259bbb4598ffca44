//! What a client fetches and sends within one round.

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use keyfold_api::{
    AbsenceReason, Code, PartQuery, Phase, Problem, Sender, TASKS_VERSION, TasksQuery,
    UploadStatus, WithdrawalQuery,
};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::openapi::Binary;
use keyfold_service::{Failure, Result};
use keyfold_store::Live;
use keyfold_store::live::Topic;
use tokio::time::Instant;

use super::download::{Download, RangeHeader};
use super::roster_member::RosterMember;
use super::task_stream::TaskStream;
use super::tasks::{DEFAULT_WAIT, LOOK_AGAIN, TaskWaiter};
use super::{InCampaign, InPhase, InRound, MemberAccess};
use crate::Coordinator;
use crate::absences::AbsenceTable;
use crate::model_delivery::ModelDelivery;

/// Fetch the scheme's public parameters
///
/// They never change. Only a scheme whose descriptors give their digest has any.
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/parameters",
    tag = "taking part",
    params(InCampaign, RangeHeader),
    responses(Download)
)]
pub(super) async fn get_parameters(
    MemberAccess(campaign, _): MemberAccess,
    State(coordinator): State<Coordinator>,
    range: RangeHeader,
) -> Result<Download> {
    let path = coordinator.parameters_path(&campaign).await?;
    range
        .open(&coordinator.blobs, &path.ok_or_else(|| Problem::not_found("set of parameters"))?)
        .await
}

/// Fetch the round's encrypted model
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/rounds/{round}/model",
    tag = "taking part",
    params(InCampaign, InRound, Sender, RangeHeader),
    responses(Download)
)]
pub(super) async fn get_round_model(
    access: MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Query(Sender { session }): Query<Sender>,
    range: RangeHeader,
) -> Result<Download> {
    let member = RosterMember::find(&coordinator, &access, round, session).await?;
    member.expect_called(member.view.header.rules.first_phase())?;
    if member.campaign.spec.study.is_some() {
        return Err(Problem::not_found("model").into());
    }
    match coordinator.encrypted_model(&member.campaign, &member.view.header).await? {
        Some(model) => Ok(range.slice(model)),
        None => range.open(&coordinator.blobs, &ModelDelivery::path(&member.campaign, round)).await,
    }
}

/// Send the message of one phase, or one part of an upload
///
/// A message is recorded once it has arrived whole and passed its checks. An upload goes into the
/// sum only if its client also seals. While the round lasts, the same bytes are accepted again and
/// change nothing.
///
/// With `tasks`, the reply's body brings the client's next tasks as they become due, and a response
/// that comes too late to be needed is no error.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/rounds/{round}/messages/{phase}", tag = "taking part",
    params(InCampaign, InRound, InPhase, Sender, PartQuery, TasksQuery),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses(
        (status = NO_CONTENT, description = "The message or part is recorded"),
        (
            status = OK, description = "It is recorded, and the next tasks follow",
            body = Binary, content_type = "application/vnd.keyfold.tasks",
        ),
    ),
)]
#[expect(clippy::too_many_arguments, reason = "each is one part of the request")]
pub(super) async fn put_message(
    mut waiter: TaskWaiter,
    access: MemberAccess,
    Path(InRound { round }): Path<InRound>,
    Path(InPhase { phase }): Path<InPhase>,
    Query(Sender { session }): Query<Sender>,
    Query(part): Query<PartQuery>,
    Query(TasksQuery { tasks, roster }): Query<TasksQuery>,
    body: Body,
) -> Result<Response> {
    let (coordinator, wants_tasks) = (&waiter.coordinator, tasks == Some(TASKS_VERSION));
    let take_in = async {
        let member = RosterMember::find(coordinator, &access, round, session).await?;
        member.take_in(phase, part, body).await
    };
    let is_new = match take_in.await {
        Ok(is_new) => is_new,
        // Enough other key holders were quicker, as happens in most rounds.
        Err(Failure(late))
            if wants_tasks && (phase, late.code) == (Phase::Response, Code::PhaseClosed) =>
        {
            false
        }
        Err(failure) => return Err(explain_lateness(&coordinator.live, &access, failure).await),
    };
    if !wants_tasks {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    waiter.shows_roster = roster;
    Ok(TaskStream { waiter, campaign: access.0, session, round: Some(round), is_new }
        .into_response())
}

/// Adds to a refusal for lateness which timeout the client missed.
async fn explain_lateness(live: &Live, access: &MemberAccess, mut failure: Failure) -> Failure {
    let MemberAccess(campaign, client) = access;
    if failure.0.code == Code::PhaseClosed
        && let Ok(Some(record)) = AbsenceTable::of(live, campaign.id).get(*client).await
        && record.reason == AbsenceReason::Late
    {
        let cause = record.detail;
        failure.0.detail =
            format!("this client is late: {cause}. The tenant can raise that timeout");
    }
    failure
}

/// Wait until the round no longer waits for this client's upload
///
/// A client that is still training then knows that it is too late, and can stop. If nothing has
/// changed after 25 seconds, the reply says so.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/rounds/{round}/upload-status", tag = "taking part",
    params(InCampaign, InRound, Sender),
    responses((status = OK, description = "The upload's status", body = UploadStatus)),
)]
pub(super) async fn get_upload_status(
    access: MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Query(Sender { session }): Query<Sender>,
) -> Result<Json<UploadStatus>> {
    let until = Instant::now() + DEFAULT_WAIT;
    let mut signals = coordinator.live.listen(&[Topic::UploadsClosed(access.0.id)]);
    loop {
        let member = RosterMember::find_if_drawn(&coordinator, &access, round, session).await?;
        let is_awaited = member.is_some_and(|member| member.view.awaited_in == Some(Phase::Upload));
        if !is_awaited || Instant::now() >= until || coordinator.shutdown.is_cancelled() {
            return Ok(Json(UploadStatus { is_awaited }));
        }
        coordinator.shutdown.run_until_cancelled(signals.wait(LOOK_AGAIN)).await;
    }
}

/// Leave a round
///
/// The round stops waiting for this client, which stays online for the next. What it has sealed
/// stays in the sum.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/rounds/{round}/withdrawal", tag = "taking part",
    params(InCampaign, InRound, Sender, WithdrawalQuery),
    responses((status = NO_CONTENT, description = "The round does not wait for this client")),
)]
pub(super) async fn withdraw(
    access: MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Query(Sender { session }): Query<Sender>,
    Query(WithdrawalQuery { false_tag }): Query<WithdrawalQuery>,
) -> Result<StatusCode> {
    // If the round has moved on since it was read, it is read again.
    while let Some(member) =
        RosterMember::find_if_drawn(&coordinator, &access, round, session).await?
        && !member.live_round().withdraw(&member.view, member.client, false_tag).await?
    {}
    Ok(StatusCode::NO_CONTENT)
}
