//! The audit log. Each entry is written in the same transaction as the change that it records.

use keyfold_api::{Actor, AuditEntry, CampaignId, Page, Paging, TenantId, Time};
use sqlx::any::AnyRow;
use sqlx::query;
use uuid::Uuid;

use super::pool::Transaction;
use super::{Catalog, Columns, Query, affects_rows, not_found};
use crate::Result;

/// Who is making a change, in which tenant and when, for the audit log.
#[derive(Clone, Copy, Debug)]
pub struct AuditContext {
    /// The tenant whose resources change, and whose log gets the entry.
    pub tenant: TenantId,
    /// The kind of party that makes the change.
    pub actor: Actor,
    /// The id of the credential or the client. The operator and the services have none.
    pub actor_id: Option<Uuid>,
    /// The time of the change.
    pub at: Time,
}

/// The action that an audit entry records, with the id of what it was done to.
pub(super) struct AuditEvent {
    action: &'static str,
    subject: Uuid,
    detail: Option<String>,
}

impl AuditContext {
    /// The context of a change that a service makes by itself, and not for a request.
    pub fn of_service(tenant: TenantId, at: Time) -> Self {
        Self { tenant, actor: Actor::Service, actor_id: None, at }
    }
}

impl AuditEvent {
    pub(super) fn new(action: &'static str, subject: Uuid) -> Self {
        Self { action, subject, detail: None }
    }

    /// Adds a detail for people to read.
    pub(super) fn with(self, detail: impl ToString) -> Self {
        Self { detail: Some(detail.to_string()), ..self }
    }

    /// Appends the entry to the tenant's log.
    ///
    /// It locks the tenant until the transaction ends, so entries commit in the order of their
    /// numbers, and a reader that follows the log misses none.
    pub(super) async fn record(
        self,
        transaction: &mut Transaction,
        audit: AuditContext,
    ) -> Result<()> {
        let count =
            query("UPDATE tenants SET audited = audited + 1 WHERE id = $1 RETURNING audited");
        let row = count.bind(audit.tenant.to_string()).fetch_optional(&mut *transaction).await?;
        query(
            "INSERT INTO audit (tenant, number, actor, actor_id, action, subject, detail, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
        )
        .bind(audit.tenant.to_string())
        .bind(row.ok_or_else(|| not_found("tenant"))?.number::<i64>("audited")?)
        .bind(audit.actor.to_string())
        .bind(audit.actor_id.map(|id| id.to_string()))
        .bind(self.action)
        .bind(self.subject.to_string())
        .bind(self.detail)
        .bind(audit.at.timestamp_millis())
        .execute(transaction)
        .await?;
        Ok(())
    }
}

impl Catalog {
    /// A page of a tenant's audit log.
    pub async fn audit(&self, tenant: TenantId, paging: &Paging) -> Result<Page<AuditEntry>> {
        let select = "SELECT audit.*, person FROM audit LEFT JOIN sign_ons ON credential = actor_id
                      WHERE audit.tenant = $1";
        self.page_by_number(select, "number", tenant.0, paging, entry).await
    }

    /// Records in the audit log that a version of a campaign's model was downloaded.
    pub async fn record_download(
        &self,
        audit: AuditContext,
        campaign: CampaignId,
        version: u64,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        let event = AuditEvent::new("campaign.download_model", campaign.0);
        event.with(format!("version {version}")).record(&mut transaction, audit).await?;
        Ok(transaction.commit().await?)
    }

    /// Runs one statement, and records `event` in the same transaction if it changed a row.
    pub(super) async fn run_audited(
        &self,
        audit: AuditContext,
        event: AuditEvent,
        statement: Query<'_>,
    ) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        if affects_rows(&mut *transaction, statement).await? {
            event.record(&mut transaction, audit).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Revokes the tenant's credential, invitation or client whose id is the subject of `event`.
    ///
    /// `thing` is the singular of the table's name. Revoking something twice does nothing more.
    pub(super) async fn revoke(
        &self,
        audit: AuditContext,
        thing: &'static str,
        event: AuditEvent,
    ) -> Result<()> {
        let on_row = |sql: String| {
            let statement = query(sqlx::AssertSqlSafe(sql));
            statement.bind(audit.tenant.to_string()).bind(event.subject.to_string())
        };
        let select = on_row(format!("SELECT id FROM {thing}s WHERE tenant = $1 AND id = $2"));
        select.fetch_optional(&self.pool.for_reading()).await?.ok_or_else(|| not_found(thing))?;
        let update = on_row(format!(
            "UPDATE {thing}s SET revoked_at = $3 WHERE tenant = $1 AND id = $2 AND revoked_at IS NULL"
        ));
        self.run_audited(audit, event, update.bind(audit.at.timestamp_millis())).await
    }
}

fn entry(row: &AnyRow) -> Result<AuditEntry> {
    Ok(AuditEntry {
        number: row.number("number")?,
        at: row.time("created_at")?,
        actor: row.parse("actor")?,
        actor_id: row.nullable("actor_id", Columns::parse)?,
        person: row.nullable("person", Columns::json)?,
        action: row.text("action")?,
        subject: row.parse("subject")?,
        detail: row.nullable("detail", Columns::text)?,
    })
}
