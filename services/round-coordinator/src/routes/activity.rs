//! What a campaign is doing now.

use axum::extract::State;
use chrono::Utc;
use keyfold_api::{Activity, CampaignState, ClientId, PhaseProgress, RoundStatus, Wait};
use keyfold_service::Result;
use keyfold_service::extract::Json;
use keyfold_store::Purpose;

use super::{InCampaign, ViewerAccess};
use crate::live_round::LiveRound;
use crate::online::OnlineSet;
use crate::{Coordinator, warnings};

const SEARCHING: &str = "Some client is spoiling sums. To find it, rounds leave out suspects, as far \
                         as the minimum cohort allows.";
const NO_EVALUATION: &str = "A client is suspended. If it is on the campaign's list, no model is \
                             evaluated until it is readmitted, and no early stop on an evaluation \
                             can end the campaign.";

/// See what a campaign is doing now
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/activity", tag = "campaigns", params(InCampaign),
    responses((status = OK, description = "Its activity", body = Activity)),
)]
pub(super) async fn get_activity(
    ViewerAccess(campaign): ViewerAccess,
    State(coordinator): State<Coordinator>,
) -> Result<Json<Activity>> {
    let Coordinator { catalog, live, .. } = &coordinator;
    let online = OnlineSet::of(live, campaign.id).all(Utc::now()).await?;
    let status = catalog.status(campaign.id).await?;
    let round = status.and_then(|status| Some(status.latest_round.as_ref()?.round.clone()));
    let round = round.filter(|round| !round.status.has_ended());
    let phase = match &round {
        Some(round) => {
            progress(&LiveRound::of(live, campaign.id), round.number, |id| online.contains_key(id))
                .await?
        }
        None => None,
    };
    let count = online.len() as u32;
    let has_key = catalog.public_key(Purpose::Opening, &campaign.id.to_string()).await?.is_some();

    let findings = coordinator.findings(&campaign).await?;
    let quorum = campaign.spec.quorum_without(findings.suspended.len());
    let is_due = match campaign.spec.study {
        Some(_) => catalog.waiting_question(campaign.id).await?.is_some(),
        None => campaign.progress.completion.is_some(),
    };
    // A `sum` round needs all of the campaign's list.
    let not_ready = match is_due && round.is_none() && campaign.state == CampaignState::Running {
        true => coordinator.sites(&campaign, &findings).await?.err(),
        false => None,
    };

    let wait = match round.map(|round| round.status) {
        _ if phase.is_some() => Wait::Messages,
        Some(RoundStatus::Aggregating) => Wait::Aggregator,
        Some(_) => Wait::Coordinator,
        None if campaign.lacks_model() => Wait::InitialModel,
        None if campaign.state != CampaignState::Running => Wait::Start,
        None if !has_key => Wait::Aggregator,
        None if not_ready.is_some() => Wait::Clients,
        None if !is_due && campaign.spec.study.is_some() => Wait::Question,
        None if !is_due && count < quorum => Wait::Clients,
        None if LiveRound::of(live, campaign.id).is_over_quota().await? => Wait::Quota,
        None => Wait::Coordinator,
    };
    let waiting_for = (!campaign.state.has_ended()).then_some(wait);
    let absent = match waiting_for {
        Some(_) => coordinator.absent(&campaign, &online.into_keys().collect()).await?,
        None => Vec::new(),
    };
    let mut warnings = warnings::about(catalog, &campaign).await?;
    warnings.extend(
        not_ready.map(|it| format!("The next sum waits for the campaign's list: {}.", it.0)),
    );
    if waiting_for.is_some()
        && campaign.spec.evaluation.is_some()
        && campaign.spec.has_one_list()
        && !findings.suspended.is_empty()
    {
        warnings.push(NO_EVALUATION.into());
    }
    if waiting_for.is_some() && findings.investigation.is_searching(&campaign.spec) {
        warnings.push(SEARCHING.into());
    }
    let privacy = match campaign.spec.privacy {
        Some(_) => {
            coordinator
                .accounting
                .status(&campaign, catalog.most_attempts(campaign.id).await?)
                .await?
        }
        None => None,
    };
    Ok(Json(Activity {
        online: count,
        quorum: Some(quorum),
        waiting_for,
        phase,
        absent,
        warnings,
        privacy,
    }))
}

async fn progress(
    live_round: &LiveRound<'_>,
    number: u64,
    is_online: impl Fn(&ClientId) -> bool,
) -> Result<Option<PhaseProgress>> {
    let Some(snapshot) = live_round.snapshot(number).await? else { return Ok(None) };
    let (round, called) = (&snapshot.state, snapshot.state.called());
    let Some(phase) = round.phase() else { return Ok(None) };
    // If the phase has just closed, nobody is silent in it any longer.
    let mut silent = live_round.silent(&snapshot).await?.unwrap_or_default();
    let answered = called.len() - silent.len();
    silent.retain(is_online);
    let withdrawn = live_round.withdrawn(&silent).await?;
    Ok(Some(PhaseProgress {
        round: number,
        phase,
        called: called.len() as u32,
        answered: answered as u32,
        awaited: silent.difference(&withdrawn).take(20).copied().collect(),
        deadline: round.deadline,
    }))
}
