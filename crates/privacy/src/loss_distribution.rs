//! The privacy-loss distribution of one attempt with sampling, on a grid.
//!
//! In the worst case a sum is N(0, z²) without the unit, and with it N(1, z²) whenever the unit is
//! sampled. The privacy loss of an outcome is the logarithm of the ratio of its two densities.
//!
//! The mass between two points of the grid is shared between them so that its probability stays
//! the same in both worlds. That can only raise ε: see Doroshenko et al., "Connect the Dots"
//! (arXiv 2207.04380).

use crate::gaussian::probability;

const MIN_POINTS: f64 = 4096.0;
const MAX_POINTS: f64 = 32_768.0;
/// Points for each standard deviation of the loss. The grid then adds 0.03% to ε.
const POINTS_PER_DEVIATION: f64 = 16.0;

/// How the attacker's other data set differs from the real one.
#[derive(Clone, Copy)]
pub(crate) enum Neighbour {
    /// It lacks the unit.
    Removed,
    /// It has one more unit.
    Added,
}

/// One attempt: Gaussian noise on the sum of a Poisson sample.
#[derive(Clone, Copy)]
pub(crate) struct SampledGaussian {
    pub noise_multiplier: f64,
    pub rate: f64,
    pub neighbour: Neighbour,
    /// The grid leaves out outcomes at either end with at most this probability. They count as an
    /// infinite loss at the top, and as the grid's least loss at the bottom.
    pub negligible: f64,
}

/// The probabilities of the losses `first · spacing`, `(first + 1) · spacing` and so on.
pub(crate) struct LossDistribution {
    pub first: i64,
    pub spacing: f64,
    pub masses: Vec<f64>,
    /// The probability of an infinite loss.
    pub infinite: f64,
}

impl SampledGaussian {
    /// A spacing that is fine enough for this mechanism, as far as the grid's size allows.
    pub(crate) fn spacing(self) -> f64 {
        let [least, most] = self.loss_range();
        let deviation = self.rate * self.noise_multiplier.powi(-2).exp_m1().sqrt();
        let range = most - least;
        (deviation / POINTS_PER_DEVIATION).clamp(range / MAX_POINTS, range / MIN_POINTS)
    }

    pub(crate) fn distribution(self, spacing: f64) -> LossDistribution {
        let [least, most] = self.loss_range();
        let (first, last) = ((least / spacing).floor() as i64, (most / spacing).ceil() as i64);
        let loss = |index: usize| (first + index as i64) as f64 * spacing;
        let mut masses = vec![0.0; (last - first) as usize + 1];
        let outcomes = Vec::from_iter((0..masses.len()).map(|index| self.outcome(loss(index))));

        masses[0] = self.probabilities(f64::NEG_INFINITY, outcomes[0])[0];
        for (index, &[low, high]) in outcomes.array_windows().enumerate() {
            let [real, other] = self.probabilities(low, high);
            let upper = (real - (other.ln() + loss(index)).exp()) / -(-spacing).exp_m1();
            let upper = upper.clamp(0.0, real);
            masses[index] += real - upper;
            masses[index + 1] += upper;
        }
        let infinite = self.probabilities(outcomes[outcomes.len() - 1], f64::INFINITY)[0];
        LossDistribution { first, spacing, masses, infinite }
    }

    /// The losses of the least and the greatest outcome that is not negligible.
    fn loss_range(self) -> [f64; 2] {
        let reach = (-2.0 * self.negligible.ln()).sqrt() * self.noise_multiplier;
        match self.neighbour {
            Neighbour::Removed => [self.log_ratio(-reach), self.log_ratio(1.0 + reach)],
            // With very little noise, all of these outcomes have the same loss. The grid needs a width.
            Neighbour::Added => [-self.log_ratio(reach).max(0.0), -self.log_ratio(-reach)],
        }
    }

    /// The outcome with this loss. For an added unit it is negated, so that it always grows with the
    /// loss.
    fn outcome(self, loss: f64) -> f64 {
        match self.neighbour {
            Neighbour::Removed => self.inverse_log_ratio(loss),
            Neighbour::Added => -self.inverse_log_ratio(-loss),
        }
    }

    /// The probability of the outcomes from `low` to `high`, in the real world and in the other.
    fn probabilities(self, low: f64, high: f64) -> [f64; 2] {
        let Self { noise_multiplier: z, rate, neighbour, .. } = self;
        let around = |mean: f64| probability((low - mean) / z, (high - mean) / z).max(0.0);
        let without = around(0.0);
        let with = |mean| (1.0 - rate) * without + rate * around(mean);
        match neighbour {
            Neighbour::Removed => [with(1.0), without],
            Neighbour::Added => [without, with(-1.0)],
        }
    }

    /// The logarithm of the density of the sum `x` with the unit, over that without it.
    fn log_ratio(self, x: f64) -> f64 {
        let exponent = (x - 0.5) / self.noise_multiplier.powi(2);
        // Above this, the exponential would overflow, and the other term no longer counts.
        if exponent > 500.0 {
            return exponent + self.rate.ln();
        }
        (self.rate * exponent.exp_m1()).ln_1p()
    }

    fn inverse_log_ratio(self, log_ratio: f64) -> f64 {
        let exponent = match log_ratio > 500.0 {
            true => log_ratio - self.rate.ln(),
            // No sum has a ratio below 1 − rate, and this then gives −∞.
            false => (log_ratio.exp_m1() / self.rate).max(-1.0).ln_1p(),
        };
        0.5 + exponent * self.noise_multiplier.powi(2)
    }
}

impl LossDistribution {
    /// Each loss on the grid, with its probability.
    pub(crate) fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        (self.first..).zip(&self.masses).map(|(index, &mass)| (index as f64 * self.spacing, mass))
    }

    /// The least and the greatest loss on the grid.
    pub(crate) fn ends(&self) -> [f64; 2] {
        [0, self.masses.len() as i64 - 1].map(|index| (self.first + index) as f64 * self.spacing)
    }
}
