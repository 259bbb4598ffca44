//! `keyfold tenant`, `credential`, `invitation` and `client`.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use keyfold_sdk::{Admin, Code, CredentialId, InvitationId, IssuedCredential, TenantId};
use serde_json::json;

use crate::output::{Output, note, or_dash, time};

#[derive(Subcommand)]
pub(crate) enum Tenants {
    /// Create a tenant, and print its first credential
    Create { name: String },
    /// List the tenants
    List,
}

impl Tenants {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { name } => {
                let tenant = match admin.create_tenant(&name).await {
                    Err(error) if error.code() == Some(Code::NameTaken) => bail!(
                        "tenant {name:?} exists: for a new credential, run \
                         `keyfold credential create NAME --tenant {name:?}`"
                    ),
                    tenant => tenant?,
                };
                let issued = admin.create_credential(tenant.id, "first").await;
                let issued = issued.context(
                    "the tenant exists, but needs a `keyfold credential create --tenant`",
                )?;
                note(format_args!(
                    "Created tenant {name} ({}). Keep its credential: it cannot be shown again.",
                    tenant.id
                ));
                output
                    .print(&json!({"tenant": tenant, "credential": issued}), issued.secret.expose())
            }
            Self::List => {
                output.list(&admin.tenants().await?, ["ID", "NAME", "CREATED"], |tenant| {
                    [tenant.id.to_string(), tenant.name.clone(), time(tenant.created_at)]
                })
            }
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum Credentials {
    /// Create a credential, and print its secret
    Create {
        /// Who or what will use it
        name: String,
        #[command(flatten)]
        owner: Owner,
    },
    /// List the credentials
    List(Owner),
    /// Revoke a credential, and its tokens with it
    Revoke {
        id: CredentialId,
        #[command(flatten)]
        owner: Owner,
    },
}

#[derive(Args)]
pub(crate) struct Owner {
    /// For the operator: the tenant's name or id
    #[arg(long)]
    tenant: Option<String>,
}

impl Credentials {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { name, owner } => {
                let issued: IssuedCredential =
                    admin.create_credential(owner.find(admin).await?, &name).await?;
                note(format_args!(
                    "Created credential {}. Keep its secret: it cannot be shown again.",
                    issued.credential.id
                ));
                output.print(&issued, issued.secret.expose())
            }
            Self::List(owner) => {
                let credentials = admin.credentials(owner.find(admin).await?).await?;
                output.list(&credentials, ["ID", "NAME", "CREATED", "REVOKED"], |it| {
                    [
                        it.id.to_string(),
                        it.name.clone(),
                        time(it.created_at),
                        or_dash(it.revoked_at.map(time)),
                    ]
                })
            }
            Self::Revoke { id, owner } => {
                admin.revoke_credential(owner.find(admin).await?, id).await?;
                output.print(&json!({ "revoked": id }), format_args!("Revoked credential {id}"))
            }
        }
    }
}

impl Owner {
    async fn find(&self, admin: &Admin) -> Result<TenantId> {
        let Some(wanted) = &self.tenant else {
            return admin.own_tenant().await?.context("the operator has no tenant: pass --tenant");
        };
        if let Ok(id) = wanted.parse() {
            return Ok(id);
        }
        let tenant = admin.tenants().await?.into_iter().find(|tenant| tenant.name == *wanted);
        Ok(tenant
            .with_context(|| format!("there is no tenant {wanted:?}: see `keyfold tenant list`"))?
            .id)
    }
}

#[derive(Subcommand)]
pub(crate) enum Invitations {
    /// Create an invitation, and print its secret
    Create {
        /// How many clients may enrol with it
        #[arg(long, value_name = "N", default_value_t = 1)]
        uses: u32,
        /// How long it can be used for
        #[arg(long, value_name = "DURATION", default_value = "7days")]
        #[arg(value_parser = humantime::parse_duration)]
        lifetime: Duration,
    },
    /// List the invitations
    List,
    /// Revoke an invitation. Clients that have enrolled with it stay
    Revoke { id: InvitationId },
}

impl Invitations {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { uses, lifetime } => {
                let issued = admin.create_invitation(uses, lifetime).await?;
                note(format_args!(
                    "Created invitation {}. Keep its secret: it cannot be shown again.",
                    issued.invitation.id
                ));
                output.print(&issued, issued.secret.expose())
            }
            Self::List => output.list(
                &admin.invitations().await?,
                ["ID", "USED", "EXPIRES", "REVOKED"],
                |it| {
                    [
                        it.id.to_string(),
                        format!("{} of {}", it.used, it.uses),
                        time(it.expires_at),
                        or_dash(it.revoked_at.map(time)),
                    ]
                },
            ),
            Self::Revoke { id } => {
                admin.revoke_invitation(id).await?;
                output.print(&json!({ "revoked": id }), format_args!("Revoked invitation {id}"))
            }
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum Clients {
    /// List the clients, with the identities by which they can pin one another
    List,
}

impl Clients {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        output.list(&admin.clients().await?, ["ID", "NAME", "IDENTITY", "ENROLLED"], |client| {
            [
                client.id.to_string(),
                or_dash(client.name.as_ref()),
                client.identity.to_string(),
                time(client.created_at),
            ]
        })
    }
}
