//! [`Admin`]'s methods for campaigns, their members and their rounds.

use keyfold_api::{
    Activity, Admission, Campaign, CampaignChange, CampaignFilter, CampaignId, CampaignSpec,
    CampaignState, Client, ClientId, Code, Evaluation, Page, Problem, Resumption, Round,
    RoundDetail, Suspension, check_name,
};
use reqwest::Method;

use crate::{Admin, Identity, Pins, Result};

impl Admin {
    /// Creates a campaign as a draft. Upload its initial model next, unless it is a study, and then
    /// start it.
    pub async fn create_campaign(&self, spec: &CampaignSpec) -> Result<Campaign> {
        let mut spec = spec.clone();
        spec.settle();
        // Checked here, because JSON turns a NaN range into null, which the server would accept.
        spec.validate()?;
        self.create("campaigns", &spec).await
    }

    /// Lists the tenant's campaigns, oldest first.
    pub async fn campaigns(&self) -> Result<Vec<Campaign>> {
        self.list("campaigns").await
    }

    /// Gets a campaign with its current state and progress.
    pub async fn campaign(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::GET, &format!("campaigns/{campaign}")).await
    }

    /// Finds the tenant's campaign with this name, if there is one.
    pub async fn campaign_named(&self, name: &str) -> Result<Option<Campaign>> {
        let filter = CampaignFilter { name: Some(name.into()) };
        let request = self.0.request(Method::GET, "campaigns").query(&filter);
        Ok(self.0.call::<Page<Campaign>>(request).await?.items.pop())
    }

    /// Changes some of a campaign's terms. New timeouts apply from the next phase, and a new roster
    /// size or new settings from the next round.
    pub async fn update_campaign(
        &self,
        campaign: CampaignId,
        change: &CampaignChange,
    ) -> Result<Campaign> {
        self.send(Method::PATCH, &format!("campaigns/{campaign}"), change).await
    }

    /// Reports who is online, who is absent and why, and what the campaign is waiting for.
    pub async fn activity(&self, campaign: CampaignId) -> Result<Activity> {
        self.call(Method::GET, &format!("campaigns/{campaign}/activity")).await
    }

    /// Starts a draft, or lets a paused campaign carry on.
    pub async fn start(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/start")).await
    }

    /// Runs a paused, stopped or completed campaign again, for at most `rounds` more rounds.
    ///
    /// Its early stop starts counting afresh. Clients that have exited must be started again.
    pub async fn resume(&self, campaign: CampaignId, rounds: Option<u32>) -> Result<Campaign> {
        let current = self.campaign(campaign).await?;
        // The server would take this for a repeated request, and silently ignore `rounds`.
        if current.state == CampaignState::Running {
            let detail = "the campaign is running: pause it first";
            return Err(Problem::new(Code::WrongState, detail).into());
        }
        let model_version = current.model_version.unwrap_or(0);
        let path = format!("campaigns/{campaign}/resume");
        let resumed: Campaign =
            self.send(Method::POST, &path, &Resumption { model_version, rounds }).await?;
        // It also ignores the request if a round was published since `model_version` was read.
        if resumed.state == CampaignState::Paused {
            let detail = "the campaign has published a round and is still paused: try again";
            return Err(Problem::new(Code::WrongState, detail).into());
        }
        Ok(resumed)
    }

    /// Pauses a campaign. The round in progress finishes, and no other starts.
    pub async fn pause(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/pause")).await
    }

    /// Ends a campaign. The round in progress becomes void and the clients exit. The models are
    /// kept.
    pub async fn stop(&self, campaign: CampaignId) -> Result<Campaign> {
        self.call(Method::POST, &format!("campaigns/{campaign}/stop")).await
    }

    /// Permanently deletes a campaign with its rounds, keys and models.
    pub async fn delete_campaign(&self, campaign: CampaignId) -> Result<()> {
        self.delete(&format!("campaigns/{campaign}")).await
    }

    /// Lists the clients that may take part in a campaign.
    pub async fn members(&self, campaign: CampaignId) -> Result<Vec<Client>> {
        self.list(&format!("campaigns/{campaign}/members")).await
    }

    /// Lets a client take part in a campaign whose membership is listed.
    pub async fn admit(&self, campaign: CampaignId, client: ClientId) -> Result<()> {
        self.call(Method::PUT, &format!("campaigns/{campaign}/members/{client}")).await
    }

    /// Removes a client from the members of a campaign whose membership is listed.
    pub async fn expel(&self, campaign: CampaignId, client: ClientId) -> Result<()> {
        self.call(Method::DELETE, &format!("campaigns/{campaign}/members/{client}")).await
    }

    /// Lists the clients that a campaign has suspended for spoiling its sums.
    pub async fn suspensions(&self, campaign: CampaignId) -> Result<Vec<Suspension>> {
        self.list(&format!("campaigns/{campaign}/suspensions")).await
    }

    /// Lifts a client's suspension. Its site must then start it again.
    pub async fn readmit(&self, campaign: CampaignId, client: ClientId) -> Result<()> {
        self.call(Method::DELETE, &format!("campaigns/{campaign}/suspensions/{client}")).await
    }

    /// Admits the client with this public identity, now or when it enrols. Until it has enrolled,
    /// [`Self::activity`] shows it as `name`.
    pub async fn admit_identity(
        &self,
        campaign: CampaignId,
        identity: Identity,
        name: Option<&str>,
    ) -> Result<()> {
        let path = format!("campaigns/{campaign}/identities/{identity}");
        self.send(Method::PUT, &path, &Admission { name: name.map(Into::into) }).await
    }

    /// Admits every identity in a pin file. A note that is a valid name is used as the name.
    pub async fn admit_all(&self, campaign: CampaignId, members: &Pins) -> Result<()> {
        for (identity, note) in members.iter() {
            let name = Some(note).filter(|note| check_name("name", note).is_ok());
            self.admit_identity(campaign, identity, name).await?;
        }
        Ok(())
    }

    /// Removes an identity from a campaign's members, whether or not its client has enrolled.
    pub async fn expel_identity(&self, campaign: CampaignId, identity: Identity) -> Result<()> {
        self.call(Method::DELETE, &format!("campaigns/{campaign}/identities/{identity}")).await
    }

    /// Lists a campaign's rounds, void ones included, oldest first.
    pub async fn rounds(&self, campaign: CampaignId) -> Result<Vec<Round>> {
        self.list(&format!("campaigns/{campaign}/rounds")).await
    }

    /// Lists the rounds after the one with this number, for following a campaign as it runs.
    pub async fn rounds_after(&self, campaign: CampaignId, number: u64) -> Result<Vec<Round>> {
        self.0.list(&format!("campaigns/{campaign}/rounds"), Some(number.to_string())).await
    }

    /// Lists the pooled figures of each model version that has been evaluated, oldest first.
    pub async fn evaluations(&self, campaign: CampaignId) -> Result<Vec<Evaluation>> {
        self.list(&format!("campaigns/{campaign}/evaluations")).await
    }

    /// Gets one round with its cohort: the clients whose updates were summed.
    pub async fn round(&self, campaign: CampaignId, number: u64) -> Result<RoundDetail> {
        self.call(Method::GET, &format!("campaigns/{campaign}/rounds/{number}")).await
    }
}
