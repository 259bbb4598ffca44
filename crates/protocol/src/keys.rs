//! The long-lived keys of clients and of the server, which the paper makes in KeyGen and SysGen.

use ed25519_dalek::{Signer, SigningKey};
use rand::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::Version;
use crate::curves::{self, ExchangeSecret};
use crate::prg::{SecretKey, labelled};
use crate::redact::redacted_debug;

/// Defines a newtype for public bytes of fixed length, which parses and prints as hexadecimal.
macro_rules! hex_bytes {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name(#[serde(with = "crate::hex_array")] pub [u8; $len]);

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }

        impl std::str::FromStr for $name {
            type Err = hex::FromHexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                hex::FromHex::from_hex(text.trim()).map(Self)
            }
        }
    };
}
pub(crate) use hex_bytes;

hex_bytes!(
    /// A client's Ed25519 public key, by which its peers know it.
    Identity, 32
);
hex_bytes!(
    /// An X25519 public key.
    ExchangeKey, 32
);
hex_bytes!(
    /// An Ed25519 signature.
    Signature, 64
);

/// Why a public key or a signature is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// A signature does not verify under this identity.
    #[error("the signature of {0} is not valid")]
    Signature(Identity),
    /// This key is a point of low order, so anyone could compute a secret agreed with it.
    #[error("X25519 key {0} has low order, so it shares no secret")]
    LowOrder(ExchangeKey),
}

impl Identity {
    pub(crate) fn verify(
        self,
        version: Version,
        purpose: &str,
        parts: &[&[u8; 32]],
        signature: &Signature,
    ) -> Result<(), KeyError> {
        let is_valid =
            curves::verifies_strictly(self, &labelled(version, purpose, parts), signature);
        is_valid.then_some(()).ok_or(KeyError::Signature(self))
    }

    /// Checks a signature that [`ClientKeys::sign_in`] made on the key registry's challenge.
    pub fn verify_sign_in(self, challenge: &str, signature: &Signature) -> Result<(), KeyError> {
        self.verify(
            Version::One,
            "sign-in",
            &[&self.0, blake3::hash(challenge.as_bytes()).as_bytes()],
            signature,
        )
    }

    /// Checks a signature that [`ClientKeys::sign_in_at`] made.
    pub fn verify_sign_in_at(
        self,
        url: &str,
        challenge: &str,
        signature: &Signature,
    ) -> Result<(), KeyError> {
        let [challenge, url] = [challenge, url].map(|it| blake3::hash(it.as_bytes()).into());
        self.verify(Version::One, "bound-sign-in", &[&self.0, &challenge, &url], signature)
    }
}

/// One of the server's two X25519 secret keys for a campaign.
///
/// The coordinator's (the paper's α_0) sends the model, and the aggregator's (α) unmasks sums.
pub struct ServerKey(pub(crate) ExchangeSecret);

impl ServerKey {
    /// Loads a secret key. Any 32 bytes are valid.
    pub fn from_bytes(secret: &[u8; 32]) -> Self {
        Self(ExchangeSecret::from_bytes(*secret))
    }

    /// Computes the public key, which goes in each round's descriptor.
    pub fn public(&self) -> ExchangeKey {
        self.0.public()
    }

    /// The key with which the coordinator hands the aggregator the key of a campaign's stored
    /// models. Each derives it from its own key and the other's. No round has this derivation.
    pub fn storage_wrapping_key(&self, peer: ExchangeKey) -> Result<Zeroizing<[u8; 32]>, KeyError> {
        Ok(blake3::derive_key("keyfold 1 storage wrapping key", &self.0.agree(peer)?.0).into())
    }
}

redacted_debug!(ServerKey, public: |it| it.public());

/// A client's long-lived secret keys: an Ed25519 key for signing, and an X25519 key (the paper's
/// sk_i) for receiving each round's model.
pub struct ClientKeys {
    signing: SigningKey,
    pub(crate) exchange: ExchangeSecret,
}

impl ClientKeys {
    /// Draws new keys, as a client does before it enrols.
    pub fn generate(rng: &mut impl CryptoRng) -> Self {
        Self::from_bytes(&SecretKey::random(rng).0, &SecretKey::random(rng).0)
    }

