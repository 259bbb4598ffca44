//! A study's questions and results. The services read neither: a question is a generic `sum` round.

use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use keyfold_api::{
    Campaign, Code, NewQuestion, Page, Paging, Problem, Question, QuestionId, QuestionPoll,
    QuestionStatus, StudyResult, Void, VoidReason, check_range,
};
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Idempotency, Result};
use keyfold_store::live::Topic;
use tokio::time::Instant;

use super::tasks::{LOOK_AGAIN, MAX_WAIT_MS};
use super::{AdminAccess, InCampaign, OfQuestion, ViewerAccess};
use crate::Coordinator;

/// Ask a study's sites a question
///
/// It waits for its turn, and for every site of the study's list to be online.
#[utoipa::path(
    post, path = "/v1/campaigns/{campaign}/questions", tag = "studies",
    params(InCampaign, Idempotency),
    responses((status = CREATED, description = "The question", body = Question)),
)]
pub(super) async fn ask_question(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    idempotency: Idempotency,
    Json(new): Json<NewQuestion>,
) -> Result<(StatusCode, Json<Question>)> {
    require_study(&campaign)?;
    new.validate_in(campaign.spec.privacy.is_some())?;
    let creation = idempotency.creation(audit, &new);
    let question = coordinator.catalog.add_question(creation, campaign.id, &new).await?;
    coordinator.live.notify([Topic::Driver(campaign.id)]).await;
    Ok((StatusCode::CREATED, Json(question)))
}

/// Get a question, with its sums once it has them
///
/// A study keeps its latest 100 questions.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/questions/{question}", tag = "studies",
    params(InCampaign, OfQuestion, QuestionPoll),
    responses((status = OK, description = "The question", body = Question)),
)]
pub(super) async fn get_question(
    AdminAccess(campaign, _): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfQuestion { question }): Path<OfQuestion>,
    Query(QuestionPoll { wait_ms }): Query<QuestionPoll>,
) -> Result<Json<Question>> {
    check_range("wait_ms", wait_ms.unwrap_or(0), 0..=MAX_WAIT_MS)?;
    let until = Instant::now() + Duration::from_millis(wait_ms.unwrap_or(0));
    let mut signals = coordinator.live.listen(&[Topic::Questions(campaign.id)]);
    loop {
        let found = find(&coordinator, &campaign, question).await?;
        let rest = until.saturating_duration_since(Instant::now());
        if found.status != QuestionStatus::Waiting
            || rest.is_zero()
            || coordinator.shutdown.is_cancelled()
        {
            return Ok(Json(found));
        }
        coordinator.shutdown.run_until_cancelled(signals.wait(rest.min(LOOK_AGAIN))).await;
    }
}

/// Withdraw a question that is waiting
///
/// A round that has started for it goes on, and its sums are not stored.
#[utoipa::path(
    delete, path = "/v1/campaigns/{campaign}/questions/{question}", tag = "studies",
    params(InCampaign, OfQuestion),
    responses((status = NO_CONTENT, description = "It is not waiting")),
)]
pub(super) async fn withdraw_question(
    AdminAccess(campaign, _): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(OfQuestion { question }): Path<OfQuestion>,
) -> Result<StatusCode> {
    find(&coordinator, &campaign, question).await?;
    let why = Void::new(VoidReason::Stopped, "the question was withdrawn");
    coordinator.catalog.fail_question(campaign.id, question, &why).await?;
    coordinator.live.notify([Topic::Questions(campaign.id)]).await;
    Ok(StatusCode::NO_CONTENT)
}

/// Show a result to the study's viewers
///
/// It replaces any result of the same title. A study keeps its latest 200.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/results", tag = "studies", params(InCampaign),
    responses((status = NO_CONTENT, description = "It is stored")),
)]
pub(super) async fn put_result(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Json(result): Json<StudyResult>,
) -> Result<StatusCode> {
    require_study(&campaign)?;
    result.validate()?;
    coordinator.catalog.put_result(audit, campaign.id, &result).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a study's results
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/results", tag = "studies", params(InCampaign, Paging),
    responses((status = OK, description = "A page of results", body = Page<StudyResult>)),
)]
pub(super) async fn list_results(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<StudyResult>>> {
    Ok(Json(coordinator.catalog.results(campaign.id, &paging).await?))
}

async fn find(coordinator: &Coordinator, campaign: &Campaign, id: QuestionId) -> Result<Question> {
    let question = coordinator.catalog.question(campaign.id, id).await?;
    Ok(question.ok_or_else(|| Problem::not_found("question"))?)
}

fn require_study(campaign: &Campaign) -> Result<()> {
    if campaign.spec.study.is_none() {
        let detail = "the campaign trains a model: create one with the term `study` for questions";
        return Err(Failure::new(Code::WrongState, detail));
    }
    Ok(())
}
