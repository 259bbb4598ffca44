//! Waiting for a client's next task.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use chrono::Utc;
use keyfold_api::{
    Abilities, Campaign, CampaignId, CampaignState, ClientId, Opaque, Phase, Poll, RoundStatus,
    SessionId, Task, Void, VoidReason, Wait, check_range,
};
use keyfold_service::auth::AuthenticatedClient;
use keyfold_service::extract::{Json, Path, Query};
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::CampaignStatus;
use keyfold_store::live::{Listener, Topic};
use tokio::time::Instant;

use super::sessions::{interval_ms, presence};
use super::{InCampaign, InSession, MemberAccess, campaign_id};
use crate::Coordinator;
use crate::driver::RoundEnvironment;
use crate::live_round::{ClientView, LiveRound, RoundHeader};
use crate::online::OnlineSet;

/// Shorter than the 30 or 60 seconds after which many proxies close an idle request.
pub(super) const DEFAULT_WAIT: Duration = Duration::from_secs(25);
pub(super) const MAX_WAIT_MS: u64 = 60_000;
/// How often a poll within a round looks for a task unprompted, in case a signal was lost.
pub(super) const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// Wait for the next task
///
/// A task is repeated until the client has sent its message or withdrawn.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/sessions/{session}/task", tag = "taking part",
    params(InCampaign, InSession, Poll, Abilities),
    responses((status = OK, description = "The task", body = Task)),
)]
pub(super) async fn next_task(
    mut waiter: TaskWaiter,
    _: MemberAccess,
    Path(InSession { session }): Path<InSession>,
    Query(poll): Query<Poll>,
) -> Result<Json<Task>> {
    let wait_ms = poll.wait_ms.unwrap_or(DEFAULT_WAIT.as_millis() as u64);
    check_range("wait_ms", wait_ms, 0..=MAX_WAIT_MS)?;
    let until = Instant::now() + Duration::from_millis(wait_ms);
    Ok(Json(waiter.next(session, &poll, until).await?.task))
}

/// An extractor that subscribes to the signals for one client, and then waits for its tasks.
///
/// It must run before anything else is read, or a change between the two would be missed.
pub(super) struct TaskWaiter {
    pub coordinator: Coordinator,
    /// Whether a round's first task lists its roster, at a cost of the roster's size squared.
    pub shows_roster: bool,
    campaign: CampaignId,
    client: ClientId,
    abilities: Abilities,
    signals: Listener,
}

/// A task, and for `train` or `sum` the round whose model goes with it.
pub(super) struct FoundTask {
    pub task: Task,
    pub model_of: Option<Box<RoundHeader>>,
}

/// The result of one look for a task.
enum Look {
    Found(FoundTask),
    /// There is none yet in this campaign.
    Nothing(Arc<Campaign>),
}

impl From<Task> for FoundTask {
    fn from(task: Task) -> Self {
        Self { task, model_of: None }
    }
}

impl FromRequestParts<Coordinator> for TaskWaiter {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let AuthenticatedClient { client, .. } =
            AuthenticatedClient::from_request_parts(parts, coordinator).await?;
        let campaign = campaign_id(parts).await?;
        let Query(abilities) = Query::from_request_parts(parts, coordinator).await?;
        let topics = [Topic::Client(campaign, client), Topic::Clients(campaign)];
        let signals = coordinator.live.listen(&topics);
        Ok(Self {
            coordinator: coordinator.clone(),
            shows_roster: true,
            campaign,
            client,
            abilities,
            signals,
        })
    }
}

impl TaskWaiter {
    /// Waits for a task. At `until`, or at shutdown, the task is to poll again.
    pub(super) async fn next(
        &mut self,
        session: SessionId,
        poll: &Poll,
        until: Instant,
    ) -> Result<FoundTask> {
        loop {
            // The future is large. Boxing it keeps it out of the memory that a waiting poll holds.
            let campaign = match Box::pin(self.look(session, poll)).await? {
                Look::Found(found) => return Ok(found),
                Look::Nothing(campaign) => campaign,
            };
            // The poll wakes in time to renew the client's presence. Between rounds it needs no other
            // timer, because the driver signals again any client that it has called and not heard from.
            let renewal = campaign.spec.timeouts.presence_ms - interval_ms(&campaign);
            let renewal = Duration::from_millis(renewal);
            let pause = poll.round.map_or(renewal, |_| renewal.min(LOOK_AGAIN));
            if !self.sleep(pause, until).await {
                let waiting_for = match poll.round {
                    None if !self.coordinator.shutdown.is_cancelled() => {
                        Some(Box::pin(self.waiting_for(&campaign)).await?)
                    }
                    _ => None,
                };
                return Ok(Task::Wait { waiting_for }.into());
            }
        }
    }

    /// Waits for a reason to look at the round again. Returns false at `until`, and at shutdown.
    pub(super) async fn await_change(&mut self, until: Instant) -> bool {
        self.sleep(LOOK_AGAIN, until).await
    }

    async fn sleep(&mut self, pause: Duration, until: Instant) -> bool {
        let rest = until.saturating_duration_since(Instant::now());
        let signal = self.signals.wait(rest.min(pause));
        let woken = self.coordinator.shutdown.run_until_cancelled(signal).await;
        woken.is_some_and(|is_signalled| is_signalled || rest > pause)
    }

    /// Looks once for a task. A poll with a weight also counts as a heartbeat.
    async fn look(&self, session: SessionId, poll: &Poll) -> Result<Look> {
        let found = |task: Task| Ok(Look::Found(task.into()));
        // If the client is no longer a member, its next request gets the error that says so.
        let Some(status) = self.status_for_member().await? else {
            return found(Task::Wait { waiting_for: None });
        };
        if let Some(round) = poll.round
            && let Some(void) = self.ending(&status, round).await?
        {
            return found(Task::RoundOver { round, void });
        }
        let campaign = &status.campaign;
        if campaign.state.has_ended() {
            return found(Task::CampaignOver { state: campaign.state });
        }
        Ok(match self.call(&status, session, poll).await? {
            Some(task) => Look::Found(task),
            None => Look::Nothing(campaign.clone()),
        })
    }

