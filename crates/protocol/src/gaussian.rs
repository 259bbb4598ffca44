//! Samples of the standard normal distribution, with no branch or index that depends on them.
//!
//! This is the Box–Muller transform. The system's logarithm and sine use branches and tables, so
//! both are computed here from their series.

use std::f64::consts::{FRAC_PI_2, LN_2, SQRT_2};

use keyfold_kernel::Kernel;

use crate::prg::{Prg, wipe};

/// The number of pairs of samples that [`fill_normal`] makes at a time.
const PAIRS: usize = 128;

/// A secret stream of independent samples, whose tails are right out to 13.3.
pub(crate) struct Gaussian {
    prg: Prg,
    /// The transform gives samples in pairs. This stays after it has been used, until it is wiped.
    second: f64,
    is_second_unused: bool,
}

impl Gaussian {
    pub(crate) fn new(prg: Prg) -> Self {
        Self { prg, second: 0.0, is_second_unused: false }
    }

    pub(crate) fn sample(&mut self) -> f64 {
        if std::mem::take(&mut self.is_second_unused) {
            return self.second;
        }
        let mut words = [0; 3];
        self.prg.fill(&mut words);
        let [first, second] = box_muller(words);
        wipe(&mut words);
        (self.second, self.is_second_unused) = (second, true);
        first
    }
}

impl Drop for Gaussian {
    fn drop(&mut self) {
        wipe(std::slice::from_mut(&mut self.second));
    }
}

/// Fills `samples`, whose length must be a multiple of 256. It is many times faster than
/// [`Gaussian::sample`], and takes the stream's words in another order.
pub(crate) fn fill_normal(kernel: Kernel, mut prg: Prg, samples: &mut [f64]) {
    let (batches, []) = samples.as_chunks_mut::<{ 2 * PAIRS }>() else {
        panic!("no sample may be left without noise")
    };
    let (mut words, mut radii) = ([[0; PAIRS]; 3], [0.0; PAIRS]);
    for batch in batches {
        prg.fill(words.as_flattened_mut());
        let ([low, high, angle], (first, second)) = (&words, batch.split_at_mut(PAIRS));
        // Short loops let the processor work on many pairs at once.
        kernel.run(
            #[inline(always)]
            || {
                for pair in 0..PAIRS {
                    radii[pair] = radius(low[pair], high[pair]);
                }
                for pair in 0..PAIRS {
                    let (cos, sin) = direction(angle[pair]);
                    (first[pair], second[pair]) = (radii[pair] * cos, radii[pair] * sin);
                }
            },
        );
    }
    wipe(words.as_flattened_mut());
    wipe(&mut radii);
}

/// Turns 128 bits for the radius and 64 for the angle into two samples.
fn box_muller([low, high, angle]: [u64; 3]) -> [f64; 2] {
    let (radius, (cos, sin)) = (radius(low, high), direction(angle));
    [radius * cos, radius * sin]
}

#[inline(always)]
fn radius(low: u64, high: u64) -> f64 {
    (-2.0 * ln(fraction(high, fraction(low, 0.5)))).abs().sqrt()
}

/// The cosine and sine of a uniform angle.
#[inline(always)]
fn direction(angle: u64) -> (f64, f64) {
    // The series are short for a quarter of the angle, which is then doubled twice.
    let (mut cos, mut sin) = cos_sin(FRAC_PI_2 * (fraction(angle, 0.5) - 0.5));
    for _ in 0..2 {
        (cos, sin) = ((cos - sin) * (cos + sin), 2.0 * sin * cos);
    }
    (cos, sin)
}

/// Returns (`word` + `rest`) / 2^64.
#[inline(always)]
fn fraction(word: u64, rest: f64) -> f64 {
    const HALF_WORD: f64 = 1.0 / (1u64 << 32) as f64;
    ((rest + to_float(word & 0xffff_ffff)) * HALF_WORD + to_float(word >> 32)) * HALF_WORD
}

/// Converts an `x` below 2^52. Unlike a cast, this has no branch and can be vectorised.
#[inline(always)]
fn to_float(x: u64) -> f64 {
    const SHIFT: f64 = (1u64 << 52) as f64;
    f64::from_bits(SHIFT.to_bits() | x) - SHIFT
}

