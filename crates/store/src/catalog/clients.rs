//! Invitations, and the clients that enrol with them.

use keyfold_api::{
    Client, ClientId, Code, Enrolment, Invitation, InvitationId, Page, Paging, Problem, Secret,
    TenantId, Time,
};
use keyfold_protocol::Identity;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, query};
use uuid::Uuid;

use super::tenants::secret_hash;
use super::{Catalog, Columns, Creation, changes};
use crate::Result;

/// Well within both databases' limits on parameters.
const IDS_IN_A_QUERY: usize = 500;

impl Catalog {
    pub async fn create_invitation(
        &self,
        creation: Creation,
        tenant: TenantId,
        secret: &Secret,
        uses: u32,
        expires_at: Time,
    ) -> Result<Invitation> {
        let sql = "INSERT INTO invitations
                   (id, fingerprint, created_at, tenant, secret_hash, uses, expires_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING";
        let insert = creation.insert(sql).bind(tenant.to_string()).bind(secret_hash(secret));
        let insert = insert.bind(i64::from(uses)).bind(expires_at.timestamp_millis());
        invitation(&self.create("invitations", creation, insert).await?)
    }

    pub async fn invitations(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Invitation>> {
        self.page_by_age("invitations", Some(tenant), paging, invitation).await
    }

    /// Returns whether the tenant has such an invitation.
    pub async fn revoke_invitation(
        &self,
        tenant: TenantId,
        id: InvitationId,
        now: Time,
    ) -> Result<bool> {
        let update = query(
            "UPDATE invitations SET revoked_at = COALESCE(revoked_at, $3)
             WHERE tenant = $1 AND id = $2",
        );
        changes(
            &self.pool,
            update.bind(tenant.to_string()).bind(id.to_string()).bind(now.timestamp_millis()),
        )
        .await
    }

    /// Spends one use of the invitation. A client that is already in its tenant spends none.
    pub async fn enrol(&self, enrolment: &Enrolment, now: Time) -> Result<Client> {
        let refuse = |cause: &str| {
            Problem::new(
                Code::InvalidInvitation,
                format!("the invitation {cause}: ask for a new one"),
            )
        };
        let mut transaction = self.pool.begin().await?;
        // The update locks the row, so enrolments with one invitation take turns.
        let lock = query("UPDATE invitations SET used = used WHERE secret_hash = $1 RETURNING *");
        let row =
            lock.bind(secret_hash(&enrolment.invitation)).fetch_optional(&mut *transaction).await?;
        let row = row.ok_or_else(|| refuse("is not known here (its secret starts with kfi_)"))?;
        let (tenant, invitation): (TenantId, _) = (row.parse("tenant")?, invitation(&row)?);

        let insert = query(
            "INSERT INTO clients (id, tenant, invitation, name, identity, exchange_key, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING",
        )
        .bind(Uuid::new_v4().to_string())
        .bind(tenant.to_string())
        .bind(invitation.id.to_string())
        .bind(enrolment.name.clone())
        .bind(enrolment.identity.to_string())
        .bind(enrolment.exchange_key.to_string())
        .bind(now.timestamp_millis());
        if changes(&mut *transaction, insert).await? {
            match invitation {
                Invitation { revoked_at: Some(_), .. } => Err(refuse("has been revoked"))?,
                Invitation { expires_at, .. } if expires_at <= now => Err(refuse("has expired"))?,
                Invitation { used, uses, .. } if used >= uses => Err(refuse("is used up"))?,
                _ => {}
            }
            let spend = query("UPDATE invitations SET used = used + 1 WHERE id = $1");
            spend.bind(invitation.id.to_string()).execute(&mut *transaction).await?;
        }
        transaction.commit().await?;

        let enrolled = self.client_by_identity(enrolment.identity).await?;
        let same = |client: &Client| {
            client.tenant == tenant && client.exchange_key == enrolment.exchange_key
        };
        let detail =
            "this identity is enrolled with another tenant or exchange key: use a new key file";
        Ok(enrolled.filter(same).ok_or_else(|| Problem::new(Code::IdentityTaken, detail))?)
    }

    pub async fn client_by_identity(&self, identity: Identity) -> Result<Option<Client>> {
        self.optional(
            query("SELECT * FROM clients WHERE identity = $1").bind(identity.to_string()),
            client,
        )
        .await
    }

    pub async fn clients(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Client>> {
        self.page_by_age("clients", Some(tenant), paging, client).await
    }

    /// Those of `ids` that are the tenant's clients, in no order.
    pub async fn clients_among(&self, tenant: TenantId, ids: &[ClientId]) -> Result<Vec<Client>> {
        let mut clients = Vec::with_capacity(ids.len());
        for ids in ids.chunks(IDS_IN_A_QUERY) {
            let places: Vec<_> = (0..ids.len()).map(|index| format!("${}", index + 2)).collect();
            let sql = format!(
                "SELECT * FROM clients WHERE tenant = $1 AND id IN ({})",
                places.join(", ")
            );
            let select = query(AssertSqlSafe(sql)).bind(tenant.to_string());
            let select = ids.iter().fold(select, |select, id| select.bind(id.to_string()));
            clients.extend(self.all(select, client).await?);
        }
        Ok(clients)
    }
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

fn client(row: &AnyRow) -> Result<Client> {
    Ok(Client {
        id: row.parse("id")?,
        tenant: row.parse("tenant")?,
        name: row.nullable("name", Columns::text)?,
        identity: row.parse("identity")?,
        exchange_key: row.parse("exchange_key")?,
        created_at: row.time("created_at")?,
    })
}
