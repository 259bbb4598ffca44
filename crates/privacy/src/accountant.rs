//! The accountant, which finds ε from the noise and the noise from ε.

use std::ops::RangeInclusive;

use crate::loss_distribution::{Neighbour, SampledGaussian};
use crate::{composition, gaussian};

/// The share of δ that the accountant may use. The rest is a margin for floating point.
const DELTA_SHARE: f64 = 0.99;
/// A noise multiplier is found to within this share of itself.
const TOLERANCE: f64 = 1e-4;
/// The noise is made for an ε this much smaller, so that every machine's accountant accepts it.
const EPSILON_MARGIN: f64 = 1e-5;

const EPSILONS: RangeInclusive<f64> = 1e-3..=1e6;
const DELTAS: RangeInclusive<f64> = 1e-15..=0.1;
const RATES: RangeInclusive<f64> = 1e-6..=1.0;
const ATTEMPTS: RangeInclusive<f64> = 1.0..=1e6;
const NOISE_MULTIPLIERS: RangeInclusive<f64> = 1e-4..=1e8;

/// The accountant for a number of attempts, each of which samples units at one rate.
///
/// Without sampling it uses the exact formula. Otherwise it uses a privacy-loss distribution that
/// errs only on the safe side, both for a unit that is added and for one that is removed.
#[derive(Clone, Copy, Debug)]
pub struct Accountant {
    rate: f64,
    attempts: u32,
    delta: f64,
}

/// A term that is outside the range in which the accountant works.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{term} {rule}")]
pub struct OutOfRange {
    /// The term's name in a campaign, such as `sample_rate`.
    pub term: &'static str,
    /// What it must be, and what it is.
    pub rule: String,
}

impl Accountant {
    /// Checks the terms. Every answer then holds for 0.99 of `delta`.
    pub fn new(rate: f64, attempts: u32, delta: f64) -> Result<Self, OutOfRange> {
        check("sample_rate", rate, RATES)?;
        check("max_rounds", attempts.into(), ATTEMPTS)?;
        check("delta", delta, DELTAS)?;
        Ok(Self { rate, attempts, delta: DELTA_SHARE * delta })
    }

    /// Fails unless noise can be found for this ε. It is quick, unlike finding that noise.
    pub fn check_epsilon(epsilon: f64) -> Result<(), OutOfRange> {
        check("epsilon", epsilon, EPSILONS)
    }

    /// The ε of all the attempts, if each sum has noise of `noise_multiplier` times the most by
    /// which one unit moves it.
    pub fn epsilon(self, noise_multiplier: f64) -> Result<f64, OutOfRange> {
        check_noise(noise_multiplier).map(|()| self.epsilon_of(noise_multiplier))
    }

    /// The least noise multiplier whose ε is at most `epsilon`.
    pub fn noise_multiplier(self, epsilon: f64) -> Result<f64, OutOfRange> {
        Self::check_epsilon(epsilon)?;
        let target = epsilon * (1.0 - EPSILON_MARGIN);
        // The logarithm of ε is nearly linear in that of the noise, so the search runs on those.
        let excess = |log_noise: f64| (self.epsilon_of(log_noise.exp()).max(1e-9) / target).ln();
        let limits = [NOISE_MULTIPLIERS.start(), NOISE_MULTIPLIERS.end()].map(|it| it.ln());
        let guess = (1.0 + 3.0 * self.rate * f64::from(self.attempts).sqrt() / epsilon).ln();
        Ok(first_not_above_zero(excess, guess, limits).exp().max(*NOISE_MULTIPLIERS.start()))
    }

    /// The same accountant after only some of the attempts.
    pub(crate) fn after(self, attempts: u32) -> Self {
        Self { attempts: attempts.min(self.attempts), ..self }
    }

    pub(crate) fn epsilon_of(self, noise_multiplier: f64) -> f64 {
        let Self { rate, attempts, delta } = self;
        let unsampled = gaussian::epsilon(f64::from(attempts).sqrt() / noise_multiplier, delta);
        if rate == 1.0 || unsampled == 0.0 {
            return unsampled;
        }
        let negligible = 1e-3 * delta / f64::from(attempts);
        let towards = |neighbour| {
            let mechanism = SampledGaussian { noise_multiplier, rate, neighbour, negligible };
            composition::epsilon(mechanism, attempts, delta)
        };
        // Sampling never raises ε.
        towards(Neighbour::Removed).max(towards(Neighbour::Added)).min(unsampled)
    }
}

pub(crate) fn check_noise(noise_multiplier: f64) -> Result<(), OutOfRange> {
    check("noise_multiplier", noise_multiplier, NOISE_MULTIPLIERS)
}

fn check(term: &'static str, value: f64, range: RangeInclusive<f64>) -> Result<(), OutOfRange> {
    let rule = || format!("must be from {:?} to {:?}, not {value:?}", range.start(), range.end());
    range.contains(&value).then_some(()).ok_or_else(|| OutOfRange { term, rule: rule() })
}

