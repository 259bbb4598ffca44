//! Chooses the deployment to connect to, and the credential to sign in with.
//!
//! A profile's credential is only ever sent to that profile's URL.

use std::env::{self, VarError};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use keyfold_sdk::{Invite, Secret, Server};

use crate::profiles::{Profile, Profiles};
use crate::secrets;

const DEFAULT_URL: &str = "http://127.0.0.1:8750";
/// The variable that holds the credential of an operator, an administrator or a viewer.
pub const CREDENTIAL: &str = "KEYFOLD_CREDENTIAL";

/// The user's choice of a deployment, by URL or by saved profile.
#[derive(Debug)]
pub struct Target {
    /// The deployment's base URL. Without it, the profile's URL is used, or else a local default.
    pub url: Option<String>,
    /// The name of a saved profile.
    pub profile: Option<String>,
    /// How the connection is secured.
    pub trust: Trust,
}

/// The transport security that a user accepts for a deployment.
#[derive(Debug)]
pub struct Trust {
    /// Allows plain HTTP to another machine.
    pub allow_insecure_http: bool,
    /// A PEM file of certificate authorities to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl Trust {
    /// The deployment at `url`, with these settings applied.
    pub fn server(&self, url: &str) -> keyfold_sdk::Result<Server> {
        let connect =
            if self.allow_insecure_http { Server::allowing_insecure_http } else { Server::new };
        self.ca_file.iter().try_fold(connect(url)?, Server::trusting)
    }

    /// The deployment that an invitation names. If the user has given certificate authorities, they
    /// replace those in the invitation.
    pub fn invited(&self, invite: &Invite) -> keyfold_sdk::Result<Server> {
        let server = self.server(&invite.url)?;
        if self.ca_file.is_some() { Ok(server) } else { invite.trust(server) }
    }
}

impl Target {
    /// Reads the variables that the command's connection flags fall back on.
    pub fn from_env() -> Result<Self> {
        let text = |name| match env::var(name) {
            Err(VarError::NotPresent) => Ok(None),
            value => value.map(Some).context(name),
        };
        // The same words as the command accepts for a switch.
        let switch = text("KEYFOLD_ALLOW_INSECURE_HTTP")?.map(|word| word.to_lowercase());
        let allow_insecure_http = match switch.as_deref() {
            Some("y" | "yes" | "t" | "true" | "on" | "1") => true,
            Some("n" | "no" | "f" | "false" | "off" | "0") | None => false,
            Some(word) => bail!("KEYFOLD_ALLOW_INSECURE_HTTP must be true or false, not {word:?}"),
        };
        let ca_file = env::var_os("KEYFOLD_CA_FILE");
        ensure!(ca_file != Some("".into()), "KEYFOLD_CA_FILE is empty: name a file, or unset it");
        let trust = Trust { allow_insecure_http, ca_file: ca_file.map(Into::into) };
        Ok(Self { url: text("KEYFOLD_URL")?, profile: text("KEYFOLD_PROFILE")?, trust })
    }

    /// Returns the deployment and the credential for it. A named profile comes first, then the
    /// credential in `given` or in the environment, and then the current profile.
    pub fn login(&self, given: Option<Secret>) -> Result<(Server, Secret)> {
        if self.profile.is_none()
            && let Some(credential) =
                given.map_or_else(|| secrets::optional_from_env(CREDENTIAL), |it| Ok(Some(it)))?
        {
            return Ok((self.server_without_profile()?, credential));
        }
        let (name, profile) = Profiles::load()?.take(self.profile.as_deref())?.context(
            "KEYFOLD_CREDENTIAL is not set, and there is no profile: save one with \
             `keyfold profile add NAME --url URL`, or start `keyfold serve --tenant NAME`",
        )?;
        let same = |url: &String| url.trim().trim_end_matches('/') == profile.url;
        ensure!(
            self.url.as_ref().is_none_or(same),
            "profile {name:?} is for {}, so its credential is not sent to the URL that you gave: \
             set KEYFOLD_CREDENTIAL, choose another profile, or drop --url and KEYFOLD_URL",
            profile.url
        );
        Ok((self.server_of(&profile)?, profile.credential))
    }

    /// The deployment alone, for a client, which signs in with its keys and needs no credential.
    pub fn server(&self) -> Result<Server> {
        match self.url {
            None if let Some((_, profile)) = Profiles::load()?.take(self.profile.as_deref())? => {
                self.server_of(&profile)
            }
            _ => self.server_without_profile(),
        }
    }

    /// The deployment at `url`, or at the default URL, whatever profiles are saved.
    pub fn server_without_profile(&self) -> Result<Server> {
        Ok(self.trust.server(self.url.as_deref().unwrap_or(DEFAULT_URL))?)
    }

    /// The deployment that a profile is for, whatever URL was given.
    pub fn server_of(&self, profile: &Profile) -> Result<Server> {
        let trust = Trust {
            allow_insecure_http: self.trust.allow_insecure_http || profile.allow_insecure_http,
            ca_file: self.trust.ca_file.clone().or(profile.ca_file.clone()),
        };
        Ok(trust.server(&profile.url)?)
    }
}
