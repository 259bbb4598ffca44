//! AES-256-CTR key streams, from which all masks, noise and pads are drawn.

use std::fmt;

use aes::Aes256;
use ctr::Ctr64BE;
use ctr::cipher::{KeyIvInit, StreamCipher};

use crate::Kernel;
#[cfg(target_arch = "x86_64")]
use crate::simd::vaes::Vaes;

/// An AES-256-CTR key stream, used as a pseudorandom generator.
pub struct Keystream(Cipher);

/// The implementation of AES-256-CTR behind a [`Keystream`]. Both give the same bytes.
#[allow(clippy::large_enum_variant, reason = "a box would cost an allocation for each block")]
enum Cipher {
    /// The `aes` crate, which uses AES instructions where it can and is constant-time elsewhere.
    Portable(Ctr64BE<Aes256>),
    /// This crate's faster implementation, for processors with vector AES instructions.
    #[cfg(target_arch = "x86_64")]
    Vaes(Vaes),
}

impl Keystream {
    /// Starts the stream whose first counter block is `index ‖ 0`, each a big-endian u64.
    pub fn new(kernel: Kernel, key: &[u8; 32], index: u64) -> Self {
        let counter = (u128::from(index) << 64).to_be_bytes();
        Self(match kernel.is_portable() {
            #[cfg(target_arch = "x86_64")]
            false if let Some(vaes) = Vaes::new(kernel, key, index) => Cipher::Vaes(vaes),
            _ => Cipher::Portable(Ctr64BE::new(key.into(), &counter.into())),
        })
    }

    /// Overwrites `bytes` with the next bytes of the stream.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        match &mut self.0 {
            Cipher::Portable(cipher) => cipher.write_keystream(bytes),
            #[cfg(target_arch = "x86_64")]
            Cipher::Vaes(cipher) => cipher.fill(bytes),
        }
    }
}

impl fmt::Debug for Keystream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keystream").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_kernel_gives_the_portable_stream_however_it_is_cut() {
        if matches!(Keystream::new(Kernel::best(), &[0; 32], 0).0, Cipher::Portable(_)) {
            crate::tests::skip("VAES");
        }
        let mut rng = StdRng::seed_from_u64(1);
        for kernel in Kernel::available().flat_map(|kernel| [kernel; 50]) {
            let (key, index): ([u8; 32], u64) = rng.random();
            let mut theirs = Keystream::new(Kernel::available().next().unwrap(), &key, index);
            let mut ours = Keystream::new(kernel, &key, index);
            for _ in 0..20 {
                let len = [0, 2, 512, rng.random_range(0..3000)][rng.random_range(0..4)];
                let (mut actual, mut expected) = (vec![7; len], vec![0; len]);
                ours.fill(&mut actual);
                theirs.fill(&mut expected);
                assert!(actual == expected, "{kernel:?}");
            }
        }
    }
}
