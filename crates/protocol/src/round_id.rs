//! A round's id, and the version of the protocol that the round follows.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::prg::labelled;

/// A version of the protocol. It is in each message's header, and in the label of each of a round's
/// signatures and derived keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Version {
    /// Pads rest on X25519, and hide only the mask key. Enrolment and sign-in always use this one.
    One = 1,
    /// Pads also rest on ML-KEM, and also hide exact numbers.
    Two = 2,
}

/// What a round's messages are bound to. Every signature and derived key of the round covers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct RoundId {
    /// The hash of the round's descriptor.
    pub hash: [u8; 32],
    /// The version that the descriptor names.
    pub version: Version,
}

impl RoundId {
    pub(crate) fn of(version: Version, descriptor: &[u8]) -> Self {
        Self::hashed(version, "descriptor", descriptor)
    }

    pub(crate) fn of_probe(version: Version, descriptor: &[u8]) -> Self {
        Self::hashed(version, "probe descriptor", descriptor)
    }

    fn hashed(version: Version, label: &str, descriptor: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&labelled(version, label, &[])).update(descriptor);
        Self { hash: hasher.finalize().into(), version }
    }
}

/// The hash in hexadecimal, which in version 2 has `2:` before it.
impl fmt::Display for RoundId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = if self.version == Version::Two { "2:" } else { "" };
        write!(f, "{prefix}{}", hex::encode(self.hash))
    }
}

impl From<RoundId> for String {
    fn from(id: RoundId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for RoundId {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let (version, digits) =
            text.strip_prefix("2:").map_or((Version::One, &*text), |rest| (Version::Two, rest));
        Ok(Self { hash: hex::FromHex::from_hex(digits)?, version })
    }
}
