//! A client's attempts in a private campaign: reserving them on joining, and counting each one.

use std::time::Duration;

use keyfold_api::{AbsenceReason, CampaignId, check_name};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::client::{AgreedPrivacy, Refusal};
use tokio::time::Instant;

use super::event::{Event, Observer};
use super::exit::Exit;
use super::session::Session;
use crate::transfer::blocking;
use crate::{Error, KeyFile, Ledger, Reservation, Result};

const NO_NOISE: &str =
    "the campaign has no differential privacy. Ask the tenant for one with the term `privacy`";
const NO_EVALUATION: &str = "the campaign is not a private evaluation";
const NO_LEDGER: &str = "these keys have been used with a privacy budget, and this client has no ledger. Name it, as \
                         in KEYFOLD_LEDGER. To give the budget up, remove `has_budget` from the key file";
const NEEDS_BUDGET: &str = "sums with the unit `client` need a budget, since with too little noise their bound would \
                            show each site's answer. Set one with `keyfold budget set`";

/// What a program has set for private campaigns.
#[derive(Default)]
pub(super) struct PrivacyOptions {
    /// The ledger with the site's budget, if it has one.
    pub ledger: Option<Ledger>,
    pub round_time: Option<Duration>,
    /// Whether the campaign must be a private evaluation.
    pub only_evaluates: bool,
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
    round_time: Option<Duration>,
}

impl PrivacyOptions {
    /// Fails if the keys have gone with a budget, and now have none. Otherwise it notes any budget in them.
    pub(super) fn check_keys(&self, keys: &KeyFile, observer: &mut Observer) -> Result<(), Exit> {
        match self.ledger {
            None if keys.has_budget => Err(Exit::Failed(Error::Budget(NO_LEDGER.into()))),
            Some(_) if let Err(error) = keys.record_budget() => observer.warn(format!(
                "The key file cannot note that it goes with a privacy budget, so nothing stops a run without \
                 the ledger: {error}"
            )),
            _ => Ok(()),
        }
    }

    /// Fails unless a client with these options and keys may join a campaign that states these `terms`.
    pub(super) fn check_terms(
        &self,
        keys: &KeyFile,
        campaign: CampaignId,
        terms: Option<Terms>,
    ) -> Result<()> {
        let has_budget = self.ledger.is_some();
        match terms.map(|it| (it.kind, it.unit)) {
            None if has_budget => Err(Error::Budget(NO_NOISE.into())),
            None if keys.has_attempts_in(campaign)? => Err(Error::Refused(Refusal::OtherPrivacy)),
            None | Some((Kind::Train, _)) if self.only_evaluates => {
                Err(Error::Unfit(NO_EVALUATION.into()))
            }
            // Temporary keys keep no list, so they have no such guarantee to lose.
            Some((Kind::Sum, Unit::Client)) if !has_budget && keys.path.is_some() => {
                Err(Error::Budget(NEEDS_BUDGET.into()))
            }
            _ => Ok(()),
        }
    }
}

impl Attempts {
    /// Checks a campaign's terms with this client's own accountant, and reserves them.
    pub(super) async fn reserve(
        session: &Session,
        keys: KeyFile,
        PrivacyOptions { ledger, round_time, .. }: PrivacyOptions,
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
        let left = blocking(move || ledger.use_attempt(campaign)).await.map_err(Exit::Failed)?;
        self.left = left.ok_or(Exit::OutOfAttempts)?;
        Ok(Attempt { round_time: self.round_time })
    }

    pub(super) fn require_more(&self) -> Result<(), Exit> {
        (self.left > 0).then_some(()).ok_or(Exit::OutOfAttempts)
    }
}

impl Attempt {
    /// Runs the `work` that depends on the data, and then waits out any fixed time. Returns its result,
    /// and a warning for later if it took longer than that.
    ///
    /// All that the server can delay must come before, or it could use the time up.
    pub(super) async fn run<T>(self, work: impl Future<Output = T>) -> (T, Option<Event>) {
        let (began, result) = (Instant::now(), work.await);
        let Some(time) = self.round_time.filter(|time| !time.is_zero()) else {
            return (result, None);
        };
        // After an overrun, waiting for the next multiple shows as little as it can.
        let taken = began.elapsed();
        let multiple = taken.div_duration_f64(time).ceil().max(1.0);
        tokio::time::sleep(time.saturating_mul(multiple as u32).saturating_sub(taken)).await;
        let text = format!(
            "This round took {taken:.1?}, which is more than this client's fixed time. The server may have \
             learnt something of its data's size: raise that time"
        );
        (result, (multiple > 1.0).then_some(Event::Warning { text }))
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