/// Finds where a falling function reaches zero, from the side on which it is not above zero.
///
/// It steps out from `guess` until it has a point on each side, and then uses the Illinois method.
fn first_not_above_zero(function: impl Fn(f64) -> f64, guess: f64, [least, most]: [f64; 2]) -> f64 {
    let point = |x: f64| (x, function(x));
    let start = point(guess.clamp(least, most));
    let (mut low, mut high, mut step) = (start, start, 0.4);
    while high.1 > 0.0 && high.0 < most {
        (low, high, step) = (high, point((high.0 + step).min(most)), 2.0 * step);
    }
    while low.1 <= 0.0 && low.0 > least {
        (low, high, step) = (point((low.0 - step).max(least)), low, 2.0 * step);
    }
    if low.1 <= 0.0 {
        return low.0;
    }
    let mut was_above = None;
    while high.0 - low.0 > TOLERANCE {
        let secant = low.0 + (high.0 - low.0) * low.1 / (low.1 - high.1);
        let next = point(secant.max(low.0 + TOLERANCE / 2.0).min(high.0 - TOLERANCE / 2.0));
        let is_above = next.1 > 0.0;
        let (moved, kept) = if is_above { (&mut low, &mut high) } else { (&mut high, &mut low) };
        *moved = next;
        if was_above.replace(is_above) == Some(is_above) {
            kept.1 /= 2.0;
        }
    }
    high.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn epsilon(noise: f64, rate: f64, attempts: u32, delta: f64) -> f64 {
        Accountant::new(rate, attempts, delta).unwrap().epsilon(noise).unwrap()
    }

    /// δ at `epsilon` for two attempts, by adding up both worlds' densities over a fine grid.
    fn delta_by_quadrature(noise: f64, rate: f64, epsilon: f64) -> f64 {
        let step = noise / 100.0;
        let normal =
            |x: f64| (-(x / noise).powi(2) / 2.0).exp() / 100.0 / std::f64::consts::TAU.sqrt();
        let worlds = |x: f64| ((1.0 - rate) * normal(x) + rate * normal(x - 1.0), normal(x));
        let cells = Vec::from_iter((-900..1200).map(|it| worlds(f64::from(it) * step)));
        let (mut removed, mut added) = (0.0, 0.0);
        for (a, b) in cells.iter().flat_map(|a| cells.iter().map(move |b| (a, b))) {
            let (with, without) = (a.0 * b.0, a.1 * b.1);
            removed += (with - epsilon.exp() * without).max(0.0);
            added += (without - epsilon.exp() * with).max(0.0);
        }
        f64::max(removed, added)
    }

    #[test]
    fn two_attempts_agree_with_quadrature_and_err_on_the_safe_side() {
        for (noise, rate, delta) in [
            (1.0, 1.0, 1e-5),
            (0.8, 0.01, 1e-5),
            (2.0, 0.3, 1e-9),
            (0.5, 0.9, 1e-3),
            (9.0, 0.1, 1e-4),
        ] {
            let found = epsilon(noise, rate, 2, delta);
            let at = |epsilon| delta_by_quadrature(noise, rate, epsilon) / (DELTA_SHARE * delta);
            assert!(at(found) < 1.0001 && at(0.998 * found) > 1.0, "{noise} {rate}: {found}");
        }
    }

    #[test]
    fn many_attempts_at_a_rate_near_1_agree_with_the_exact_formula() {
        for (noise, attempts, delta) in
            [(30.0, 1000, 1e-5), (2e3, 1_000_000, 1e-15), (1.0, 50, 1e-9)]
        {
            let exact = gaussian::epsilon(f64::from(attempts).sqrt() / noise, delta);
            for neighbour in [Neighbour::Removed, Neighbour::Added] {
                let (rate, negligible) = (1.0 - 1e-9, 1e-25);
                let mechanism =
                    SampledGaussian { noise_multiplier: noise, rate, neighbour, negligible };
                let ratio = composition::epsilon(mechanism, attempts, delta) / exact;
                assert!((1.0 - 1e-7..1.002).contains(&ratio), "{noise} {attempts}: {ratio}");
            }
        }
    }

    #[test]
    fn the_noise_is_the_least_that_is_enough() {
        for (target, rate, attempts) in [
            (1.0, 1.0 / 30.0, 600),
            (0.01, 1.0, 1),
            (8.0, 0.001, 10_000),
            (1e6, 1.0, 3),
            (1e4, 0.5, 9),
        ] {
            let accountant = Accountant::new(rate, attempts, 1e-5).unwrap();
            let noise = accountant.noise_multiplier(target).unwrap();
            assert!(accountant.epsilon(noise).unwrap() <= target, "{target}");
            assert!(accountant.epsilon(0.999 * noise).unwrap() > target, "{target}");
        }
    }

    #[test]
    fn every_corner_of_the_ranges_has_a_finite_answer() {
        for (rate, attempts, delta) in [1e-6, 0.5, 1.0 - 1e-12]
            .into_iter()
            .flat_map(|rate| [(rate, 1), (rate, 1_000_000)])
            .flat_map(|(rate, attempts)| [(rate, attempts, 1e-15), (rate, attempts, 0.1)])
        {
            let all = [1e8, 1e3, 1.0, 0.1, 1e-4].map(|noise| epsilon(noise, rate, attempts, delta));
            assert!(
                all[0] >= 0.0 && all.is_sorted() && all[4].is_finite(),
                "{rate} {attempts} {all:?}"
            );
        }
    }

    #[test]
    fn a_term_out_of_range_is_named() {
        let term = |rate, attempts, delta| Accountant::new(rate, attempts, delta).unwrap_err().term;
        assert_eq!(term(f64::NAN, 1, 1e-5), "sample_rate");
        assert_eq!(term(1.0, 0, 1e-5), "max_rounds");
        assert_eq!(term(1.0, 1, 0.0), "delta");
        let accountant = Accountant::new(1.0, 1, 1e-5).unwrap();
        assert_eq!(accountant.epsilon(0.0).unwrap_err().term, "noise_multiplier");
        assert_eq!(accountant.noise_multiplier(f64::INFINITY).unwrap_err().term, "epsilon");
    }
}
