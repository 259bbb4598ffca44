//! Stores what a private campaign keeps between rounds: its clients' attempts, and its estimates.

use keyfold_api::{Campaign, CampaignId, CampaignState, ClientId, Completion, Void, VoidReason};
use keyfold_model::encoding::private::Estimates;
use sqlx::{AssertSqlSafe, query};

use super::columns::json;
use super::members::{IDS_IN_A_QUERY, placeholders};
use super::pool::Transaction;
use super::{Catalog, Columns, affects_rows, campaigns, questions};
use crate::Result;

impl Catalog {
    /// The most rounds of a campaign for which any one client has been drawn.
    pub async fn most_attempts(&self, campaign: CampaignId) -> Result<u32> {
        let select =
            query("SELECT used FROM attempts WHERE campaign = $1 ORDER BY used DESC LIMIT 1");
        Ok(self
            .optional(select.bind(campaign.to_string()), |row| row.number("used"))
            .await?
            .unwrap_or(0))
    }

    /// Those of `ids` that have used all of their `attempts`, in no order.
    pub async fn out_of_attempts(
        &self,
        campaign: CampaignId,
        attempts: u32,
        ids: &[ClientId],
    ) -> Result<Vec<ClientId>> {
        let mut found = Vec::new();
        for ids in ids.chunks(IDS_IN_A_QUERY) {
            let list = placeholders(3, ids.len()).join(", ");
            let sql = format!(
                "SELECT client FROM attempts WHERE campaign = $1 AND used >= $2 AND client IN ({list})"
            );
            let select =
                query(AssertSqlSafe(sql)).bind(campaign.to_string()).bind(i64::from(attempts));
            let select = ids.iter().fold(select, |select, id| select.bind(id.to_string()));
            found.extend(self.all(select, |row| row.parse::<ClientId>("client")).await?);
        }
        Ok(found)
    }

    /// Up to `limit` members that are not suspended and have some of their `attempts` left. With
    /// `only_drawn`, a member counts only if it has been drawn before.
    pub async fn with_attempts_left(
        &self,
        campaign: CampaignId,
        attempts: u32,
        only_drawn: bool,
        limit: u32,
    ) -> Result<Vec<ClientId>> {
        let select = query(
            "SELECT id FROM eligible
             LEFT JOIN attempts ON attempts.campaign = eligible.campaign AND client = id
             WHERE eligible.campaign = $1 AND COALESCE(used, $3) < $2
             AND id NOT IN (SELECT id FROM suspensions WHERE campaign = $1) LIMIT $4",
        );
        let if_never_drawn = if only_drawn { attempts } else { 0 };
        let numbers = [attempts, if_never_drawn, limit].map(i64::from);
        let select = numbers
            .into_iter()
            .fold(select.bind(campaign.to_string()), |it, number| it.bind(number));
        self.all(select, |row| row.parse("id")).await
    }

    /// Takes the word of a client that has been drawn, that it has used all of its `attempts`.
    pub async fn use_up_attempts(
        &self,
        campaign: CampaignId,
        client: ClientId,
        attempts: u32,
    ) -> Result<()> {
        let update = query("UPDATE attempts SET used = $3 WHERE campaign = $1 AND client = $2");
        let update =
            update.bind(campaign.to_string()).bind(client.to_string()).bind(i64::from(attempts));
        affects_rows(&self.pool, update).await.map(drop)
    }

    /// Completes a running campaign whose clients have too few attempts left, and fails its waiting
    /// questions. It does nothing while a round is in progress. Returns whether it completed it.
    pub async fn complete_out_of_attempts(&self, id: CampaignId) -> Result<bool> {
        let mut transaction = self.pool.begin().await?;
        let mut campaign = campaigns::lock(&mut transaction, id).await?;
        let in_progress = query(
            "SELECT number FROM rounds WHERE campaign = $1 AND swept_at IS NULL AND ended_at IS NULL",
        );
        if campaign.state != CampaignState::Running
            || in_progress.bind(id.to_string()).fetch_optional(&mut *transaction).await?.is_some()
        {
            return Ok(false);
        }
        campaign.state = CampaignState::Completed;
        campaign.progress.completion = Some(Completion::Attempts);
        campaign.progress.lacks_last_evaluation = campaign.spec.only_evaluates();
        campaigns::store_progress(&mut transaction, &campaign).await?;
        let why = Void::new(
            VoidReason::Stopped,
            "too few sites have attempts left, so the study has ended",
        );
        questions::fail_all(&mut transaction, id, &why).await?;
        transaction.commit().await?;
        Ok(true)
    }

    /// What a private campaign has estimated in its published rounds. Any other has estimated nothing.
    pub async fn estimates(&self, campaign: &Campaign) -> Result<Estimates> {
        if campaign.spec.privacy.is_none() {
            return Ok(Estimates::default());
        }
        let select = query("SELECT estimates FROM private_estimates WHERE campaign = $1");
        let estimates =
            self.optional(select.bind(campaign.id.to_string()), |row| row.json("estimates"));
        Ok(estimates.await?.unwrap_or_default())
    }
}

/// Counts one more attempt for each of `clients`.
pub(super) async fn count_attempts(
    transaction: &mut Transaction,
    campaign: CampaignId,
    clients: &[ClientId],
) -> Result<()> {
    for clients in clients.chunks(IDS_IN_A_QUERY) {
        let rows = Vec::from_iter(
            placeholders(2, clients.len()).iter().map(|it| format!("($1, {it}, 1)")),
        );
        let sql = format!(
            "INSERT INTO attempts VALUES {} ON CONFLICT (campaign, client) DO UPDATE SET used = attempts.used + 1",
            rows.join(", ")
        );
        let upsert = query(AssertSqlSafe(sql)).bind(campaign.to_string());
        clients
            .iter()
            .fold(upsert, |upsert, id| upsert.bind(id.to_string()))
            .execute(&mut *transaction)
            .await?;
    }
    Ok(())
}

pub(super) async fn store_estimates(
    transaction: &mut Transaction,
    campaign: CampaignId,
    estimates: &Estimates,
) -> Result<()> {
    let upsert = query(
        "INSERT INTO private_estimates VALUES ($1, $2) ON CONFLICT (campaign) DO UPDATE SET estimates = $2",
    );
    upsert.bind(campaign.to_string()).bind(json(estimates)?).execute(transaction).await?;
    Ok(())
}