/// The natural logarithm of an `x` from 2^−200 to 1.
#[inline(always)]
fn ln(x: f64) -> f64 {
    // This splits x into m / 2^halvings, with m from √½ to √2.
    let halvings = (SQRT_2.to_bits() - x.to_bits()) >> 52;
    let m = f64::from_bits(x.to_bits() + (halvings << 52));
    let t = (m - 1.0) / (m + 1.0);
    let terms = [1.0, 3.0, 5.0, 7.0, 9.0, 11.0, 13.0, 15.0, 17.0].map(|odd: f64| 2.0 / odd);
    t * polynomial(terms, t * t) - to_float(halvings) * LN_2
}

/// The cosine and sine of an `x` of at most π/4 in size.
#[inline(always)]
fn cos_sin(x: f64) -> (f64, f64) {
    (polynomial(const { taylor::<8>(0) }, x * x), x * polynomial(const { taylor::<8>(1) }, x * x))
}

/// The first coefficients of the cosine's series if `power` is 0, and of the sine's if it is 1.
const fn taylor<const N: usize>(power: usize) -> [f64; N] {
    let (mut terms, mut k) = ([1.0; N], 1);
    while k < N {
        terms[k] = -terms[k - 1] / ((2 * k + power - 1) * (2 * k + power)) as f64;
        k += 1;
    }
    terms
}

/// Evaluates a polynomial whose constant coefficient comes first.
#[inline(always)]
fn polynomial<const N: usize>(coefficients: [f64; N], x: f64) -> f64 {
    (0..N - 1).rfold(coefficients[N - 1], |sum, k| sum * x + coefficients[k])
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::prg::SecretKey;

    #[test]
    fn the_series_agree_with_the_standard_library() {
        let mut rng = StdRng::seed_from_u64(0);
        for case in 0..20_000 {
            let (radius, angle) = (rng.random::<u128>() >> (case % 128), rng.random::<u64>());
            let bytes = [&radius.to_le_bytes()[..], &angle.to_le_bytes()].concat();
            let radius = (-2.0 * ((radius as f64 + 0.5) / 2f64.powi(128)).ln()).sqrt();
            let (sin, cos) = (TAU * (angle as f64 / 2f64.powi(64) - 0.5)).sin_cos();
            let [x, y] = box_muller(bytemuck::pod_read_unaligned(&bytes));
            assert!((x - radius * cos).abs() + (y - radius * sin).abs() < 1e-12, "case {case}");
        }
    }

    #[test]
    fn every_kernel_fills_in_the_samples_of_the_streams_words() {
        let stream = || SecretKey([2; 32]).stream(5);
        let mut words = [0; 3 * PAIRS * 4];
        stream().fill(&mut words);
        let expected = words.chunks(3 * PAIRS).flat_map(|words| {
            let pair = |it| box_muller([words[it], words[PAIRS + it], words[2 * PAIRS + it]]);
            [0, 1].map(|half| Vec::from_iter((0..PAIRS).map(|it| pair(it)[half]))).concat()
        });
        let expected = Vec::from_iter(expected);
        for kernel in Kernel::available() {
            let mut samples = vec![0.0; expected.len()];
            fill_normal(kernel, stream(), &mut samples);
            assert_eq!(samples, expected, "{kernel:?}");
        }
    }

    #[test]
    fn the_radius_goes_from_0_to_beyond_13_3() {
        let radius = |word| box_muller([word; 3]).into_iter().fold(0.0, f64::hypot);
        assert_eq!(radius(u64::MAX), 0.0);
        assert!((13.3..13.4).contains(&radius(0)));
    }

    #[test]
    fn the_samples_have_the_moments_of_independent_normal_ones() {
        let mut gaussian = Gaussian::new(SecretKey([1; 32]).stream(0));
        let samples = Vec::from_iter((0..400_000).map(|_| gaussian.sample()));
        let mean = |term: &dyn Fn(&[f64]) -> f64| samples.windows(2).map(term).sum::<f64>() / 4e5;
        for (power, moment, slack) in
            [(1, 0.0, 0.01), (2, 1.0, 0.01), (3, 0.0, 0.03), (4, 3.0, 0.07)]
        {
            assert!((mean(&|it| it[0].powi(power)) - moment).abs() < slack, "moment {power}");
        }
        assert!(mean(&|it| it[0] * it[1]).abs() < 0.01);
    }
}
