//! The descriptor of a `probe` round, in which clients mask and seal zeros to show that they can.
//!
//! A probe is exempt from the minimum cohort, so its messages must never count in another round.
//! Otherwise a server could have one client train and its peers send zeros, and read that update.
//! Two things each prevent that: a probe's descriptor has no room for the fields of another kind,
//! and its id is hashed under a label of its own.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::descriptor::check_length;
use crate::parts::FRAME_BYTES;
use crate::{
    DescriptorError, ExchangeKey, Packing, Parts, RoundId, RoundKind, SchemeId, SealShape,
    SealTerms, Version,
};

/// The largest roster of a probe.
pub const MAX_PROBE_ROSTER: u32 = 64;
const PRECISION: u32 = 16;

/// The terms of one `probe` round. It is sent as JSON, and the hash of those bytes is the round's id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProbeDescriptor {
    /// The version of Keyfold's scheme that the campaign uses.
    pub scheme: SchemeId,
    /// Always `probe`.
    pub kind: RoundKind,
    /// The id of the campaign that the round belongs to.
    pub campaign: Uuid,
    /// The round's number in its campaign.
    pub round: u64,
    /// Fresh random bytes, so that no two rounds have the same id.
    #[serde(with = "hex")]
    pub nonce: [u8; 32],
    /// The aggregator's public key.
    pub opening_key: ExchangeKey,
    /// n, the number of clients on the roster, which may be 1.
    pub roster: u32,
}

/// A [`ProbeDescriptor`] that has been parsed and checked.
#[derive(Clone, Debug)]
pub struct CheckedProbe {
    pub(crate) campaign: Uuid,
    pub(crate) packing: Packing,
    seal_terms: SealTerms,
}

impl ProbeDescriptor {
    /// Encodes the descriptor as JSON. Keep these bytes, since the round's id is their hash.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a descriptor has no map")
    }
}

impl CheckedProbe {
    /// Parses and checks the descriptor of a `probe` round.
    pub fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        check_length(bytes)?;
        let ProbeDescriptor { scheme, kind, campaign, opening_key, roster, .. } =
            serde_json::from_slice(bytes)
                .map_err(|error| DescriptorError::Malformed(error.to_string()))?;
        if !SchemeId::own().contains(&scheme) {
            return Err(DescriptorError::Scheme(scheme));
        }
        if kind != RoundKind::Probe {
            return Err(DescriptorError::Kind);
        }
        let packing = (1..=MAX_PROBE_ROSTER)
            .contains(&roster)
            .then(|| Packing::new(PRECISION, MAX_PROBE_ROSTER))
            .flatten()
            .ok_or(DescriptorError::ProbeRoster(roster))?;
        let shape = match scheme.formats() {
            Version::One => SealShape::KEY,
            Version::Two => SealShape::of(true, &[])?,
        };
        let seal_terms = SealTerms {
            round: RoundId::of_probe(scheme.formats(), bytes),
            opening_key,
            roster,
            min_cohort: 1,
            colluders: 0,
            shape,
            vectors: Vec::new(),
            list: None,
            privacy: None,
        };
        Ok(Self { campaign, packing, seal_terms })
    }

    /// The hash of the bytes that were parsed.
    pub fn id(&self) -> RoundId {
        self.seal_terms.round
    }

    /// The terms of the steps from the roll call on.
    pub fn seal_terms(&self) -> &SealTerms {
        &self.seal_terms
    }

    /// An upload is one part, with one block.
    pub fn parts(&self) -> Parts {
        Parts::whole((self.packing.block_bytes() + FRAME_BYTES) as u64)
    }
}
