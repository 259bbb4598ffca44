//! An ROC curve and its area, from histograms whose counts have noise and may be negative.

use std::iter::zip;

use crate::private::LEAST_DEVIATIONS;
use crate::roc::Curve;

/// One class against the rest, in a private evaluation.
pub(crate) struct NoisyCurve {
    /// It is taken from the counts as they are. Cutting them at 0 would pull it towards ½.
    pub area: f64,
    /// The standard deviation of the noise in the area, to first order.
    pub area_noise: f64,
    /// A curve that only rises, for drawing.
    pub curve: Curve,
}

impl NoisyCurve {
    /// Takes the negative rows' counts and then the positive rows', and the noise in each. It is `None`
    /// if either total could be noise alone.
    pub(crate) fn new(counts: &[f64], noise: f64) -> Option<Self> {
        let (negative, positive) = counts.split_at(counts.len() / 2);
        let [negatives, positives] = [negative, positive].map(|counts| counts.iter().sum::<f64>());
        if negatives.min(positives) <= LEAST_DEVIATIONS * noise * (negative.len() as f64).sqrt() {
            return None;
        }
        let (negatives_below, positives_below) =
            (below(negative, negatives), below(positive, positives));
        let area: f64 =
            zip(positive, &negatives_below).map(|(count, share)| count * share / positives).sum();
        // The area's derivative by each count.
        let by_positive = negatives_below.iter().map(|share| (share - area) / positives);
        let by_negative = positives_below.iter().map(|share| (1.0 - share - area) / negatives);
        let area_noise = noise * by_positive.chain(by_negative).fold(0.0, f64::hypot);
        let curve =
            Curve { negative: rising(negative, negatives), positive: rising(positive, positives) };
        Some(Self { area, area_noise, curve })
    }
}

/// For each bin, the share of the rows that are below it, with half of its own.
fn below(counts: &[f64], total: f64) -> Vec<f64> {
    let step = |sum: &mut f64, count: &f64| {
        *sum += count;
        Some((*sum - count / 2.0) / total)
    };
    counts.iter().scan(0.0, step).collect()
}

/// Shares that are not negative and add up to 1, whose running sum stays close to that of `counts`.
fn rising(counts: &[f64], total: f64) -> Vec<f64> {
    let step = |(sum, reached): &mut (f64, f64), count: &f64| {
        *sum += count / total;
        let share = sum.clamp(*reached, 1.0) - *reached;
        *reached = (*reached + share).min(1.0);
        Some(share)
    };
    counts.iter().scan((0.0, 0.0), step).collect()
}
