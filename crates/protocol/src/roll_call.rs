//! Signed round keys, and the two messages made only of them: the answer to the roll call, and the
//! challenge.

use serde::{Deserialize, Serialize};

use crate::message::Kind;
use crate::{ClientKeys, ExchangeKey, Identity, KeyError, MessageError, RoundId, Signature};

/// The length of an encoded [`RoundKey`].
const ENTRY_BYTES: usize = 128;

/// A client's ephemeral X25519 public key for one round, signed by its identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundKey {
    /// The client that made the key.
    pub identity: Identity,
    /// The public key X_i, from which the client's pads are derived.
    pub key: ExchangeKey,
    /// The identity's signature on the round's id, the identity and the key.
    pub signature: Signature,
}

impl RoundKey {
    /// Signs `key` as this client's key for `round`.
    pub fn sign(round: RoundId, keys: &ClientKeys, key: ExchangeKey) -> Self {
        let identity = keys.identity();
        Self { identity, key, signature: keys.sign("round-key", &[&round.0, &identity.0, &key.0]) }
    }

    /// Encodes the message that answers the roll call.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::RoundKey.header(round);
        write_list(&[*self], &mut bytes);
        bytes
    }

    /// Decodes an answer to the roll call. The signature is left to [`Self::check`].
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        Ok(read_list(Kind::RoundKey.sized_body(round, message, ENTRY_BYTES)?)?[0])
    }

    /// Checks that the key is `sender`'s, is validly signed, and does not have low order.
    ///
    /// The coordinator must call this before it passes a key on. Clients refuse a list with a bad
    /// key in it, so one client could otherwise make all the others leave the round.
    pub fn check(&self, round: RoundId, sender: Identity) -> Result<(), MessageError> {
        if self.identity != sender {
            return Err(MessageError::Sender);
        }
        self.verify(round)?;
        Ok(self.key.check_order()?)
    }

    pub(crate) fn verify(&self, round: RoundId) -> Result<(), KeyError> {
        self.identity.verify(
            "round-key",
            &[&round.0, &self.identity.0, &self.key.0],
            &self.signature,
        )
    }
}

/// The message that tells the key holders who is in the cohort S, the clients whose updates are in
/// the sum. It is the output of the paper's ChelGen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// The cohort's round keys, in order of identity.
    pub members: Vec<RoundKey>,
}

impl Challenge {
    /// Makes the challenge for a cohort that is given in any order.
    pub fn new(mut members: Vec<RoundKey>) -> Self {
        members.sort_by_key(|member| member.identity);
        Self { members }
    }

    /// Encodes the challenge as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Challenge.header(round);
        write_list(&self.members, &mut bytes);
        bytes
    }

    /// Decodes a challenge, without checking its signatures or its order.
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        Ok(Self { members: read_list(Kind::Challenge.body(round, message)?)? })
    }
}

pub(crate) fn write_list(entries: &[RoundKey], bytes: &mut Vec<u8>) {
    for entry in entries {
        bytes.extend(entry.identity.0.iter().chain(&entry.key.0).chain(&entry.signature.0));
    }
}

pub(crate) fn read_list(bytes: &[u8]) -> Result<Vec<RoundKey>, MessageError> {
    let (entries, []) = bytes.as_chunks::<ENTRY_BYTES>() else { return Err(MessageError::Ragged) };
    let read = |&entry| {
        let [identity, key, r, s]: [[u8; 32]; 4] = bytemuck::cast(entry);
        let signature = Signature(bytemuck::cast([r, s]));
        RoundKey { identity: Identity(identity), key: ExchangeKey(key), signature }
    };
    Ok(entries.iter().map(read).collect())
}
