//! The file of profiles, each of which saves a deployment's URL with a credential for it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};
use keyfold_sdk::Secret;
use serde::{Deserialize, Serialize};

use crate::{config_folder, secrets};

const VERSION: u32 = 1;
/// The profile that `keyfold serve --tenant` writes.
pub const LOCAL_PROFILE: &str = "local";

/// The contents of `profiles.toml`: all of a user's saved profiles.
#[derive(Debug, Serialize, Deserialize)]
pub struct Profiles {
    version: u32,
    /// The name of the profile to use when none is named.
    pub current: Option<String>,
    /// Each profile, by its name.
    #[serde(default)]
    pub profiles: BTreeMap<String, Profile>,
}

/// A saved login: a deployment, how to trust it, and a credential for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Profile {
    /// The deployment's base URL, with no slash at the end.
    pub url: String,
    /// The secret that signs in, which is sent only to `url`.
    pub credential: Secret,
    /// A PEM file of certificate authorities to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// Whether `url` may be plain HTTP to another machine.
    #[serde(default)]
    pub allow_insecure_http: bool,
    /// The deployment's folder, if `keyfold serve --tenant` wrote the profile.
    pub data_dir: Option<String>,
    /// How to sign in again, if `keyfold login` wrote the profile.
    pub sign_on: Option<SavedSignOn>,
}

/// What `keyfold login` needs to repeat a sign-on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SavedSignOn {
    /// The tenant's name or id.
    pub tenant: String,
    /// The port on this machine that the browser comes back to.
    pub port: u16,
}

impl Profile {
    /// Whether `keyfold serve` wrote this profile, with the same credential as `other`.
    fn is_copy_of(&self, other: &Self) -> bool {
        self.data_dir.is_some() && self.credential.expose() == other.credential.expose()
    }
}

impl Profiles {
    /// The file's location, whether or not it exists.
    pub fn path() -> Result<PathBuf> {
        Ok(config_folder()?.join("profiles.toml"))
    }

    /// Reads the file. A user who has no file, or no home folder, has no profiles.
    pub fn load() -> Result<Self> {
        let none = || Self { version: VERSION, current: None, profiles: BTreeMap::new() };
        let Ok(path) = Self::path() else { return Ok(none()) };
        match bounded::read(&path, MAX_SETTINGS_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(none()),
            read => Self::parse(&path, read).with_context(|| path.display().to_string()),
        }
    }

    /// Changes the file under a lock, so that two processes cannot lose each other's changes.
    pub fn update<T>(change: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (folder, path) = (config_folder()?, Self::path()?);
        let lock = fs::create_dir_all(&folder)
            .and_then(|()| File::create(folder.join("profiles.lock")))
            .with_context(|| folder.display().to_string())?;
        lock.lock()?;
        let mut profiles = Self::load()?;
        let outcome = change(&mut profiles)?;

        let mut file = keyfold_model::atomic::AtomicFile::private(&path)?;
        file.write_all(toml::to_string(&profiles)?.as_bytes())?;
        file.commit()?;
        Ok(outcome)
    }

    /// Saves `profile` as [`LOCAL_PROFILE`]. If that replaces a profile with another credential,
    /// the old one is kept under another name, which is returned.
    pub fn set_local(&mut self, profile: Profile) -> Option<String> {
        let old = self.profiles.remove(LOCAL_PROFILE);
        // The port may have changed, so update any copy of this profile under another name.
        for copy in self.profiles.values_mut().filter(|it| it.is_copy_of(&profile)) {
            *copy = profile.clone();
        }
        let old = old.filter(|old| old.credential.expose() != profile.credential.expose());
        self.profiles.insert(LOCAL_PROFILE.into(), profile);

        let old = old?;
        let copy = self.profiles.iter().find(|(_, it)| it.is_copy_of(&old));
        let name = copy.map(|(name, _)| name.clone()).or_else(|| {
            (2..)
                .map(|n| format!("{LOCAL_PROFILE}-{n}"))
                .find(|name| !self.profiles.contains_key(name))
        })?;
        self.profiles.insert(name.clone(), old);
        Some(name)
    }

    /// Returns the profile of this name, which must exist. Without a name, returns the current
    /// profile if there is one.
    pub(crate) fn take(mut self, name: Option<&str>) -> Result<Option<(String, Profile)>> {
        let Some(name) = name.or(self.current.as_deref()) else { return Ok(None) };
        self.profiles.remove_entry(name).map(Some).ok_or_else(|| Self::unknown(name))
    }

    /// The error for a name that no profile has.
    pub fn unknown(name: &str) -> anyhow::Error {
        anyhow!("there is no profile {name:?}: see `keyfold profile list`")
    }

    fn parse(path: &Path, bytes: std::io::Result<Vec<u8>>) -> Result<Self> {
        /// The file's version alone, which is read first because a newer file may not parse.
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        #[cfg(unix)]
        ensure!(
            std::os::unix::fs::MetadataExt::mode(&fs::metadata(path)?) & 0o077 == 0,
            "other users have access to these credentials: run `chmod 600` on the file"
        );
        // Earlier releases left the file with its folder's access list, so it must still open.
        #[cfg(windows)]
        if keyfold_model::atomic::is_open_to_others(&File::open(path)?).unwrap_or(false) {
            let remedy = "run `keyfold profile use NAME`, which writes the file again";
            tracing::warn!("other accounts have access to {}: {remedy}", path.display());
        }
        let text = secrets::decode(&bytes?)?;
        // The parser's own message may quote a credential.
        let damaged = |error: toml::de::Error| {
            let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or("");
            anyhow!("line {} is damaged: mend it, or remove the file", before.split('\n').count())
        };
        let Header { version } = toml::from_str(&text).map_err(damaged)?;
        ensure!(version == VERSION, "this file has version {version}, which needs a newer keyfold");
        toml::from_str(&text).map_err(damaged)
    }
}
