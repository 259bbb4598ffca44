//! Samples of the standard normal distribution, with no branch or index that depends on them.
//!
//! This is the Box–Muller transform. The system's logarithm and sine use branches and tables, so
//! both are computed here from their series.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2, LN_2};

use zeroize::Zeroize;

use crate::prg::{Prg, wipe};

/// A secret stream of independent samples, whose tails are right out to 13.3.
pub(crate) struct Gaussian {
    prg: Prg,
    /// The transform gives samples in pairs.
    second: Option<f64>,
}

impl Gaussian {
    pub(crate) fn new(prg: Prg) -> Self {
        Self { prg, second: None }
    }

    pub(crate) fn sample(&mut self) -> f64 {
        self.second.take().unwrap_or_else(|| {
            let mut words = [0; 6];
            self.prg.fill(&mut words);
            let [first, second] = box_muller(words);
            wipe(&mut words);
            self.second = Some(second);
            first
        })
    }
}

impl Drop for Gaussian {
    fn drop(&mut self) {
        self.second.zeroize();
    }
}

/// Turns 128 bits for the radius and 64 for the angle into two samples.
fn box_muller(words: [u32; 6]) -> [f64; 2] {
    let (radius, angle) = words.split_at(4);
    let radius = (-2.0 * ln(fraction(radius))).abs().sqrt();
    // The series are short for a quarter of the angle, which is then doubled twice.
    let (mut cos, mut sin) = cos_sin(FRAC_PI_2 * (fraction(angle) - 0.5));
    for _ in 0..2 {
        (cos, sin) = ((cos - sin) * (cos + sin), 2.0 * sin * cos);
    }
    [radius * cos, radius * sin]
}

/// Reads little-endian words as an integer x of n bits, and returns (x + ½) / 2^n.
fn fraction(words: &[u32]) -> f64 {
    words.iter().fold(0.5, |low, &word| (low + f64::from(word)) / (1u64 << 32) as f64)
}

/// The natural logarithm of a positive, normal `x`.
fn ln(x: f64) -> f64 {
    // This splits x into 2^exponent · m, with m from √½ to √2.
    let exponent = (x.to_bits() as i64 - FRAC_1_SQRT_2.to_bits() as i64) >> 52;
    let m = f64::from_bits((x.to_bits() as i64 - (exponent << 52)) as u64);
    let t = (m - 1.0) / (m + 1.0);
    let series = (0..11).rfold(0.0, |sum, k| sum * (t * t) + 1.0 / f64::from(2 * k + 1));
    exponent as f64 * LN_2 + 2.0 * t * series
}

/// The cosine and sine of an `x` of at most π/4 in size.
fn cos_sin(x: f64) -> (f64, f64) {
    let series = |offset: i32| {
        let divisor = |k: i32| f64::from((2 * k + offset - 1) * (2 * k + offset));
        (1..9).rfold(1.0, |sum, k| 1.0 - sum * (x * x) * divisor(k).recip())
    };
    (series(0), x * series(1))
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
    fn the_radius_goes_from_0_to_beyond_13_3() {
        let radius = |word| box_muller([word; 6]).into_iter().fold(0.0, f64::hypot);
        assert_eq!(radius(u32::MAX), 0.0);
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
