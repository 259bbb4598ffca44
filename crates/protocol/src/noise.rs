//! Small secret polynomials: the mask's key s, and each block's error e.

use crate::prg::{Prg, wipe};
use keyfold_kernel::{DEGREE, Kernel};

/// The variance of a coefficient.
const VARIANCE: f64 = 32.0;

/// A secret polynomial with small, centred binomial coefficients: a mask key, a block's error, or a
/// sum of keys. It is wiped when dropped.
pub(crate) struct Noise(pub Box<[i16; DEGREE]>);

impl Drop for Noise {
    fn drop(&mut self) {
        wipe(&mut self.0[..]);
    }
}

/// Random bits for some coefficients, aligned so that no vector straddles two cache lines.
#[repr(align(64))]
struct Coins([[u64; 2]; 256]);

impl Noise {
    pub(crate) fn draw(kernel: Kernel, prg: &mut Prg) -> Self {
        let mut noise = Self(Box::new([0; DEGREE]));
        let Coins(bits) = &mut Coins([[0; 2]; _]);
        for coefficients in noise.0.chunks_exact_mut(bits.len()) {
            prg.fill(bits);
            kernel.binomials(bits, coefficients);
        }
        wipe(bits);
        noise
    }

    /// Returns a bound that the sum of `clients` honest coefficients practically never exceeds: ten
    /// standard deviations.
    pub(crate) fn bound(clients: u32) -> f64 {
        10.0 * (VARIANCE * f64::from(clients)).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prg::SecretKey;

    fn sample(kernel: Kernel, polynomials: u64) -> Vec<i16> {
        let draw = |index| *Noise::draw(kernel, &mut SecretKey([7; 32]).stream(index)).0;
        (0..polynomials).flat_map(draw).collect()
    }

    #[test]
    fn coefficients_follow_the_centred_binomial_of_128_coins() {
        let sample = sample(Kernel::best(), 500);
        let n = sample.len() as f64;
        let mean = |f: &dyn Fn(f64) -> f64| sample.iter().map(|&x| f(x.into())).sum::<f64>() / n;
        assert!(mean(&|x| x).abs() < 0.025);
        assert!((mean(&|x| x * x) - 32.0).abs() < 0.2);

        // Pearson's test on 41 values, with each tail joined to its end.
        let (mut expected, mut seen) = ([0.0; 41], [0.0; 41]);
        let bin = |x: i16| (x.clamp(-20, 20) + 20) as usize;
        let mut probability = 0.5f64.powi(128);
        for heads in 0..=128i16 {
            expected[bin(heads - 64)] += n * probability;
            probability *= f64::from(128 - heads) / f64::from(heads + 1);
        }
        sample.iter().for_each(|&x| seen[bin(x)] += 1.0);
        let chi_squared: f64 = seen.iter().zip(expected).map(|(s, e)| (s - e).powi(2) / e).sum();
        assert!(chi_squared < 73.4, "{chi_squared} is beyond the 99.9% point for 40 degrees");
    }

    #[test]
    fn coefficients_are_uncorrelated_within_and_between_blocks() {
        let sample = sample(Kernel::best(), 200);
        for lag in [1, 2, 128, DEGREE] {
            let products = sample.iter().zip(&sample[lag..]).map(|(a, b)| f64::from(a * b));
            let correlation = products.sum::<f64>() / sample.len() as f64 / 32.0;
            assert!(correlation.abs() < 0.007, "{correlation} at lag {lag}");
        }
    }

    #[test]
    fn every_kernel_draws_the_same_noise() {
        for kernel in Kernel::available() {
            assert_eq!(sample(kernel, 2), sample(Kernel::best(), 2), "{kernel:?}");
        }
    }
}
