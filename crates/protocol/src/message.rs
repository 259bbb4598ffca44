//! The header that every binary message starts with.

use crate::{Identity, KeyError, RoundId};

const MAGIC: [u8; 2] = *b"KF";
/// The length of a header: `KF`, a byte each for the kind and the version, and the round's id.
pub const HEADER_BYTES: usize = 36;

/// The type of a binary message, as the letter in its header. Every scheme uses these headers.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Kind {
    /// The key of the round's model, encrypted for one client.
    WrappedKey = b'W',
    /// The round's model, encrypted.
    Model = b'M',
    /// One part of a client's masked update.
    Upload = b'U',
    /// A client's answer to the roll call.
    RoundKey = b'K',
    /// The list of key holders.
    Committee = b'D',
    /// A client's mask key, hidden under pads.
    Seal = b'S',
    /// The list of the clients in the sum.
    Challenge = b'C',
    /// A key holder's answer to the challenge.
    Response = b'R',
}

/// Why a binary message is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MessageError {
    /// The header is missing, or is that of another kind of message. This names the expected kind.
    #[error("the message is not {0}")]
    Kind(&'static str),
    /// The header has this version, which is not the round's.
    #[error("the message is in version {0} of its format, which is not its round's")]
    Version(u8),
    /// The header has another round's id.
    #[error("the message belongs to another round")]
    Round,
    /// The message is too long or too short.
    #[error("the message has {actual} bytes, and should have {expected}")]
    Length {
        /// The right length in bytes, header included.
        expected: u64,
        /// The number of bytes that were read.
        actual: u64,
    },
    /// A list of round keys is cut off partway through an entry.
    #[error("the message ends inside an entry")]
    Ragged,
    /// A seal or a response holds a value that is not reduced.
    #[error("the message holds a value that is not below its modulus")]
    Residue,
    /// A part of an upload is corrupt, or was sent under the wrong number.
    #[error("the part does not match its digest, which covers its blocks and its number")]
    Digest,
    /// An encrypted message fails its AES-GCM check, or has bytes after its end.
    #[error("the message fails authentication")]
    Forged,
    /// A client sent a round key that names another client.
    #[error("the round key is signed by an identity other than the sender's")]
    Sender,
    /// A public key or a signature in the message is not valid.
    #[error(transparent)]
    Key(#[from] KeyError),
    /// An ML-KEM encapsulation key fails the check that FIPS 203 requires.
    #[error("an encapsulation key is not valid")]
    EncapsulationKey,
    /// The capsule that a challenge gives for this member is not one that the member made.
    #[error("the capsule of {0} does not match its tag")]
    Tag(Identity),
}

impl Kind {
    /// Returns the header for a message of this kind in `round`.
    pub fn header(self, round: RoundId) -> Vec<u8> {
        [&MAGIC[..], &[self as u8, round.version as u8], &round.hash].concat()
    }

    /// Checks the header, and returns what follows it.
    pub(crate) fn body(self, round: RoundId, message: &[u8]) -> Result<&[u8], MessageError> {
        match message.split_first_chunk::<HEADER_BYTES>() {
            Some(([k, f, kind, version, id @ ..], body))
                if [*k, *f] == MAGIC && *kind == self as u8 =>
            {
                if *version != round.version as u8 {
                    return Err(MessageError::Version(*version));
                }
                if *id != round.hash {
                    return Err(MessageError::Round);
                }
                Ok(body)
            }
            _ => Err(MessageError::Kind(self.name())),
        }
    }

    /// Checks the header, and returns a body of exactly `len` bytes.
    pub fn sized_body(
        self,
        round: RoundId,
        message: &[u8],
        len: usize,
    ) -> Result<&[u8], MessageError> {
        let body = self.body(round, message)?;
        if body.len() != len {
            let (expected, actual) = ((HEADER_BYTES + len) as u64, message.len() as u64);
            return Err(MessageError::Length { expected, actual });
        }
        Ok(body)
    }

    fn name(self) -> &'static str {
        match self {
            Self::WrappedKey => "a wrapped key",
            Self::Model => "an encrypted model",
            Self::Upload => "an upload",
            Self::RoundKey => "a round key",
            Self::Committee => "a committee",
            Self::Seal => "a seal",
            Self::Challenge => "a challenge",
            Self::Response => "a response",
        }
    }
}
