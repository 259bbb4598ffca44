//! The normal distribution, and the exact ε of the Gaussian mechanism without sampling.
//!
//! The formula is that of Balle and Wang, "Improving the Gaussian Mechanism for Differential
//! Privacy" (arXiv 1805.06530).

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// The probability that a standard normal sample is above `x`.
pub(crate) fn upper_tail(x: f64) -> f64 {
    libm::erfc(x * FRAC_1_SQRT_2) / 2.0
}

/// The probability that a standard normal sample is between `low` and `high`.
pub(crate) fn probability(low: f64, high: f64) -> f64 {
    // A difference of two small tails keeps its precision, where one of two values near 1 would not.
    if low > 0.0 {
        upper_tail(low) - upper_tail(high)
    } else {
        upper_tail(-high) - upper_tail(-low)
    }
}

/// The ε of a sum that one unit moves by `shift` standard deviations of its noise.
pub(crate) fn epsilon(shift: f64, delta: f64) -> f64 {
    if delta_at(shift, 0.0) <= delta {
        return 0.0;
    }
    let (mut low, mut high) = (0.0, shift * (shift / 2.0 + 40.0));
    for _ in 0..100 {
        let middle = f64::midpoint(low, high);
        *(if delta_at(shift, middle) > delta { &mut low } else { &mut high }) = middle;
    }
    high
}

fn delta_at(shift: f64, epsilon: f64) -> f64 {
    let (near, far) = (epsilon / shift - shift / 2.0, epsilon / shift + shift / 2.0);
    if far < 30.0 {
        return upper_tail(near) - epsilon.exp() * upper_tail(far);
    }
    // e^ε would overflow. The second term is the density at `near` times Mills' ratio at `far`, and
    // this lower bound on the ratio errs on the safe side.
    let density = (-near * near / 2.0).exp() / TAU.sqrt();
    upper_tail(near) - density * far / (far * far + 1.0)
}
