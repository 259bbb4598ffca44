//! The driver: one task for each active campaign, which starts, advances and cleans up its rounds.
//!
//! Every replica runs a driver for every campaign. They need no leader, because each step is a
//! compare-and-set that only one of them can win.

mod advance;
mod environment;
mod evaluation;
mod handover;
mod investigation;
mod next_step;
mod private_evaluation;
mod question;
mod start;
mod training;

use std::collections::HashMap;
use std::time::Duration;

use chrono::Utc;
use keyfold_api::{Campaign, CampaignId, CampaignState, Round, RoundKind, RoundStatus, TenantId};
use keyfold_service::{KeyedSemaphore, metrics};
use keyfold_store::Result;
use keyfold_store::blobs::Path;
use keyfold_store::catalog::StoredRound;
use keyfold_store::live::Topic;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

pub(crate) use self::advance::RoundDriver;
pub(crate) use self::environment::RoundEnvironment;
pub(crate) use self::investigation::Findings;
pub(crate) use self::next_step::NextStep;
use self::next_step::{LATER, TICK};
use crate::Coordinator;
use crate::live_round::LiveRound;
use crate::online::OnlineSet;

/// Limits the steps that run at once for one tenant, so that its campaigns cannot starve others'.
const CONCURRENT_STEPS_PER_TENANT: usize = 4;

/// Keeps one driver running for each active campaign, until shutdown.
pub(crate) async fn supervise(coordinator: Coordinator) {
    let mut changes = coordinator.live.listen(&[Topic::Campaigns]);
    let tenants = KeyedSemaphore::new(CONCURRENT_STEPS_PER_TENANT);
    let mut drivers: HashMap<CampaignId, AbortOnDropHandle<()>> = HashMap::new();
    while !coordinator.shutdown.is_cancelled() {
        drivers.retain(|_, driver| !driver.is_finished());
        match coordinator.catalog.active_campaigns().await {
            Ok(campaigns) => campaigns.into_iter().for_each(|(campaign, tenant)| {
                let task = drive(coordinator.clone(), campaign, tenant, tenants.clone())
                    .instrument(tracing::info_span!("driver", %tenant, %campaign));
                drivers
                    .entry(campaign)
                    .or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(task)));
            }),
            Err(error) => tracing::error!(%error, "could not list the campaigns"),
        }
        coordinator.shutdown.run_until_cancelled(changes.wait(2 * TICK)).await;
    }
    for driver in drivers.into_values() {
        drop(driver.await);
    }
}

/// Takes one campaign's steps, and sleeps between them, until it has none left.
async fn drive(
    coordinator: Coordinator,
    campaign: CampaignId,
    tenant: TenantId,
    tenants: KeyedSemaphore,
) {
    let mut signals = coordinator.live.listen(&[Topic::Driver(campaign)]);
    while !coordinator.shutdown.is_cancelled() {
        let permit = tenants.acquire(tenant.0).await;
        let next = coordinator.step(campaign).await;
        drop(permit);
        match next {
            Ok(NextStep::Now) => {}
            Ok(NextStep::After(straggler, delay)) => {
                let wait = async {
                    while signals.wait(TICK).await
                        && straggler.is_awaited(&coordinator.live, campaign).await.unwrap_or(false)
                    {
                    }
                };
                let wait = tokio::time::timeout(delay.min(TICK), wait);
                coordinator.shutdown.run_until_cancelled(wait).await;
            }
            Ok(NextStep::Within { pause, delay }) => {
                coordinator.shutdown.run_until_cancelled(signals.wait(delay.min(TICK))).await;
                // Tokio's timers round up to a millisecond, which would slow a small round down.
                if pause >= Duration::from_millis(1) {
                    tokio::time::sleep(pause).await;
                }
            }
            Ok(NextStep::Never) => return coordinator.encrypted_models.forget(campaign),
            Err(error) => {
                tracing::error!(%error, "could not move the campaign along");
                tokio::time::sleep(TICK).await;
            }
        }
    }
}

