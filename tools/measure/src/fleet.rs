//! Runs many SDK clients in one process. Some leave each round, and come back for the next.

use std::collections::{BTreeMap, HashMap};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result};
use keyfold_sdk::{
    CampaignId, ClientId, Code, Event, KeyFile, Participant, Phase, Policy, Secret, Server,
};
use tokio::sync::Semaphore;

use crate::spoiler::spoil_in_turn;
use crate::updates::SyntheticClient;

/// How many clients enrol at once. More would only queue at the key registry.
const MAX_JOINING: usize = 16;

/// The schedule by which a load test's clients drop out of each round.
#[derive(Clone, Copy, Debug)]
pub struct Dropouts {
    /// The size of the whole fleet.
    pub clients: u32,
    /// How many leave before the roll call.
    pub early: u32,
    /// How many leave after the roll call, before they seal.
    pub late: u32,
}

impl Dropouts {
    /// The phase before which a client leaves a round, if it does. Clients take turns to leave.
    pub(crate) fn leaves_before(
        self,
        SyntheticClient(client): SyntheticClient,
        round: u64,
    ) -> Option<Phase> {
        let leaving = u64::from(self.early + self.late);
        match (u64::from(client) + round * leaving) % u64::from(self.clients) {
            place if place < self.early.into() => Some(Phase::RollCall),
            place if place < leaving => Some(Phase::Seal),
            _ => None,
        }
    }
}

/// All the simulated clients of a load test, and the state that they share.
pub(crate) struct Fleet {
    server: Server,
    campaign: CampaignId,
    invitation: Secret,
    pub dropouts: Dropouts,
    /// How many of the first clients send false messages.
    pub spoilers: u32,
    /// Limits enrolment: a client holds a permit until it is first online.
    joining: Arc<Semaphore>,
    observations: Mutex<Observations>,
}

/// The numbers of clients that the coordinator has suspended.
#[derive(Clone, Copy)]
pub(crate) struct Suspended {
    pub spoilers: u32,
    pub honest: u32,
}

/// The enrolments, dropouts and latencies that a load test's clients have recorded.
#[derive(Clone, Default)]
pub(crate) struct Observations {
    pub enrolled: HashMap<ClientId, SyntheticClient>,
    /// How many clients have come online at least once.
    pub online: u32,
    /// The clients that have been told that they are suspended.
    pub suspended: Vec<SyntheticClient>,
    /// How many clients dropped out on purpose, by round number.
    pub left: HashMap<u64, u32>,
    /// The seconds that clients spent in each phase, up to the start of their next. The response
    /// phase counts up to the round's end.
    pub latencies: BTreeMap<Phase, Vec<f64>>,
}

impl Fleet {
    pub(crate) fn new(
        server: Server,
        campaign: CampaignId,
        invitation: Secret,
        dropouts: Dropouts,
        spoilers: u32,
    ) -> Self {
        let (joining, observations) = (Arc::new(Semaphore::new(MAX_JOINING)), Mutex::default());
        Self { server, campaign, invitation, dropouts, spoilers, joining, observations }
    }

    pub(crate) fn observations(&self) -> MutexGuard<'_, Observations> {
        self.observations.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_spoiler(&self, SyntheticClient(client): SyntheticClient) -> bool {
        client < self.spoilers
    }

    /// How many spoilers have been suspended, and how many honest clients.
    pub(crate) fn suspended(&self) -> Suspended {
        let suspended = &self.observations().suspended;
        let spoilers = suspended.iter().filter(|&&client| self.is_spoiler(client)).count() as u32;
        Suspended { spoilers, honest: suspended.len() as u32 - spoilers }
    }

    /// Runs one client until the campaign ends. It joins again after each dropout.
    pub(crate) async fn run(self: Arc<Self>, client: SyntheticClient) -> Result<()> {
        let mut permit = Some(self.joining.clone().acquire_owned().await?);
        let (keys, is_over) = (KeyFile::temporary(), Arc::new(AtomicBool::new(false)));
        while !is_over.load(Ordering::Relaxed) {
            let mut participant =
                Participant::new(self.server.clone(), self.campaign, keys.clone());
            if permit.is_some() {
                participant = participant.invitation(self.invitation.clone());
            }
            let (fleet, is_over, mut permit) = (self.clone(), is_over.clone(), permit.take());
            let mut step = None;
            let observer = move |event: &Event| {
                match *event {
                    Event::Enrolled { client: id, .. } => {
                        _ = fleet.observations().enrolled.insert(id, client)
                    }
                    Event::Online if permit.take().is_some() => fleet.observations().online += 1,
                    Event::Step { round, phase, .. } => {
                        fleet.record(step.replace((phase, Instant::now())));
                        if fleet.dropouts.leaves_before(client, round) == Some(phase) {
                            *fleet.observations().left.entry(round).or_default() += 1;
                            return ControlFlow::Break(());
                        }
                    }
                    Event::RoundOver { .. } => {
                        fleet.record(step.take().filter(|&(phase, _)| phase == Phase::Response));
                    }
                    Event::CampaignOver { .. } => is_over.store(true, Ordering::Relaxed),
                    _ => {}
                }
                ControlFlow::Continue(())
            };
            let participant =
                participant.policy(Policy::default().min_cohort(2)).on_event(observer);
            let participant = if self.is_spoiler(client) {
                participant.tamper(spoil_in_turn)
            } else {
                participant
            };
            match participant.run(client).await {
                Err(error) if error.code() == Some(Code::Suspended) => {
                    self.observations().suspended.push(client);
                    break;
                }
                result => result.with_context(|| format!("client {}", client.0))?,
            }
        }
        Ok(())
    }

    /// Records the latency of a phase that a client has just finished.
    fn record(&self, finished: Option<(Phase, Instant)>) {
        if let Some((phase, since)) = finished {
            self.observations()
                .latencies
                .entry(phase)
                .or_default()
                .push(since.elapsed().as_secs_f64());
        }
    }
}
