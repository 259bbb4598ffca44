//! Recovers the sum of the cohort's mask keys from its seals and the key holders' responses.

use std::collections::BTreeMap;

use super::UnmaskError;
use crate::noise::Noise;
use crate::pad::{PadContext, PadPeer, Residues};
use crate::redact::redacted_debug;
use crate::seal::EncodedSeal;
use crate::{
    CheckedDescriptor, Committee, Identity, MessageError, Response, RoundKey, Seal, ServerKey,
};

/// A running sum of the cohort's seals, from which the aggregator recovers the [`KeySum`].
#[derive(Debug)]
pub struct SealSum<'a> {
    round: &'a CheckedDescriptor,
    committee: &'a Committee,
    opening_key: &'a ServerKey,
    pads: PadContext,
    sum: Seal,
}

/// Σs, the sum of the cohort's mask keys. It unmasks the sum of all of the cohort's uploads, and
/// not that of any smaller group.
pub struct KeySum(pub(super) Noise);

impl<'a> SealSum<'a> {
    /// Starts an empty sum. `opening_key` is the secret half of the descriptor's key of that name.
    pub fn new(
        round: &'a CheckedDescriptor,
        committee: &'a Committee,
        opening_key: &'a ServerKey,
    ) -> Self {
        let sum = Seal::new(Residues::zero(), committee.spares);
        Self { round, committee, opening_key, pads: PadContext::new(round.id(), committee), sum }
    }

    /// Adds a member's seal, and removes the pad that the member shares with the aggregator.
    pub fn add(&mut self, member: &RoundKey, seal: &[u8]) -> Result<(), MessageError> {
        let seal = EncodedSeal::check(self.round.id(), self.committee.spares, seal)?;
        let shared = self.opening_key.0.agree(member.key)?;
        let aggregator = PadPeer::Aggregator(self.round.descriptor().opening_key);
        self.sum.add(&seal);
        self.sum.remove_aggregator_pad(&self.pads.derive(&shared, member, aggregator));
        Ok(())
    }

    /// Removes the key holders' pads, and checks that what is left is small enough to be a sum of
    /// honest keys. At most as many holders as there are spares may be missing from `responses`.
    pub fn finish(self, responses: &BTreeMap<Identity, Response>) -> Result<KeySum, UnmaskError> {
        let holders = self.committee.holders.iter();
        let responses: Vec<_> = holders.map(|holder| responses.get(&holder.identity)).collect();
        let key =
            self.sum.remove_holder_pads(&responses).ok_or(UnmaskError::TooFewResponses)?.centred();
        let bound = Noise::bound(self.round.descriptor().roster);
        if key.0.iter().any(|&coefficient| f64::from(coefficient).abs() > bound) {
            return Err(UnmaskError::KeyTooLarge);
        }
        Ok(KeySum(key))
    }
}

redacted_debug!(KeySum);
