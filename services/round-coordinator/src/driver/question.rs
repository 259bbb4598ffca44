//! Starts a `sum` round for a study's next question, or gives that question up.

use keyfold_api::{AbsenceReason, QuestionId, Round, Void, VoidReason};
use keyfold_schemes::QuestionInputs;
use keyfold_store::Result;
use keyfold_store::catalog::{RoundSubject, WaitingQuestion};
use keyfold_store::live::Topic;

use super::environment::RoundEnvironment;
use super::next_step::{LATER, NextStep};
use super::start::{PlannedRound, RoundStarter};
use crate::absences::AbsenceTable;

/// How many rounds a question gets, if they are void for reasons that may pass. No round starts
/// while a site is away.
const MAX_ATTEMPTS: u64 = 5;
/// How many sites' reasons a failure quotes.
const MAX_QUOTED: usize = 5;

impl RoundStarter<'_> {
    pub(super) async fn start_question(&self) -> Result<NextStep> {
        let Self { coordinator, campaign, scheme, .. } = *self;
        let waiting = coordinator.catalog.waiting_question(campaign.id).await?;
        let Some(WaitingQuestion { id, question, round, attempts }) = waiting else {
            return Ok(LATER);
        };
        if let Some(previous) =
            self.previous_round().filter(|previous| Some(previous.number) == round)
            && let Some(mut void) = previous.void.clone()
        {
            let refusals = self.refusals(previous).await?;
            if void.reason == VoidReason::InvalidSum
                || !refusals.is_empty()
                || attempts >= MAX_ATTEMPTS
            {
                void.detail = if refusals.is_empty() { void.detail } else { refusals.join("; ") };
                return self.give_up(id, &void).await;
            }
        }
        if let Some(pause) = self.back_off(attempts) {
            return Ok(pause);
        }

        let Ok(roster) = coordinator.sites(campaign, self.findings).await? else {
            return Ok(LATER);
        };
        let Some((basis, model_key)) = self.basis().await? else { return Ok(LATER) };
        let inputs = QuestionInputs { basis, model: None, question, list: roster.identities() };
        let plan = match scheme.plan_sum(inputs) {
            Ok(plan) => plan,
            Err(cause) => {
                return self.give_up(id, &Void::new(VoidReason::Interrupted, cause)).await;
            }
        };
        let subject = RoundSubject::Question(id);
        self.begin(PlannedRound { plan, roster, subject, model: None, model_key }).await
    }

    /// What the sites that sat a round out have told the tenant.
    async fn refusals(&self, round: &Round) -> Result<Vec<String>> {
        let mut absences = AbsenceTable::of(&self.coordinator.live, self.campaign.id).all().await?;
        // Clocks can differ between replicas, so the round is told by its number.
        let start = format!("it sat out round {}: ", round.number);
        absences
            .retain(|_, it| it.reason == AbsenceReason::SatOut && it.detail.starts_with(&start));
        let sites = Vec::from_iter(absences.keys().copied().take(MAX_QUOTED));
        let names = self.coordinator.names(self.campaign, &sites).await?;
        let quote = |site| {
            let name = names.get(site).cloned().unwrap_or_else(|| site.to_string());
            format!("{name} refuses: {}", &absences[site].detail[start.len()..])
        };
        Ok(sites.iter().map(quote).collect())
    }

    async fn give_up(&self, question: QuestionId, why: &Void) -> Result<NextStep> {
        let id = self.campaign.id;
        self.coordinator.catalog.fail_question(id, question, why).await?;
        self.coordinator.live.notify([Topic::Questions(id)]).await;
        Ok(NextStep::Now)
    }
}
