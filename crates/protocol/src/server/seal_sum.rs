//! Recovers the sum of the cohort's secrets from its seals and the key holders' responses.

use std::collections::BTreeMap;

use keyfold_model::encoding::Inconsistent;
use keyfold_model::numbers::{self, NamedValues};

use super::UnmaskError;
use crate::noise::Noise;
use crate::pad::PadContext;
use crate::redact::redacted_debug;
use crate::seal_vector::SealVector;
use crate::{
    Committee, Identity, MessageError, Response, RoundKey, Seal, SealTerms, ServerKey, mersenne,
};

/// A running sum of the cohort's seals, from which the aggregator recovers their [`SecretSum`].
#[derive(Debug)]
pub struct SealSum<'a> {
    terms: &'a SealTerms,
    committee: &'a Committee,
    opening_key: &'a ServerKey,
    pads: PadContext,
    sum: Seal,
    members: u32,
}

/// The sum of what a cohort has sealed.
pub struct SecretSum {
    /// Σs, which unmasks the sum of all of the cohort's uploads, and not that of any smaller group.
    /// It is zero in a round without uploads.
    pub(super) key: Noise,
    /// The sums of the round's vectors of exact numbers.
    pub values: NamedValues,
    /// In a private round, the standard deviation of the noise in each of those.
    pub noise: Option<f64>,
}

impl<'a> SealSum<'a> {
    /// Starts an empty sum. `opening_key` is the secret half of the descriptor's key of that name.
    pub fn new(terms: &'a SealTerms, committee: &'a Committee, opening_key: &'a ServerKey) -> Self {
        let sum = Seal::new(SealVector::zero(terms.shape), committee.spares);
        let pads = PadContext::new(terms, committee);
        Self { terms, committee, opening_key, pads, sum, members: 0 }
    }

    /// Adds a member's seal, and removes the pad that the member shares with the aggregator.
    pub fn add(&mut self, member: &RoundKey, seal: &[u8]) -> Result<(), MessageError> {
        let SealTerms { round, shape, opening_key, .. } = *self.terms;
        let Committee { holders, spares, .. } = self.committee;
        let seal = Seal::vectors(round, shape, holders.len(), *spares, seal)?;
        let shared = self.opening_key.0.agree(member.key)?;
        self.sum.add(&seal);
        self.sum.remove_aggregator_pad(&self.pads.aggregator_pad(&shared, member, opening_key));
        self.members += 1;
        Ok(())
    }

    /// Removes the key holders' pads, and checks that what is left can be a sum of honest secrets.
    /// At most as many holders as there are spares may be missing from `responses`.
    pub fn finish(
        self,
        responses: &BTreeMap<Identity, Response>,
    ) -> Result<SecretSum, UnmaskError> {
        let holders = self.committee.holders.iter();
        let responses: Vec<_> = holders.map(|holder| responses.get(&holder.identity)).collect();
        let sum = self.sum.remove_holder_pads(&responses).ok_or(UnmaskError::TooFewResponses)?;

        let key = sum.key.as_ref().map_or_else(|| Noise(Box::new([0; _])), |key| key.centred());
        let bound = Noise::bound(self.terms.roster);
        if key.0.iter().any(|&coefficient| f64::from(coefficient).abs() > bound) {
            return Err(UnmaskError::KeyTooLarge);
        }
        if sum.numbers.last().is_some_and(|&zeros| zeros != 0) {
            return Err(UnmaskError::NotZero);
        }
        let sums = Vec::from_iter(sum.numbers.iter().copied().map(mersenne::centred));
        let SealTerms { vectors, privacy, .. } = self.terms;
        let values = match privacy {
            Some(privacy) => privacy.decode(vectors, &sums, self.members),
            None => numbers::decode(vectors, &sums, self.terms.real_limit(), self.members),
        };
        let noise = privacy.map(|privacy| privacy.noise(self.members as usize));
        Ok(SecretSum { key, values: values.ok_or(Inconsistent::TooLarge)?, noise })
    }
}

redacted_debug!(SecretSum);
