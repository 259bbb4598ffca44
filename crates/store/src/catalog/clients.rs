//! Stores the clients that have enrolled, and their changes of keys.

use keyfold_api::{
    Actor, Client, ClientId, Code, Enrolment, Page, Paging, Problem, TenantId, Time,
};
use keyfold_protocol::{Handover, Identity};
use sqlx::any::AnyRow;
use sqlx::query;
use uuid::Uuid;

use super::audit::AuditEvent;
use super::pool::Transaction;
use super::quotas::Resource;
use super::{AuditContext, Catalog, Columns, Scope, affects_rows, bindings, invitations};
use crate::Result;

/// The most times that a client may replace its keys. It needs a limit because every old identity
/// is kept, and a client needs no permission to rotate.
const MAX_ROTATIONS: i64 = 1000;

impl Catalog {
    /// Enrols a client in the invitation's tenant, which takes one of the invitation's uses.
    ///
    /// With `url`, a new client's sign-in is bound. Enrolling the same keys again returns the same
    /// client, and takes a use only if that admits it to more campaigns. The caller must have
    /// verified the enrolment's signature.
    pub async fn enrol(
        &self,
        enrolment: &Enrolment,
        url: Option<&str>,
        now: Time,
    ) -> Result<Client> {
        let mut transaction = self.pool.begin().await?;
        let (tenant, invitation) =
            invitations::lock(&mut transaction, &enrolment.invitation).await?;
        let id = ClientId(Uuid::new_v4());
        let insert = query(
            "INSERT INTO clients (id, tenant, invitation, name, identity, exchange_key, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
        )
        .bind(id.to_string())
        .bind(tenant.to_string())
        .bind(invitation.id.to_string())
        .bind(enrolment.name.clone())
        .bind(enrolment.identity.to_string())
        .bind(enrolment.exchange_key.to_string())
        .bind(now.timestamp_millis());
        let is_new = affects_rows(&mut *transaction, insert).await?;
        if is_new {
            refuse_retired(&mut transaction, enrolment.identity).await?;
            invitations::spend(&mut transaction, &invitation, now).await?;
            if let Some(url) = url {
                bindings::bind(&mut transaction, id, url).await?;
            }
            let detail =
                format!("identity {}, by invitation {}", enrolment.identity, invitation.id);
            let event = AuditEvent::new("client.enrol", id.0).with(detail);
            event.record(&mut transaction, client_context(tenant, id, now)).await?;
            Resource::Clients.check(&mut transaction, tenant).await?;
        }

        let select = query(
            "SELECT * FROM clients WHERE identity = $1 AND tenant = $2 AND exchange_key = $3",
        )
        .bind(enrolment.identity.to_string())
        .bind(tenant.to_string())
        .bind(enrolment.exchange_key.to_string());
        let detail =
            "this identity is enrolled with another tenant or exchange key: use a new key file";
        let row = select.fetch_optional(&mut *transaction).await?;
        let client = client(&row.ok_or_else(|| Problem::new(Code::IdentityTaken, detail))?)?;
        if !is_new && invitations::widen_scope(&mut transaction, client.id, &invitation).await? {
            invitations::spend(&mut transaction, &invitation, now).await?;
            let event = AuditEvent::new("client.use_invitation", client.id.0).with(invitation.id);
            event.record(&mut transaction, client_context(tenant, client.id, now)).await?;
        }
        transaction.commit().await?;
        self.complete_admissions(&client).await?;
        Ok(client)
    }

    /// The client whose current identity this is, in any tenant, even if it has been revoked.
    pub async fn client_by_identity(&self, identity: Identity) -> Result<Option<Client>> {
        let select = query("SELECT * FROM clients WHERE identity = $1").bind(identity.to_string());
        self.optional(select, client).await
    }

