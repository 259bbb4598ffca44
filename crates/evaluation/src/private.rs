//! An evaluation with differential privacy: one round of noisy counts, for accuracy and the AUC.
//!
//! Each row counts 1 as right or as wrong. For the AUC it also counts in one bin of each curve's
//! histograms, and those counts together have a length of 1 too.

use std::collections::BTreeMap;
use std::iter::zip;

use keyfold_api::{EvaluationTerms, Figures, Metric, NewQuestion};
use keyfold_model::encoding::private::UnitSum;
use keyfold_model::numbers::{NamedValues, Values, Vector};
use keyfold_privacy::Unit;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::noisy_roc::NoisyCurve;
use crate::request::{HISTOGRAMS, OUTCOMES, to_object};
use crate::tally::Row;
use crate::{InvalidPredictions, InvalidRequest, Predictions, Request, roc};

/// The version of a request's format.
const VERSION: u32 = 1;
/// Each bin adds noise, so there are far fewer than in an exact evaluation.
const BINS: usize = 64;
/// A ratio is left out unless its divisor is this many standard deviations of its noise above 0.
pub(crate) const LEAST_DEVIATIONS: f64 = 3.0;

/// The request of a private evaluation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrivateRequest {
    /// The version of this format. Its name tells a private evaluation from any other request.
    private_evaluation: u32,
    metrics: Vec<Metric>,
    /// The number of classes, which only the AUC needs. It is then 2 unless it is stated.
    classes: Option<u32>,
}

impl PrivateRequest {
    /// The request of an evaluation under these terms.
    pub fn new(terms: &EvaluationTerms) -> Self {
        let classes = terms.classes.or(terms.metrics.contains(&Metric::Auc).then_some(2));
        Self { private_evaluation: VERSION, metrics: terms.metrics.clone(), classes }
    }

    /// Reads a request from a server, and checks it and that it comes with its own vectors.
    pub fn parse(request: &Map<String, Value>, vectors: &[Vector]) -> Result<Self, InvalidRequest> {
        let request = Self::deserialize(request).map_err(|_| InvalidRequest)?;
        let terms = request.terms();
        let is_valid = terms.validate().is_ok()
            && request == Self::new(&terms)
            && request.vectors() == vectors;
        is_valid.then_some(request).ok_or(InvalidRequest)
    }

    /// The request with its vectors, and a bound under which this many rows of a unit count in full.
    pub fn to_question(&self, rows_per_unit: f64) -> NewQuestion {
        let mut question = NewQuestion::new(to_object(self), self.vectors());
        question.bound = Some(rows_per_unit * (question.vectors.len() as f64).sqrt());
        question
    }

    /// The exact evaluation of the same metrics, from which a site gets its own figures.
    pub fn exact(&self) -> Request {
        Request::new(&self.terms())
    }

    /// Adds each unit's rows to `sum`. A row that is not valid is left out, and the first such fault is
    /// returned once all the others have been added.
    pub fn tally(
        &self,
        predictions: &Predictions,
        unit: Unit,
        sum: &mut UnitSum,
    ) -> Result<(), InvalidPredictions> {
        let (edges, mut fault) = (roc::usual_edges(BINS), None);
        let patients = predictions.checked_patients()?;
        let mut units = BTreeMap::<u64, Vec<_>>::new();
        for (index, row) in predictions.each_row(self.classes.map(|it| it as usize))?.enumerate() {
            let key = match unit {
                Unit::Client => 0,
                Unit::Record => patients.get(index).copied().unwrap_or(index as u64),
            };
            match row {
                Ok(row) => units.entry(key).or_default().push(row),
                Err(error) => drop(fault.get_or_insert(error)),
            }
        }
        for rows in units.values() {
            let mut entries = Vec::from_iter(rows.iter().flat_map(|row| self.entries(row, &edges)));
            sum.add_sparse(&mut entries).map_err(|error| InvalidPredictions(error.to_string()))?;
        }
        fault.map_or(Ok(()), Err)
    }

    /// Works out the figures from sums that each have noise of this standard deviation.
    pub fn conclude(&self, sums: &NamedValues, noise: f64) -> Figures {
        let totals = |name| sums.get(name).and_then(Values::real).unwrap_or_default();
        let (mut figures, mut measured) = (Figures::default(), Vec::new());
        if let &[right, wrong] = totals(OUTCOMES) {
            let rows = right + wrong;
            figures.rows = rows.round() as u64;
            if rows > LEAST_DEVIATIONS * noise * 2f64.sqrt() {
                measured.push((
                    Metric::Accuracy,
                    right / rows,
                    noise * right.hypot(wrong) / rows.powi(2),
                ));
            }
        }
        let curves = totals(HISTOGRAMS).chunks_exact(2 * BINS);
        let curves = Vec::from_iter(curves.filter_map(|counts| NoisyCurve::new(counts, noise)));
        if !curves.is_empty() {
            let count = curves.len() as f64;
            let area = curves.iter().map(|curve| curve.area).sum::<f64>() / count;
            let area_noise =
                curves.iter().map(|curve| curve.area_noise).fold(0.0, f64::hypot) / count;
            measured.push((Metric::Auc, area, area_noise));
            figures.roc = roc::mean_curve(&Vec::from_iter(curves.iter().map(|it| &it.curve)));
        }
        for (metric, value, noise) in measured.into_iter().filter(|it| self.metrics.contains(&it.0))
        {
            figures.metrics.insert(metric.to_string(), value.clamp(0.0, 1.0));
            figures.noise.insert(metric.to_string(), noise);
        }
        figures
    }

    fn terms(&self) -> EvaluationTerms {
        let mut terms = EvaluationTerms::new(self.metrics.iter().copied());
        terms.classes = self.classes;
        terms
    }

    fn curves(&self) -> usize {
        self.classes.filter(|_| self.metrics.contains(&Metric::Auc)).map_or(0, roc::curves)
    }

    fn vectors(&self) -> Vec<Vector> {
        let lengths = [(OUTCOMES, 2), (HISTOGRAMS, 2 * BINS * self.curves())];
        let vectors = lengths.into_iter().filter(|&(_, length)| length > 0);
        vectors.map(|(name, length)| Vector::real(name, length as u32, 0)).collect()
    }

    /// One row's vector, as indices and values.
    fn entries(&self, row: &Row<'_>, edges: &[f64]) -> Vec<(usize, f64)> {
        let weight = (self.curves() as f64).sqrt().recip();
        let bins =
            zip(0..self.curves(), row.against_the_rest()).map(|(curve, (score, is_positive))| {
                (2 + roc::cell(curve, edges, score, is_positive), weight)
            });
        bins.chain([(usize::from(row.predicted() != row.label), 1.0)]).collect()
    }
}
