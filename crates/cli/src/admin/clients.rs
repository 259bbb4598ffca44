//! `keyfold invitation` and `keyfold client`: manages who may enrol, and who has.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use keyfold_sdk::{Admin, Client, ClientId, InvitationId};
use serde_json::json;

use crate::output::{Output, note, or_dash, time};

/// The subcommands of `keyfold invitation`.
#[derive(Subcommand)]
pub(crate) enum Invitations {
    /// Print only an invitation's secret. For the whole string, see `keyfold campaign invite`
    Create(InvitationLimits),
    /// List the invitations
    List,
    /// Revoke an invitation. Clients that have enrolled with it stay
    Revoke { id: InvitationId },
}

/// The flags that limit a new invitation's uses and lifetime.
#[derive(Args)]
pub(crate) struct InvitationLimits {
    /// How many clients may enrol with it
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub uses: u32,
    /// How long it can be used for
    #[arg(long, value_name = "DURATION", default_value = "7days")]
    #[arg(value_parser = keyfold_campaign_file::duration)]
    pub lifetime: Duration,
}

pub(super) fn note_created(id: InvitationId) {
    note(format_args!("Created invitation {id}. It is a secret, and cannot be shown again."));
}

impl Invitations {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Create(limits) => {
                let issued = admin.create_invitation(limits.uses, limits.lifetime).await?;
                note_created(issued.invitation.id);
                output.print(&issued, issued.secret.expose())
            }
            Self::List => output.list(
                &admin.invitations().await?,
                ["ID", "USED", "EXPIRES", "REVOKED", "ONLY FOR"],
                |it| {
                    [
                        it.id.to_string(),
                        format!("{} of {}", it.used, it.uses),
                        time(it.expires_at),
                        or_dash(it.revoked_at.map(time)),
                        or_dash(it.campaign),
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

/// The subcommands of `keyfold client`.
#[derive(Subcommand)]
pub(crate) enum Clients {
    /// List the clients, with the identities by which they can pin one another
    List,
    /// Revoke a client. It is out by the next round, and its keys cannot enrol again
    Revoke {
        /// Its id, identity or name
        client: String,
    },
}

impl Clients {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        let clients = admin.clients().await?;
        let Self::Revoke { client } = self else { return list(&clients, output) };
        let id = find(&clients, &client)?;
        admin.revoke_client(id).await?;
        output.print(&json!({ "revoked": id }), format_args!("Revoked client {id}"))
    }
}

pub(super) fn list(clients: &[Client], output: Output) -> Result<()> {
    output.list(clients, ["ID", "NAME", "IDENTITY", "ENROLLED", "REVOKED"], |client| {
        [
            client.id.to_string(),
            or_dash(client.name.as_ref()),
            client.identity.to_string(),
            time(client.created_at),
            or_dash(client.revoked_at.map(time)),
        ]
    })
}

/// Finds a client by id, identity or name. Text that parses as an id or an identity never matches a
/// name, because a client could name itself after another's id.
pub(super) fn find(clients: &[Client], wanted: &str) -> Result<ClientId> {
    let is_wanted = |client: &&Client| match (wanted.parse(), wanted.parse()) {
        (Ok(id), _) => client.id == id,
        (_, Ok(identity)) => client.identity == identity,
        _ => client.name.as_deref() == Some(wanted.trim()),
    };
    let mut found = Vec::from_iter(clients.iter().filter(is_wanted));
    // A client that lost its keys enrols again under the same name, and the old one is revoked.
    if found.iter().any(|client| client.revoked_at.is_none()) {
        found.retain(|client| client.revoked_at.is_none());
    }
    match found[..] {
        [client] => Ok(client.id),
        [] => bail!("there is no client {wanted:?}: see `keyfold client list`"),
        _ => bail!(
            "several clients call themselves {wanted:?}: give the id of one, from `keyfold client list`"
        ),
    }
}
