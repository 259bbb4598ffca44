//! Seals, which hide each client's mask key and exact numbers under pads, and responses, which
//! remove the pads from a sum of seals.

#[cfg(test)]
mod secrecy;

use std::iter::{once, zip};

use crate::message::Kind;
use crate::redact::redacted_debug;
use crate::seal_vector::{EncodedVector, Factor, SealVector};
use crate::{Capsule, MessageError, RoundId, SealShape, Version};

/// A client's secrets, hidden under its pads with the aggregator and with every key holder. It
/// takes the place of the paper's E_i2.
///
/// Seals are linear: their sum is a seal of the sum of the secrets.
pub struct Seal {
    /// d_i, the secrets plus all of the pads.
    padded: SealVector,
    /// h_im, one for each spare: weighted sums of the holders' pads. Like the parities of an
    /// erasure code, they make up for holders that do not respond.
    parities: Vec<SealVector>,
}

impl Seal {
    /// Checks a seal's length for a committee of this size, and that every value is reduced.
    pub fn check(
        round: RoundId,
        shape: SealShape,
        holders: usize,
        spares: u16,
        message: &[u8],
    ) -> Result<(), MessageError> {
        Self::vectors(round, shape, holders, spares, message).map(drop)
    }

    /// The capsules at the end of a seal of version 2, one for each of the `holders` in order.
    pub fn capsules(holders: usize, message: &[u8]) -> &[[u8; Capsule::BYTES]] {
        let (_, capsules) = message.as_rchunks();
        &capsules[capsules.len().saturating_sub(holders)..]
    }

    /// As [`Self::check`], and returns d_i followed by the parities.
    pub(crate) fn vectors(
        round: RoundId,
        shape: SealShape,
        holders: usize,
        spares: u16,
        message: &[u8],
    ) -> Result<Vec<EncodedVector<'_>>, MessageError> {
        let vectors = (usize::from(spares) + 1) * shape.bytes();
        let capsules = if round.version == Version::Two { holders * Capsule::BYTES } else { 0 };
        let body = Kind::Seal.sized_body(round, message, vectors + capsules)?;
        body[..vectors].chunks(shape.bytes()).map(|it| EncodedVector::check(shape, it)).collect()
    }

    /// Encodes the seal as a message of `round`.
    pub(crate) fn to_bytes(&self, round: RoundId, capsules: &[Capsule]) -> Vec<u8> {
        let mut bytes = Kind::Seal.header(round);
        let vectors = (1 + self.parities.len()) * self.padded.shape().bytes();
        bytes.reserve_exact(vectors + capsules.len() * Capsule::BYTES);
        once(&self.padded).chain(&self.parities).for_each(|vector| vector.write(&mut bytes));
        capsules.iter().for_each(|capsule| capsule.write(&mut bytes));
        bytes
    }

    /// Starts a seal of `secrets`. It hides nothing until pads are added.
    pub(crate) fn new(secrets: SealVector, spares: u16) -> Self {
        let parities = (0..spares).map(|_| SealVector::zero(secrets.shape())).collect();
        Self { padded: secrets, parities }
    }

    pub(crate) fn add_aggregator_pad(&mut self, pad: &SealVector) {
        self.padded.add(pad);
    }

    pub(crate) fn remove_aggregator_pad(&mut self, pad: &SealVector) {
        self.padded.add_multiple(Factor::new(1).negate(), pad);
    }

    /// Adds the pad shared with the holder numbered `holder`.
    pub(crate) fn add_holder_pad(&mut self, holder: u32, pad: &SealVector) {
        self.padded.add(pad);
        let mut power = Factor::new(1);
        for parity in &mut self.parities {
            power = power.multiply(Factor::new(holder));
            parity.add_multiple(power, pad);
        }
    }

    /// Adds another seal, as [`Self::vectors`] gives it.
    pub(crate) fn add(&mut self, other: &[EncodedVector<'_>]) {
        let sums = once(&mut self.padded).chain(&mut self.parities);
        zip(sums, other).for_each(|(sum, term)| sum.add_encoded(term));
    }

    /// Removes the holders' pads from a sum of seals, which leaves the sum of the secrets.
    /// `responses` has an entry for each holder, in order. Returns `None` if more are missing than
    /// there are spares.
    ///
    /// The locator L is the polynomial that is 1 at 0 and 0 at each missing holder's number. Adding
    /// the parities times L's coefficients multiplies holder j's pads by L(j). That cancels the
    /// missing holders' pads, and each other holder's go when L(j) times its response is
    /// subtracted.
    pub(crate) fn remove_holder_pads(
        mut self,
        responses: &[Option<&Response>],
    ) -> Option<SealVector> {
        let numbered = || (1..).map(Factor::new).zip(responses);
        let mut locator = vec![Factor::new(1)];
        for (missing, _) in numbered().filter(|(_, response)| response.is_none()) {
            let slope = missing.invert().negate();
            locator.push(Factor::new(0));
            for degree in (1..locator.len()).rev() {
                locator[degree] = locator[degree].add(locator[degree - 1].multiply(slope));
            }
        }
        let parities = self.parities.get(..locator.len() - 1)?;
        for (&coefficient, parity) in locator[1..].iter().zip(parities) {
            self.padded.add_multiple(coefficient, parity);
        }
        for (holder, response) in numbered().filter_map(|(j, response)| Some((j, (*response)?))) {
            let weight =
                locator.iter().rfold(Factor::new(0), |sum, &it| sum.multiply(holder).add(it));
            self.padded.add_multiple(weight.negate(), &response.0);
        }
        Some(self.padded)
    }
}

/// A key holder's answer to the challenge: T_j, the sum of the pads that it shares with the cohort.
/// It is the output of the paper's ResGen.
pub struct Response(pub(crate) SealVector);

impl Response {
    /// Decodes a response, and checks its length and that every value is reduced.
    pub fn parse(round: RoundId, shape: SealShape, message: &[u8]) -> Result<Self, MessageError> {
        let body = Kind::Response.sized_body(round, message, shape.bytes())?;
        Ok(Self(EncodedVector::check(shape, body)?.decode()))
    }

    /// Encodes the response as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Response.header(round);
        self.0.write(&mut bytes);
        bytes
    }
}

redacted_debug!(Seal, spares: |it| it.parities.len());

redacted_debug!(Response);
