//! The ring-LWE mask that hides an update, applied and removed one block at a time.
//!
//! Masks under different keys add up to the mask under the sum of the keys, apart from noise that
//! the guard bits absorb. The manual gives the formulas.

use std::iter::zip;

use crate::RoundId;
use crate::noise::Noise;
use crate::packing::{COEFFICIENT_BITS, Packing};
use crate::prg::SecretKey;
use keyfold_kernel::field::{fold, lift};
use keyfold_kernel::{DEGREE, Kernel, MODULUS, Multiplier, Poly};

/// The shift that rescales between the moduli q and 2^50 without a division.
///
/// `x >> STRETCH_SHIFT` is about x·(2^50 − q)/q. Adding it maps a value modulo q to one modulo
/// 2^50, and subtracting it maps back.
const STRETCH_SHIFT: u32 = 36;

/// A ring element aligned to a cache line, so that no SIMD load or store straddles two lines.
#[repr(align(64))]
struct AlignedPoly(Poly);

/// The ring-LWE mask of one round under one key: a client's s to mask an update, or the cohort's Σs
/// to unmask their sum.
pub(crate) struct Mask {
    kernel: Kernel,
    packing: Packing,
    /// The seed of the public ring elements, one for each block. Anyone can derive it.
    seed: SecretKey,
    key: Multiplier,
}

impl Mask {
    pub(crate) fn new(kernel: Kernel, round: RoundId, packing: Packing, key: &Noise) -> Self {
        let seed = SecretKey::derive(round, &round.hash, "ring", &[]);
        Self { kernel, packing, seed, key: Multiplier::new(kernel, &key.0) }
    }

    /// Masks one block of `values`, and packs the result into `masked`. This is the paper's Enc.
    pub(crate) fn apply(&self, block: usize, values: &[u32], error: &Noise, masked: &mut [u8]) {
        let Packing { lane_bits, lanes, .. } = self.packing;
        let dropped = COEFFICIENT_BITS - self.packing.width();
        // The mask is overwritten in place, so no copy of it outlives the call.
        let AlignedPoly(x) = &mut AlignedPoly([0; DEGREE]);
        self.product(block, x);
        self.kernel.run(
            #[inline(always)]
            || {
                // The values must be added before the rounding. If they were added to a rounded
                // mask, the guard bits of the sum would depend on individual updates.
                for (lane, values) in zip(0.., values.chunks_exact(DEGREE)) {
                    let shift = COEFFICIENT_BITS - (lanes - lane) * lane_bits;
                    zip(&mut *x, values).for_each(|(x, &value)| *x += u64::from(value) << shift);
                }
                for (x, &error) in zip(&mut *x, error.0.iter()) {
                    let exact = fold(lift(*x as i64 + i64::from(error), MODULUS), MODULUS);
                    let rounded = exact + (exact >> STRETCH_SHIFT) + (1 << (dropped - 1));
                    *x = rounded >> dropped;
                }
                self.packing.pack(x, masked);
            },
        );
    }

    /// Unmasks a sum of masked blocks, and writes the sum of each value to `sums`. This is the
    /// paper's Dec, with its Algorithm 1.
    pub(crate) fn remove(&self, block: usize, masked: &Poly, sums: &mut [u64]) {
        let Packing { lane_bits, lanes, .. } = self.packing;
        let dropped = COEFFICIENT_BITS - self.packing.width();
        let below_lanes = COEFFICIENT_BITS - lanes * lane_bits;
        let AlignedPoly(x) = &mut AlignedPoly([0; DEGREE]);
        self.product(block, x);
        self.kernel.run(
            #[inline(always)]
            || {
                for (x, &masked) in zip(&mut *x, masked) {
                    let y = low_bits(masked << dropped, COEFFICIENT_BITS);
                    let rounded = y - (y >> STRETCH_SHIFT) + (1 << (below_lanes - 1));
                    *x = fold(lift(rounded as i64 - *x as i64, MODULUS), MODULUS) >> below_lanes;
                }
                for (lane, sums) in zip(0.., sums.chunks_exact_mut(DEGREE)) {
                    zip(sums, &*x)
                        .for_each(|(sum, x)| *sum = low_bits(x >> (lane * lane_bits), lane_bits));
                }
            },
        );
    }

