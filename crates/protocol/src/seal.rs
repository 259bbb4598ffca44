//! Seals, which hide each mask's key under pads, and responses, which lift the pads from a sum.

#[cfg(test)]
mod secrecy;

use std::fmt;

use crate::message::{HEADER_BYTES, Kind};
use crate::pad::{MODULUS, Residues};
use crate::{MessageError, RoundId};

/// The paper's E_i2: a client's key under all of its pads, d_i, and one parity h_im for each spare.
///
/// Seals add up to the seal of the sum of the keys.
pub struct Seal {
    hidden: Residues,
    parities: Vec<Residues>,
}

impl Seal {
    /// The length of a seal's message.
    pub fn bytes(spares: u16) -> usize {
        HEADER_BYTES + (usize::from(spares) + 1) * Residues::BYTES
    }

    pub fn parse(round: RoundId, spares: u16, message: &[u8]) -> Result<Self, MessageError> {
        let body = Kind::Seal.sized_body(round, message, Self::bytes(spares) - HEADER_BYTES)?;
        let (hidden, parities) = body.split_at(Residues::BYTES);
        let parities = parities.chunks_exact(Residues::BYTES).map(Residues::parse);
        Ok(Self { hidden: Residues::parse(hidden)?, parities: parities.collect::<Result<_, _>>()? })
    }

    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        let mut bytes = Kind::Seal.header(round);
        for part in [&self.hidden].into_iter().chain(&self.parities) {
            bytes.extend(part.as_bytes());
        }
        bytes
    }

    /// A seal of `key` under no pads yet.
    pub(crate) fn new(key: Residues, spares: u16) -> Self {
        Self { hidden: key, parities: (0..spares).map(|_| Residues::zero()).collect() }
    }

    pub(crate) fn add_aggregator_pad(&mut self, pad: &Residues) {
        self.hidden.add(pad);
    }

    pub(crate) fn remove_aggregator_pad(&mut self, pad: &Residues) {
        self.hidden.add_multiple(negate(1), pad);
    }

    /// Adds the pad shared with the holder numbered `holder`.
    pub(crate) fn add_holder_pad(&mut self, holder: u32, pad: &Residues) {
        self.hidden.add(pad);
        let mut power = 1;
        for parity in &mut self.parities {
            power = power * holder % MODULUS;
            parity.add_multiple(power, pad);
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.hidden.add(&other.hidden);
        self.parities.iter_mut().zip(&other.parities).for_each(|(sum, parity)| sum.add(parity));
    }

    /// Removes the holders' pads from a sum of seals, unless more are missing than there are spares.
    ///
    /// The parities reweight holder j's pads by L(j), for a polynomial L that is 1 at 0 and 0 at
    /// each missing holder.
    pub(crate) fn open(mut self, responses: &[Option<&Response>]) -> Option<Residues> {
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
            self.hidden.add_multiple(coefficient, parity);
        }
        for (holder, response) in numbered().filter_map(|(j, response)| Some((j, (*response)?))) {
            let weight =
                locator.iter().rfold(0, |sum, coefficient| (sum * holder + coefficient) % MODULUS);
            self.hidden.add_multiple(negate(weight), &response.0);
        }
        Some(self.hidden)
    }
}

/// ResGen: T_j, the sum of the pads that one holder shares with the cohort.
pub struct Response(pub(crate) Residues);

impl Response {
    pub fn parse(round: RoundId, message: &[u8]) -> Result<Self, MessageError> {
        Residues::parse(Kind::Response.sized_body(round, message, Residues::BYTES)?).map(Self)
    }

    pub fn to_bytes(&self, round: RoundId) -> Vec<u8> {
        [&Kind::Response.header(round), self.0.as_bytes()].concat()
    }
}

impl fmt::Debug for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Seal").field("spares", &self.parities.len()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Response").finish_non_exhaustive()
    }
}

fn negate(x: u32) -> u32 {
    (MODULUS - x) % MODULUS
}

/// By Fermat's little theorem.
fn invert(x: u32) -> u32 {
    (0..16).rev().fold(1, |power, bit| {
        let square = power * power % MODULUS;
        if (MODULUS - 2) >> bit & 1 == 1 { square * x % MODULUS } else { square }
    })
}
