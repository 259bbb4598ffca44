//! `keyfold identity-provider`: sets up single sign-on for a tenant.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfold_config::secrets;
use keyfold_sdk::{Admin, IdentityProvider, TenantId};
use serde_json::json;

use super::credentials::TenantFlag;
use super::tenants::find;
use crate::login;
use crate::output::{Output, note, table};

const CLIENT_SECRET: &str = "KEYFOLD_OIDC_CLIENT_SECRET";

/// The subcommands of `keyfold identity-provider`.
#[derive(Subcommand)]
pub(crate) enum IdentityProviders {
    /// Set the provider. This replaces its settings, and signs out everyone who used it
    #[command(after_help = "If the provider gave a client secret, put it in \
                            KEYFOLD_OIDC_CLIENT_SECRET, or name a file in \
                            KEYFOLD_OIDC_CLIENT_SECRET_FILE. Otherwise a stored secret is \
                            kept, if the issuer and the client id stay the same.")]
    Set(Box<Settings>),
    /// Show the provider, and the redirect URIs to register there
    Show(TenantFlag),
    /// Remove the provider, and sign out everyone who used it
    Remove(TenantFlag),
}

/// The flags that fill in an [`IdentityProvider`].
#[derive(Args)]
pub(crate) struct Settings {
    /// The provider's issuer URL, which the operator must have allowed
    issuer: String,
    /// The id under which the provider knows Keyfold
    #[arg(long, value_name = "ID")]
    client_id: String,
    /// A group whose members are administrators. Repeat the flag for more
    #[arg(long, value_name = "GROUP", required_unless_present = "viewer_group")]
    admin_group: Vec<String>,
    /// A group whose members are viewers. Repeat the flag for more
    #[arg(long, value_name = "GROUP")]
    viewer_group: Vec<String>,
    /// The claim that lists a person's groups [default: groups]
    #[arg(long, value_name = "NAME")]
    groups_claim: Option<String>,
    /// The scopes to ask for beside openid, with commas between [default: profile,email]
    #[arg(long, value_name = "SCOPES", value_delimiter = ',')]
    scopes: Option<Vec<String>>,
    /// How long a person stays signed in [default: 8h]
    #[arg(long, value_name = "DURATION", value_parser = keyfold_campaign_file::duration)]
    lifetime: Option<Duration>,
    #[command(flatten)]
    owner: TenantFlag,
}

impl IdentityProviders {
    pub(super) async fn run(self, admin: &Admin, output: Output) -> Result<()> {
        match self {
            Self::Set(settings) => {
                let tenant = find(admin, settings.owner.tenant.clone()).await?;
                let provider = admin.set_identity_provider(tenant, &settings.provider()?).await?;
                note("Anyone who had signed in through a provider must now sign in again");
                let mut groups = provider.admin_groups.iter().chain(&provider.viewer_groups);
                if let Some(group) = groups.find(|it| it.contains(',') && !it.contains('=')) {
                    note(format_args!(
                        "{group:?} counts as one group: repeat the flag for several"
                    ));
                }
                show(admin, tenant, Some(provider), output)
            }
            Self::Show(owner) => {
                let tenant = find(admin, owner.tenant).await?;
                show(admin, tenant, admin.identity_provider(tenant).await?, output)
            }
            Self::Remove(owner) => {
                let tenant = find(admin, owner.tenant).await?;
                admin.remove_identity_provider(tenant).await?;
                output.print(&json!({ "removed": tenant }), "The tenant has no identity provider")
            }
        }
    }
}

impl Settings {
    fn provider(self) -> Result<IdentityProvider> {
        let mut provider = IdentityProvider::new(self.issuer.trim(), self.client_id.trim());
        provider.client_secret = secrets::optional_from_env(CLIENT_SECRET)?;
        (provider.admin_groups, provider.viewer_groups) = (self.admin_group, self.viewer_group);
        provider.groups_claim = self.groups_claim.unwrap_or(provider.groups_claim);
        if let Some(scopes) = self.scopes {
            let scopes = scopes.iter().flat_map(|it| it.split_whitespace());
            provider.scopes = scopes.filter(|it| *it != "openid").map(String::from).collect();
        }
        if let Some(lifetime) = self.lifetime {
            provider.lifetime_ms = lifetime.as_millis().try_into().unwrap_or(u64::MAX);
        }
        Ok(provider)
    }
}

fn show(
    admin: &Admin,
    tenant: TenantId,
    provider: Option<IdentityProvider>,
    output: Output,
) -> Result<()> {
    let returns = [format!("{}/", admin.server().url()), login::return_url(login::DEFAULT_PORT)];
    let [dashboard, command] = returns.map(|url| format!("{url}?tenant={tenant}"));
    let mut rows = match &provider {
        None => vec![("Issuer", "none has been set".into())],
        Some(it) => vec![
            ("Issuer", it.issuer.clone()),
            ("Client id", it.client_id.clone()),
            ("Client secret", if it.has_client_secret { "stored" } else { "none" }.into()),
            ("Scopes", format!("openid {}", it.scopes.join(" "))),
            ("Groups claim", it.groups_claim.clone()),
            ("Administrators", format!("{:?}", it.admin_groups)),
            ("Viewers", format!("{:?}", it.viewer_groups)),
            (
                "Lifetime",
                humantime::format_duration(Duration::from_millis(it.lifetime_ms)).to_string(),
            ),
        ],
    };
    rows.push(("Redirect URI of the dashboard", dashboard.clone()));
    rows.push(("Redirect URI of keyfold login", command.clone()));
    let rows = Vec::from_iter(rows.into_iter().map(|(label, value)| [label.into(), value]));
    output
        .print(&json!({"provider": provider, "redirect_uris": [dashboard, command]}), table(&rows))
}
