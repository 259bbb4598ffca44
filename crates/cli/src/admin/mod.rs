//! The commands that administer a deployment, through the SDK.

mod args;
mod audit;
mod campaigns;
mod clients;
mod create;
mod credentials;
mod identity_provider;
mod invite;
mod model_encryption;
pub(crate) mod models;
pub(crate) mod privacy_flags;
pub(crate) mod spec;
mod status;
mod tenants;
mod update;
mod watch;

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::output::Output;
use crate::target::TargetFlags;

/// The top-level commands that act on a deployment with a credential.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Manage tenants, the teams that share a server, and their quotas
    Tenant(WithTarget<tenants::Tenants>),
    /// Create, replace and revoke the credentials of a tenant's administrators and viewers
    Credential(WithTarget<credentials::Credentials>),
    /// Let a tenant's people sign in through its OpenID Connect provider
    IdentityProvider(WithTarget<identity_provider::IdentityProviders>),
    /// Replace the key that signs tokens, as the operator
    TokenKey(WithTarget<credentials::TokenKeys>),
    /// Encrypt the models in the blob store after an upgrade, as the operator
    ModelEncryption(WithTarget<model_encryption::ModelEncryption>),
    /// Create, list and revoke invitations for clients
    Invitation(WithTarget<clients::Invitations>),
    /// List the clients, the sites that train, or revoke one
    Client(WithTarget<clients::Clients>),
    /// Create, start and inspect campaigns (training runs), and invite clients
    Campaign(WithTarget<campaigns::Campaigns>),
    /// Show what each campaign is doing, and who is missing
    Status(status::Status),
    /// Follow a campaign until it ends
    Watch(watch::Watch),
    /// Download a campaign's trained models, or go back to an earlier one
    Model(WithTarget<models::Models>),
    /// Read or export the log of who did what
    Audit(WithTarget<audit::Audit>),
}

#[derive(Args)]
#[command(
    after_help = "The credential comes from --profile, or else KEYFOLD_CREDENTIAL or the file in \
                  KEYFOLD_CREDENTIAL_FILE, or else the current profile."
)]
/// A group of subcommands, together with the flags that choose their deployment.
pub(crate) struct WithTarget<T: Subcommand> {
    #[command(flatten)]
    target: TargetFlags,
    #[command(subcommand)]
    command: T,
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        macro_rules! run {
            ($($kind:ident),*) => {
                match self {
                    $(Self::$kind(it) => it.command.run(&it.target.sign_in()?, output).await,)*
                    Self::Status(status) => status.run(output).await,
                    Self::Watch(watch) => watch.run(output).await,
                }
            };
        }
        run!(
            Tenant,
            Credential,
            IdentityProvider,
            TokenKey,
            ModelEncryption,
            Invitation,
            Client,
            Campaign,
            Model,
            Audit
        )
    }
}
