//! How long a campaign's rounds wait for clients.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Phase, Problem, check_range};

const DEFAULT_GRACE_MS: u64 = 5000;
pub(crate) const WEEK_MS: u64 = 7 * 24 * 3_600_000;

/// How long each phase of a round waits for clients. A phase ends sooner once everyone has answered or gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeouts {
    /// To download the model, train and upload, or to work out the answer in a `sum` round.
    pub upload_ms: u64,
    /// To finish that, once `upload_quorum` clients have. It is left out at its default, 5,000.
    #[serde(skip_serializing_if = "is_default_grace")]
    pub grace_ms: u64,
    /// To answer the roll call.
    pub roll_call_ms: u64,
    /// To send a seal.
    pub seal_ms: u64,
    /// For a key holder to answer the challenge.
    pub response_ms: u64,
    /// A client counts as gone after this long without a heartbeat.
    pub presence_ms: u64,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            upload_ms: 3_600_000,
            grace_ms: DEFAULT_GRACE_MS,
            roll_call_ms: 30_000,
            seal_ms: 30_000,
            response_ms: 30_000,
            presence_ms: 30_000,
        }
    }
}

impl Timeouts {
    /// The timeout of one phase, in milliseconds.
    pub fn of(&self, phase: Phase) -> u64 {
        match phase {
            Phase::Upload => self.upload_ms,
            Phase::RollCall => self.roll_call_ms,
            Phase::Seal => self.seal_ms,
            Phase::Response => self.response_ms,
        }
    }

    pub(super) fn validate(&self) -> Result<(), Problem> {
        check_range("timeouts.upload_ms", self.upload_ms, 100..=WEEK_MS)?;
        check_range("timeouts.grace_ms", self.grace_ms, 0..=WEEK_MS)?;
        check_range("timeouts.roll_call_ms", self.roll_call_ms, 100..=WEEK_MS)?;
        check_range("timeouts.seal_ms", self.seal_ms, 100..=WEEK_MS)?;
        check_range("timeouts.response_ms", self.response_ms, 100..=WEEK_MS)?;
        check_range("timeouts.presence_ms", self.presence_ms, 500..=WEEK_MS)
    }
}

/// Servers from before the field refuse a request that has it.
fn is_default_grace(grace_ms: &u64) -> bool {
    *grace_ms == DEFAULT_GRACE_MS
}
