//! Starts a `train` round, once enough clients are online.

use keyfold_schemes::RoundInputs;
use keyfold_store::catalog::RoundSubject;
use keyfold_store::{Error, Result};

use super::environment::RoundEnvironment;
use super::next_step::{LATER, NextStep};
use super::start::{PlannedRound, RoundStarter};

impl RoundStarter<'_> {
    pub(super) async fn start_training(&self) -> Result<NextStep> {
        let Self { coordinator, campaign, scheme, previous, findings, .. } = *self;
        // A search needs some void rounds, so its pauses grow more slowly.
        let slowdown = if findings.investigation.is_searching(&campaign.spec) { 4 } else { 1 };
        if let Some(pause) = self.back_off(self.voids() / slowdown) {
            return Ok(pause);
        }
        let left_out = previous.map_or(&[][..], |previous| &previous.left_out);
        let roster = coordinator.draw(campaign, findings, Some(self.number()), left_out).await?;
        let Some(roster) = roster else { return Ok(LATER) };
        let Some((basis, model_key)) = self.basis().await? else { return Ok(LATER) };
        let (stored, model) = self.latest_model().await?;
        let parameters = coordinator.parameters(campaign).await?;
        let inputs = RoundInputs {
            basis,
            model,
            schema: coordinator.catalog.schema(campaign.id).await?,
            range_history: &stored.files.range_history,
            estimates: coordinator.catalog.estimates(campaign).await?,
            weights: roster.entries.values().map(|entry| entry.weight).collect(),
            parameters: parameters.as_deref(),
        };
        let plan = scheme.plan(inputs).map_err(Error::corrupt)?;
        let (subject, model) = (RoundSubject::Training, Some(stored));
        self.begin(PlannedRound { plan, roster, subject, model, model_key }).await
    }
}
