//! `keyfold profile`: saved deployments and credentials.

use std::io::{IsTerminal, Read, stdin};

use anyhow::{Result, ensure};
use clap::Subcommand;
use keyfold_config::{CREDENTIAL, LOCAL_PROFILE, Profile, Profiles, Target, secrets};
use keyfold_sdk::{Admin, Secret};
use serde_json::json;

use crate::output::Output;
use crate::target::{PATIENCE, TargetFlags};

/// The subcommands of `keyfold profile`.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check a credential, save it with its deployment, and make that the current profile
    #[command(after_help = "The credential comes from KEYFOLD_CREDENTIAL, from the file in \
                            KEYFOLD_CREDENTIAL_FILE, or else from standard input.")]
    Add {
        name: String,
        /// Replace a profile of this name, and forget its credential
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// List the profiles
    List,
    /// Make a profile the current one
    Use { name: String },
    /// Forget a profile. Its credential stays valid
    Remove { name: String },
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let name = match self {
            Self::Add { name, replace, target } => add(name, replace, target.target()).await?,
            Self::Use { name } => {
                Profiles::update(|saved| {
                    ensure!(saved.profiles.contains_key(&name), Profiles::unknown(&name));
                    saved.current = Some(name.clone());
                    Ok(())
                })?;
                name
            }
            Self::Remove { name } => {
                Profiles::update(|saved| {
                    saved.current.take_if(|current| *current == name);
                    saved.profiles.remove(&name).map(drop).ok_or_else(|| Profiles::unknown(&name))
                })?;
                return output.print(&json!({ "removed": name }), format_args!("Removed {name:?}"));
            }
            Self::List => return list(output),
        };
        output.print(&json!({ "current": name }), format_args!("The current profile is {name:?}"))
    }
}

async fn add(name: String, replace: bool, target: Target) -> Result<String> {
    keyfold_api::check_name("the profile's name", &name)?;
    ensure!(
        name != LOCAL_PROFILE,
        "{LOCAL_PROFILE:?} is kept for `keyfold serve --tenant`: choose another name"
    );
    let (server, credential) = (target.server_without_profile()?, credential().await?);
    Admin::new(server.clone().patience(PATIENCE), credential.clone()).own_tenant().await?;

    let profile = Profile {
        url: server.url().into(),
        credential,
        ca_file: target.trust.ca_file.map(std::path::absolute).transpose()?,
        allow_insecure_http: target.trust.allow_insecure_http,
        data_dir: None,
        sign_on: None,
    };
    Profiles::update(|saved| {
        let is_new = saved.profiles.insert(name.clone(), profile).is_none();
        ensure!(is_new || replace, "there is already a profile {name:?}: add --replace");
        saved.current = Some(name.clone());
        Ok(())
    })?;
    Ok(name)
}

/// Reads a credential from the environment, or else from a prompt or from standard input.
async fn credential() -> Result<Secret> {
    let ask = || {
        if stdin().is_terminal() {
            return Ok(rpassword::prompt_password("Credential: ")?.into());
        }
        let mut bytes = Vec::new();
        stdin().take(1 << 16).read_to_end(&mut bytes)?;
        secrets::parse(&bytes).map_err(|error| error.context("the credential on standard input"))
    };
    match secrets::optional_from_env(CREDENTIAL)? {
        Some(credential) => Ok(credential),
        None => tokio::task::spawn_blocking(ask).await?,
    }
}

fn list(output: Output) -> Result<()> {
    /// One profile in `keyfold profile list`, without its credential.
    #[derive(serde::Serialize)]
    struct Row {
        name: String,
        url: String,
        current: bool,
    }
    let Profiles { current, profiles, .. } = Profiles::load()?;
    let row =
        |(name, Profile { url, .. })| Row { current: current.as_ref() == Some(&name), name, url };
    output.list(&Vec::from_iter(profiles.into_iter().map(row)), ["NAME", "URL", "CURRENT"], |it| {
        [it.name.clone(), it.url.clone(), if it.current { "yes" } else { "" }.into()]
    })
}
