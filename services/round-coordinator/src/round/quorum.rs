//! Once a quorum has uploaded, the rest of the roster has only a grace period left.

use std::time::Duration;

use keyfold_api::{CampaignSpec, Time};

use super::{ClientSet, RoundState, Stage};

impl RoundState {
    /// Whether further uploads could bring the deadline forward.
    pub(crate) fn awaits_quorum(&self, spec: &CampaignSpec) -> bool {
        self.stage == Stage::Upload && spec.has_upload_quorum() && !self.is_in_grace
    }

    /// The round with its deadline brought forward, if `uploaders` make a quorum.
    ///
    /// Clients that are too light to give a precise mean make none, since going on with them alone
    /// would only void the round.
    pub(crate) fn with_grace(
        &self,
        spec: &CampaignSpec,
        uploaders: &ClientSet,
        now: Time,
    ) -> Option<Self> {
        let timeout_ms = spec.timeouts.grace_ms;
        let deadline = now + Duration::from_millis(timeout_ms);
        let begins = self.awaits_quorum(spec)
            && uploaders.len() >= spec.upload_quorum? as usize
            && deadline < self.deadline
            && self.keeps_precision(spec, uploaders);
        begins.then(|| Self { deadline, timeout_ms, is_in_grace: true, ..self.clone() })
    }
}
