//! Randomness: the system's generator, key derivation, and pseudorandom streams.

use hkdf::Hkdf;
use keyfold_kernel::{Kernel, Keystream};
use rand::rand_core::UnwrapErr;
use rand::rngs::SysRng;
use rand::{CryptoRng, Rng};
use sha2::Sha256;
use zeroize::ZeroizeOnDrop;

use crate::{RoundId, Version};

/// Returns the operating system's random generator, from which every secret must come.
///
/// A generator inside the process, such as `rand::rng()`, keeps state from which its past output
/// can be computed again. A secret drawn from it could be recovered even after it was wiped.
pub fn system_rng() -> impl CryptoRng + Send {
    UnwrapErr(SysRng)
}

/// Draws `N` bytes from [`system_rng`].
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    system_rng().fill_bytes(&mut bytes);
    bytes
}

/// A 256-bit symmetric key, seed or shared secret, which is wiped when dropped.
#[derive(ZeroizeOnDrop)]
pub(crate) struct SecretKey(pub [u8; 32]);

impl SecretKey {
    pub(crate) fn random(rng: &mut impl CryptoRng) -> Self {
        let mut key = Self([0; 32]);
        rng.fill_bytes(&mut key.0);
        key
    }

    /// Derives a key with HKDF-SHA-256. The round's id is the salt, so no key serves two rounds.
    pub(crate) fn derive(
        round: RoundId,
        secret: &[u8],
        purpose: &str,
        context: &[&[u8; 32]],
    ) -> Self {
        let mut key = Self([0; 32]);
        Hkdf::<Sha256>::new(Some(&round.hash), secret)
            .expand(&labelled(round.version, purpose, context), &mut key.0)
            .expect("HKDF can give 32 bytes");
        key
    }

    /// Starts the pseudorandom stream numbered `index` under this key. Streams do not overlap.
    pub(crate) fn stream(&self, index: u64) -> Prg {
        Prg(Keystream::new(Kernel::best(), &self.0, index))
    }
}

/// Builds the domain-separated input of a signature, a hash or a key derivation.
///
/// The label ends in a zero byte and the parts have a fixed size, so the encoding is unambiguous.
pub(crate) fn labelled(version: Version, purpose: &str, parts: &[&[u8; 32]]) -> Vec<u8> {
    let mut bytes = format!("keyfold/{}/{purpose}\0", version as u8).into_bytes();
    bytes.extend(parts.iter().copied().flatten());
    bytes
}

/// Overwrites a secret with zeros, many times faster than `Zeroize` does word by word.
pub(crate) fn wipe<T: bytemuck::Pod>(words: &mut [T]) {
    zeroize::zeroize_bytes(bytemuck::cast_slice_mut(words));
    #[cfg(test)]
    tests::WIPED_BYTES.set(tests::WIPED_BYTES.get() + size_of_val(words));
}

/// A pseudorandom generator (AES-256-CTR) that fills slices of integers.
pub(crate) struct Prg(Keystream);

impl Prg {
    /// Fills `words` with the next bytes, read as little-endian.
    pub(crate) fn fill<T: bytemuck::Pod>(&mut self, words: &mut [T]) {
        self.0.fill(bytemuck::cast_slice_mut(words));
    }

    /// Fills `words` by rejection sampling: a word that fails `accept` is replaced by the next of
    /// the stream, until it passes.
    ///
    /// Timing shows only which words were thrown away, and nothing about those that are kept.
    #[inline(always)]
    pub(crate) fn fill_accepted<T: bytemuck::Pod>(
        &mut self,
        words: &mut [T],
        accept: impl Fn(T) -> bool,
    ) {
        self.fill(words);
        for run in words.chunks_mut(256) {
            if run.iter().fold(true, |all, &word| all & accept(word)) {
                continue;
            }
            for word in run {
                while !accept(*word) {
                    self.fill(std::slice::from_mut(word));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::SealShape;
    use crate::gaussian::Gaussian;
    use crate::kem::DecapsulationKey;
    use crate::noise::Noise;
    use crate::seal_vector::SealVector;

    thread_local! {
        /// Freed memory cannot be inspected safely, so the tests count what [`wipe`] is given.
        pub(super) static WIPED_BYTES: Cell<usize> = const { Cell::new(0) };
    }

    fn wiped_with<T>(secret: T) -> usize {
        WIPED_BYTES.set(0);
        drop(secret);
        WIPED_BYTES.get()
    }

    #[test]
    fn secrets_are_wiped_when_they_are_dropped() {
        let mut words = [u64::MAX; 3];
        wipe(&mut words);
        assert_eq!(words, [0; 3]);

        let key = SecretKey([1; 32]);
        assert_eq!(wiped_with(Noise::draw(Kernel::best(), &mut key.stream(0))), 2048 * 2);
        assert_eq!(wiped_with(DecapsulationKey::generate(&mut system_rng()).0), 2400);
        let shape = SealShape { has_key: true, numbers: 3 };
        assert_eq!(wiped_with(SealVector::uniform(shape, &key)), 2048 * 2 + 3 * 16);
        let mut gaussian = Gaussian::new(key.stream(0));
        assert_ne!(gaussian.sample(), gaussian.sample());
        assert_eq!(wiped_with(gaussian), 8);
    }
}
