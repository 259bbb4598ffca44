//! Signed round keys: one answers the roll call, and a list of them is the challenge.

use serde::{Deserialize, Serialize};

use crate::message::Kind;
use crate::{ClientKeys, ExchangeKey, Identity, KeyError, MessageError, RoundId, Signature};

const ENTRY_BYTES: usize = 128;

/// A client's X25519 key for one round, X_i, signed by its identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoundKey {
    pub identity: Identity,
    pub key: ExchangeKey,
    pub signature: Signature,
}

impl RoundKey {
    pub fn sign(round: RoundId, keys: &ClientKeys, key: ExchangeKey) -> Self {
        let identity = keys.identity();
        Self { identity, key, signature: keys.sign("round-key", &[&round.0, &identity.0, &key.0]) }
    }

    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::RoundKey.header(round);
        write_list(&[*self], &mut bytes);
        bytes
    }

    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        Ok(read_list(Kind::RoundKey.sized_body(round, message, ENTRY_BYTES)?)?[0])
    }

    /// The coordinator's check, without which one client could make all the others refuse.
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

/// ChelGen: the round keys of the cohort S, the clients whose updates are in the sum.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// In order of identity.
    pub members: Vec<RoundKey>,
}

impl Challenge {
    pub fn new(mut members: Vec<RoundKey>) -> Self {
        members.sort_by_key(|member| member.identity);
        Self { members }
    }

    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Challenge.header(round);
        write_list(&self.members, &mut bytes);
        bytes
    }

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