    async fn status_for_member(&self) -> Result<Option<Arc<CampaignStatus>>> {
        let Coordinator { catalog, limits, .. } = &self.coordinator;
        let Some(status) = catalog.status(self.campaign).await? else { return Ok(None) };
        let _permit = limits.task_lookups.acquire(status.campaign.tenant.0).await;
        let is_member = catalog.is_member(status.position, self.campaign, self.client).await?;
        Ok(is_member.then_some(status))
    }

    /// If a round has ended, why it is void, or `Some(None)` if it was published.
    async fn ending(&self, status: &CampaignStatus, number: u64) -> Result<Option<Option<Void>>> {
        let ending =
            |status: RoundStatus, void: &Option<_>| status.has_ended().then(|| void.clone());
        if let Some(latest) = status.latest_round.as_ref().filter(|it| it.round.number == number) {
            return Ok(ending(latest.round.status, &latest.round.void));
        }
        Ok(match self.coordinator.catalog.round(self.campaign, number).await? {
            Some(round) => ending(round.status, &round.void),
            // This happens after a restore from a backup. The client need only forget the round.
            None => Some(Some(Void::new(VoidReason::Interrupted, "the round is not on record"))),
        })
    }

    /// The task for which the round in progress has called this session, if it has.
    async fn call(
        &self,
        status: &CampaignStatus,
        session: SessionId,
        poll: &Poll,
    ) -> Result<Option<FoundTask>> {
        let (live, campaign, client) = (&self.coordinator.live, &status.campaign, self.client);
        let (online, live_round) =
            (OnlineSet::of(live, campaign.id), LiveRound::of(live, campaign.id));
        let presence = poll
            .weight
            .map(|weight| presence(campaign, session, weight, self.abilities))
            .transpose()?;
        let stay_online = async {
            match presence {
                Some(presence) => online.beat(client, presence, false, Utc::now()).await,
                None => online.check(client, session, Utc::now()).await,
            }
        };
        let ((), view) = tokio::try_join!(stay_online, live_round.view(client))?;
        let Some(view) = view else { return Ok(None) };
        let round = view.header.number;
        let (Some(phase), Some(assignment)) = (view.awaited_in, &view.assignment) else {
            return Ok(None);
        };
        let is_due = match poll.round {
            _ if assignment.entry.session != session => false,
            Some(current) => current == round,
            // A live store that was restored from an old snapshot can show a round that has ended.
            None => self.ending(status, round).await?.is_none(),
        };
        if !is_due {
            return Ok(None);
        }
        if phase != view.header.rules.first_phase() {
            let notice = self.notice(&view).await?;
            return Ok(notice.map(|notice| Task::Send { round, phase, notice }.into()));
        }
        let shows_roster = self.shows_roster && phase == Phase::Upload;
        let roster = async { if shows_roster { live_round.peers().await } else { Ok(Vec::new()) } };
        let (roster, descriptor) = tokio::try_join!(roster, self.notice(&view))?;
        let Some(descriptor) = descriptor else { return Ok(None) };
        let (weight, wrapped_key) = (assignment.entry.weight, assignment.wrapped_key.clone());
        let model_of = (!wrapped_key.0.is_empty()).then(|| Box::new(view.header.clone()));
        let has_quorum = campaign.spec.has_upload_quorum();
        let task = match phase {
            Phase::Upload => {
                Task::Train { round, descriptor, weight, wrapped_key, roster, has_quorum }
            }
            _ => Task::Sum { round, descriptor, wrapped_key },
        };
        Ok(Some(FoundTask { task, model_of }))
    }

    /// What the client is told in the phase that `view` shows, unless the round has moved on since.
    async fn notice(&self, view: &ClientView) -> keyfold_store::Result<Option<Opaque>> {
        let live_round = LiveRound::of(&self.coordinator.live, self.campaign);
        let Some(notice) = live_round.notice(view, self.client).await? else { return Ok(None) };
        match self.coordinator.content(notice).await {
            // The round has ended, and its blobs have just been removed.
            Err(_) if !live_round.is_unchanged(&view.header).await? => Ok(None),
            content => Ok(Some(Opaque(content?))),
        }
    }

    /// What keeps the next round from opening, as far as that is cheap to tell.
    async fn waiting_for(&self, campaign: &Campaign) -> Result<Wait> {
        let live = &self.coordinator.live;
        let online = OnlineSet::of(live, campaign.id);
        let lacks_clients = async || -> Result<bool> {
            let (spec, online) = (&campaign.spec, online.at_most().await? as u32);
            // Most waits are told apart without asking the catalog.
            if !(spec.min_cohort..spec.quorum()).contains(&online) || spec.study.is_some() {
                return Ok(online < spec.quorum());
            }
            let suspended = self.coordinator.catalog.suspended(campaign.id).await?;
            Ok(online < spec.quorum_without(suspended.len()))
        };
        Ok(match campaign.state {
            _ if campaign.lacks_model() => Wait::InitialModel,
            CampaignState::Draft | CampaignState::Paused => Wait::Start,
            _ if campaign.progress.completion.is_some() => Wait::Clients,
            _ if lacks_clients().await? => Wait::Clients,
            _ if LiveRound::of(live, campaign.id).is_over_quota().await? => Wait::Quota,
            _ if campaign.spec.study.is_some() => Wait::Question,
            _ => Wait::Coordinator,
        })
    }
}
