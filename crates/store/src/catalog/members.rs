//! Stores which clients may take part in which campaign.
//!
//! Queries read the view `eligible`, which has a row for each campaign and client that may.

use keyfold_api::{CampaignId, Client, ClientId, Code, Page, Paging, Problem, TenantId};
use sqlx::{AssertSqlSafe, query};
use uuid::Uuid;

use super::audit::AuditEvent;
use super::clients::client;
use super::{AuditContext, Catalog, Scope, not_found};
use crate::Result;

/// The most ids in one `IN` list, which is well within both databases' limits on parameters.
pub(super) const IDS_IN_A_QUERY: usize = 500;

impl Catalog {
    /// Adds one of the tenant's clients to a campaign's members, or removes it if `admitted` is
    /// false.
    pub async fn set_member(
        &self,
        audit: AuditContext,
        campaign: CampaignId,
        id: ClientId,
        admitted: bool,
    ) -> Result<()> {
        let select = query("SELECT * FROM clients WHERE tenant = $1 AND id = $2");
        let select = select.bind(audit.tenant.to_string()).bind(id.to_string());
        let found = self.optional(select, client).await?.ok_or_else(|| not_found("client"))?;
        if admitted && found.revoked_at.is_some() {
            return Err(Problem::new(Code::WrongState, "the client has been revoked").into());
        }

        let action = if admitted { "campaign.admit" } else { "campaign.expel" };
        let sql = match admitted {
            true => "INSERT INTO members VALUES ($1, $2) ON CONFLICT DO NOTHING",
            false => "DELETE FROM members WHERE campaign = $1 AND client = $2",
        };
        let event = AuditEvent::new(action, campaign.0).with(format!("client {id}"));
        let statement = query(sql).bind(campaign.to_string()).bind(id.to_string());
        self.run_audited(audit, event, statement).await
    }

    /// A page of the clients that may take part in a campaign.
    pub async fn members(&self, campaign: CampaignId, paging: &Paging) -> Result<Page<Client>> {
        self.page_by_age("eligible", Scope::Campaign(campaign), paging, client).await
    }

    /// Those of `ids` that may take part in a campaign, in no order.
    pub async fn members_among(
        &self,
        campaign: CampaignId,
        ids: &[ClientId],
    ) -> Result<Vec<Client>> {
        self.among("eligible WHERE campaign = $1", campaign.0, ids).await
    }

    /// Those of `ids` that are a tenant's clients, in no order.
    pub async fn clients_among(&self, tenant: TenantId, ids: &[ClientId]) -> Result<Vec<Client>> {
        self.among("clients WHERE tenant = $1", tenant.0, ids).await
    }

    /// The clients with these ids in `rows`, which is a table and a condition on `owner` as `$1`.
    async fn among(
        &self,
        rows: &'static str,
        owner: Uuid,
        ids: &[ClientId],
    ) -> Result<Vec<Client>> {
        let mut clients = Vec::with_capacity(ids.len());
        for ids in ids.chunks(IDS_IN_A_QUERY) {
            let sql = format!(
                "SELECT * FROM {rows} AND id IN ({})",
                placeholders(2, ids.len()).join(", ")
            );
            let select = query(AssertSqlSafe(sql)).bind(owner.to_string());
            let select = ids.iter().fold(select, |select, id| select.bind(id.to_string()));
            clients.extend(self.all(select, client).await?);
        }
        Ok(clients)
    }
}

/// The placeholders of `count` parameters, from the one numbered `first`.
pub(super) fn placeholders(first: usize, count: usize) -> Vec<String> {
    (first..first + count).map(|number| format!("${number}")).collect()
}
