//! The server's side of an evaluation: the figures that follow from the totals of all sites.

use std::iter::zip;

use keyfold_api::{CalibrationBin, Figures, Metric};
use keyfold_model::numbers::{NamedValues, Values};

use crate::request::*;
use crate::roc::{self, Curve};

/// The most by which an AUC may differ from that of the pooled scores, with a margin below 0.001.
const AUC_ERROR: f64 = 0.0009;
/// Scores that are equal take many refinements, since only a bin of one float proves that they are.
const MAX_REFINEMENTS: u32 = 16;

/// What the totals of one round lead to.
#[derive(Debug)]
pub enum Conclusion {
    /// The evaluation needs another round.
    Ask(Request),
    /// The evaluation is finished.
    Done(Figures),
}

/// The totals of a round, read as an evaluation's vectors.
struct Totals<'a>(&'a NamedValues);

impl Request {
    /// Works out the figures from the sums of the sites' answers, or says why there are none.
    pub fn conclude(&self, sums: &NamedValues) -> Result<Conclusion, String> {
        let totals = Totals(sums);
        if self.asks_for_classes() {
            let mut next = self.clone();
            next.classes = Some(self.agreed_classes(&totals.counts(CLASSES)?)?);
            return Ok(Conclusion::Ask(next));
        }
        let mut figures = Figures::default();
        figures.rows = totals.counts(ROWS)?.first().copied().unwrap_or(0);
        let mut measured = outcome_metrics(&totals.counts(OUTCOMES)?, figures.rows);

        let classes = self.classes.unwrap_or(1);
        figures.confusion_matrix =
            totals.counts(CONFUSION)?.chunks(classes as usize).map(Vec::from).collect();

        let histograms = totals.counts(HISTOGRAMS)?;
        let curves = Vec::from_iter(histograms.chunks(2 * roc::bins(classes)).map(Curve::new));
        let defined = Vec::from_iter(curves.iter().flatten());
        if let Some(next) = self.refined(&curves) {
            return Ok(Conclusion::Ask(next));
        }
        let unbounded = Vec::from_iter(self.unbounded_sums().map(|name| totals.real(&name)));
        if let Some(scales) = self.scales.narrowed(&unbounded) {
            let mut next = self.clone();
            next.scales = scales;
            return Ok(Conclusion::Ask(next));
        }
        if !defined.is_empty() {
            measured.push((Metric::Auc, mean(defined.iter().map(|curve| curve.area()))));
            figures.roc = roc::mean_curve(&defined);
        }

        figures.calibration =
            calibration(&totals.counts(CALIBRATION_COUNTS)?, totals.reals(CALIBRATION_SCORES));
        let gap = |bin: &CalibrationBin| bin.rows as f64 * (bin.score - bin.frequency).abs();
        let per_row = |total: f64| total / figures.rows as f64;
        measured.push((Metric::Calibration, per_row(figures.calibration.iter().map(gap).sum())));
        // The noise on a real number can take a sum of squares just below 0.
        measured.push((Metric::Mse, per_row(totals.real(SQUARED_ERROR).max(0.0))));

        let asked = measured.into_iter().filter(|&(metric, _)| self.has(metric));
        let named = asked.map(|(metric, value)| (metric.to_string(), value));
        let own = zip(self.sums.iter().cloned(), (0..).map(|index| totals.real(&sum_name(index))));
        figures.metrics = named.chain(own).filter(|(_, value)| value.is_finite()).collect();
        Ok(Conclusion::Done(figures))
    }

    /// The sites agree on the number of classes exactly if its variance among them is zero.
    fn agreed_classes(&self, moments: &[u64]) -> Result<u32, String> {
        let &[sites @ (1..), sum, squares] = moments else {
            return Err("no site has any test rows".into());
        };
        if u128::from(sum).pow(2) != u128::from(squares) * u128::from(sites) {
            return Err("the sites' scores are not for the same number of classes".into());
        }
        let (classes, most) = (sum / sites, self.terms().most_classes());
        u32::try_from(classes).ok().filter(|classes| (2..=most).contains(classes)).ok_or_else(
            || {
                format!(
                    "the scores are for {classes} classes, and these metrics take {most} at most"
                )
            },
        )
    }

    /// The request with its bins moved to where the scores are, if the AUC could be too far out.
    fn refined(&self, curves: &[Option<Curve>]) -> Option<Self> {
        let edges = if curves.is_empty() { Vec::new() } else { self.all_edges() };
        let bound =
            |(curve, edges): (&Option<Curve>, &Vec<f64>)| Some(curve.as_ref()?.error_bound(edges));
        let bounds = Vec::from_iter(zip(curves, &edges).filter_map(bound));
        if bounds.is_empty()
            || mean(bounds.into_iter()) <= AUC_ERROR
            || self.refinements >= MAX_REFINEMENTS
        {
            return None;
        }
        let refine = |(curve, edges): (&Option<Curve>, Vec<f64>)| match curve {
            Some(curve) => curve.refined_edges(&edges),
            None => edges,
        };
        let mut next = self.clone();
        next.edges = zip(curves, edges).map(refine).collect();
        next.refinements += 1;
        Some(next)
    }
}

impl Totals<'_> {
    /// A whole vector, which is empty if it was not asked for.
    fn counts(&self, name: &str) -> Result<Vec<u64>, String> {
        let sums = self.0.get(name).and_then(Values::whole).unwrap_or_default();
        let counts = sums.iter().map(|&sum| u64::try_from(sum).ok()).collect::<Option<_>>();
        counts.ok_or_else(|| "some site has sent a count that is negative or far too large".into())
    }

    /// A real vector of one number.
    fn real(&self, name: &str) -> f64 {
        self.reals(name).iter().sum()
    }

    fn reals(&self, name: &str) -> &[f64] {
        self.0.get(name).and_then(Values::real).unwrap_or_default()
    }
}

/// Accuracy, precision, recall and F1. As in scikit-learn, a ratio over no rows is 0, and a class
/// that is neither a label nor a prediction is left out of the means.
fn outcome_metrics(outcomes: &[u64], rows: u64) -> Vec<(Metric, f64)> {
    let classes =
        Vec::from_iter(outcomes.as_chunks().0.iter().map(|it: &[u64; 3]| it.map(|it| it as f64)));
    let accuracy = classes.iter().map(|[_, _, right]| right).sum::<f64>() / rows as f64;
    let counted = match classes[..] {
        [_, positive] if rows > 0 => vec![positive],
        _ => classes
            .into_iter()
            .filter(|[labels, predictions, _]| labels + predictions > 0.0)
            .collect(),
    };
    let mean_ratio = |whole: fn(f64, f64) -> f64| {
        mean(
            counted
                .iter()
                .map(|&[labels, predictions, right]| right / whole(labels, predictions).max(0.5)),
        )
    };
    vec![
        (Metric::Accuracy, accuracy),
        (Metric::Precision, mean_ratio(|_, predictions| predictions)),
        (Metric::Recall, mean_ratio(|labels, _| labels)),
        (Metric::F1, mean_ratio(f64::midpoint)),
    ]
}

fn calibration(counts: &[u64], scores: &[f64]) -> Vec<CalibrationBin> {
    let bins = zip(counts.as_chunks().0, scores).filter(|([rows, _], _)| *rows > 0);
    let bin = |(&[rows, right], score): (&[u64; 2], &f64)| CalibrationBin {
        rows,
        score: (score / rows as f64).clamp(0.0, 1.0),
        frequency: right as f64 / rows as f64,
    };
    bins.map(bin).collect()
}

/// It is NaN if there are no values.
fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len();
    values.sum::<f64>() / count as f64
}
