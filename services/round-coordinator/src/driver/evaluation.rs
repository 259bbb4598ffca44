//! Starts a `sum` round that evaluates the latest model, if one is due and all of its sites are there.
//!
//! Training never waits for an evaluation. Only the last one is waited for, until its timeout.

use std::time::Duration;

use chrono::Utc;
use keyfold_api::EvaluationTerms;
use keyfold_evaluation::Decision;
use keyfold_schemes::QuestionInputs;
use keyfold_store::Result;
use keyfold_store::catalog::RoundSubject;

use super::next_step::{LATER, NextStep};
use super::start::{PlannedRound, RoundStarter};

impl RoundStarter<'_> {
    /// Returns `None` if the next round should train instead.
    pub(super) async fn start_evaluation(
        &self,
        terms: &EvaluationTerms,
    ) -> Result<Option<NextStep>> {
        let Self { coordinator, campaign, scheme, .. } = *self;
        let (version, is_last) =
            (campaign.model_version.unwrap_or(0), campaign.progress.completion.is_some());
        let schedule = coordinator.catalog.evaluation_schedule(campaign.id).await?;
        let request = match schedule.decide(terms, version, is_last, self.previous_round()) {
            Decision::Ask(request) => request,
            Decision::AskAgain(request) if is_last && !self.is_overdue(terms).await? => {
                if let Some(pause) = self.back_off(self.voids()) {
                    return Ok(Some(pause));
                }
                request
            }
            decision => {
                return self.go_on_without(is_last, !matches!(decision, Decision::NotDue)).await;
            }
        };
        let Ok(roster) = coordinator.sites(campaign, self.findings).await? else {
            return match is_last && !self.is_overdue(terms).await? {
                true => Ok(Some(LATER)),
                false => self.go_on_without(is_last, true).await,
            };
        };

        let Some((basis, model_key)) = self.basis().await? else { return Ok(Some(LATER)) };
        let (stored, model) = self.latest_model().await?;
        let (question, list) = (request.to_question(), roster.identities());
        let plan =
            match scheme.plan_sum(QuestionInputs { basis, model: Some(model), question, list }) {
                Ok(plan) => plan,
                Err(cause) => {
                    tracing::warn!(%cause, "the model is not evaluated");
                    return self.go_on_without(is_last, true).await;
                }
            };
        let subject = RoundSubject::Evaluation(schedule.asking(version, plan.number, request));
        self.begin(PlannedRound { plan, roster, subject, model: Some(stored), model_key })
            .await
            .map(Some)
    }

    /// Whether the latest model has waited for its evaluation as long as the campaign allows.
    async fn is_overdue(&self, terms: &EvaluationTerms) -> Result<bool> {
        let published_at = self.latest_model().await?.0.version.created_at;
        Ok(Utc::now() >= published_at + Duration::from_millis(terms.timeout_ms))
    }

    /// Leaves the latest model as it is: training goes on or, after the last version, the campaign
    /// completes.
    async fn go_on_without(&self, is_last: bool, was_due: bool) -> Result<Option<NextStep>> {
        if !is_last {
            return Ok(None);
        }
        self.complete(was_due).await.map(Some)
    }
}