/// Reports the span that is the root of a round's trace. The exporter dates it back to the opening.
fn trace_round(campaign: &Campaign, round: &Round) {
    let _root = tracing::info_span!(
        "round",
        tenant = %campaign.tenant,
        campaign = %campaign.id,
        round = round.number,
        kind = %round.kind,
        outcome = round.void.as_ref().map_or("published".into(), |it| it.reason.to_string()),
        opened_at_ms = round.opened_at.timestamp_millis(),
    );
}

impl Coordinator {
    /// Does whatever the campaign's latest round needs next, or starts a new one.
    async fn step(&self, id: CampaignId) -> Result<NextStep> {
        let Some(status) = self.catalog.status(id).await? else { return Ok(NextStep::Never) };
        let (campaign, latest) = (&*status.campaign, status.latest_round.as_ref());
        match latest {
            Some(StoredRound { round, voids_before, swept: false, .. }) => match round.status {
                RoundStatus::Opening => self.void_if_stalled(campaign, round, *voids_before).await,
                RoundStatus::Open => match self.scheme(&campaign.spec) {
                    Ok(scheme) => {
                        RoundDriver::new(self, &self.live, campaign, scheme).advance(round).await
                    }
                    Err(problem) => self.interrupt(id, round, &problem.detail).await,
                },
                RoundStatus::Published | RoundStatus::Void => self.clean_up(campaign, round).await,
                _ => Ok(LATER),
            },
            _ if campaign.state == CampaignState::Running => {
                self.start_round(campaign, latest).await
            }
            _ => Ok(NextStep::Never),
        }
    }

    /// Tells the roster that its round is over, and removes all that the round left behind.
    async fn clean_up(&self, campaign: &Campaign, round: &Round) -> Result<NextStep> {
        let live_round = LiveRound::of(&self.live, campaign.id);
        let snapshot = live_round.snapshot(round.number).await?;
        match &snapshot {
            Some(snapshot) if !campaign.state.has_ended() => {
                live_round.wake(snapshot.state.roster.keys()).await
            }
            _ => self.live.notify([Topic::Clients(campaign.id)]).await,
        }
        if let Some(snapshot) = snapshot {
            live_round.clear(snapshot).await?;
        }
        if campaign.spec.study.is_some() {
            self.live.notify([Topic::Questions(campaign.id)]).await;
        }
        if round.void.is_some() && campaign.spec.has_upload_quorum() {
            self.live.notify([Topic::UploadsClosed(campaign.id)]).await;
        }
        if campaign.state.has_ended() {
            OnlineSet::of(&self.live, campaign.id).clear().await?;
        }
        self.encrypted_models.forget(campaign.id);
        self.blobs.sweep(&Path::round(campaign, round.number), &[]).await?;
        if round.kind == RoundKind::Train {
            self.sweep_model_folder(campaign, round).await?;
        }
        if campaign.retention.keep_models.is_some() {
            self.catalog.prune_models(campaign.id, Utc::now()).await?;
        }
        if self.catalog.mark_swept(campaign, round.number, Utc::now()).await? {
            metrics::round_ended(round);
            trace_round(campaign, round);
        }
        Ok(NextStep::Now)
    }

    /// Removes any model that an aggregator stored before it died, and never published.
    async fn sweep_model_folder(&self, campaign: &Campaign, round: &Round) -> Result<()> {
        let folder = Path::model(campaign, round.number);
        let Some(outcome) = &round.outcome else { return self.blobs.sweep(&folder, &[]).await };
        // If the version has been pruned, its folder is left alone: either a copy of it still uses
        // the files, or the garbage collector removes them.
        let model = self.catalog.model(campaign.id, outcome.model_version).await?;
        let Some(model) = model else { return Ok(()) };
        self.blobs.sweep(&folder, &model.files.paths()).await
    }
}
