//! Runs a load test's campaign, and checks each model that it published.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use keyfold_sdk::{Admin, CampaignId, CampaignState, Code, InvitationId, RoundDetail, Wait};
use tokio::task::JoinSet;

use crate::fleet::Fleet;
use crate::progress::Progress;
use crate::updates::{ExpectedMean, SyntheticClient};

/// A load test gives up after this many void rounds with no published one between them.
const MAX_VOIDS_IN_A_ROW: usize = 6;
const MAX_VOIDS_IN_A_SEARCH: usize = 32;
/// It stops waiting for spoilers to be suspended after this many rounds for each.
const MAX_ROUNDS_FOR_A_SPOILER: usize = 200;
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A load test's campaign on a deployment, with the clients that take part in it.
pub(crate) struct TestCampaign {
    pub admin: Admin,
    pub id: CampaignId,
    pub invitation: InvitationId,
    pub fleet: Arc<Fleet>,
    pub progress: Arc<dyn Progress>,
}

impl TestCampaign {
    /// Runs the clients until the campaign ends, and returns its rounds.
    pub(crate) async fn run(&self, wanted: u32) -> Result<Vec<RoundDetail>> {
        let run = |client| self.fleet.clone().run(SyntheticClient(client));
        let mut clients = JoinSet::from_iter((0..self.fleet.dropouts.clients).map(run));
        let all_stay = async {
            while let Some(client) = clients.join_next().await {
                client??;
            }
            anyhow::Ok(())
        };
        Ok(tokio::try_join!(self.follow(wanted), all_stay)?.0)
    }

    /// Starts the campaign once every client is online, and collects its rounds as they end. It
    /// stops the campaign after too many void rounds.
    async fn follow(&self, wanted: u32) -> Result<Vec<RoundDetail>> {
        let (clients, mut online) = (self.fleet.dropouts.clients, 0);
        self.progress.start("Clients online", clients.into());
        while online < clients {
            tokio::time::sleep(POLL_INTERVAL).await;
            online = self.fleet.observations().online;
            self.progress.set(online.into());
        }
        self.admin.start(self.id).await?;

        self.progress.start("Rounds", wanted.into());
        let (mut rounds, mut published, mut voids) = (Vec::new(), 0, 0);
        let most_voids =
            if self.fleet.spoilers > 0 { MAX_VOIDS_IN_A_SEARCH } else { MAX_VOIDS_IN_A_ROW };
        while voids < most_voids && (published < wanted || self.is_searching(&rounds).await?) {
            match self.admin.round(self.id, rounds.len() as u64 + 1).await {
                Ok(detail) if detail.round.status.has_ended() => {
                    if let Some(void) = &detail.round.void {
                        self.progress
                            .note(&format!("Round {} is void: {void}", detail.round.number));
                        voids += 1;
                    } else if detail.round.outcome.is_some() {
                        (published, voids) = (published + 1, 0);
                        self.progress.set(published.min(wanted).into());
                    }
                    rounds.push(detail);
                }
                Ok(_) => tokio::time::sleep(POLL_INTERVAL).await,
                Err(error) if error.code() == Some(Code::NotFound) => {
                    self.await_next_round().await?
                }
                Err(error) => return Err(error.into()),
            }
        }
        if voids > 0 || self.fleet.spoilers > 0 {
            self.admin.stop(self.id).await?;
        }
        Ok(rounds)
    }

    /// Whether the search for the spoilers goes on beyond these rounds.
    async fn is_searching(&self, rounds: &[RoundDetail]) -> Result<bool> {
        let spoilers = self.fleet.spoilers as usize;
        if rounds.len() >= MAX_ROUNDS_FOR_A_SPOILER * spoilers {
            return Ok(false);
        }
        let suspensions = self.admin.suspensions(self.id).await?;
        let (last, reached) = (suspensions.get(spoilers - 1), rounds.last());
        Ok(last.zip(reached).is_none_or(|(last, it)| it.round.opened_at < last.created_at))
    }

    /// Waits a moment for the next round, and fails if that can never start.
    async fn await_next_round(&self) -> Result<()> {
        tokio::time::sleep(POLL_INTERVAL).await;
        match self.admin.activity(self.id).await?.waiting_for {
            Some(Wait::Quota) => bail!("a round would pass the tenant's quota of stored bytes"),
            Some(Wait::Start) => bail!("the campaign has been paused"),
            None if self.admin.campaign(self.id).await?.state == CampaignState::Stopped => {
                bail!("the campaign has been stopped")
            }
            _ => Ok(()),
        }
    }

    /// Counts the published models that are wrong. It runs after the last round, so that its
    /// downloads do not affect the timings.
    pub(crate) async fn check(&self, rounds: &[RoundDetail]) -> Result<usize> {
        self.progress.start("Checking", rounds.len() as u64);
        let (mut before, mut wrong) = (self.admin.download_model(self.id, 0).await?, 0);
        for (done, detail) in (0..).zip(rounds) {
            self.progress.set(done);
            let Some(outcome) = &detail.round.outcome else { continue };
            let after = self.admin.download_model(self.id, outcome.model_version).await?;
            if let Err(error) = self.mean(detail).and_then(|mean| mean.check(&before, &after)) {
                self.progress.note(&format!("Round {} is wrong: {error}", detail.round.number));
                wrong += 1;
            }
            before = after;
        }
        Ok(wrong)
    }

    /// The change that a round's cohort should have made. It fails if the cohort has a client that
    /// was told to drop out.
    fn mean(&self, RoundDetail { round, cohort, .. }: &RoundDetail) -> Result<ExpectedMean> {
        let (log, dropouts) = (self.fleet.observations(), self.fleet.dropouts);
        let member = |id| {
            let stayed =
                |client: &SyntheticClient| dropouts.leaves_before(*client, round.number).is_none();
            let client = log.enrolled.get(id).copied().filter(stayed);
            client.ok_or_else(|| anyhow!("its cohort has {id}, which did not seal"))
        };
        let distinct = HashSet::<_>::from_iter(cohort).len();
        ensure!(distinct == cohort.len(), "its cohort has a client twice");
        let cohort = cohort.iter().map(member).collect::<Result<Vec<_>>>()?;
        Ok(ExpectedMean::new(&cohort, round.number, round.precision, round.base_version == 0))
    }

    /// Deletes the campaign, and revokes its invitation and its clients.
    pub(crate) async fn remove(&self) -> Result<()> {
        self.admin.delete_campaign(self.id).await?;
        self.admin.revoke_invitation(self.invitation).await?;
        let clients = Vec::from_iter(self.fleet.observations().enrolled.keys().copied());
        for client in clients {
            self.admin.revoke_client(client).await?;
        }
        Ok(())
    }
}
