//! Campaigns, and the versions of their models.

use chrono::{DateTime, Utc};
use keyfold_protocol::Digest;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::text::words;
use crate::{
    Absence, CampaignId, CampaignSpec, ClientId, Phase, PrivacyStatus, Progress, TenantId,
};

/// A campaign: the federated training of one model, round after round, or else a study.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Campaign {
    /// The id by which routes and invitations refer to it.
    pub id: CampaignId,
    /// The tenant that owns it.
    pub tenant: TenantId,
    /// Whether it has started, is paused or has ended.
    pub state: CampaignState,
    /// The latest version of its model: 0 for the initial one, and null before that is uploaded.
    pub model_version: Option<u64>,
    /// How near it is to completion.
    pub progress: Progress,
    /// How many versions of its model are kept.
    pub retention: Retention,
    /// When it was created.
    pub created_at: DateTime<Utc>,
    /// Its current terms.
    pub spec: CampaignSpec,
}

/// Where a campaign is in its life cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CampaignState {
    /// Not yet started.
    Draft,
    /// A round starts whenever enough clients are online.
    Running,
    /// The round in progress finishes, and no other starts.
    Paused,
    /// Ended by its tenant, until it is resumed.
    Stopped,
    /// Ended by its number of rounds, its early stop or its clients' attempts, until it is resumed.
    Completed,
    /// A state that this release does not know.
    #[serde(other)]
    Unknown,
}

impl Campaign {
    /// Whether it needs a model that has not been uploaded. A study needs none.
    #[doc(hidden)]
    pub fn lacks_model(&self) -> bool {
        self.model_version.is_none() && self.spec.study.is_none()
    }
}

impl CampaignState {
    /// Whether the campaign is stopped or completed. It can still be resumed.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Stopped | Self::Completed)
    }
}

/// The query parameters that narrow a list of campaigns.
#[derive(Clone, Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct CampaignFilter {
    /// Lists only the campaign of this name.
    pub name: Option<String>,
}

/// A request to run a paused or ended campaign again. Its progress is counted afresh.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Resumption {
    /// The campaign's latest model version. This makes the request safe to repeat: once the
    /// campaign has a later version, the request does nothing.
    pub model_version: u64,
    /// How many more rounds to publish at most. Null sets no limit.
    #[schema(minimum = 1)]
    pub rounds: Option<u32>,
}

/// A request to go back to an earlier model. A copy of it becomes the latest version, with its
/// optimiser's state and its ranges.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Reversion {
    /// The version to go back to.
    pub copy_of: u64,
}

/// How many of a campaign's model versions are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Retention {
    /// The number of latest versions to keep. Those of the early stop's best round are kept too.
    /// Null keeps all versions.
    #[schema(minimum = 1)]
    pub keep_models: Option<u32>,
}

impl Retention {
    /// Keeps this many of the latest versions, or all of them for `None`.
    pub fn keeping(keep_models: Option<u32>) -> Self {
        Self { keep_models }
    }
}

/// What a campaign is doing now.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Activity {
    /// The number of clients that have sent a recent heartbeat.
    pub online: u32,
    /// How many must be online for a training round to open: `min_roster`, less any suspended clients.
    #[serde(default)]
    pub quorum: Option<u32>,
    /// What must happen for the campaign to move on. Null once it has ended.
    pub waiting_for: Option<Wait>,
    /// The phase that is taking messages, if any.
    pub phase: Option<PhaseProgress>,
    /// Up to 100 clients that are not taking part, and why.
    #[serde(default)]
    pub absent: Vec<Absence>,
    /// Warnings for people about what may spoil the campaign's result. The wording may change.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// What a private campaign has spent so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub privacy: Option<PrivacyStatus>,
}

/// What must happen for a campaign to move on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Wait {
    /// The tenant has to upload the initial model.
    InitialModel,
    /// The tenant has to start the campaign.
    Start,
    /// Too few clients are online.
    Clients,
    /// The study has no question to put to its sites.
    Question,
    /// The next round would take the tenant past its quota of stored bytes.
    Quota,
    /// The coordinator is about to start the next round.
    Coordinator,
    /// The current phase is waiting for its clients' messages.
    Messages,
    /// An aggregator has to make the campaign's key, or unmask a sum.
    Aggregator,
    /// A cause that this release does not know.
    #[serde(other)]
    Unknown,
}

/// The progress of the phase that is taking messages.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct PhaseProgress {
    /// The number of the round.
    pub round: u64,
    /// Which of the round's phases it is.
    pub phase: Phase,
    /// The number of clients that were asked for a message.
    pub called: u32,
    /// The number of those that have sent it.
    pub answered: u32,
    /// Up to 20 of the clients that were asked, are online, and have neither answered nor
    /// withdrawn.
    pub awaited: Vec<ClientId>,
    /// When the phase times out.
    pub deadline: DateTime<Utc>,
}

/// One published version of a campaign's model.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct ModelVersion {
    /// The version's number. The initial model is 0.
    pub version: u64,
    /// The round that made it, or null for the initial model and for a copy.
    pub round: Option<u64>,
    /// The earlier version that the campaign went back to, if this is a copy of one.
    pub copy_of: Option<u64>,
    /// The size of its safetensors file.
    pub bytes: u64,
    /// The BLAKE3 hash of its safetensors file, in hexadecimal.
    #[schema(value_type = String)]
    pub digest: Digest,
    /// When the version was made.
    pub created_at: DateTime<Utc>,
}

/// The length of each part but the last, when an initial model is uploaded in parts.
pub const MODEL_PART_BYTES: u64 = 8 << 20;

/// A request to join the uploaded parts of an initial model into one file.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Assembly {
    /// The number of parts that were uploaded.
    #[schema(minimum = 1, maximum = 8192)]
    pub parts: u32,
    /// The BLAKE3 hash of the whole file, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub digest: Digest,
}

words!(CampaignState, Wait);
