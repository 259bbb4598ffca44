//! `keyfold credential` and `keyfold token-key`: issues, replaces and revokes secrets.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfold_sdk::{Admin, CredentialId, IssuedCredential, NewCredential, Role};
use serde_json::json;

use super::tenants::find;
use crate::output::{Output, note, or_dash, time};

/// The subcommands of `keyfold credential`.
#[derive(Subcommand)]
pub(crate) enum Credentials {
    /// Create a credential, and print its secret
    Create {
        /// Who or what will use it
        name: String,
        /// admin, or viewer for one that changes nothing and downloads no model
        #[arg(long, default_value_t = Role::Admin)]
        role: Role,
        /// How long it works for [default: until it is revoked]
        #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
        lifetime: Option<Duration>,
        #[command(flatten)]
        owner: TenantFlag,
    },
    /// List the credentials
    List(TenantFlag),
    /// Replace a credential by one like it, and print the new secret
    Rotate {
        id: CredentialId,
        #[command(flatten)]
        overlap: Overlap,
        #[command(flatten)]
        owner: TenantFlag,
    },
    /// Revoke a credential, and its tokens with it
    Revoke {
        id: CredentialId,
        #[command(flatten)]
        owner: TenantFlag,
    },
}

/// The flag by which the operator says whose credentials are meant.
#[derive(Args)]
pub(crate) struct TenantFlag {
    /// For the operator: the tenant's name or id
    #[arg(long)]
    pub(super) tenant: Option<String>,
}

/// The flag for how long a replaced credential or key keeps working.
#[derive(Args)]
pub(crate) struct Overlap {
    /// How long the old one still works
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    #[arg(value_parser = keyfold_campaign_file::duration)]
    overlap: Duration,
}

impl Credentials {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create { name, role, lifetime, owner } => {
                let mut request = NewCredential::from(&*name);
                request.role = role;
                request.lifetime_ms =
                    lifetime.map(|it| it.as_millis().try_into().unwrap_or(u64::MAX));
                show(
                    &admin.create_credential(find(admin, owner.tenant).await?, request).await?,
                    output,
                )
            }
            Self::Rotate { id, overlap: Overlap { overlap }, owner } => {
                let tenant = find(admin, owner.tenant).await?;
                show(&admin.rotate_credential(tenant, id, overlap).await?, output)
            }
            Self::List(owner) => {
                let credentials = admin.credentials(find(admin, owner.tenant).await?).await?;
                let heading = ["ID", "NAME", "ROLE", "CREATED", "EXPIRES", "REVOKED"];
                output.list(&credentials, heading, |it| {
                    [
                        it.id.to_string(),
                        it.name.clone(),
                        it.role.to_string(),
                        time(it.created_at),
                        or_dash(it.expires_at.map(time)),
                        or_dash(it.revoked_at.map(time)),
                    ]
                })
            }
            Self::Revoke { id, owner } => {
                admin.revoke_credential(find(admin, owner.tenant).await?, id).await?;
                output.print(&json!({ "revoked": id }), format_args!("Revoked credential {id}"))
            }
        }
    }
}

fn show(issued: &IssuedCredential, output: Output) -> Result<()> {
    let id = issued.credential.id;
    note(format_args!("Created credential {id}. Keep its secret: it cannot be shown again."));
    output.print(issued, issued.secret.expose())
}

/// The subcommands of `keyfold token-key`.
#[derive(Subcommand)]
pub(crate) enum TokenKeys {
    /// Replace the key that signs tokens. Campaigns carry on
    Rotate(Overlap),
}

impl TokenKeys {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        let Self::Rotate(Overlap { overlap }) = self;
        admin.rotate_token_key(overlap).await?;
        output.print(&json!({ "rotated": true }), "New tokens have a new key")
    }
}
