//! ML-KEM-768, on which version 2's pads rest as well as on X25519.
//!
//! The library takes its randomness from the caller, so every secret still comes from the system.

use libcrux_ml_kem::mlkem768::{self, MlKem768PrivateKey, MlKem768PublicKey};
use rand::CryptoRng;
use zeroize::Zeroizing;

use crate::prg::{SecretKey, wipe};
use crate::redact::redacted_debug;
use crate::{Digest, MessageError};

const CIPHERTEXT_BYTES: usize = 1088;

/// A client's public ML-KEM key ek_i for one round, which has passed the check of FIPS 203.
#[derive(Clone, PartialEq, Eq)]
pub struct EncapsulationKey(Box<[u8; Self::BYTES]>);

/// The secret half of an [`EncapsulationKey`]. It is wiped when dropped.
pub(crate) struct DecapsulationKey(Box<MlKem768PrivateKey>);

/// An ML-KEM ciphertext from a client to a key holder, with the tag that shows who made it.
#[derive(Clone, PartialEq, Eq)]
pub struct Capsule {
    /// ct_ij, from which the holder gets the secret ss_ij.
    pub ciphertext: [u8; CIPHERTEXT_BYTES],
    /// Derived from the two parties' Diffie–Hellman secret, and the ciphertext's hash.
    pub tag: [u8; 32],
}

impl EncapsulationKey {
    pub(crate) const BYTES: usize = 1184;

    /// Checks the key's length, and that each of its coefficients is reduced.
    pub(crate) fn check(bytes: &[u8]) -> Result<Self, MessageError> {
        let key = MlKem768PublicKey::try_from(bytes).ok().filter(mlkem768::validate_public_key);
        key.map(|key| Self(Box::new(key.into()))).ok_or(MessageError::EncapsulationKey)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0[..]
    }

    pub(crate) fn digest(&self) -> Digest {
        Digest::of(self.as_bytes())
    }

    /// Returns a ciphertext and its secret. `randomness` must be secret, and used only once.
    pub(crate) fn encapsulate(
        &self,
        randomness: &SecretKey,
    ) -> ([u8; CIPHERTEXT_BYTES], SecretKey) {
        let (ciphertext, secret) = mlkem768::encapsulate(&(&*self.0).into(), randomness.0);
        (ciphertext.into(), SecretKey(secret))
    }
}

impl DecapsulationKey {
    pub(crate) fn generate(rng: &mut impl CryptoRng) -> (Self, EncapsulationKey) {
        let mut seed = Zeroizing::new([0; 64]);
        rng.fill_bytes(&mut *seed);
        let (secret, public) = mlkem768::generate_key_pair(*seed).into_parts();
        (Self(Box::new(secret)), EncapsulationKey(Box::new(public.into())))
    }

    pub(crate) fn decapsulate(&self, capsule: &Capsule) -> SecretKey {
        SecretKey(mlkem768::decapsulate(&self.0, &(&capsule.ciphertext).into()))
    }
}

impl Drop for DecapsulationKey {
    fn drop(&mut self) {
        wipe(&mut self.0[0..]);
    }
}

impl Capsule {
    /// The length of an encoded capsule.
    pub const BYTES: usize = CIPHERTEXT_BYTES + 32;

    /// Decodes a capsule. Any bytes are one, until the holder checks the tag.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let (ciphertext, tag) = bytes.split_at(CIPHERTEXT_BYTES);
        Self {
            ciphertext: bytemuck::pod_read_unaligned(ciphertext),
            tag: bytemuck::pod_read_unaligned(tag),
        }
    }

    pub(crate) fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend_from_slice(&self.ciphertext);
        bytes.extend_from_slice(&self.tag);
    }
}

redacted_debug!(EncapsulationKey, digest: |it| it.digest());
redacted_debug!(Capsule);
