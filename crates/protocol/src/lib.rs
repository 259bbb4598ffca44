//! The cryptography of Keyfold, and each party's steps.
//!
//! A client hides its update under a ring-LWE *mask* with a short key. Masks add up: the sum of the
//! uploads can be unmasked with the sum of the keys. The client then hides its key under *pads*,
//! each derived from a Diffie–Hellman secret with one *key holder*. The holders reveal only sums of
//! pads over the *cohort*, the clients in the sum, so the server learns only the sum of the keys.
//!
//! Version 2 adds ML-KEM to each pad with a holder, and exact numbers that travel beside the key. A
//! `sum` round has only those numbers, and no upload. In a *private* round, each client adds a share of
//! Gaussian noise to all that it sends.
//!
//! The manual's page on the protocol explains the design and defines the symbols used here, and its
//! page on formats gives every byte. "The paper" is Yang et al., arXiv 2306.08970, whose parties
//! and steps Keyfold keeps.
//!
//! [`client`] holds a client's steps, each of which consumes the one before. [`server`] holds the
//! coordinator's and the aggregator's. Nothing here opens a file or a socket, reads a clock or
//! draws randomness of its own: callers pass [`system_rng`] to each step that needs a secret.

mod challenge;
pub mod client;
mod committee;
mod curves;
mod descriptor;
mod digest;
mod envelope;
mod gaussian;
mod hex_array;
mod kem;
mod keys;
mod mask;
mod mersenne;
mod message;
mod noise;
mod packing;
mod pad;
mod parts;
mod prg;
mod probe_descriptor;
mod redact;
mod residues;
mod roll_call;
mod round_id;
mod seal;
mod seal_terms;
mod seal_vector;
pub mod server;
mod sum_descriptor;
mod threads;

pub use challenge::Challenge;
pub use committee::{Committee, MAX_HOLDERS, spares};
pub use descriptor::{
    CheckedDescriptor, Descriptor, DescriptorError, MAX_ROSTER, ModelRef, RoundKind, SchemeId,
};
pub use digest::{Digest, Digesting};
pub use kem::{Capsule, EncapsulationKey};
pub use keys::{
    ClientKeys, ExchangeKey, Handover, Identity, KeyError, Registration, ServerKey, Signature,
};
pub use message::{HEADER_BYTES, Kind, MessageError};
pub use packing::Packing;
pub use parts::{Parts, part_digest};
pub use prg::{random_bytes, system_rng};
pub use probe_descriptor::{CheckedProbe, MAX_PROBE_ROSTER, ProbeDescriptor};
pub use roll_call::RoundKey;
pub use round_id::{RoundId, Version};
pub use seal::{Response, Seal};
pub use seal_terms::SealTerms;
pub use seal_vector::SealShape;
pub use sum_descriptor::{CheckedSum, SumDescriptor};
