//! Seals, which hide each client's mask key under pads, and responses, which remove the pads from a
//! sum of seals.

#[cfg(test)]
mod secrecy;

use crate::message::{HEADER_BYTES, Kind};
use crate::pad::{Encoded, MODULUS, Residues};
use crate::redact::redacted_debug;
use crate::{MessageError, RoundId};

/// A client's mask key, hidden under its pads with the aggregator and with every key holder. It
/// takes the place of the paper's E_i2.
///
/// Seals are linear: their sum is a seal of the sum of the keys.
pub struct Seal {
    /// d_i, the key plus all of the pads.
    padded_key: Residues,
    /// h_im, one for each spare: weighted sums of the holders' pads. Like the parities of an
    /// erasure code, they make up for holders that do not respond.
    parities: Vec<Residues>,
}

impl Seal {
    /// The length of a seal's message in a round with this many spares.
    pub fn bytes(spares: u16) -> usize {
        HEADER_BYTES + (usize::from(spares) + 1) * Residues::BYTES
    }

    /// Decodes a seal, and checks its length and that every value is below 65521.
    pub fn parse(round: RoundId, spares: u16, message: &[u8]) -> Result<Self, MessageError> {
        let EncodedSeal { padded_key, parities } = EncodedSeal::check(round, spares, message)?;
        let parities = parities.into_iter().map(Encoded::decode).collect();
        Ok(Self { padded_key: padded_key.decode(), parities })
    }

    /// Encodes the seal as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Seal.header(round);
        bytes.reserve_exact((1 + self.parities.len()) * Residues::BYTES);
        for part in [&self.padded_key].into_iter().chain(&self.parities) {
            bytes.extend(part.as_bytes());
        }
        bytes
    }

    /// Starts a seal of `key`. It hides nothing until pads are added.
    pub(crate) fn new(key: Residues, spares: u16) -> Self {
        Self { padded_key: key, parities: (0..spares).map(|_| Residues::zero()).collect() }
    }

    pub(crate) fn add_aggregator_pad(&mut self, pad: &Residues) {
        self.padded_key.add(pad);
    }

    pub(crate) fn remove_aggregator_pad(&mut self, pad: &Residues) {
        self.padded_key.add_multiple(negate(1), pad);
    }

    /// Adds the pad shared with the holder numbered `holder`.
    pub(crate) fn add_holder_pad(&mut self, holder: u32, pad: &Residues) {
        self.padded_key.add(pad);
        let mut power = 1;
        for parity in &mut self.parities {
            power = power * holder % MODULUS;
            parity.add_multiple(power, pad);
        }
    }

    pub(crate) fn add(&mut self, other: &EncodedSeal<'_>) {
        self.padded_key.add_encoded(other.padded_key);
        for (sum, &parity) in self.parities.iter_mut().zip(&other.parities) {
            sum.add_encoded(parity);
        }
    }

    /// Removes the holders' pads from a sum of seals, which leaves the sum of the keys. `responses`
    /// has an entry for each holder, in order. Returns `None` if more are missing than there are
    /// spares.
    ///
    /// The locator L is the polynomial that is 1 at 0 and 0 at each missing holder's number. Adding
    /// the parities times L's coefficients multiplies holder j's pads by L(j). That cancels the
    /// missing holders' pads, and each other holder's go when L(j) times its response is
    /// subtracted.
    pub(crate) fn remove_holder_pads(
        mut self,
        responses: &[Option<&Response>],
    ) -> Option<Residues> {
        let numbered = || (1..).zip(responses);
        let mut locator = vec![1];
        for (missing, _) in numbered().filter(|(_, response)| response.is_none()) {
            let slope = negate(invert(missing));
            locator.push(0);
            for degree in (1..locator.len()).rev() {
                locator[degree] = (locator[degree] + locator[degree - 1] * slope) % MODULUS;
            }
        }
        let parities = self.parities.get(..locator.len() - 1)?;
        for (&coefficient, parity) in locator[1..].iter().zip(parities) {
            self.padded_key.add_multiple(coefficient, parity);
        }
        for (holder, response) in numbered().filter_map(|(j, response)| Some((j, (*response)?))) {
            let weight =
                locator.iter().rfold(0, |sum, coefficient| (sum * holder + coefficient) % MODULUS);
            self.padded_key.add_multiple(negate(weight), &response.0);
        }
        Some(self.padded_key)
    }
}

/// A [`Seal`] that is checked where it lies in its message, so that it can be added without a copy.
pub(crate) struct EncodedSeal<'a> {
    padded_key: Encoded<'a>,
    parities: Vec<Encoded<'a>>,
}

impl<'a> EncodedSeal<'a> {
    pub(crate) fn check(
        round: RoundId,
        spares: u16,
        message: &'a [u8],
    ) -> Result<Self, MessageError> {
        let body = Kind::Seal.sized_body(round, message, Seal::bytes(spares) - HEADER_BYTES)?;
        let (padded_key, parities) = body.split_at(Residues::BYTES);
        let parities = parities.chunks_exact(Residues::BYTES).map(Encoded::check);
        Ok(Self {
            padded_key: Encoded::check(padded_key)?,
            parities: parities.collect::<Result<_, _>>()?,
        })
    }
}

/// A key holder's answer to the challenge: T_j, the sum of the pads that it shares with the cohort.
/// It is the output of the paper's ResGen.
pub struct Response(pub(crate) Residues);

impl Response {
    /// Decodes a response, and checks its length and that every value is below 65521.
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        let body = Kind::Response.sized_body(round, message, Residues::BYTES)?;
        Ok(Self(Encoded::check(body)?.decode()))
    }

    /// Encodes the response as a message of `round`.
    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        [&Kind::Response.header(round), self.0.as_bytes()].concat()
    }
}

redacted_debug!(Seal, spares: |it| it.parities.len());

redacted_debug!(Response);

fn negate(x: u32) -> u32 {
    (MODULUS - x) % MODULUS
}

/// Returns the inverse of `x` modulo 65521, by Fermat's little theorem. `x` must be public.
fn invert(x: u32) -> u32 {
    (0..16).rev().fold(1, |power, bit| {
        let square = power * power % MODULUS;
        if (MODULUS - 2) >> bit & 1 == 1 { square * x % MODULUS } else { square }
    })
}
