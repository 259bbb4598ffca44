//! Adds up the privacy losses of many attempts, and reads ε from the result.
//!
//! The losses of independent attempts add, so their distribution is a convolution, which is a power
//! of its Fourier transform. The transform's rounding errors would drown a tail as small as δ. So
//! each mass is first *tilted*, which means multiplied by e^(tilt · loss). That moves the tail
//! towards the bulk, and is undone afterwards.
//!
//! Only a window of the total is computed. Mass outside it wraps around into it, which can only raise
//! ε. The mass above it is bounded, and also counts in δ in full.

use realfft::RealFftPlanner;

use crate::loss_distribution::{LossDistribution, SampledGaussian};

/// At most e to this power of the tilted mass lies beyond either end of the window.
const LOG_OUTSIDE: f64 = -30.0;
const MAX_WINDOW_POINTS: f64 = (1 << 18) as f64;

/// The ε of `attempts` runs of a mechanism. It is never below the true one, rounding errors aside.
pub(crate) fn epsilon(mechanism: SampledGaussian, attempts: u32, delta: f64) -> f64 {
    let mut spacing = mechanism.spacing();
    loop {
        let attempt = mechanism.distribution(spacing);
        let window = Window::new(&attempt, attempts, delta);
        let points = (window.high - window.low) / spacing;
        if points <= MAX_WINDOW_POINTS {
            return window.compose(&attempt, attempts).epsilon(delta);
        }
        spacing *= 1.1 * points / MAX_WINDOW_POINTS;
    }
}

/// The total losses that are worth computing, and the tilt to compute them with.
struct Window {
    tilt: f64,
    low: f64,
    high: f64,
}

impl Window {
    /// Each choice here is the best Chernoff bound among a ladder of exponents.
    fn new(attempt: &LossDistribution, attempts: u32, delta: f64) -> Self {
        let attempts = f64::from(attempts);
        let [least, most] = attempt.ends().map(|loss| attempts * loss);
        let ladder = |first: f64| (0..).map(move |step| first * 2f64.powi(step));
        let exponents = ladder(attempts.sqrt() / (most - least));
        let exponents = Vec::from_iter(exponents.take_while(|it| it * attempt.spacing < 4.0));
        let cumulant = |exponent| attempts * attempt.cumulant(exponent);

        // The best exponent for δ itself can give a tail too heavy for any window, so it is halved.
        let (best, _) = minimum(&exponents, |it| (cumulant(it) - delta.ln()) / it);
        let (tilt, at_tilt) = (best / 2.0, cumulant(best / 2.0));
        let reach = |sign: f64| {
            let bound = |it: f64| (cumulant(tilt + sign * it) - at_tilt - LOG_OUTSIDE) / it;
            minimum(&exponents, bound).1
        };
        Self { tilt, low: (-reach(-1.0)).max(least), high: reach(1.0).min(most) }
    }

    /// The distribution of the total loss within the window.
    fn compose(&self, attempt: &LossDistribution, attempts: u32) -> LossDistribution {
        let (spacing, cumulant) = (attempt.spacing, attempt.cumulant(self.tilt));
        let (first, last) = ((self.low / spacing).floor(), (self.high / spacing).ceil());
        let length = ((last - first) as usize + 1).next_power_of_two();
        let slot = |index: i64| index.rem_euclid(length as i64) as usize;

        let mut tilted = vec![0.0; length];
        for (index, (loss, mass)) in (attempt.first..).zip(attempt.points()) {
            tilted[slot(index)] += (mass.ln() + self.tilt * loss - cumulant).exp();
        }
        convolve(&mut tilted, attempts);

        let attempts = f64::from(attempts);
        let untilt = |log_mass: f64, loss: f64| {
            (log_mass + attempts * cumulant - self.tilt * loss).exp().clamp(0.0, 1.0)
        };
        let mass = |index: i64| untilt(tilted[slot(index)].abs().ln(), index as f64 * spacing);
        let is_cut = self.high < attempts * attempt.ends()[1];
        let above = if is_cut { untilt(LOG_OUTSIDE, self.high) } else { 0.0 };
        LossDistribution {
            first: first as i64,
            spacing,
            masses: (first as i64..=last as i64).map(mass).collect(),
            infinite: attempts * attempt.infinite + above,
        }
    }
}

impl LossDistribution {
    /// The logarithm of the mean of e^(exponent · loss), over the finite losses.
    fn cumulant(&self, exponent: f64) -> f64 {
        let terms = || self.points().filter(|&(_, mass)| mass > 0.0);
        let largest = terms().map(|(loss, _)| exponent * loss).fold(f64::NEG_INFINITY, f64::max);
        let sum: f64 = terms().map(|(loss, mass)| mass * (exponent * loss - largest).exp()).sum();
        largest + sum.ln()
    }

    /// The least ε on or above the grid's start at which the mean of max(0, 1 − e^(ε − loss)) is at
    /// most `delta`.
    fn epsilon(&self, delta: f64) -> f64 {
        if self.infinite >= delta || self.infinite.is_nan() {
            return f64::INFINITY;
        }
        // Going down the grid, `spent` is δ at the current point, and `slope` is how fast it grows.
        let (mut spent, mut slope, growth) = (self.infinite, 0.0, -(-self.spacing).exp_m1());
        for (index, mass) in self.masses.iter().enumerate().rev() {
            let loss = (self.first + index as i64) as f64 * self.spacing;
            slope += mass;
            if slope.is_nan() {
                return f64::INFINITY;
            }
            if spent + slope * growth > delta {
                return (loss + (-(delta - spent) / slope).ln_1p()).max(0.0);
            }
            (spent, slope) = (spent + slope * growth, slope * (1.0 - growth));
        }
        self.ends()[0].max(0.0)
    }
}

/// The exponent at which `bound` is least, and its value there. It must fall and then rise.
fn minimum(exponents: &[f64], bound: impl Fn(f64) -> f64) -> (f64, f64) {
    let mut best = (1.0, f64::INFINITY);
    for (exponent, value) in exponents.iter().map(|&it| (it, bound(it))) {
        if value > best.1 {
            break;
        }
        best = (exponent, value);
    }
    best
}

/// Replaces `masses` by the circular convolution of `copies` of them.
fn convolve(masses: &mut [f64], copies: u32) {
    const LENGTHS: &str = "the buffers have the planned lengths";
    let (mut planner, length) = (RealFftPlanner::new(), masses.len());
    let forward = planner.plan_fft_forward(length);
    let mut spectrum = forward.make_output_vec();
    forward.process(masses, &mut spectrum).expect(LENGTHS);
    spectrum.iter_mut().for_each(|term| *term = term.powu(copies) / length as f64);
    planner.plan_fft_inverse(length).process(&mut spectrum, masses).expect(LENGTHS);
}
