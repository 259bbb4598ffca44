//! Stores the one list of sites that all of a campaign's sums cover.

use keyfold_api::{CampaignId, ClientId};
use keyfold_protocol::MAX_HOLDERS;
use sqlx::query;

use super::columns::json;
use super::pool::Transaction;
use super::{Catalog, Columns};
use crate::Result;

impl Catalog {
    /// The list of a campaign that is open to all of its tenant's clients, once a round has fixed it.
    pub async fn list(&self, campaign: CampaignId) -> Result<Option<Vec<ClientId>>> {
        let select = query("SELECT clients FROM lists WHERE campaign = $1");
        self.optional(select.bind(campaign.to_string()), |row| row.json("clients")).await
    }

    /// A campaign's members, up to one more than a list may have.
    pub async fn member_ids(&self, campaign: CampaignId) -> Result<Vec<ClientId>> {
        let select = query("SELECT id FROM eligible WHERE campaign = $1 LIMIT $2");
        let select = select.bind(campaign.to_string()).bind(i64::from(MAX_HOLDERS) + 1);
        self.all(select, |row| row.parse("id")).await
    }
}

/// Fixes a campaign's list, unless it has one.
pub(super) async fn fix(
    transaction: &mut Transaction,
    campaign: CampaignId,
    clients: &[ClientId],
) -> Result<()> {
    let insert = query("INSERT INTO lists VALUES ($1, $2) ON CONFLICT DO NOTHING");
    insert.bind(campaign.to_string()).bind(json(&clients)?).execute(transaction).await?;
    Ok(())
}
