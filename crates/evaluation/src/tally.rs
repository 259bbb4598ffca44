//! A site's side of an evaluation: counting its own test rows.

use std::collections::BTreeMap;
use std::iter::zip;

use keyfold_api::{Figures, Metric};
use keyfold_model::numbers::{NamedValues, Values};

use crate::request::*;
use crate::{Conclusion, roc};

/// How far outside 0 to 1 rounding may have taken a probability.
const ROUNDING: f64 = 1e-6;

/// What a model makes of one site's test rows.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Predictions {
    /// Each row's class, counted from 0. If only `mse` is measured, it may be any number.
    pub labels: Vec<f64>,
    /// For two classes, each row's probability of class 1. Otherwise each class's probability, row
    /// after row. If only `mse` is measured, it may be each row's predicted number.
    pub scores: Vec<f64>,
    /// This site's share of each of the campaign's `evaluation.sums`.
    pub sums: BTreeMap<String, f64>,
    /// For a private evaluation, a number for each row's patient. If it is empty, each row is a unit.
    pub patients: Vec<u64>,
}

/// Why a site's predictions cannot be counted. It is for the site's own operator alone.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidPredictions(pub(crate) String);

/// One test row of a classifier.
pub(crate) struct Row<'a> {
    pub label: usize,
    /// One probability for two classes, and otherwise one for each class.
    scores: &'a [f64],
}

impl Predictions {
    /// Pairs each row's label with its scores, and has no sums.
    pub fn new(labels: Vec<f64>, scores: Vec<f64>) -> Self {
        Self { labels, scores, ..Self::default() }
    }

    /// The number of scores in each row, unless there are no rows.
    fn columns(&self) -> Result<Option<usize>, InvalidPredictions> {
        let (labels, scores) = (self.labels.len(), self.scores.len());
        match scores.checked_div(labels) {
            None if scores == 0 => Ok(None),
            Some(columns @ 1..) if columns * labels == scores => Ok(Some(columns)),
            _ => invalid(format!(
                "there are {labels} labels and {scores} scores: give a score for each row, or one for each row and class"
            )),
        }
    }

    fn rows(&self, classes: usize) -> Result<Vec<Row<'_>>, InvalidPredictions> {
        self.each_row(Some(classes))?.collect()
    }

    /// Each row, or why it is not valid. The scores must be for this many `classes`, if that is known.
    pub(crate) fn each_row(
        &self,
        classes: Option<usize>,
    ) -> Result<impl Iterator<Item = Result<Row<'_>, InvalidPredictions>>, InvalidPredictions> {
        let columns = self.columns()?;
        if let Some((columns, classes)) = columns.zip(classes)
            && columns.max(2) != classes
        {
            return invalid(format!(
                "the scores are for {} classes, and the evaluation has {classes}",
                columns.max(2)
            ));
        }
        let rows = zip(&self.labels, self.scores.chunks(columns.unwrap_or(1))).enumerate();
        Ok(rows.map(|(index, (&label, scores))| Row::new(index, label, scores)))
    }

    /// The patient of each row, or none at all.
    pub(crate) fn checked_patients(&self) -> Result<&[u64], InvalidPredictions> {
        let (labels, patients) = (self.labels.len(), self.patients.len());
        if patients != 0 && patients != labels {
            return invalid(format!(
                "there are {labels} labels and {patients} patients: give one for each row"
            ));
        }
        Ok(&self.patients)
    }

    /// With a column for each class, it is that of the probabilities, as in the Brier score.
    fn squared_error(&self) -> Result<f64, InvalidPredictions> {
        Ok(match self.columns()? {
            None | Some(1) => zip(&self.labels, &self.scores).map(|(a, b)| (a - b).powi(2)).sum(),
            Some(classes) => {
                let rows = self.rows(classes)?;
                let errors = rows.iter().flat_map(Row::against_the_rest);
                errors.map(|(score, is_positive)| (score - f64::from(is_positive)).powi(2)).sum()
            }
        })
    }
}

impl<'a> Row<'a> {
    fn new(index: usize, label: f64, scores: &'a [f64]) -> Result<Self, InvalidPredictions> {
        let classes = scores.len().max(2);
        if label.fract() != 0.0 || !(0.0..classes as f64).contains(&label) {
            return invalid(format!(
                "the label at index {index} is {label}: give classes from 0 to {}",
                classes - 1
            ));
        }
        if !scores.iter().all(|score| (-ROUNDING..=1.0 + ROUNDING).contains(score)) {
            return invalid(format!(
                "a score at index {index} is not from 0 to 1: give probabilities, as from a sigmoid or a softmax"
            ));
        }
        Ok(Self {
            label: label as usize,
            scores: if scores.len() == 2 { &scores[1..] } else { scores },
        })
    }

