//! One process's presence in a campaign: its heartbeats and its polls.

mod in_round;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use keyfold_api::{
    Abilities, AbsenceReason, AbsenceReport, CampaignId, CampaignTerms, Code, Heartbeat,
    MAX_ABSENCE_CHARS, Phase, Poll, Pulse, SessionId, Task,
};
use reqwest::{Method, RequestBuilder};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use uuid::Uuid;

use crate::connection::{Attempt, AttemptError, Connection, read};
use crate::{Error, Result};

/// The least time between heartbeats, whatever the server asks for.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(2);
/// The timeout of a heartbeat that joins or declares a new weight.
const DECLARE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a poll between rounds waits. Most proxies give up after a minute. Some do after half a
/// minute, and then the short wait is used.
const LONG_WAIT: Duration = Duration::from_secs(55);
const SHORT_WAIT: Duration = Duration::from_secs(25);
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// For leaving and for reporting an absence. The campaign can do without either.
const COURTESY_TIMEOUT: Duration = Duration::from_secs(2);

/// Changes a message just before it is sent. It gets the round, the phase and the part's number.
pub(super) type Tamper = Arc<dyn Fn(u64, Phase, u32, &mut [u8]) + Send + Sync>;

/// One process's presence in a campaign: its heartbeats, its polls and its requests in rounds.
pub(crate) struct Session {
    connection: Connection,
    pub(super) campaign: CampaignId,
    id: SessionId,
    weight: AtomicU64,
    /// Whether the client pins its peers, and so wants to see each round's roster.
    wants_roster: bool,
    /// Until when the current long poll keeps the client online, so that no heartbeat is needed.
    covered_until: watch::Sender<Option<Instant>>,
    /// Whether a long poll has been cut off, as it is by a proxy with a short timeout.
    is_cut_short: AtomicBool,
    /// Whether a part has been refused for being ahead, by an older server or on a slow link.
    sends_parts_singly: AtomicBool,
    tamper: Option<Tamper>,
}

impl Session {
    pub(super) fn new(
        connection: Connection,
        campaign: CampaignId,
        wants_roster: bool,
        tamper: Option<Tamper>,
    ) -> Self {
        Self {
            connection,
            campaign,
            id: SessionId(Uuid::new_v4()),
            weight: 0.into(),
            wants_roster,
            covered_until: watch::Sender::new(None),
            is_cut_short: false.into(),
            sends_parts_singly: false.into(),
            tamper,
        }
    }

    /// The patience that the program has set, if any.
    pub(super) fn patience(&self) -> Option<Duration> {
        self.connection.server.patience
    }

    /// The deployment's URL.
    pub(super) fn url(&self) -> String {
        self.connection.server.url().into()
    }

    /// They are `None` on a server from before their route.
    pub(super) async fn terms(&self) -> Result<Option<CampaignTerms>> {
        self.connection.optional(self.in_campaign(Method::GET, "terms")).await
    }

    /// Tries once to tell the tenant why this client is not taking part.
    pub(super) async fn report_absence(&self, reason: AbsenceReason, detail: &str) {
        let printable = detail.chars().map(|c| if c.is_control() { ' ' } else { c });
        let report = AbsenceReport { reason, detail: printable.take(MAX_ABSENCE_CHARS).collect() };
        let request = self.in_campaign(Method::PUT, "absence").json(&report);
        self.connection.best_effort::<()>(COURTESY_TIMEOUT, request).await;
    }

    /// Goes online, in place of any earlier process. Returns when the next heartbeat is due.
    pub(super) async fn join(&self, weight: u64) -> Result<Duration> {
        self.weight.store(weight, Ordering::Relaxed);
        self.beat(true, DECLARE_TIMEOUT).await
    }

    /// Sends heartbeats until one fails for good.
    pub(super) async fn keep_alive(&self, mut interval: Duration) -> Error {
        loop {
            tokio::time::sleep(interval).await;
            let covered =
                || self.covered_until.borrow().as_ref()?.checked_duration_since(Instant::now());
            while let Some(rest) = covered() {
                tokio::time::sleep(rest.min(interval)).await;
            }
            // This timeout leaves time for another try before the client counts as gone.
            match self.beat(false, interval.max(SHORTEST_TIMEOUT)).await {
                Ok(next) => interval = next,
                Err(error) => return error,
            }
        }
    }

