//! What the sites are asked in one round of an evaluation, and the vectors that they answer with.

use std::iter::zip;

use keyfold_api::{EvaluationTerms, Metric, NewQuestion};
use keyfold_model::numbers::Vector;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::roc;
use crate::scales::Scales;

/// The version of a request's format.
const VERSION: u32 = 1;

pub(crate) const CALIBRATION_BINS: usize = 10;
/// A site may have 2^24 rows in one bin.
const CALIBRATION_SCALE: i32 = -14;

// The names of the vectors.
pub(crate) const ROWS: &str = "rows";
/// The number of sites that have rows, and the sums of their numbers of classes and of the squares.
pub(crate) const CLASSES: &str = "classes";
/// For each class: the rows that have it as their label, as their prediction, and as both.
pub(crate) const OUTCOMES: &str = "outcomes";
pub(crate) const CONFUSION: &str = "confusion";
/// For each ROC curve, a histogram of the negative rows' scores and one of the positive rows'.
pub(crate) const HISTOGRAMS: &str = "histograms";
/// For each bin: its rows, and those among them that are in the class that was scored.
pub(crate) const CALIBRATION_COUNTS: &str = "calibration_counts";
pub(crate) const CALIBRATION_SCORES: &str = "calibration_scores";
pub(crate) const SQUARED_ERROR: &str = "squared_error";

/// The name of the vector for one of the campaign's `sums`.
pub(crate) fn sum_name(index: usize) -> String {
    format!("sum_{index}")
}

/// A request as a descriptor holds it.
pub(crate) fn to_object(request: &impl Serialize) -> Map<String, Value> {
    let Ok(Value::Object(object)) = serde_json::to_value(request) else {
        unreachable!("a struct is a JSON object")
    };
    object
}

/// The request of one `sum` round in an evaluation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// The version of this format. Its name tells an evaluation from any other request.
    evaluation: u32,
    pub(crate) metrics: Vec<Metric>,
    pub(crate) sums: Vec<String>,
    /// Without it, a request for a classifier's metrics asks only how many classes there are.
    pub(crate) classes: Option<u32>,
    /// A scale for the squared error if that is measured, and then one for each of `sums`.
    pub(crate) scales: Scales,
    /// For each ROC curve, the scores at which its bins meet. If it is empty, they are the usual ones.
    pub(crate) edges: Vec<Vec<f64>>,
    /// How often the edges have been moved to where the scores are.
    pub(crate) refinements: u32,
}

/// Why a site does not take a round's request for an evaluation.
#[derive(Debug, thiserror::Error)]
#[error("the round's request is not an evaluation that this release knows")]
pub struct InvalidRequest;

impl Request {
    /// The request with which an evaluation under these terms starts.
    pub fn new(terms: &EvaluationTerms) -> Self {
        Self {
            evaluation: VERSION,
            metrics: terms.metrics.clone(),
            sums: terms.sums.clone(),
            classes: terms.classes,
            scales: Scales::finest(
                usize::from(terms.metrics.contains(&Metric::Mse)) + terms.sums.len(),
            ),
            edges: Vec::new(),
            refinements: 0,
        }
    }

    /// Reads a request from a server, and checks it and that it comes with its own vectors.
    pub fn parse(request: &Map<String, Value>, vectors: &[Vector]) -> Result<Self, InvalidRequest> {
        let request = Self::deserialize(request).map_err(|_| InvalidRequest)?;
        let is_valid = request.evaluation == VERSION
            && request.terms().validate().is_ok()
            && request.scales.is_valid(request.unbounded_sums().count())
            && request.has_valid_edges()
            && request.vectors() == vectors;
        is_valid.then_some(request).ok_or(InvalidRequest)
    }

    /// The request with its vectors, as a round's descriptor holds them.
    pub fn to_question(&self) -> NewQuestion {
        NewQuestion::new(to_object(self), self.vectors())
    }

    /// The vectors with which a site answers.
    pub fn vectors(&self) -> Vec<Vector> {
        if self.asks_for_classes() {
            return vec![Vector::whole(CLASSES, 3)];
        }
        let (classes, bins) = (self.classes.unwrap_or(0), CALIBRATION_BINS as u32);
        let mut vectors = vec![Vector::whole(ROWS, 1)];
        if self.counts_outcomes() {
            vectors.push(Vector::whole(OUTCOMES, 3 * classes));
        }
        if self.has(Metric::ConfusionMatrix) {
            vectors.push(Vector::whole(CONFUSION, classes * classes));
        }
        if self.has(Metric::Auc) {
            let counts = 2 * roc::curves(classes) * roc::bins(classes);
            vectors.push(Vector::whole(HISTOGRAMS, counts as u32));
        }
        if self.has(Metric::Calibration) {
            vectors.push(Vector::whole(CALIBRATION_COUNTS, 2 * bins));
            vectors.push(Vector::real(CALIBRATION_SCORES, bins, CALIBRATION_SCALE));
        }
        let unbounded = zip(self.unbounded_sums(), &self.scales.powers);
        vectors.extend(unbounded.map(|(name, &scale)| Vector::real(name, 1, scale)));
        vectors
    }

    pub(crate) fn has(&self, metric: Metric) -> bool {
        self.metrics.contains(&metric)
    }

    /// Whether labels must be classes, and scores probabilities.
    pub(crate) fn is_for_classifier(&self) -> bool {
        self.metrics.iter().any(|&metric| metric != Metric::Mse)
    }

    pub(crate) fn asks_for_classes(&self) -> bool {
        self.is_for_classifier() && self.classes.is_none()
    }

    pub(crate) fn counts_outcomes(&self) -> bool {
        [Metric::Accuracy, Metric::Precision, Metric::Recall, Metric::F1]
            .iter()
            .any(|&it| self.has(it))
    }

    /// The names of the vectors whose size is not known, in the order of their scales.
    pub(crate) fn unbounded_sums(&self) -> impl Iterator<Item = String> {
        let squared_error = self.has(Metric::Mse).then(|| SQUARED_ERROR.into());
        squared_error.into_iter().chain((0..self.sums.len()).map(sum_name))
    }

    /// The edges of each ROC curve's bins.
    pub(crate) fn all_edges(&self) -> Vec<Vec<f64>> {
        let classes = self.classes.unwrap_or(0);
        match self.edges.is_empty() {
            true => vec![roc::usual_edges(roc::bins(classes)); roc::curves(classes)],
            false => self.edges.clone(),
        }
    }

    pub(crate) fn terms(&self) -> EvaluationTerms {
        let mut terms = EvaluationTerms::new(self.metrics.iter().copied());
        (terms.sums, terms.classes) = (self.sums.clone(), self.classes);
        terms
    }

    fn has_valid_edges(&self) -> bool {
        let classes = self.classes.unwrap_or(0);
        let is_valid = |edges: &Vec<f64>| {
            edges.len() == roc::bins(classes) - 1
                && edges.is_sorted()
                && edges.iter().all(|edge| edge.is_sign_positive() && *edge <= 1.0)
        };
        self.edges.is_empty()
            || self.edges.len() == roc::curves(classes) && self.edges.iter().all(is_valid)
    }
}