    /// Loads the two secrets that [`Self::to_bytes`] returned.
    pub fn from_bytes(signing: &[u8; 32], exchange: &[u8; 32]) -> Self {
        Self {
            signing: SigningKey::from_bytes(signing),
            exchange: ExchangeSecret::from_bytes(*exchange),
        }
    }

    /// Returns the signing secret and then the exchange secret, for storing.
    pub fn to_bytes(&self) -> Zeroizing<[[u8; 32]; 2]> {
        Zeroizing::new([self.signing.to_bytes(), self.exchange.to_bytes()])
    }

    /// The public half of the signing key.
    pub fn identity(&self) -> Identity {
        Identity(self.signing.verifying_key().to_bytes())
    }

    /// Signs both public keys for enrolment. The signature is valid only with this invitation.
    pub fn register(&self, invitation: &str) -> Registration {
        let (identity, exchange_key) = (self.identity(), self.exchange.public());
        let invitation = blake3::hash(invitation.as_bytes());
        let signature = self.sign(
            Version::One,
            "enrol",
            &[&identity.0, &exchange_key.0, invitation.as_bytes()],
        );
        Registration { identity, exchange_key, signature }
    }

    /// Signs the key registry's challenge, which the client then exchanges for a token.
    pub fn sign_in(&self, challenge: &str) -> Signature {
        self.sign(
            Version::One,
            "sign-in",
            &[&self.identity().0, blake3::hash(challenge.as_bytes()).as_bytes()],
        )
    }

    /// Signs the challenge together with the URL that it came from. A deployment that passes on
    /// another's challenge then gets a signature that the other refuses.
    pub fn sign_in_at(&self, url: &str, challenge: &str) -> Signature {
        let [challenge, url] = [challenge, url].map(|it| blake3::hash(it.as_bytes()).into());
        self.sign(Version::One, "bound-sign-in", &[&self.identity().0, &challenge, &url])
    }

    /// Signs the replacement of these keys by `next`, so that the client keeps its enrolment.
    pub fn hand_over(&self, next: &Self) -> Handover {
        let (previous, identity) = (self.identity(), next.identity());
        let exchange_key = next.exchange.public();
        let signed = [&previous.0, &identity.0, &exchange_key.0];
        let signatures = [self, next].map(|keys| keys.sign(Version::One, "rotate", &signed));
        Handover { previous, identity, exchange_key, signatures }
    }

    pub(crate) fn sign(&self, version: Version, purpose: &str, parts: &[&[u8; 32]]) -> Signature {
        Signature(self.signing.sign(&labelled(version, purpose, parts)).to_bytes())
    }
}

redacted_debug!(ClientKeys, identity: |it| it.identity());

/// A client's public keys for enrolment, signed to prove that it holds the identity's secret key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Registration {
    /// The key that verifies the client's signatures.
    pub identity: Identity,
    /// The key for which each round's model key is wrapped.
    pub exchange_key: ExchangeKey,
    /// The identity's signature on both keys and on the invitation.
    pub signature: Signature,
}

impl Registration {
    /// Checks the signature for this invitation, and that the exchange key does not have low order.
    pub fn verify(&self, invitation: &str) -> Result<(), KeyError> {
        let invitation = blake3::hash(invitation.as_bytes());
        let parts = [&self.identity.0, &self.exchange_key.0, invitation.as_bytes()];
        self.identity.verify(Version::One, "enrol", &parts, &self.signature)?;
        self.exchange_key.check_order()
    }
}

/// A client's key rotation: its new public keys, signed by both its old and its new identity.
#[derive(Clone, Debug)]
pub struct Handover {
    /// The identity that is being replaced.
    pub previous: Identity,
    /// The new Ed25519 key.
    pub identity: Identity,
    /// The new X25519 key.
    pub exchange_key: ExchangeKey,
    /// The signatures of `previous` and of `identity`, in that order, on all three keys.
    pub signatures: [Signature; 2],
}

impl Handover {
    /// Checks both signatures, and that the new exchange key does not have low order.
    pub fn verify(&self) -> Result<(), KeyError> {
        let signed = [&self.previous.0, &self.identity.0, &self.exchange_key.0];
        self.previous.verify(Version::One, "rotate", &signed, &self.signatures[0])?;
        self.identity.verify(Version::One, "rotate", &signed, &self.signatures[1])?;
        self.exchange_key.check_order()
    }
}
