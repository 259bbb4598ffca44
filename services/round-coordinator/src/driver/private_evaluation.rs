//! Starts the one `sum` round of a private evaluation, and starts it again while it is void.

use keyfold_api::{EvaluationTerms, Paging, Privacy};
use keyfold_evaluation::PrivateRequest;
use keyfold_schemes::QuestionInputs;
use keyfold_store::catalog::RoundSubject;
use keyfold_store::{Error, Result};

use super::next_step::{LATER, NextStep};
use super::start::{PlannedRound, RoundStarter};

impl RoundStarter<'_> {
    pub(super) async fn start_private_evaluation(
        &self,
        terms: &EvaluationTerms,
        privacy: &Privacy,
    ) -> Result<NextStep> {
        let Self { coordinator, campaign, scheme, .. } = *self;
        // A campaign that has been resumed after its evaluation has nothing left to do.
        if !coordinator.catalog.evaluations(campaign.id, &Paging::default()).await?.items.is_empty()
        {
            return self.complete(false).await;
        }
        if coordinator.complete_if_out_of_attempts(campaign).await? {
            return Ok(NextStep::Now);
        }
        if let Some(pause) = self.back_off(self.voids()) {
            return Ok(pause);
        }
        let Ok(roster) = coordinator.sites(campaign, self.findings).await? else {
            return Ok(LATER);
        };
        let Some((basis, model_key)) = self.basis().await? else { return Ok(LATER) };
        let (stored, model) = self.latest_model().await?;
        let (question, list) =
            (PrivateRequest::new(terms).to_question(privacy.clip), roster.identities());
        let plan = scheme.plan_sum(QuestionInputs { basis, model: Some(model), question, list });
        let (plan, subject) = (plan.map_err(Error::corrupt)?, RoundSubject::PrivateEvaluation);
        self.begin(PlannedRound { plan, roster, subject, model: Some(stored), model_key }).await
    }
}
