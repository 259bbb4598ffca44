//! The vectors that seals are made of: a client's secrets, a pad, a parity or a response.
//!
//! One has up to two parts, on which every formula acts alike. The first holds a mask key modulo
//! 65521, and the second holds exact numbers modulo P.

use std::iter::zip;

use keyfold_model::numbers::{self, MAX_NUMBERS, Vector, VectorError};

use crate::MessageError;
use crate::mersenne::{self, P};
use crate::prg::{SecretKey, wipe};
use crate::residues::{Encoded, MODULUS, Residues};

const NUMBER_BYTES: usize = size_of::<u128>();

/// The parts that a round's seals have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealShape {
    /// Whether there is a first part. A `sum` round has none.
    pub has_key: bool,
    /// The length of the second part, with its closing zero. It is 0 in version 1.
    pub numbers: usize,
}

/// A vector of some [`SealShape`]. It is wiped when dropped.
pub(crate) struct SealVector {
    pub key: Option<Residues>,
    pub numbers: Vec<u128>,
}

/// The bytes of a [`SealVector`], checked where they lie so that they can be added without a copy.
pub(crate) struct EncodedVector<'a> {
    key: Option<Encoded<'a>>,
    numbers: &'a [[u8; NUMBER_BYTES]],
}

/// A public factor for a [`SealVector`], modulo the prime of each part.
#[derive(Clone, Copy)]
pub(crate) struct Factor {
    key: u32,
    numbers: u128,
}

impl SealShape {
    /// The shape of every seal in version 1.
    pub const KEY: Self = Self { has_key: true, numbers: 0 };

    pub(crate) fn of(has_key: bool, vectors: &[Vector]) -> Result<Self, VectorError> {
        Ok(Self { has_key, numbers: numbers::count(vectors)? + 1 })
    }

    /// The most spares for which a seal's numbers, with their parities, stay within their limit.
    pub fn most_spares(self) -> u16 {
        let most = MAX_NUMBERS.checked_div(self.numbers).unwrap_or(usize::MAX).saturating_sub(1);
        most.try_into().unwrap_or(u16::MAX)
    }

    pub(crate) fn bytes(self) -> usize {
        usize::from(self.has_key) * Residues::BYTES + self.numbers * NUMBER_BYTES
    }
}

impl SealVector {
    pub(crate) fn zero(shape: SealShape) -> Self {
        Self { key: shape.has_key.then(Residues::zero), numbers: vec![0; shape.numbers] }
    }

    /// Draws uniform values from a key's first two streams, one for each part.
    pub(crate) fn uniform(shape: SealShape, key: &SecretKey) -> Self {
        let mut numbers = vec![0; shape.numbers];
        if !numbers.is_empty() {
            key.stream(1).fill_accepted(&mut numbers, is_below_p);
            numbers.iter_mut().for_each(|word| *word &= P);
        }
        Self { key: shape.has_key.then(|| Residues::draw(key.stream(0))), numbers }
    }

    pub(crate) fn shape(&self) -> SealShape {
        SealShape { has_key: self.key.is_some(), numbers: self.numbers.len() }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        zip(&mut self.key, &other.key).for_each(|(sum, term)| sum.add(term));
        self.add_numbers(other.numbers.iter().copied());
    }

    pub(crate) fn add_encoded(&mut self, other: &EncodedVector<'_>) {
        zip(&mut self.key, other.key).for_each(|(sum, term)| sum.add_encoded(term));
        self.add_numbers(other.numbers());
    }

    pub(crate) fn add_multiple(&mut self, factor: Factor, other: &Self) {
        zip(&mut self.key, &other.key).for_each(|(sum, term)| sum.add_multiple(factor.key, term));
        self.add_numbers(other.numbers.iter().map(|&it| mersenne::multiply(factor.numbers, it)));
    }

    pub(crate) fn write(&self, bytes: &mut Vec<u8>) {
        self.key.iter().for_each(|key| bytes.extend_from_slice(key.as_bytes()));
        bytes.extend_from_slice(bytemuck::cast_slice(&self.numbers));
    }

    fn add_numbers(&mut self, terms: impl Iterator<Item = u128>) {
        zip(&mut self.numbers, terms).for_each(|(sum, term)| *sum = mersenne::add(*sum, term));
    }
}

impl Drop for SealVector {
    fn drop(&mut self) {
        wipe(&mut self.numbers);
    }
}

impl<'a> EncodedVector<'a> {
    /// Takes exactly the bytes of one vector of `shape`, and rejects any value that is not reduced.
    pub(crate) fn check(shape: SealShape, bytes: &'a [u8]) -> Result<Self, MessageError> {
        let (key, numbers) = bytes.split_at(bytes.len() - shape.numbers * NUMBER_BYTES);
        let key = shape.has_key.then(|| Encoded::check(key)).transpose()?;
        let vector = Self { key, numbers: numbers.as_chunks().0 };
        let is_reduced = vector.numbers().all(|number| number < P);
        is_reduced.then_some(vector).ok_or(MessageError::Residue)
    }

    pub(crate) fn decode(&self) -> SealVector {
        SealVector { key: self.key.map(Encoded::decode), numbers: self.numbers().collect() }
    }

    fn numbers(&self) -> impl Iterator<Item = u128> {
        self.numbers.iter().map(|&bytes| u128::from_le_bytes(bytes))
    }
}

impl Factor {
    /// `x` must be below 65521.
    pub(crate) fn new(x: u32) -> Self {
        Self { key: x, numbers: x.into() }
    }

    pub(crate) fn add(self, other: Self) -> Self {
        let numbers = mersenne::add(self.numbers, other.numbers);
        Self { key: (self.key + other.key) % MODULUS, numbers }
    }

    pub(crate) fn multiply(self, other: Self) -> Self {
        let numbers = mersenne::multiply(self.numbers, other.numbers);
        Self { key: self.key * other.key % MODULUS, numbers }
    }

    pub(crate) fn negate(self) -> Self {
        Self { key: (MODULUS - self.key) % MODULUS, numbers: mersenne::negate(self.numbers) }
    }

    /// Returns the inverse, by Fermat's little theorem.
    pub(crate) fn invert(self) -> Self {
        let key = (0..16).rev().fold(1, |power, bit| {
            let square = power * power % MODULUS;
            if (MODULUS - 2) >> bit & 1 == 1 { square * self.key % MODULUS } else { square }
        });
        Self { key, numbers: mersenne::invert(self.numbers) }
    }
}

/// Whether a word's low 127 bits are below P.
fn is_below_p(word: u128) -> bool {
    word & P != P
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pad_rejects_only_p() {
        let words = [0, P - 1, P, P + 1, u128::MAX];
        assert_eq!(words.map(is_below_p), [true, true, false, true, false]);
    }
}
