//! Settings that may hold a secret. They are never flags, which other users can see in `ps`, and
//! no error repeats them.

use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;
use std::{env, fs};

use anyhow::{Context, Result, anyhow, bail};

/// Reads the variable `name`, or the file that `name_FILE` points to.
pub(crate) fn from_env<T: FromStr<Err: Display>>(name: &str) -> Result<T> {
    let set = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
    match (set(name), set(&format!("{name}_FILE"))) {
        (Some(value), None) => parse(value.as_encoded_bytes()).context(name.to_owned()),
        (None, Some(path)) => from_file(Path::new(&path)).with_context(|| format!("{name}_FILE")),
        (None, None) => {
            bail!("{name} is not set: set it, or set {name}_FILE to a file that holds it")
        }
        (Some(_), Some(_)) => bail!("both {name} and {name}_FILE are set: unset one"),
    }
}

pub(crate) fn from_file<T: FromStr<Err: Display>>(path: &Path) -> Result<T> {
    fs::read(path)
        .map_err(anyhow::Error::from)
        .and_then(|bytes| parse(&bytes))
        .with_context(|| path.display().to_string())
}

fn parse<T: FromStr<Err: Display>>(bytes: &[u8]) -> Result<T> {
    let text = str::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'))
        .context("it is not UTF-8 text")?;
    text.trim_start_matches('\u{feff}').trim().parse().map_err(|error| anyhow!("{error}"))
}
