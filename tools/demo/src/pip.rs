//! Downloads a wheel by running pip, so that the user's index, proxy and credentials apply.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::Command;

/// The ways to start pip, in the order in which they are tried.
const LAUNCHERS: &[&[&str]] = &[&["python3", "-m", "pip"], &["python", "-m", "pip"], &["pip"]];

/// Fetches one wheel and runs none of its code. The wheel is only read as data, so the version of
/// Python does not matter.
const DOWNLOAD: [&str; 4] =
    ["download", "--no-deps", "--only-binary=:all:", "--ignore-requires-python"];

/// Makes a machine with no network find out in seconds, and never wait at a prompt.
const FAIL_FAST: [&str; 4] =
    ["--retries=1", "--timeout=5", "--no-input", "--disable-pip-version-check"];

/// This machine's pip, which may turn out not to be installed.
#[derive(Default)]
pub(crate) struct Pip {
    /// Environment variables to set for it, on top of this process's own.
    pub(crate) variables: Vec<(&'static str, OsString)>,
}

impl Pip {
    /// Downloads the wheel for `requirement`, such as `name==1.0`, into `dir`.
    ///
    /// The error never quotes pip, whose output may hold credentials.
    pub(crate) fn download(&self, requirement: &str, dir: &Path) -> io::Result<()> {
        let command = |launcher: &[&str]| {
            let mut command = Command::new(launcher[0]);
            // `python -m` imports from the working directory, so that must not be the user's.
            command.args(&launcher[1..]).current_dir(dir).envs(self.variables.clone());
            command
        };
        let works = |launcher: &[&str]| {
            command(launcher).arg("--version").output().is_ok_and(|output| output.status.success())
        };
        let absent = || io::Error::other("pip is not installed");
        let launcher = LAUNCHERS.iter().find(|it| works(it)).ok_or_else(absent)?;

        let mut pip = command(launcher);
        pip.args(DOWNLOAD).args(FAIL_FAST).args(["--dest=.", requirement]);
        let output = pip.output().map_err(|_| absent())?;
        if output.status.success() {
            return Ok(());
        }
        let hosts = index_hosts(&String::from_utf8_lossy(&output.stdout));
        let hosts = hosts.unwrap_or_else(|| "its index".into());
        let advice = format!("`pip download --no-deps {requirement}` says why");
        Err(io::Error::other(format!("pip did not get it from {hosts} ({advice})")))
    }
}

/// The hosts of the indexes that pip says it searched. It does not mention its default index.
fn index_hosts(stdout: &str) -> Option<String> {
    let urls = stdout.lines().find_map(|line| line.strip_prefix("Looking in indexes: "))?;
    Some(urls.split(", ").map(host).collect::<Vec<_>>().join(", "))
}

/// The part of an index's URL that is safe to show. Some indexes put a token in the path.
fn host(url: &str) -> &str {
    // Cut as text, since a URL with an unescaped password parses wrongly or not at all.
    let rest = url.rsplit_once('@').or(url.split_once("://")).map_or(url, |(_, rest)| rest);
    rest.split(['/', '?', '#']).next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shows_only_the_host_of_an_index() {
        for index in [
            "https://index.test:8/simple",
            "https://index.test:8/secret/simple",
            "https://index.test:8?token=secret",
            "https://secret@index.test:8/simple",
            "https://user:s/e#c@ret@index.test:8/simple",
            "user:secret@index.test:8",
        ] {
            let stdout = format!("Looking in indexes: {index}, https://extra.test/simple\n");
            assert_eq!(index_hosts(&stdout).unwrap(), "index.test:8, extra.test");
        }
    }
}
