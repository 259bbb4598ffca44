//! Reads settings that may hold a secret, from the environment or from a file.
//!
//! Such settings are never flags, because other users can see those in `ps`. No error repeats their
//! values.

use std::env;
use std::ffi::OsStr;
use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail};
use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};

/// Reads the variable `name`, or the file that `name_FILE` points to. One of them must be set.
pub fn from_env<T: FromStr<Err: Display>>(name: &str) -> Result<T> {
    optional_from_env(name)?.with_context(|| {
        format!("{name} is not set: set it, or set {name}_FILE to a file that holds it")
    })
}

/// Like [`from_env`], but returns `None` if neither variable is set. Empty counts as unset.
pub fn optional_from_env<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>> {
    let set = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
    match (set(name), set(&format!("{name}_FILE"))) {
        (Some(value), None) => parse(value.as_encoded_bytes()).map(Some).context(name.to_owned()),
        (None, Some(path)) if !Path::new(&path).exists() && is_like_a_secret(&path) => {
            bail!("{name}_FILE names no file. If it holds the value itself, set {name} instead")
        }
        (None, Some(path)) => {
            from_file(Path::new(&path)).map(Some).with_context(|| format!("{name}_FILE"))
        }
        (None, None) => Ok(None),
        (Some(_), Some(_)) => bail!("both {name} and {name}_FILE are set: unset one"),
    }
}

/// Guesses whether a secret was given in place of its file's path, so that the error does not print
/// it. Keys and tokens are one long word, and a store's URL may have a password.
fn is_like_a_secret(path: &OsStr) -> bool {
    let text = path.to_string_lossy();
    text.contains("://") || (text.len() >= 32 && !text.contains('/'))
}

/// Reads a file that holds one value, as [`parse`] does.
pub fn from_file<T: FromStr<Err: Display>>(path: &Path) -> Result<T> {
    bounded::read(path, MAX_SETTINGS_BYTES)
        .map_err(anyhow::Error::from)
        .and_then(|bytes| parse(&bytes))
        .with_context(|| path.display().to_string())
}

/// Parses a value from text in UTF-8 or UTF-16, without the white space around it.
pub fn parse<T: FromStr<Err: Display>>(bytes: &[u8]) -> Result<T> {
    match decode(bytes)?.trim() {
        "" => bail!("it is empty"),
        text => text.parse().map_err(|error| anyhow!("{error}")),
    }
}

/// Decodes a text file, and drops its byte order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        // UTF-16, which Windows PowerShell's `>` writes.
        [0xff, 0xfe, rest @ ..] => String::from_utf16(&Vec::from_iter(
            rest.as_chunks().0.iter().copied().map(u16::from_le_bytes),
        ))
        .ok(),
        _ => String::from_utf8(bytes.into()).ok(),
    };
    let text = text.filter(|text| !text.contains('\0')).context("it is not UTF-8 text")?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

#[cfg(test)]
mod tests {
    use super::{is_like_a_secret, parse};

    #[test]
    fn a_secret_in_place_of_its_path_is_noticed() {
        let noticed = |text: &str| is_like_a_secret(text.as_ref());
        assert!(noticed(&"7c".repeat(32)) && noticed("redis://:password@host"));
        assert!(!noticed("master-key") && !noticed("/run/secrets/keyfold/aggregator/master-key"));
    }

    #[test]
    fn a_secret_is_read_however_its_file_was_saved() {
        for saved in [&b"ab"[..], b" ab\r\n", b"\xef\xbb\xbfab\n", b"\xff\xfea\0b\0\r\0\n\0"] {
            assert_eq!(parse::<String>(saved).unwrap(), "ab");
        }
        for (saved, cause) in [(&b"\n"[..], "it is empty"), (b"a\0b\0", "it is not UTF-8 text")] {
            assert_eq!(parse::<String>(saved).unwrap_err().to_string(), cause);
        }
    }
}
