//! The reads that every request of a round makes, at the cost of few queries.
//!
//! Whatever takes a right away from a client, or changes a campaign's terms, adds an entry to its
//! tenant's audit log in the same transaction. So a check that has passed is remembered until that
//! log grows, and a request need only read where the log ends. A revocation still holds at once.

use std::fmt;
use std::sync::Arc;

use keyfold_api::{Campaign, CampaignId, ClientId, Round, TenantId};
use keyfold_protocol::Identity;
use quick_cache::sync::Cache;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, query};

use super::shared_read::{ChangeClock, SharedRead};
use super::{Catalog, Columns, StoredRound, campaigns, rounds};
use crate::Result;

/// How many passed checks of each kind are remembered. Any other only costs a query.
const REMEMBERED_CHECKS: usize = 100_000;
/// The columns of an [`AuditPosition`], in a query on `tenants`.
const POSITION: &str = "tenants.id AS tenant, audited, COALESCE((
    SELECT created_at FROM audit WHERE audit.tenant = tenants.id AND audit.number = audited
), 0) AS audited_at";

/// Where a tenant's audit log ends. While that stays the same, so do its clients' rights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AuditPosition {
    tenant: TenantId,
    entries: u64,
    /// The last entry's time. After a restore from a backup, other entries get the same numbers.
    last_at: i64,
}

/// A campaign and its latest round, as they were at one moment.
#[derive(Debug)]
pub struct CampaignStatus {
    /// The campaign.
    pub campaign: Arc<Campaign>,
    /// Its round with the highest number, whatever that round's status.
    pub latest_round: Option<StoredRound>,
    /// Where its tenant's audit log ended.
    pub position: AuditPosition,
}

/// What the clones of a [`Catalog`] have read, and may use again.
pub(super) struct HotReads {
    positions: SharedRead<TenantId, Option<AuditPosition>>,
    statuses: SharedRead<CampaignId, Option<Arc<CampaignStatus>>>,
    rounds: SharedRead<(CampaignId, u64), Option<Round>>,
    valid_clients: Cache<(ClientId, Identity), AuditPosition>,
    members: Cache<(CampaignId, ClientId), AuditPosition>,
}

impl HotReads {
    pub(super) fn new(clock: &Arc<ChangeClock>) -> Self {
        Self {
            positions: SharedRead::new(clock),
            statuses: SharedRead::new(clock),
            rounds: SharedRead::new(clock),
            valid_clients: Cache::new(REMEMBERED_CHECKS),
            members: Cache::new(REMEMBERED_CHECKS),
        }
    }
}

impl Catalog {
    /// Where a tenant's audit log ends now, unless the tenant has been deleted.
    pub async fn audit_position(&self, tenant: TenantId) -> Result<Option<AuditPosition>> {
        let read = || {
            let sql = AssertSqlSafe(format!("SELECT {POSITION} FROM tenants WHERE id = $1"));
            self.optional(query(sql).bind(tenant.to_string()), position)
        };
        self.hot.positions.get(tenant, read).await
    }

    /// Whether a client still had this identity, and had not been revoked, at `position` or later.
    pub async fn client_is_valid(
        &self,
        position: AuditPosition,
        id: ClientId,
        identity: Identity,
    ) -> Result<bool> {
        if self.hot.valid_clients.get(&(id, identity)) == Some(position) {
            return Ok(true);
        }
        let client = Box::pin(self.client_by_identity(identity)).await?;
        let is_valid = client.is_some_and(|client| client.id == id && client.revoked_at.is_none());
        if is_valid {
            self.hot.valid_clients.insert((id, identity), position);
        }
        Ok(is_valid)
    }

    /// Whether a client could take part in a campaign, at its own tenant's `position` or later.
    pub async fn is_member(
        &self,
        position: AuditPosition,
        campaign: CampaignId,
        client: ClientId,
    ) -> Result<bool> {
        if self.hot.members.get(&(campaign, client)) == Some(position) {
            return Ok(true);
        }
        let select = query(
            "SELECT id FROM eligible WHERE campaign = $1 AND id = $2
             AND NOT EXISTS (SELECT 1 FROM suspensions WHERE campaign = $1 AND id = $2)",
        );
        let select = select.bind(campaign.to_string()).bind(client.to_string());
        let is_member = Box::pin(self.optional(select, |_| Ok(()))).await?.is_some();
        if is_member {
            self.hot.members.insert((campaign, client), position);
        }
        Ok(is_member)
    }

    /// The status of a campaign now, whatever its tenant.
    pub async fn status(&self, id: CampaignId) -> Result<Option<Arc<CampaignStatus>>> {
        let read = || {
            let sql = format!(
                "SELECT campaigns.id AS id, state, model_version, progress, keep_models, spec,
                        campaigns.created_at AS created_at, {}, {POSITION}
                 FROM campaigns JOIN tenants ON tenants.id = campaigns.tenant
                 LEFT JOIN rounds ON campaign = $1
                     AND number = (SELECT MAX(number) FROM rounds WHERE campaign = $1)
                 WHERE campaigns.id = $1",
                rounds::COLUMNS
            );
            self.optional(query(AssertSqlSafe(sql)).bind(id.to_string()), status)
        };
        self.hot.statuses.get(id, read).await
    }

    /// A campaign as it was at `position` or later. Its terms are current, but it may not yet show
    /// what its rounds have changed: its model's version, its progress, and that one has completed or paused it.
    pub async fn campaign_at(
        &self,
        position: AuditPosition,
        id: CampaignId,
    ) -> Result<Option<Arc<Campaign>>> {
        let status = match self.hot.statuses.last(&id) {
            Some(Some(status)) if status.position == position => Some(status),
            _ => self.status(id).await?,
        };
        Ok(status.map(|status| status.campaign.clone()))
    }

    /// One of a campaign's rounds, without its cohort.
    pub async fn round(&self, campaign: CampaignId, number: u64) -> Result<Option<Round>> {
        self.hot.rounds.get((campaign, number), || self.read_round(campaign, number)).await
    }
}

fn position(row: &AnyRow) -> Result<AuditPosition> {
    let (entries, last_at) = (row.number("audited")?, row.number("audited_at")?);
    Ok(AuditPosition { tenant: row.parse("tenant")?, entries, last_at })
}

fn status(row: &AnyRow) -> Result<Arc<CampaignStatus>> {
    Ok(Arc::new(CampaignStatus {
        campaign: Arc::new(campaigns::campaign(row)?),
        latest_round: row.nullable("number", |row, _| rounds::stored_round(row))?,
        position: position(row)?,
    }))
}

impl fmt::Debug for HotReads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HotReads")
    }
}