    /// A page of a tenant's clients, revoked ones included, in order of enrolment.
    pub async fn clients(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Client>> {
        self.page_by_age("clients", Scope::Tenant(tenant), paging, client).await
    }

    /// Revokes a client, so that its tokens stop working and no later round selects it.
    pub async fn revoke_client(&self, audit: AuditContext, id: ClientId) -> Result<()> {
        self.revoke(audit, "client", AuditEvent::new("client.revoke", id.0)).await
    }

    /// Replaces a client's keys. It keeps its id, and so its memberships.
    ///
    /// A repeat returns the same client. The caller must have verified the handover's signatures.
    pub async fn rotate_client_keys(&self, keys: &Handover, now: Time) -> Result<Client> {
        let [previous, identity] = [keys.previous, keys.identity].map(|it| it.to_string());
        if let Some(Client { id, tenant, .. }) = self.client_by_identity(keys.previous).await? {
            let mut transaction = self.pool.begin().await?;
            let update = query(
                "UPDATE clients SET identity = $2, exchange_key = $3
                 WHERE identity = $1 AND revoked_at IS NULL
                 AND NOT EXISTS (SELECT 1 FROM clients WHERE identity = $2)",
            );
            let update = update.bind(&previous).bind(&identity).bind(keys.exchange_key.to_string());
            if affects_rows(&mut *transaction, update).await? {
                refuse_retired(&mut transaction, keys.identity).await?;
                retire(&mut transaction, id, keys.previous).await?;
                let event =
                    AuditEvent::new("client.rotate", id.0).with(format!("to identity {identity}"));
                event.record(&mut transaction, client_context(tenant, id, now)).await?;
            }
            transaction.commit().await?;
        }
        let select = query(
            "SELECT * FROM clients WHERE identity = $2
             AND id IN (SELECT client FROM retired_identities WHERE identity = $1)",
        );
        let detail = "the previous key is not an enrolled client's, or the new one has been used";
        let rotated = self.optional(select.bind(previous).bind(identity), client).await?;
        let client = rotated.ok_or_else(|| Problem::new(Code::UnknownIdentity, detail))?;
        self.complete_admissions(&client).await?;
        Ok(client)
    }
}

/// Fails if `identity` once belonged to a client that has since replaced it.
///
/// Call it after the statement that writes the identity. That statement waits for a concurrent
/// rotation away from the identity, so this one then sees its result.
async fn refuse_retired(transaction: &mut Transaction, identity: Identity) -> Result<()> {
    let select = query("SELECT client FROM retired_identities WHERE identity = $1");
    if select.bind(identity.to_string()).fetch_optional(transaction).await?.is_some() {
        let detail = "these keys have been replaced: use the key file that has the new ones";
        return Err(Problem::new(Code::IdentityTaken, detail).into());
    }
    Ok(())
}

/// Records a client's old identity, so that nobody can use it again.
async fn retire(transaction: &mut Transaction, client: ClientId, identity: Identity) -> Result<()> {
    let insert = query(
        "INSERT INTO retired_identities (identity, client) SELECT $1, $2
         WHERE (SELECT COUNT(*) FROM retired_identities WHERE client = $2) < $3",
    );
    let insert = insert.bind(identity.to_string()).bind(client.to_string()).bind(MAX_ROTATIONS);
    if !affects_rows(transaction, insert).await? {
        let detail = format!("a client may change its keys {MAX_ROTATIONS} times: enrol a new one");
        return Err(Problem::new(Code::QuotaExceeded, detail).into());
    }
    Ok(())
}

/// The audit context of a change that a client makes to itself.
fn client_context(tenant: TenantId, client: ClientId, at: Time) -> AuditContext {
    AuditContext { tenant, actor: Actor::Client, actor_id: Some(client.0), at }
}

pub(super) fn client(row: &AnyRow) -> Result<Client> {
    Ok(Client {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        name: row.nullable("name", Columns::text)?,
        identity: row.parse("identity")?,
        exchange_key: row.parse("exchange_key")?,
        created_at: row.time("created_at")?,
        revoked_at: row.nullable("revoked_at", Columns::time)?,
    })
}
