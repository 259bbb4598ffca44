//! Stores invitations, and the clients that enrol with them.

use keyfold_api::{
    Actor, Client, ClientId, Code, Enrolment, Invitation, InvitationId, Page, Paging, Problem,
    Secret, TenantId, Time,
};
use keyfold_protocol::{Handover, Identity};
use sqlx::any::AnyRow;
use sqlx::query;
use uuid::Uuid;

use super::audit::AuditEvent;
use super::credentials::secret_hash;
use super::pool::Transaction;
use super::quotas::Resource;
use super::{AuditContext, Catalog, Columns, Creation, Scope, affects_rows};
use crate::Result;

/// The most times that a client may replace its keys. It needs a limit because every old identity
/// is kept, and a client needs no permission to rotate.
const MAX_ROTATIONS: i64 = 1000;
const UNKNOWN: &str = "is not known here (its secret starts with kfi_)";

impl Catalog {
    /// Creates an invitation for `uses` clients. Only the hash of `secret` is stored.
    pub async fn create_invitation(
        &self,
        creation: Creation,
        secret: &Secret,
        uses: u32,
        expires_at: Time,
    ) -> Result<Invitation> {
        let sql = "INSERT INTO invitations
                   (id, fingerprint, created_at, tenant, secret_hash, uses, expires_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING";
        let insert =
            creation.insert(sql).bind(creation.audit.tenant.to_string()).bind(secret_hash(secret));
        let insert = insert.bind(i64::from(uses)).bind(expires_at.timestamp_millis());
        let event = AuditEvent::new("invitation.create", creation.id).with(format!("{uses} uses"));
        invitation(&self.create("invitations", creation, insert, event).await?)
    }

    /// A page of a tenant's invitations, in order of creation.
    pub async fn invitations(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Invitation>> {
        self.page_by_age("invitations", Scope::Tenant(tenant), paging, invitation).await
    }

    /// Stops further enrolments with an invitation. Clients that have already used it stay.
    pub async fn revoke_invitation(&self, audit: AuditContext, id: InvitationId) -> Result<()> {
        self.revoke(audit, "invitation", AuditEvent::new("invitation.revoke", id.0)).await
    }

    /// The invitation with this secret and its tenant, if it could enrol a client now. It takes no use.
    pub async fn usable_invitation(
        &self,
        secret: &Secret,
        now: Time,
    ) -> Result<(TenantId, InvitationId)> {
        let select = query("SELECT * FROM invitations WHERE secret_hash = $1");
        let read = |row: &AnyRow| Ok((row.parse("tenant")?, invitation(row)?));
        let found = self.optional(select.bind(secret_hash(secret)), read).await?;
        let (tenant, invitation) = found.ok_or_else(|| refuse(UNKNOWN))?;
        check_usable(&invitation, now)?;
        Ok((tenant, invitation.id))
    }

    /// Enrols a client in the invitation's tenant, which takes one of the invitation's uses.
    ///
    /// Enrolling the same keys again returns the same client and takes none. The caller must have
    /// verified the enrolment's signature.
    pub async fn enrol(&self, enrolment: &Enrolment, now: Time) -> Result<Client> {
        let mut transaction = self.pool.begin().await?;
        // The update locks the row, so enrolments with the same invitation run one at a time.
        let lock = query("UPDATE invitations SET used = used WHERE secret_hash = $1 RETURNING *");
        let row =
            lock.bind(secret_hash(&enrolment.invitation)).fetch_optional(&mut *transaction).await?;
        let row = row.ok_or_else(|| refuse(UNKNOWN))?;
        let (tenant, invitation): (TenantId, _) = (row.parse("tenant")?, invitation(&row)?);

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
        if affects_rows(&mut *transaction, insert).await? {
            refuse_retired(&mut transaction, enrolment.identity).await?;
            check_usable(&invitation, now)?;
            let spend = query("UPDATE invitations SET used = used + 1 WHERE id = $1");
            spend.bind(invitation.id.to_string()).execute(&mut *transaction).await?;
            let detail =
                format!("identity {}, by invitation {}", enrolment.identity, invitation.id);
            let event = AuditEvent::new("client.enrol", id.0).with(detail);
            event.record(&mut transaction, client_context(tenant, id, now)).await?;
            Resource::Clients.check(&mut transaction, tenant).await?;
        }
        transaction.commit().await?;

        let enrolled = self.client_by_identity(enrolment.identity).await?;
        let same = |client: &Client| {
            client.tenant == tenant && client.exchange_key == enrolment.exchange_key
        };
        let detail =
            "this identity is enrolled with another tenant or exchange key: use a new key file";
        let client =
            enrolled.filter(same).ok_or_else(|| Problem::new(Code::IdentityTaken, detail))?;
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

fn check_usable(invitation: &Invitation, now: Time) -> Result<(), Problem> {
    match *invitation {
        Invitation { revoked_at: Some(_), .. } => Err(refuse("has been revoked")),
        Invitation { expires_at, .. } if expires_at <= now => Err(refuse("has expired")),
        Invitation { used, uses, .. } if used >= uses => {
            let detail = "the invitation is used up. If this client has enrolled before, \
                          give it the key file that it had then. If not, ask for a new one";
            Err(Problem::new(Code::InvalidInvitation, detail))
        }
        _ => Ok(()),
    }
}

fn refuse(cause: &str) -> Problem {
    Problem::new(Code::InvalidInvitation, format!("the invitation {cause}: ask for a new one"))
}

fn invitation(row: &AnyRow) -> Result<Invitation> {
    Ok(Invitation {
        id: row.parse("id")?,
        uses: row.number("uses")?,
        used: row.number("used")?,
        created_at: row.time("created_at")?,
        expires_at: row.time("expires_at")?,
        revoked_at: row.nullable("revoked_at", Columns::time)?,
    })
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
