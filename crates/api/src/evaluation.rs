//! The evaluation of a campaign's models on the sites' own test data.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::spec::WEEK_MS;
use crate::text::words;
use crate::{Problem, check_name, check_range};

/// Each is a vector of its own, and a round has 256 at most.
const MAX_SUMS: usize = 200;

/// When a campaign evaluates its model, and which figures it measures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct EvaluationTerms {
    /// Each version whose number is a multiple of this is evaluated, and so is the last.
    #[schema(minimum = 1)]
    pub every: u32,
    /// The figures to measure on the pooled test rows.
    pub metrics: Vec<Metric>,
    /// The names of sums that each site works out itself. Their totals join the metrics.
    pub sums: Vec<String>,
    /// The number of classes. Null asks the sites, in one round before the first evaluation. In a
    /// private evaluation it means 2.
    #[schema(minimum = 2)]
    pub classes: Option<u32>,
    /// How long the campaign waits for an absent site before it does without its last evaluation.
    pub timeout_ms: u64,
}

/// A figure that an evaluation can measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Metric {
    /// The share of rows whose likeliest class is their label.
    Accuracy,
    /// The number of rows for each label and predicted class.
    ConfusionMatrix,
    /// That of class 1 if there are two classes, and otherwise the mean over the classes.
    Precision,
    /// As for `precision`.
    Recall,
    /// As for `precision`.
    F1,
    /// The area under the ROC curve. With more than two classes, the mean of each against the rest.
    Auc,
    /// The expected calibration error over ten bins, and the curve.
    Calibration,
    /// The mean squared error.
    Mse,
    /// A value from a newer server.
    #[serde(other)]
    Unknown,
}

words!(Metric);

/// The pooled figures of one version of a campaign's model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Evaluation {
    /// The version that was measured.
    pub model_version: u64,
    /// The round that finished the measurement.
    pub round: u64,
    /// The number of sites whose test rows were pooled.
    pub sites: u32,
    /// When the measurement was finished.
    pub created_at: DateTime<Utc>,
    /// What was measured.
    #[serde(flatten)]
    pub figures: Figures,
}

/// What an evaluation has measured on some test rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Figures {
    /// The number of test rows.
    pub rows: u64,
    /// Each metric and each sum, by name. One that the rows leave undefined is left out, as the AUC
    /// is if they all have one label.
    pub metrics: BTreeMap<String, f64>,
    /// With `confusion_matrix`, a row for each label and a column for each predicted class.
    #[serde(default)]
    pub confusion_matrix: Vec<Vec<u64>>,
    /// With `auc`, points of the ROC curve: the false positive rate, and the true one.
    #[serde(default)]
    #[schema(value_type = Vec<Vec<f64>>)]
    pub roc: Vec<[f64; 2]>,
    /// With `calibration`, each bin that has any rows.
    #[serde(default)]
    pub calibration: Vec<CalibrationBin>,
    /// In a private evaluation, the standard deviation of the noise in each metric. The number of rows
    /// then has noise too.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub noise: BTreeMap<String, f64>,
}

/// The test rows whose scores are within one tenth.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CalibrationBin {
    /// How many they are.
    pub rows: u64,
    /// Their mean score: that of class 1, or of the likeliest class if there are more than two.
    pub score: f64,
    /// The share of them that are in that class.
    pub frequency: f64,
}

impl Default for EvaluationTerms {
    fn default() -> Self {
        Self {
            every: 1,
            metrics: vec![Metric::Accuracy],
            sums: Vec::new(),
            classes: None,
            timeout_ms: 600_000,
        }
    }
}

impl EvaluationTerms {
    /// Measures these metrics on every version.
    pub fn new(metrics: impl IntoIterator<Item = Metric>) -> Self {
        Self { metrics: metrics.into_iter().collect(), ..Self::default() }
    }

    /// The names under which an evaluation gives single numbers.
    pub(crate) fn names(&self) -> impl Iterator<Item = String> {
        let numbers = self.metrics.iter().filter(|&&metric| metric != Metric::ConfusionMatrix);
        numbers.map(Metric::to_string).chain(self.sums.iter().cloned())
    }

    /// Finds the first field that breaks a rule.
    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), Problem> {
        check_range("evaluation.every", self.every, 1..=u32::MAX)?;
        check_range("evaluation.timeout_ms", self.timeout_ms, 100..=WEEK_MS)?;
        if self.metrics.contains(&Metric::Unknown) {
            let rule = "each must be accuracy, confusion_matrix, precision, recall, f1, auc, \
                        calibration or mse";
            return Err(Problem::invalid("evaluation.metrics", rule));
        }
        self.sums.iter().try_for_each(|name| check_name("evaluation.sums", name))?;
        let names = self.metrics.iter().map(Metric::to_string).chain(self.sums.iter().cloned());
        let count = self.metrics.len() + self.sums.len();
        if count == 0 || BTreeSet::from_iter(names).len() != count || self.sums.len() > MAX_SUMS {
            let rule = format!("needs a metric or up to {MAX_SUMS} sums, with no name twice");
            return Err(Problem::invalid("evaluation", rule));
        }
        check_range("evaluation.classes", self.classes.unwrap_or(2), 2..=self.most_classes())
    }

    /// The most classes whose counts fit in a seal.
    #[doc(hidden)]
    pub fn most_classes(&self) -> u32 {
        let most = |metric: &Metric| match metric {
            Metric::Auc => 100,
            Metric::ConfusionMatrix => 200,
            _ => 50_000,
        };
        self.metrics.iter().map(most).min().unwrap_or(u32::MAX)
    }
}
