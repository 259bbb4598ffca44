//! Reads and writes pin files, which list the identities of the peers that a client trusts.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::str::FromStr;

use keyfold_model::bounded;
use keyfold_protocol::{Digest, Identity};

use crate::{BoxError, Error, Result};

/// The largest pin file, which has room for several times the largest roster.
const MAX_BYTES: u64 = 64 << 20;

/// A set of trusted identities for [`Policy::pin`](crate::Policy::pin), each with a note such as
/// its owner's name.
///
/// As text, each line has an identity and then an optional note. Empty lines are skipped, and so
/// are those that start with `#`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins(BTreeMap<Identity, String>);

impl Pins {
    /// Reads a pin file in UTF-8 or UTF-16. It fails if a line is malformed, or there is no
    /// identity.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let read =
            || -> Result<Self, BoxError> { Ok(decode(&bounded::read(&path, MAX_BYTES)?).parse()?) };
        read().map_err(|cause| Error::file(path.as_ref(), cause))
    }

    /// A hash of the identities alone. Peers whose fingerprints agree have pinned the same ones.
    pub fn fingerprint(&self) -> Digest {
        Digest::of(&Vec::from_iter(self.0.keys().flat_map(|identity| identity.0)))
    }

    /// The identities, sorted and without their notes.
    pub fn identities(&self) -> impl ExactSizeIterator<Item = Identity> {
        self.0.keys().copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Identity, &str)> {
        self.0.iter().map(|(identity, note)| (*identity, note.as_str()))
    }
}

/// Decodes UTF-8, or the UTF-16 that Windows tools often write. It can be lossy, because identities
/// are ASCII and only notes can be damaged.
fn decode(bytes: &[u8]) -> String {
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(rest.as_chunks().0.iter().copied().map(unit)))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    }
}

impl FromStr for Pins {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut pins = BTreeMap::new();
        for (number, line) in (1..).zip(text.replace("\r\n", "\n").split(['\n', '\r'])) {
            // Files that were joined end to end may each have begun with a byte-order mark.
            let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (identity, note) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
            let identity = identity.parse().map_err(|_| {
                format!("line {number} does not start with an identity of 64 hexadecimal digits")
            })?;
            pins.insert(identity, note.trim().into());
        }
        if pins.is_empty() {
            return Err("it has no identity".into());
        }
        Ok(Self(pins))
    }
}

impl fmt::Display for Pins {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Notes may come from the server, which could use a line break to add an identity.
        self.0.iter().try_for_each(|(identity, note)| {
            let line = format!("{identity} {}", note.replace(char::is_control, " "));
            writeln!(f, "{}", line.trim_end())
        })
    }
}

impl FromIterator<(Identity, String)> for Pins {
    fn from_iter<I: IntoIterator<Item = (Identity, String)>>(pins: I) -> Self {
        Self(pins.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identities(bytes: &[u8]) -> Result<Vec<Identity>, String> {
        Ok(decode(bytes).parse::<Pins>()?.identities().collect())
    }

    #[test]
    fn a_file_is_read_however_it_was_saved() {
        let [a, b] = [Identity([0xab; 32]), Identity([0x01; 32])];
        let text =
            format!("# peers\n\n {a}\tZürich clinic\n{}\n{b} again", b.to_string().to_uppercase());
        let wide = |unit: fn(u16) -> [u8; 2]| {
            Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(unit))
        };
        let latin = Vec::from_iter(text.chars().map(|c| c as u8));
        let marked = text.replace('\n', "\r\n\u{feff}").into_bytes();
        let old_mac = text.replace('\n', "\r").into_bytes();
        for saved in [wide(u16::to_le_bytes), wide(u16::to_be_bytes), latin, marked, old_mac] {
            assert_eq!(identities(&saved), Ok(vec![b, a]));
        }
    }

    #[test]
    fn a_bad_line_is_named_and_a_note_cannot_add_an_identity() {
        let [a, b] = [Identity([1; 32]), Identity([2; 32])];
        assert!(identities(format!("{a}\r\n{b}0").as_bytes()).unwrap_err().starts_with("line 2 "));
        assert_eq!(identities(b"# nobody\n").unwrap_err(), "it has no identity");

        let pins = Pins::from_iter([(a, format!("clinic\n{b}"))]);
        assert_eq!(identities(pins.to_string().as_bytes()), Ok(vec![a]));
        assert_eq!(pins.fingerprint(), Digest::of(&[1; 32]));
    }
}
