//! The sum of the cohort's mask keys, from its seals and the holders' responses.

use std::collections::BTreeMap;
use std::fmt;

use super::OpenError;
use crate::noise::Noise;
use crate::pad::{Pads, Receiver, Residues};
use crate::{Committee, Identity, MessageError, Response, Round, RoundKey, Seal, ServerKey};

/// Agg, on seals.
#[derive(Debug)]
pub struct SealSum<'a> {
    round: &'a Round,
    committee: &'a Committee,
    opening_key: &'a ServerKey,
    pads: Pads,
    sum: Seal,
}

/// Σs, which opens the sum of the cohort's uploads and no part of it.
pub struct KeySum(pub(super) Noise);

impl<'a> SealSum<'a> {
    pub fn new(round: &'a Round, committee: &'a Committee, opening_key: &'a ServerKey) -> Self {
        let sum = Seal::new(Residues::zero(), committee.spares);
        Self { round, committee, opening_key, pads: Pads::new(round.id(), committee), sum }
    }

    /// Adds a member's seal, less the pad that it shares with the aggregator.
    pub fn add(&mut self, member: &RoundKey, seal: &[u8]) -> Result<(), MessageError> {
        let seal = Seal::parse(self.round.id(), self.committee.spares, seal)?;
        let shared = self.opening_key.0.agree(member.key)?;
        let aggregator = Receiver::Aggregator(self.round.descriptor().opening_key);
        self.sum.add(&seal);
        self.sum.remove_aggregator_pad(&self.pads.derive(&shared, member, aggregator));
        Ok(())
    }

    /// Dec, on the key. Any holders but as many as there are spares must have responded.
    pub fn open(self, responses: &BTreeMap<Identity, Response>) -> Result<KeySum, OpenError> {
        let holders = self.committee.holders.iter();
        let responses: Vec<_> = holders.map(|holder| responses.get(&holder.identity)).collect();
        let key = self.sum.open(&responses).ok_or(OpenError::TooFewResponses)?.centred();
        let bound = Noise::bound(self.round.descriptor().roster);
        if key.0.iter().any(|&coefficient| f64::from(coefficient).abs() > bound) {
            return Err(OpenError::KeyTooLarge);
        }
        Ok(KeySum(key))
    }
}

impl fmt::Debug for KeySum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeySum").finish_non_exhaustive()
    }
}