    pub(super) async fn set_weight(&self, weight: u64) -> Result<()> {
        if self.weight.swap(weight, Ordering::Relaxed) != weight {
            self.beat(false, DECLARE_TIMEOUT).await?;
        }
        Ok(())
    }

    /// Asks the server whether this client's keys have been rotated, and returns its error if so.
    pub(super) async fn replaced_keys(&self) -> Option<Error> {
        let error =
            timeout(DECLARE_TIMEOUT, self.beat(false, DECLARE_TIMEOUT)).await.ok()?.err()?;
        (error.code() == Some(Code::UnknownIdentity)).then_some(error)
    }

    /// Goes offline, and tells the tenant of the `refusal` that made the client leave, if any.
    pub(super) async fn leave(&self, refusal: Option<String>) {
        if let Some(cause) = refusal {
            self.report_absence(AbsenceReason::Refused, &cause).await;
        }
        self.connection.best_effort::<()>(COURTESY_TIMEOUT, self.request(Method::DELETE, "")).await;
    }

    /// Waits for the next task in a round.
    pub(super) async fn task(&self, round: u64) -> Result<Task> {
        let poll = Poll { round: Some(round), wait_ms: None, weight: None };
        loop {
            match self.connection.call(self.poll(&poll)).await? {
                Task::Wait { .. } => {}
                task => return Ok(task),
            }
        }
    }

    /// One poll between rounds, which also keeps the client online.
    pub(super) async fn idle(&self) -> Result<Task> {
        let wait =
            || if self.is_cut_short.load(Ordering::Relaxed) { SHORT_WAIT } else { LONG_WAIT };
        self.connection.retry(|| self.idle_for(wait())).await
    }

    /// As [`Self::idle`], but short, so that the client soon hears what it is waiting for.
    pub(super) async fn idle_briefly(&self) -> Result<Task> {
        self.connection.retry(|| self.idle_for(FIRST_WAIT)).await
    }

    async fn idle_for(&self, wait: Duration) -> Attempt<Task> {
        // A long wait would delay the news that the server is back.
        let wait = if self.connection.server.outages.is_lost() { Duration::ZERO } else { wait };
        let (wait_ms, weight) = (wait.as_millis() as u64, self.weight.load(Ordering::Relaxed));
        let request =
            self.poll(&Poll { round: None, wait_ms: Some(wait_ms), weight: Some(weight) });

        let began = Instant::now();
        self.covered_until.send_replace(Some(began + wait + SHORTEST_TIMEOUT));
        let reply = async { read(self.connection.send(request).await?).await };
        let task =
            timeout(wait + DECLARE_TIMEOUT, reply).await.map_err(AttemptError::network).flatten();
        self.covered_until.send_replace(None);
        if task.is_err() && began.elapsed() > SHORT_WAIT {
            self.is_cut_short.store(true, Ordering::Relaxed);
        }
        match task {
            // The other clients have had no time to come back yet.
            Ok(Task::Wait { .. }) if wait.is_zero() => Ok(Task::Wait { waiting_for: None }),
            task => task,
        }
    }

    async fn beat(&self, take_over: bool, limit: Duration) -> Result<Duration> {
        let heartbeat = Heartbeat { weight: self.weight.load(Ordering::Relaxed), take_over };
        let pulse: Pulse = self
            .connection
            .call_within(limit, self.request(Method::PUT, "").json(&heartbeat))
            .await?;
        Ok(Duration::from_millis(pulse.interval_ms.min(u32::MAX.into())).max(SHORTEST_INTERVAL))
    }

    fn in_campaign(&self, method: Method, rest: &str) -> RequestBuilder {
        self.connection.request(method, &format!("campaigns/{}/{rest}", self.campaign))
    }

    fn request(&self, method: Method, rest: &str) -> RequestBuilder {
        self.in_campaign(method, &format!("sessions/{}{rest}", self.id))
            .query(&Abilities { probes: true })
    }

    fn poll(&self, poll: &Poll) -> RequestBuilder {
        self.request(Method::GET, "/task").query(poll)
    }
}
