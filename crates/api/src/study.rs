//! A study's questions, which its sites answer with sums, and the results that an analyst shows.

use chrono::{DateTime, Utc};
use keyfold_model::encoding::private::{PrivateSum, SIZES};
use keyfold_model::numbers::{self, NamedValues, Vector};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};

use crate::spec::check_object;
use crate::text::words;
use crate::{Problem, QuestionId, Void};

/// The limit on a study's terms and on a question's request, as JSON.
pub(crate) const MAX_REQUEST_BYTES: usize = 256 << 10;
const MAX_TITLE_CHARS: usize = 200;
const MAX_TEXT_CHARS: usize = 1000;
const MAX_COLUMNS: usize = 256;
const MAX_CELLS: usize = 20_000;
const MAX_NOTES: usize = 20;

/// A request that every site of a study answers with the same vectors of numbers.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct NewQuestion {
    /// What the sites are asked. The services pass it on, and do not read it.
    #[schema(value_type = Object)]
    pub request: Map<String, Value>,
    /// Each vector's `name`, its `type` (`whole` or `real`), its `length` and, if it is real, its
    /// `scale`.
    #[schema(value_type = Vec<Object>)]
    pub vectors: Vec<Vector>,
    /// In a private study, the length to which each unit's vector is scaled down. Null means the
    /// study's `clip`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bound: Option<f64>,
}

/// A question that has been asked, with its sums once the sites have answered.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Question {
    /// The id by which routes refer to it.
    pub id: QuestionId,
    /// Whether it is still waiting for its sums.
    pub status: QuestionStatus,
    /// When it was asked.
    pub created_at: DateTime<Utc>,
    /// The latest round in which it was put to the sites.
    pub round: Option<u64>,
    /// For each vector by name, `{"whole": […]}` or `{"real": […]}`. Null unless it is answered.
    #[schema(value_type = Option<Object>)]
    pub sums: Option<NamedValues>,
    /// In a private study, the standard deviation of the noise in each of those sums.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub noise: Option<f64>,
    /// Why it has no sums. Null unless it has failed.
    pub failure: Option<Void>,
}

/// How far a question has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum QuestionStatus {
    /// It waits for its turn, for an absent site, or for its round to end.
    Waiting,
    /// It has its sums.
    Answered,
    /// A site refused or failed, or the question was withdrawn. It may be asked again.
    Failed,
    /// A status that this release does not know.
    #[serde(other)]
    Unknown,
}

words!(QuestionStatus);

/// The query parameter with which a request waits for a question to end.
#[derive(Clone, Debug, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct QuestionPoll {
    /// How long to wait while the question is `waiting`.
    #[param(maximum = 60_000, default = 0)]
    pub wait_ms: Option<u64>,
}

/// A table that an analyst has worked out from sums, for the study's viewers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct StudyResult {
    /// It replaces any earlier result of this title.
    #[schema(min_length = 1, max_length = 200)]
    pub title: String,
    /// How the dashboard draws the table.
    #[serde(default)]
    pub plot: Plot,
    /// The name of each column.
    pub columns: Vec<String>,
    /// A cell for each column in each row: text, a number or null.
    #[schema(value_type = Vec<Vec<Value>>)]
    pub rows: Vec<Vec<Value>>,
    /// Remarks to show with the table.
    #[serde(default)]
    pub notes: Vec<String>,
}

/// How a result's table is drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Plot {
    /// The first column has labels, and each other one is a series of bars.
    Bars,
    /// The first five columns are a curve's name, the time, the value and its lower and upper bound.
    Steps,
    /// The first four columns are a label, an estimate and its lower and upper bound.
    Intervals,
    /// The first column has labels, and the others are shaded by their numbers.
    Heatmap,
    /// It is only shown as a table.
    #[default]
    #[serde(other)]
    None,
}

impl NewQuestion {
    /// Pairs a request with the vectors that answer it.
    pub fn new(request: Map<String, Value>, vectors: Vec<Vector>) -> Self {
        Self { request, vectors, bound: None }
    }

    /// Finds the first field that breaks a rule.
    pub fn validate(&self) -> Result<(), Problem> {
        check_object("request", &self.request, MAX_REQUEST_BYTES)?;
        numbers::count(&self.vectors).map(drop).map_err(|error| Problem::invalid("vectors", error))
    }

    /// As [`Self::validate`], with the rules that depend on whether the study is private.
    #[doc(hidden)]
    pub fn validate_in(&self, is_private: bool) -> Result<(), Problem> {
        self.validate()?;
        match self.bound {
            Some(_) if !is_private => Err(Problem::invalid("bound", "is only for a private study")),
            Some(bound) if !SIZES.contains(&bound) => {
                Err(Problem::invalid("bound", "must be from 2^-30 to 2^31"))
            }
            _ if is_private && !PrivateSum::can_carry(&self.vectors) => Err(Problem::invalid(
                "vectors",
                "must all be real and have no scale, in a private study",
            )),
            _ => Ok(()),
        }
    }
}

impl StudyResult {
    /// Finds the first field that breaks a rule.
    pub fn validate(&self) -> Result<(), Problem> {
        let Self { title, columns, rows, notes, .. } = self;
        let require = |field, holds: bool, rule: String| {
            holds.then_some(()).ok_or_else(|| Problem::invalid(field, rule))
        };
        let is_short = |text: &String| text.chars().count() <= MAX_TEXT_CHARS;
        let is_cell = |cell: &Value| match cell {
            Value::String(text) => is_short(text),
            cell => cell.is_number() || cell.is_null(),
        };
        let is_row = |row: &Vec<_>| row.len() == columns.len() && row.iter().all(is_cell);
        let texts = |count| format!("must be at most {count} texts of {MAX_TEXT_CHARS} characters");
        require(
            "title",
            (1..=MAX_TITLE_CHARS).contains(&title.chars().count())
                && !title.contains(char::is_control),
            format!("must be one line of 1 to {MAX_TITLE_CHARS} characters"),
        )?;
        let fits = (1..=MAX_COLUMNS).contains(&columns.len()) && columns.iter().all(is_short);
        require("columns", fits, texts(MAX_COLUMNS) + ", and at least one")?;
        require("notes", notes.len() <= MAX_NOTES && notes.iter().all(is_short), texts(MAX_NOTES))?;
        require(
            "rows",
            rows.len() * columns.len() <= MAX_CELLS && rows.iter().all(is_row),
            format!(
                "must have a short text, a number or null for each column, in {MAX_CELLS} cells at most"
            ),
        )
    }
}
