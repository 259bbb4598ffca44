//! Stores invitations, and the campaigns that they admit to.

use std::time::Duration;

use keyfold_api::{
    ClientId, Code, Invitation, InvitationId, NewInvitation, Page, Paging, Problem, Secret,
    TenantId, Time,
};
use sqlx::any::AnyRow;
use sqlx::{Any, Executor, query};

use super::audit::AuditEvent;
use super::credentials::secret_hash;
use super::pool::Transaction;
use super::{AuditContext, Catalog, Columns, Creation, Scope, affects_rows, not_found};
use crate::Result;

impl Catalog {
    /// Creates an invitation. Only the hash of `secret` is stored.
    pub async fn create_invitation(
        &self,
        creation: Creation,
        secret: &Secret,
        &NewInvitation { uses, lifetime_ms, campaign }: &NewInvitation,
    ) -> Result<Invitation> {
        let (tenant, mut detail) = (creation.audit.tenant.to_string(), format!("{uses} uses"));
        if let Some(campaign) = campaign {
            let select = query("SELECT id FROM campaigns WHERE tenant = $1 AND id = $2");
            let select = select.bind(&tenant).bind(campaign.to_string());
            self.optional(select, |_| Ok(())).await?.ok_or_else(|| not_found("campaign"))?;
            detail += &format!(", for campaign {campaign} alone");
        }
        let sql = "INSERT INTO invitations
                   (id, fingerprint, created_at, tenant, secret_hash, uses, expires_at)
                   VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT DO NOTHING";
        let expires_at = creation.audit.at + Duration::from_millis(lifetime_ms);
        let insert = creation.insert(sql).bind(tenant).bind(secret_hash(secret));
        let insert = insert.bind(i64::from(uses)).bind(expires_at.timestamp_millis());
        let event = AuditEvent::new("invitation.create", creation.id).with(detail);

        let mut transaction = self.pool.begin().await?;
        let (_, is_new) = creation.run(&mut transaction, "invitations", insert, event).await?;
        if let Some(campaign) = campaign.filter(|_| is_new) {
            let scope = query("INSERT INTO invitation_scopes VALUES ($1, $2)");
            let scope = scope.bind(creation.id.to_string()).bind(campaign.to_string());
            scope.execute(&mut *transaction).await?;
        }
        let select = query("SELECT * FROM invitations_with_scopes WHERE id = $1");
        let row = select.bind(creation.id.to_string()).fetch_one(&mut *transaction).await?;
        transaction.commit().await?;
        invitation(&row)
    }

    /// A page of a tenant's invitations, in order of creation.
    pub async fn invitations(&self, tenant: TenantId, paging: &Paging) -> Result<Page<Invitation>> {
        self.page_by_age("invitations_with_scopes", Scope::Tenant(tenant), paging, invitation).await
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
    ) -> Result<(TenantId, Invitation)> {
        let (tenant, invitation) = find(&self.pool.for_reading(), secret).await?;
        check_usable(&invitation, now)?;
        Ok((tenant, invitation))
    }
}

/// Locks the invitation with this secret, so that enrolments with it run one at a time.
pub(super) async fn lock(
    transaction: &mut Transaction,
    secret: &Secret,
) -> Result<(TenantId, Invitation)> {
    let lock = query("UPDATE invitations SET used = used WHERE secret_hash = $1");
    lock.bind(secret_hash(secret)).execute(&mut *transaction).await?;
    find(transaction, secret).await
}

/// Takes one of a locked invitation's uses.
pub(super) async fn spend(
    transaction: &mut Transaction,
    invitation: &Invitation,
    now: Time,
) -> Result<()> {
    check_usable(invitation, now)?;
    let spend = query("UPDATE invitations SET used = used + 1 WHERE id = $1");
    spend.bind(invitation.id.to_string()).execute(transaction).await?;
    Ok(())
}

/// Records that an enrolled client has used `invitation`, if that admits it to a campaign that its
/// earlier ones do not. Returns whether it did.
pub(super) async fn widen_scope(
    transaction: &mut Transaction,
    client: ClientId,
    invitation: &Invitation,
) -> Result<bool> {
    let insert = query(
        "INSERT INTO later_invitations SELECT id, $2, NULLIF($3, '')
         FROM clients JOIN invitation_scopes AS first ON first.invitation = clients.invitation
         WHERE id = $1 AND revoked_at IS NULL AND first.campaign <> $3 AND NOT EXISTS (
             SELECT 1 FROM later_invitations AS later
             WHERE later.client = $1 AND COALESCE(later.campaign, $3) = $3
         )",
    );
    let campaign = invitation.campaign.map_or(String::new(), |it| it.to_string());
    let insert = insert.bind(client.to_string()).bind(invitation.id.to_string()).bind(campaign);
    affects_rows(transaction, insert).await
}

async fn find(
    executor: impl Executor<'_, Database = Any>,
    secret: &Secret,
) -> Result<(TenantId, Invitation)> {
    let select = query("SELECT * FROM invitations_with_scopes WHERE secret_hash = $1");
    let row = select.bind(secret_hash(secret)).fetch_optional(executor).await?;
    let row = row.ok_or_else(|| refuse("is not known here (its secret starts with kfi_)"))?;
    Ok((row.parse("tenant")?, invitation(&row)?))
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
        campaign: row.nullable("campaign", Columns::parse)?,
        created_at: row.time("created_at")?,
        expires_at: row.time("expires_at")?,
        revoked_at: row.nullable("revoked_at", Columns::time)?,
    })
}
