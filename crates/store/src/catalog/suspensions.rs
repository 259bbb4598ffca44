//! Stores the search for clients that spoil a campaign's sums, and those that it has suspended.

use std::collections::BTreeSet;

use keyfold_api::{Campaign, CampaignId, ClientId, Page, Paging, Suspension, Time};
use sqlx::any::AnyRow;
use sqlx::query;

use super::audit::AuditEvent;
use super::pool::Transaction;
use super::rounds::on_round;
use super::{AuditContext, Catalog, Columns, Scope, affects_rows, campaigns, not_found};
use crate::Result;

/// What the coordinator has stored about a campaign's invalid sums.
#[derive(Debug)]
pub struct StoredInvestigation {
    /// The latest round whose result it includes.
    pub round: u64,
    /// The coordinator's own JSON.
    pub state: String,
}

impl Catalog {
    /// A campaign's investigation, if any of its sums has ever been invalid.
    pub async fn investigation(&self, campaign: CampaignId) -> Result<Option<StoredInvestigation>> {
        let select = query("SELECT round, state FROM investigations WHERE campaign = $1");
        self.optional(select.bind(campaign.to_string()), |row| {
            Ok(StoredInvestigation { round: row.number("round")?, state: row.text("state")? })
        })
        .await
    }

    /// Stores an investigation that includes one more round, and suspends the clients that it has
    /// found. Returns false, and changes nothing, if another replica was first.
    pub async fn advance_investigation(
        &self,
        campaign: &Campaign,
        investigation: StoredInvestigation,
        spoilers: &[(ClientId, String)],
        now: Time,
    ) -> Result<bool> {
        let mut transaction = self.pool.begin().await?;
        campaigns::lock(&mut transaction, campaign.id).await?;
        let sql = "INSERT INTO investigations VALUES ($1, $2, $3) ON CONFLICT (campaign)
                   DO UPDATE SET round = $2, state = $3 WHERE investigations.round < $2";
        let upsert = on_round(sql, campaign.id, investigation.round).bind(investigation.state);
        if !affects_rows(&mut *transaction, upsert).await? {
            return Ok(false);
        }
        for (client, detail) in spoilers {
            let insert =
                query("INSERT INTO suspensions VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING");
            let insert = insert.bind(campaign.id.to_string()).bind(client.to_string()).bind(detail);
            insert.bind(now.timestamp_millis()).execute(&mut *transaction).await?;
            let event = AuditEvent::new("campaign.suspend", campaign.id.0);
            let audit = AuditContext::of_service(campaign.tenant, now);
            event
                .with(format!("client {client}: {detail}"))
                .record(&mut transaction, audit)
                .await?;
        }
        transaction.commit().await?;
        Ok(true)
    }

    /// A page of a campaign's suspensions, oldest first.
    pub async fn suspensions(
        &self,
        campaign: CampaignId,
        paging: &Paging,
    ) -> Result<Page<Suspension>> {
        self.page_by_age("suspensions", Scope::Campaign(campaign), paging, suspension).await
    }

    /// The clients that a campaign has suspended, without those that are members no longer.
    pub async fn suspended(&self, campaign: CampaignId) -> Result<BTreeSet<ClientId>> {
        let select = query(
            "SELECT id FROM suspensions WHERE campaign = $1
             AND EXISTS (SELECT 1 FROM eligible WHERE campaign = $1 AND id = suspensions.id)",
        );
        let ids = self.all(select.bind(campaign.to_string()), |row| row.parse("id")).await?;
        Ok(ids.into_iter().collect())
    }

    /// Why a campaign has suspended a client, if it has.
    pub async fn suspension(
        &self,
        campaign: CampaignId,
        client: ClientId,
    ) -> Result<Option<Suspension>> {
        let select = query("SELECT * FROM suspensions WHERE campaign = $1 AND id = $2");
        self.optional(select.bind(campaign.to_string()).bind(client.to_string()), suspension).await
    }

    /// Lifts the suspension of one of the tenant's clients, if it has one.
    pub async fn readmit(
        &self,
        audit: AuditContext,
        campaign: CampaignId,
        client: ClientId,
    ) -> Result<()> {
        if self.clients_among(audit.tenant, &[client]).await?.is_empty() {
            return Err(not_found("client"));
        }
        let delete = query("DELETE FROM suspensions WHERE campaign = $1 AND id = $2");
        let event =
            AuditEvent::new("campaign.readmit", campaign.0).with(format!("client {client}"));
        self.run_audited(audit, event, delete.bind(campaign.to_string()).bind(client.to_string()))
            .await
    }
}

/// Replaces an investigation's state with one that has planned the round now starting.
pub(super) async fn store_plan(
    transaction: &mut Transaction,
    campaign: CampaignId,
    state: &str,
) -> Result<()> {
    let update = query("UPDATE investigations SET state = $2 WHERE campaign = $1");
    update.bind(campaign.to_string()).bind(state).execute(transaction).await?;
    Ok(())
}

fn suspension(row: &AnyRow) -> Result<Suspension> {
    let (client, detail) = (row.parse("id")?, row.text("detail")?);
    Ok(Suspension { client, detail, created_at: row.time("created_at")? })
}
