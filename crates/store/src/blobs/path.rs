//! The layout of the blob store: which folder each kind of blob goes in.

use keyfold_api::{Campaign, CampaignId, TenantId};
use keyfold_protocol::ExchangeKey;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The name of a blob or a folder in the blob store. It is built from ids, never from a user's
/// text.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path(pub(crate) String);

impl Path {
    /// The folder of all of a campaign's blobs.
    pub(crate) fn campaign(tenant: TenantId, campaign: CampaignId) -> Self {
        Self(format!("{tenant}/{campaign}"))
    }

    /// The folder of the blobs that are removed when a round ends, such as its uploads and seals.
    pub fn round(campaign: &Campaign, round: u64) -> Self {
        Self::campaign(campaign.tenant, campaign.id).child(&format!("rounds/{round}"))
    }

    /// The folder of the model that a round produces. The initial model is under round 0.
    pub fn model(campaign: &Campaign, round: u64) -> Self {
        Self::campaign(campaign.tenant, campaign.id).child(&format!("models/{round}"))
    }

    /// The folder of a scheme's public parameters.
    pub fn parameters(campaign: &Campaign) -> Self {
        Self::campaign(campaign.tenant, campaign.id).child("parameters")
    }

    /// The public parameters that go with one opening key.
    pub fn parameters_of(campaign: &Campaign, opening_key: ExchangeKey) -> Self {
        Self::parameters(campaign).child(&opening_key.to_string())
    }

    /// The blob or folder called `name` in this folder.
    pub fn child(&self, name: &str) -> Self {
        Self(format!("{}/{name}", self.0))
    }

    /// A new random name in this folder, so that a retry or another replica never overwrites a blob
    /// that is already in use.
    pub fn unique(&self, stem: impl std::fmt::Display) -> Self {
        self.child(&format!("{stem}-{}", Uuid::new_v4().simple()))
    }

    /// Whether this is in a round's folder, and so of no use once that round has ended.
    pub(super) fn is_in_round(&self) -> bool {
        self.0.split('/').nth(2) == Some("rounds")
    }

    /// The folder that contains this path.
    pub(crate) fn folder(&self) -> Self {
        Self(self.0.rsplit_once('/').map_or(&*self.0, |(folder, _)| folder).into())
    }

    pub(super) fn key(&self) -> object_store::path::Path {
        self.0.as_str().into()
    }
}
