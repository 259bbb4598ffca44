//! The terms that a tenant can change after a campaign has been created.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::{CampaignSpec, Spoilers};

/// New values for some of a campaign's terms. Whatever is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct CampaignChange {
    /// The number of clients that must be online for a round to start.
    pub min_roster: Option<u32>,
    /// The largest number of clients that a round draws.
    pub max_roster: Option<u32>,
    /// The number of uploads after which the other clients have only the grace period left.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload_quorum: Option<u32>,
    /// Changes to the trainers' settings. Each key replaces the setting of that name, and a null
    /// value removes it.
    #[schema(value_type = Object)]
    pub settings: Map<String, Value>,
    /// Changes to the timeouts, which count from the next phase.
    pub timeouts: TimeoutChanges,
    /// What the coordinator does about a client that keeps making sums invalid.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spoilers: Option<Spoilers>,
}

/// New values for some of a campaign's timeouts, in milliseconds. Those left out stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct TimeoutChanges {
    /// The time for a client to download the model, train and upload.
    pub upload_ms: Option<u64>,
    /// The time that is left for that once the quorum has uploaded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grace_ms: Option<u64>,
    /// The time for a client to answer the roll call.
    pub roll_call_ms: Option<u64>,
    /// The time for a client to send its seal.
    pub seal_ms: Option<u64>,
    /// The time for a key holder to answer the challenge.
    pub response_ms: Option<u64>,
    /// The time without a heartbeat after which a client counts as offline.
    pub presence_ms: Option<u64>,
}

impl CampaignChange {
    /// Applies the change to `spec`. The caller must validate the result.
    #[doc(hidden)]
    pub fn apply(&self, spec: &mut CampaignSpec) {
        spec.min_roster = self.min_roster.or(spec.min_roster);
        spec.max_roster = self.max_roster.unwrap_or(spec.max_roster);
        spec.upload_quorum = self.upload_quorum.or(spec.upload_quorum);
        spec.spoilers = self.spoilers.unwrap_or(spec.spoilers);
        for (key, value) in &self.settings {
            match value {
                Value::Null => spec.settings.remove(key),
                _ => spec.settings.insert(key.clone(), value.clone()),
            };
        }
        let (timeouts, new) = (&mut spec.timeouts, self.timeouts);
        for (timeout, new) in [
            (&mut timeouts.upload_ms, new.upload_ms),
            (&mut timeouts.grace_ms, new.grace_ms),
            (&mut timeouts.roll_call_ms, new.roll_call_ms),
            (&mut timeouts.seal_ms, new.seal_ms),
            (&mut timeouts.response_ms, new.response_ms),
            (&mut timeouts.presence_ms, new.presence_ms),
        ] {
            *timeout = new.unwrap_or(*timeout);
        }
    }
}