    /// The likeliest class. Of equally likely ones, it is the first.
    pub(crate) fn predicted(&self) -> usize {
        match self.scores {
            [score] => usize::from(*score > 0.5),
            scores => (0..scores.len())
                .fold(0, |best, it| if scores[it] > scores[best] { it } else { best }),
        }
    }

    /// For each ROC curve, the row's score and whether it is of that curve's class.
    pub(crate) fn against_the_rest(&self) -> impl Iterator<Item = (f64, bool)> {
        let first = usize::from(self.scores.len() == 1);
        zip(first.., self.scores).map(|(class, &score)| (score, class == self.label))
    }

    /// The score whose calibration is measured, and whether the row is of that score's class.
    fn confidence(&self) -> (f64, bool) {
        match self.scores {
            [score] => (*score, self.label == 1),
            scores => (scores[self.predicted()], self.label == self.predicted()),
        }
    }
}

impl Request {
    /// Works out one site's answer.
    pub fn tally(&self, predictions: &Predictions) -> Result<NamedValues, InvalidPredictions> {
        let mut answer = NamedValues::new();
        let mut put = |name: &str, values| answer.insert(name.into(), values);
        if self.asks_for_classes() {
            let classes = predictions.columns()?.map_or(0, |columns| columns.max(2) as i128);
            put(CLASSES, Values::Whole(vec![(classes > 0).into(), classes, classes * classes]));
            return Ok(answer);
        }
        put(ROWS, Values::Whole(vec![predictions.labels.len() as i128]));
        let classes = self.classes.unwrap_or(0) as usize;
        let rows = if self.is_for_classifier() { predictions.rows(classes)? } else { Vec::new() };
        if self.counts_outcomes() {
            put(OUTCOMES, histogram(3 * classes, rows.iter().flat_map(outcome_cells)));
        }
        if self.has(Metric::ConfusionMatrix) {
            let cells = rows.iter().map(|row| row.label * classes + row.predicted());
            put(CONFUSION, histogram(classes * classes, cells));
        }
        if self.has(Metric::Auc) {
            put(HISTOGRAMS, score_histograms(&rows, &self.all_edges()));
        }
        if self.has(Metric::Calibration) {
            let (counts, scores) = calibration(&rows);
            put(CALIBRATION_COUNTS, counts);
            put(CALIBRATION_SCORES, scores);
        }
        if self.has(Metric::Mse) {
            put(SQUARED_ERROR, Values::Real(vec![predictions.squared_error()?]));
        }
        for (index, name) in self.sums.iter().enumerate() {
            let Some(&share) = predictions.sums.get(name) else {
                return invalid(format!("the campaign's sum {name:?} is missing from `sums`"));
            };
            put(&sum_name(index), Values::Real(vec![share]));
        }
        Ok(answer)
    }

    /// The figures of one site's rows alone, for its own operator.
    pub fn own_figures(&self, predictions: &Predictions) -> Option<Figures> {
        let mut request = Self::new(&self.terms());
        loop {
            match request.conclude(&request.tally(predictions).ok()?).ok()? {
                Conclusion::Ask(next) => request = next,
                Conclusion::Done(figures) => return Some(figures),
            }
        }
    }
}

fn outcome_cells(row: &Row<'_>) -> impl Iterator<Item = usize> + use<> {
    let (label, predicted) = (row.label, row.predicted());
    [3 * label, 3 * predicted + 1].into_iter().chain((label == predicted).then_some(3 * label + 2))
}

fn score_histograms(rows: &[Row<'_>], edges: &[Vec<f64>]) -> Values {
    let bins = edges[0].len() + 1;
    let cells = rows.iter().flat_map(|row| zip(row.against_the_rest(), edges).enumerate());
    let cells = cells
        .map(|(curve, ((score, is_positive), edges))| roc::cell(curve, edges, score, is_positive));
    histogram(2 * edges.len() * bins, cells)
}

fn calibration(rows: &[Row<'_>]) -> (Values, Values) {
    let (mut counts, mut scores) = (vec![0; 2 * CALIBRATION_BINS], vec![0.0; CALIBRATION_BINS]);
    for (score, is_right) in rows.iter().map(Row::confidence) {
        let is_above = |edge: &usize| score > *edge as f64 / CALIBRATION_BINS as f64;
        let bin = (1..CALIBRATION_BINS).filter(is_above).count();
        counts[2 * bin] += 1;
        counts[2 * bin + 1] += i128::from(is_right);
        scores[bin] += score;
    }
    (Values::Whole(counts), Values::Real(scores))
}

fn histogram(len: usize, cells: impl Iterator<Item = usize>) -> Values {
    let mut counts = vec![0; len];
    cells.for_each(|cell| counts[cell] += 1);
    Values::Whole(counts)
}

fn invalid<T>(cause: String) -> Result<T, InvalidPredictions> {
    Err(InvalidPredictions(cause))
}

/// Shows no fields, since they are a site's own data.
impl std::fmt::Debug for Predictions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Predictions")
    }
}