    /// Writes a·s to `element`, where a is the block's public ring element and s is the key.
    fn product(&self, block: usize, element: &mut Poly) {
        let mut prg = self.seed.stream(block as u64);
        self.kernel.run(
            #[inline(always)]
            || {
                prg.fill_accepted(element, is_below_modulus);
                element.iter_mut().for_each(|word| *word = low_bits(*word, COEFFICIENT_BITS));
            },
        );
        self.key.multiply(element);
    }
}

#[inline(always)]
fn is_below_modulus(word: u64) -> bool {
    low_bits(word, COEFFICIENT_BITS) < MODULUS
}

#[inline(always)]
fn low_bits(word: u64, bits: u32) -> u64 {
    word & ((1 << bits) - 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const ROUND: RoundId = RoundId { hash: [1; 32], version: crate::Version::One };

    /// Masks one block for each client, and checks the opened sum against plain addition.
    fn check_sum(precision: u32, roster: u32, clients: u32, seed: u64) {
        let packing = Packing::new(precision, roster).unwrap();
        let kernels: Vec<_> = Kernel::available().collect();
        let mut rng = StdRng::seed_from_u64(seed);
        let top = (1 << precision) - 2;
        // Each position is all zeros, all tops, a mix of the two, or anything, whatever is beside it.
        let kinds: Vec<u8> = (0..packing.block_values()).map(|_| rng.random_range(0..4)).collect();

        let (mut masked, mut key_sum) = ([0; DEGREE], Noise(Box::new([0; DEGREE])));
        let mut expected = vec![0; kinds.len()];
        let mut words = vec![0; packing.block_bytes()];
        for client in 0..clients {
            let value = |kind: &u8| match kind {
                0 => 0,
                1 => top,
                2 => top * rng.random_range(0..2),
                _ => rng.random_range(0..=top),
            };
            let values: Vec<u32> = kinds.iter().map(value).collect();
            let kernel = kernels[client as usize % kernels.len()];
            let mut prg = SecretKey::random(&mut rng).stream(0);
            let (key, error) = (Noise::draw(kernel, &mut prg), Noise::draw(kernel, &mut prg));
            Mask::new(kernel, ROUND, packing, &key).apply(5, &values, &error, &mut words);

            packing.add_unpacked(&words, &mut masked);
            zip(key_sum.0.iter_mut(), key.0.iter()).for_each(|(sum, s)| *sum += s);
            zip(&mut expected, values).for_each(|(sum, value)| *sum += u64::from(value));
        }
        for kernel in kernels {
            let mut sums = vec![0; kinds.len()];
            Mask::new(kernel, ROUND, packing, &key_sum).remove(5, &masked, &mut sums);
            assert!(sums == expected, "{clients} of {roster} at {precision} bits on {kernel:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 40,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn sums_are_exact_for_any_cohort(
            precision in 8..=24u32,
            roster in prop_oneof![2..=20u32, 2..=1000u32],
            absent in prop_oneof![Just(0), 0..1000u32],
            seed: u64,
        ) {
            check_sum(precision, roster, roster.saturating_sub(absent).max(2), seed);
        }
    }

    #[test]
    fn sums_are_exact_when_the_lanes_are_as_full_as_they_get() {
        for roster in [2, 3, 4, 16, 128, 1000, 1024] {
            for precision in [8, 16, 24] {
                check_sum(precision, roster, roster, roster.into());
            }
        }
    }

    #[test]
    fn a_masked_block_of_zeros_has_balanced_bits_and_differs_from_the_next() {
        let (kernel, packing) = (Kernel::best(), Packing::new(16, 10).unwrap());
        let mut prg = SecretKey([3; 32]).stream(0);
        let mask = Mask::new(kernel, ROUND, packing, &Noise::draw(kernel, &mut prg));
        let error = Noise::draw(kernel, &mut prg);
        let [first, second] = [0, 1].map(|block| {
            let mut words = vec![0; packing.block_bytes()];
            mask.apply(block, &vec![0; packing.block_values()], &error, &mut words);
            words
        });
        let share = |ones: u32| f64::from(ones) / (8 * first.len()) as f64;
        assert!((share(first.iter().map(|word| word.count_ones()).sum()) - 0.5).abs() < 0.01);
        assert!(
            (share(zip(&first, &second).map(|(a, b)| (a ^ b).count_ones()).sum()) - 0.5).abs()
                < 0.01
        );
    }

    #[test]
    fn a_public_coefficient_is_never_the_modulus() {
        assert!(is_below_modulus(MODULUS - 1) && !is_below_modulus(MODULUS));
    }
}
