//! Campaigns and their rounds.

use keyfold_api::{
    Activity, Campaign, CampaignFilter, CampaignId, CampaignSpec, Page, Round, RoundDetail,
};
use reqwest::Method;

use crate::{Admin, Result};

impl Admin {
    /// Creates a draft. Upload its initial model, then start it.
    pub async fn create_campaign(&self, spec: &CampaignSpec) -> Result<Campaign> {
        // JSON would turn a range of NaN into null, which the server takes as no range.
        spec.validate()?;
        self.create("campaigns", spec).await
    }

    pub async fn campaigns(&self) -> Result<Vec<Campaign>> {
        self.list("campaigns").await
    }

    pub async fn campaign(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::GET, &format!("campaigns/{campaign}")).await
    }

    pub async fn campaign_named(&self, name: &str) -> Result<Option<Campaign>> {
        let request = self
            .0
            .request(Method::GET, "campaigns")
            .query(&CampaignFilter { name: Some(name.into()) });
        Ok(self.0.call::<Page<Campaign>>(request).await?.items.pop())
    }

    /// Who is online, and what the campaign is waiting for.
    pub async fn activity(&self, campaign: CampaignId) -> Result<Activity> {
        self.call(Method::GET, &format!("campaigns/{campaign}/activity")).await
    }

    /// Starts a draft, or resumes a paused campaign.
    pub async fn start(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/start")).await
    }

    /// Lets the open round finish, and opens no other.
    pub async fn pause(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/pause")).await
    }

    /// Ends a campaign for good. Its open round is void, and its models stay.
    pub async fn stop(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/stop")).await
    }

    pub async fn rounds(&self, campaign: CampaignId) -> Result<Vec<Round>> {
        self.list(&format!("campaigns/{campaign}/rounds")).await
    }

    pub async fn round(&self, campaign: CampaignId, number: u64) -> Result<RoundDetail> {
        self.call(Method::GET, &format!("campaigns/{campaign}/rounds/{number}")).await
    }
}
