//! Vectors of 2048 values modulo 65521, in which mask keys are padded and added.

use keyfold_kernel::field::{fold, lift};
use keyfold_kernel::{DEGREE, Kernel};

use crate::MessageError;
use crate::noise::Noise;
use crate::prg::{Prg, wipe};

/// The modulus of pads, which is the largest prime below 2^16.
pub(crate) const MODULUS: u32 = 65_521;

/// A vector of 2048 values modulo 65521, such as a pad or a padded key. It is wiped when dropped.
pub(crate) struct Residues(pub Box<[u16; DEGREE]>);

impl Drop for Residues {
    fn drop(&mut self) {
        wipe(&mut self.0[..]);
    }
}

impl Residues {
    pub(crate) const BYTES: usize = 2 * DEGREE;

    pub(crate) fn zero() -> Self {
        Self(Box::new([0; DEGREE]))
    }

    /// Draws uniform values.
    pub(crate) fn draw(mut prg: Prg) -> Self {
        let mut residues = Self::zero();
        Kernel::best().run(
            #[inline(always)]
            || prg.fill_accepted(&mut residues.0[..], |word| word < MODULUS as u16),
        );
        residues
    }

    pub(crate) fn from_noise(noise: &Noise) -> Self {
        let mut residues = Self::zero();
        for (residue, &coefficient) in residues.0.iter_mut().zip(noise.0.iter()) {
            *residue = lift(coefficient.into(), MODULUS.into()) as u16;
        }
        residues
    }

    /// Converts each residue to the signed value nearest to zero, which undoes
    /// [`Self::from_noise`].
    pub(crate) fn centred(&self) -> Noise {
        let half = u64::from(MODULUS / 2);
        let centre =
            |x: u16| (fold(u64::from(x) + half, MODULUS.into()) as i64 - half as i64) as i16;
        Noise(Box::new(self.0.map(centre)))
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.add_encoded(other.encoded());
    }

    pub(crate) fn add_encoded(&mut self, other: Encoded<'_>) {
        self.combine(other, |sum, term| reduce_once(sum + term));
    }

    /// Adds `factor` times `other`. `factor` must be below the modulus.
    pub(crate) fn add_multiple(&mut self, factor: u32, other: &Self) {
        let factor = u32::from(factor as u16);
        self.combine(other.encoded(), move |sum, term| reduce(sum + factor * term));
    }

    fn combine(&mut self, other: Encoded<'_>, operation: impl Fn(u32, u32) -> u16) {
        let ours = &mut *self.0;
        Kernel::best().run(
            #[inline(always)]
            move || {
                for (ours, theirs) in ours.iter_mut().zip(other.values()) {
                    *ours = operation((*ours).into(), theirs.into());
                }
            },
        );
    }

    fn encoded(&self) -> Encoded<'_> {
        Encoded(self.as_bytes())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0[..])
    }
}

/// The bytes of a [`Residues`], checked where they lie in a message.
#[derive(Clone, Copy)]
pub(crate) struct Encoded<'a>(&'a [u8]);

impl<'a> Encoded<'a> {
    /// Takes exactly [`Residues::BYTES`] bytes, and rejects any value that is not reduced.
    pub(crate) fn check(bytes: &'a [u8]) -> Result<Self, MessageError> {
        let largest = Kernel::best().run(
            #[inline(always)]
            || Self(bytes).values().fold(0, u16::max),
        );
        (u32::from(largest) < MODULUS).then_some(Self(bytes)).ok_or(MessageError::Residue)
    }

    pub(crate) fn decode(self) -> Residues {
        Residues(Box::new(bytemuck::pod_read_unaligned(self.0)))
    }

    #[inline(always)]
    fn values(self) -> impl Iterator<Item = u16> {
        self.0.as_chunks().0.iter().map(|&bytes| u16::from_le_bytes(bytes))
    }
}

/// Returns `x mod 65521` without a division, whose time could depend on `x`.
#[inline(always)]
fn reduce(x: u32) -> u16 {
    let shrink = |x: u32| (x & 0xffff) + (x >> 16) * ((1 << 16) - MODULUS);
    reduce_once(shrink(shrink(x)))
}

/// Returns `x mod 65521`, for `x` below twice that.
#[inline(always)]
fn reduce_once(x: u32) -> u16 {
    let x = x as i32 - MODULUS as i32;
    (x + (MODULUS as i32 & (x >> 31))) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reduction_agrees_with_the_remainder() {
        let edges = (0..=65_551).flat_map(|k| [k * MODULUS, (k * MODULUS).wrapping_sub(1)]);
        for x in edges.chain((0..=u32::MAX).step_by(9973)) {
            assert_eq!(u32::from(reduce(x)), x % MODULUS);
        }
    }
}
