//! What a site uses to test its network before it enrols.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::CampaignState;

/// How long to hold back the reply, as a long poll would be.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SiteCheckQuery {
    /// In milliseconds. By default, the reply comes at once.
    #[param(maximum = 60_000)]
    pub wait_ms: Option<u64>,
}

/// What a campaign will ask of a site's machine and link.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
pub struct SiteNeeds {
    /// Whether the campaign has started, is paused or has ended.
    pub state: CampaignState,
    /// The size of the model's file, which a site downloads in each round. It is 0 without a model.
    pub model_bytes: u64,
    /// About how much a site uploads in each round.
    pub upload_bytes: u64,
    /// How long a site has to download, train and upload.
    pub upload_timeout_ms: u64,
}
