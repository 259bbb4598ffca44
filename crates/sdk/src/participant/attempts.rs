//! A client's attempts in a private campaign: reserving them on joining, and counting each one.

use std::time::Duration;

use keyfold_api::{AbsenceReason, CampaignId, check_name};
use keyfold_privacy::Terms;
use keyfold_protocol::client::{AgreedPrivacy, Refusal};
use tokio::time::Instant;

use super::event::{Event, Observer};
use super::exit::Exit;
use super::session::Session;
use crate::transfer::blocking;
use crate::{Error, KeyFile, Ledger, Reservation, Result};

/// What a program has set for private campaigns.
#[derive(Default)]
pub(super) struct PrivacyOptions {
    /// The ledger with the site's budget, if it has one.
    pub ledger: Option<Ledger>,
    pub round_time: Option<Duration>,
}

/// The attempts that a client has reserved in its campaign.
pub(super) struct Attempts {
    ledger: Ledger,
    campaign: CampaignId,
    pub agreed: AgreedPrivacy,
    left: u32,
    round_time: Option<Duration>,
}

/// An attempt that is in the ledger, so that the program may now see its round.
#[must_use]
pub(super) struct Attempt {
    /// When its first message is due, if the client has a fixed time for a round.
    due: Option<Instant>,
}

impl Attempts {
    /// Checks a campaign's terms with this client's own accountant, and reserves them.
    pub(super) async fn reserve(
        session: &Session,
        keys: KeyFile,
        PrivacyOptions { ledger, round_time }: PrivacyOptions,
        (terms, name): (Terms, Option<String>),
        observer: &mut Observer,
    ) -> Result<Self, Exit> {
        let (campaign, has_budget) = (session.campaign, ledger.is_some());
        let name = name.filter(|name| check_name("name", name).is_ok());
        let new = Reservation { campaign, name, server: session.url(), terms, attempts_used: 0 };
        let reserve = move || {
            let cost = terms.verify().and_then(|()| terms.cost(terms.min_cohort));
            let cost = cost.map_err(|error| Error::Refused(Refusal::Privacy(error)))?;
            let ledger = ledger.map_or_else(|| keys.attempts(), Ok)?;
            Ok((ledger.reserve(new)?, ledger, cost))
        };
        let (used, ledger, cost) = blocking(reserve).await.map_err(Exit::Failed)?;
        let left = terms.attempts.saturating_sub(used);
        observer.report(Event::Private {
            terms,
            attempts_left: left,
            epsilon_alone: cost.epsilon_alone,
            has_budget,
        })?;
        Ok(Self { ledger, campaign, agreed: AgreedPrivacy { terms, has_budget }, left, round_time })
    }

    /// Counts an attempt, durably. It fails if there is none left.
    pub(super) async fn begin(&mut self) -> Result<Attempt, Exit> {
        let (ledger, campaign) = (self.ledger.clone(), self.campaign);
        let due = self.round_time.and_then(|time| Instant::now().checked_add(time));
        let left = blocking(move || ledger.use_attempt(campaign)).await.map_err(Exit::Failed)?;
        self.left = left.ok_or(Exit::OutOfAttempts)?;
        Ok(Attempt { due })
    }

    pub(super) fn require_more(&self) -> Result<(), Exit> {
        (self.left > 0).then_some(()).ok_or(Exit::OutOfAttempts)
    }
}

impl Attempt {
    /// Waits until its first message is due. Returns a warning for later if that time has passed.
    pub(super) async fn await_due(self) -> Option<String> {
        let due = self.due?;
        let overrun = Instant::now().checked_duration_since(due).map(|late| {
            format!(
                "This round took {late:.1?} longer than this client's fixed time, so the server may have \
                 learnt how long its data took. Raise that time"
            )
        });
        tokio::time::sleep_until(due).await;
        overrun
    }
}

/// Tells the tenant and the program that this client has no attempt left.
pub(super) async fn announce_last(session: &Session, observer: &mut Observer) -> Result<(), Exit> {
    session.report_absence(AbsenceReason::OutOfAttempts, "it has used all of its attempts").await;
    observer.report(Event::OutOfAttempts)?;
    match session.terms().await?.map(|terms| terms.state).filter(|state| state.has_ended()) {
        Some(state) => observer.report(Event::CampaignOver { state }),
        None => observer
            .warn("This client has used all of its attempts, and the campaign goes on without it"),
    }
}
