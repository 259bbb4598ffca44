//! Finds the folder that holds a user's profiles, ledger and default key files.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const NAME: &str = "keyfold";

/// The folder under `XDG_CONFIG_HOME` if that is set, and otherwise where the system keeps such files.
pub fn config_folder() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let by_default =
        || Some(default_folder(env::consts::OS, &env::home_dir()?, variable("LOCALAPPDATA")));
    let named = variable("XDG_CONFIG_HOME").map(|base| base.join(NAME));
    named.or_else(by_default).context("there is no home folder: set XDG_CONFIG_HOME")
}

fn default_folder(system: &str, home: &Path, local_app_data: Option<PathBuf>) -> PathBuf {
    let dot_config = home.join(".config").join(NAME);
    let native = match system {
        // Not the roaming profile: a copy of a ledger on another machine could spend its budget again.
        "windows" => {
            local_app_data.unwrap_or_else(|| home.join("AppData").join("Local")).join(NAME)
        }
        "macos" => home.join("Library/Application Support").join(NAME),
        _ => return dot_config,
    };
    // The first release used `.config` everywhere, and its keys must still be found.
    if dot_config.exists() && !native.exists() { dot_config } else { native }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn each_system_has_its_own_folder_unless_the_first_releases_is_in_use() {
        let home = tempfile::tempdir().unwrap();
        let home = home.path();
        let folders = || {
            ["linux", "macos", "windows"].map(|it| default_folder(it, home, Some(home.join("L"))))
        };
        let [old, mac, windows] = [".config", "Library/Application Support", "L"]
            .map(|base| home.join(base).join("keyfold"));
        assert_eq!(folders(), [&*old, &*mac, &*windows]);
        fs::create_dir_all(&old).unwrap();
        assert_eq!(folders(), [&*old; 3]);
        fs::create_dir_all(&mac).unwrap();
        assert_eq!(folders(), [&*old, &*mac, &*old]);
    }
}
