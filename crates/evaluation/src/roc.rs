//! ROC curves and their areas, from histograms of the positive and the negative rows' scores.
//!
//! A histogram hides the order of the rows within a bin, and counts each such pair as a tie. That
//! bounds the area's error, so the bins can be moved to where the scores are until it is small.

use std::iter::zip;

/// The number of points at which a curve is given, beside its start.
const POINTS: usize = 201;

/// How many curves there are. With two classes, the second would only mirror the first.
pub(crate) fn curves(classes: u32) -> usize {
    if classes == 2 { 1 } else { classes as usize }
}

/// The number of bins in each histogram. With B bins of equal mass, the error is at most 1 / 2B.
pub(crate) fn bins(classes: u32) -> usize {
    if classes == 2 { 4096 } else { 1024 }
}

/// Edges that are finest around a score of ½, and reach to log odds of ±37.
pub(crate) fn usual_edges(bins: usize) -> Vec<f64> {
    let log_odds = |edge: usize| 0.5 * (10.0 * (edge as f64 / bins as f64 - 0.5)).sinh();
    // Rounded to f32's precision, so that sites whose libraries differ in the last bit agree.
    let edge = |log_odds: f64| match f64::from((1.0 / (1.0 + log_odds.abs().exp())) as f32) {
        tail if log_odds < 0.0 => tail,
        tail => 1.0 - tail,
    };
    (1..bins).map(log_odds).map(edge).collect()
}

/// Where a score counts among all histograms. Each curve has one for its negative rows, and then one
/// for its positive rows.
pub(crate) fn cell(curve: usize, edges: &[f64], score: f64, is_positive: bool) -> usize {
    (2 * curve + usize::from(is_positive)) * (edges.len() + 1)
        + edges.partition_point(|&edge| edge <= score)
}

/// One class against the rest: the share of its negative and of its positive rows in each bin.
pub(crate) struct Curve {
    pub negative: Vec<f64>,
    pub positive: Vec<f64>,
}

impl Curve {
    /// Takes the negative rows' counts and then the positive rows'. There must be some of both.
    pub(crate) fn new(counts: &[u64]) -> Option<Self> {
        let shares = |counts: &[u64]| {
            let total: f64 = counts.iter().map(|&count| count as f64).sum();
            (total > 0.0).then(|| counts.iter().map(|&count| count as f64 / total).collect())
        };
        let (negative, positive) = counts.split_at(counts.len() / 2);
        Some(Self { negative: shares(negative)?, positive: shares(positive)? })
    }

    pub(crate) fn area(&self) -> f64 {
        let corners = self.corners();
        corners.array_windows().map(|[[x0, y0], [x1, y1]]| (x1 - x0) * (y0 + y1) / 2.0).sum()
    }

    /// The most by which [`Self::area`] can differ from that of the scores themselves.
    pub(crate) fn error_bound(&self, edges: &[f64]) -> f64 {
        let bins = zip(&self.negative, &self.positive).enumerate();
        // The rows in a bin that has room for only one float really are tied.
        let wide = bins.filter(|&(bin, _)| span(edges, bin).1 > 1);
        wide.map(|(_, (negative, positive))| negative * positive / 2.0).sum()
    }

    /// As many edges as the `old` ones, with about the same share of the rows between each two.
    pub(crate) fn refined_edges(&self, old: &[f64]) -> Vec<f64> {
        let (bins, mut below, mut edges) = (old.len() + 1, 0.0, Vec::new());
        for (bin, (negative, positive)) in zip(&self.negative, &self.positive).enumerate() {
            below += (negative + positive) / 2.0 * bins as f64;
            let count = (below as usize).min(old.len()) - edges.len();
            // A bin that gets several keeps its ends, so that its scores never land in a wider one.
            let ((low, width), parts) = (span(old, bin), count.max(2) as u128 - 1);
            let edge = |part: usize| low + (u128::from(width) * part as u128 / parts) as u64;
            edges.extend((0..count).map(|part| f64::from_bits(edge(part)).min(1.0)));
        }
        edges.resize(old.len(), 1.0);
        edges
    }

    /// The false and true positive rates at each edge, from the highest score down.
    fn corners(&self) -> Vec<[f64; 2]> {
        let mut corners = vec![[0.0; 2]];
        for (negative, positive) in zip(&self.negative, &self.positive).rev() {
            let [x, y] = corners[corners.len() - 1];
            corners.push([x + negative, y + positive]);
        }
        corners
    }
}

/// The bits of a bin's lowest score, and the number of floats in it.
///
/// A float's bits grow with its logarithm, so cutting these evenly also spreads scores that are tiny.
fn span(edges: &[f64], bin: usize) -> (u64, u64) {
    let low = bin.checked_sub(1).map_or(0, |before| edges[before].to_bits());
    let high = edges.get(bin).map_or(1f64.to_bits() + 1, |edge| edge.to_bits());
    (low, high - low)
}

/// The mean of some curves, at evenly spaced false positive rates.
pub(crate) fn mean_curve(curves: &[&Curve]) -> Vec<[f64; 2]> {
    let corners = Vec::from_iter(curves.iter().map(|curve| curve.corners()));
    let height = |corners: &Vec<[f64; 2]>, x: f64| {
        let next = corners.partition_point(|corner| corner[0] <= x);
        let [x0, y0] = corners[next - 1];
        corners.get(next).map_or(1.0, |[x1, y1]| y0 + (y1 - y0) * (x - x0) / (x1 - x0))
    };
    let point = |step: usize| {
        let x = step as f64 / (POINTS - 1) as f64;
        let y = corners.iter().map(|corners| height(corners, x)).sum::<f64>() / curves.len() as f64;
        [x, y.min(1.0)]
    };
    [[0.0; 2]].into_iter().chain((0..POINTS).map(point)).collect()
}
