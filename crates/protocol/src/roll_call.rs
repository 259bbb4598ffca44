//! Signed round keys, with which clients answer the roll call.

use crate::message::Kind;
use crate::{
    ClientKeys, Digest, EncapsulationKey, ExchangeKey, Identity, KeyError, MessageError, RoundId,
    Signature, Version,
};

/// A client's ephemeral public keys for one round, signed by its identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundKey {
    /// The client that made the keys.
    pub identity: Identity,
    /// The X25519 key X_i, from which the client's pads are derived.
    pub key: ExchangeKey,
    /// In version 2, the hash of the client's encapsulation key.
    pub kem_digest: Option<Digest>,
    /// The identity's signature on the round's id and on the other fields.
    pub signature: Signature,
}

impl RoundKey {
    /// The length of an encoded identity, X25519 key and signature, with which every entry starts.
    pub(crate) const BYTES: usize = 128;

    /// Signs `key`, and in version 2 `kem_digest`, as this client's keys for `round`.
    pub fn sign(
        round: RoundId,
        keys: &ClientKeys,
        key: ExchangeKey,
        kem_digest: Option<Digest>,
    ) -> Self {
        let unsigned =
            Self { identity: keys.identity(), key, kem_digest, signature: Signature([0; 64]) };
        let signature = keys.sign(round.version, "round-key", &unsigned.signed_parts(&round));
        Self { signature, ..unsigned }
    }

    /// Encodes the message that answers the roll call, which in version 2 has the `kem_key` too.
    pub fn to_bytes(&self, round: RoundId, kem_key: Option<&EncapsulationKey>) -> Vec<u8> {
        let mut bytes = Kind::RoundKey.header(round);
        self.write_entry(kem_key, &mut bytes);
        bytes
    }

    /// Decodes an answer to the roll call, and checks any encapsulation key in it. The signature is
    /// left to [`Self::check`].
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        Ok(Self::parse_answer(round, message)?.0)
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
        let parts = self.signed_parts(&round);
        self.identity.verify(round.version, "round-key", &parts, &self.signature)
    }

    fn signed_parts<'a>(&'a self, round: &'a RoundId) -> Vec<&'a [u8; 32]> {
        let kem_digest = self.kem_digest.as_ref().map(|digest| &digest.0);
        [&round.hash, &self.identity.0, &self.key.0].into_iter().chain(kem_digest).collect()
    }

    /// As [`Self::parse`], and returns the encapsulation key too.
    pub(crate) fn parse_answer(round: RoundId, message: &[u8]) -> Result<Entry, MessageError> {
        Self::read_entry(Kind::RoundKey.sized_body(round, message, Self::entry_bytes(round))?)
    }

    /// The length of an entry in an answer to the roll call, or in a committee.
    pub(crate) fn entry_bytes(round: RoundId) -> usize {
        Self::BYTES + if round.version == Version::Two { EncapsulationKey::BYTES } else { 0 }
    }

    pub(crate) fn write_entry(&self, kem_key: Option<&EncapsulationKey>, bytes: &mut Vec<u8>) {
        bytes.extend(self.identity.0.iter().chain(&self.key.0).chain(&self.signature.0));
        bytes.extend_from_slice(kem_key.map_or(&[], EncapsulationKey::as_bytes));
    }

    pub(crate) fn read_entry(entry: &[u8]) -> Result<Entry, MessageError> {
        let (start, rest) = entry.split_first_chunk().ok_or(MessageError::Ragged)?;
        let kem_key = (!rest.is_empty()).then(|| EncapsulationKey::check(rest)).transpose()?;
        Ok((Self::read(start, kem_key.as_ref().map(EncapsulationKey::digest)), kem_key))
    }

    pub(crate) fn read(bytes: &[u8; Self::BYTES], kem_digest: Option<Digest>) -> Self {
        let [identity, key, r, s]: [[u8; 32]; 4] = bytemuck::cast(*bytes);
        let signature = Signature(bytemuck::cast([r, s]));
        Self { identity: Identity(identity), key: ExchangeKey(key), kem_digest, signature }
    }
}

/// A round key with, in version 2, the encapsulation key whose hash it holds.
pub(crate) type Entry = (RoundKey, Option<EncapsulationKey>);

/// Splits a list into its entries, all of which are `len` bytes long.
pub(crate) fn entries(
    list: &[u8],
    len: usize,
) -> Result<impl Iterator<Item = &[u8]>, MessageError> {
    list.len().is_multiple_of(len).then(|| list.chunks_exact(len)).ok_or(MessageError::Ragged)
}
