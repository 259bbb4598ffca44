//! The [`Answerer`] trait, through which a site plugs in the code that answers a study's questions.

use serde_json::{Map, Value};

use crate::{BoxError, NamedValues, Unit, UnitSum, Vector};

const NO_RECORDS: &str =
    "the study protects each record, and this site cannot answer record by record";

/// The code that answers a study's questions from one site's data.
///
/// Each method runs on a thread of its own, and may block. A review and its answer together may take
/// as long as the campaign's upload timeout allows.
pub trait Answerer: Send + 'static {
    /// Fails if this site cannot answer in a study with these terms, such as its declared columns.
    ///
    /// It is called once, before the site goes online. The tenant is not told the error.
    fn check_study(&mut self, _study: &Map<String, Value>) -> Result<(), BoxError> {
        Ok(())
    }

    /// Decides whether to answer, and otherwise gives the reason, which the tenant sees.
    ///
    /// It must not look at the site's data, or a refusal would tell the server something about it.
    fn review(&mut self, question: &QuestionInfo) -> Result<(), String>;

    /// Works out this site's share of each of the question's vectors.
    ///
    /// An error or a panic voids the round without showing the server which site failed. It is
    /// reported to this site alone, as a warning, and the site stays in the study.
    ///
    /// In a private study whose unit is `client`, the answer is bounded as one vector, and a failure
    /// counts as zeros.
    fn answer(&mut self, question: &QuestionInfo) -> Result<NamedValues, BoxError>;

    /// Fails if this site cannot answer in a private study with this unit.
    ///
    /// It is called before [`Self::check_study`], which must then not fail because of a value in the
    /// data. To accept the unit `record`, implement [`Self::answer_by_unit`] too.
    fn check_privacy(&mut self, unit: Unit) -> Result<(), BoxError> {
        (unit == Unit::Client).then_some(()).ok_or_else(|| NO_RECORDS.into())
    }

    /// Adds each record's own vector to `sum`, in a private study whose unit is `record`.
    ///
    /// A vector must depend only on its own record and the question. An error or a panic counts as zeros
    /// for the whole site, which the guarantee does not cover if one record causes it.
    fn answer_by_unit(
        &mut self,
        _question: &QuestionInfo,
        _sum: &mut UnitSum,
    ) -> Result<(), BoxError> {
        Err(NO_RECORDS.into())
    }
}

/// What an answerer is told about a question. Every site of the list is told the same.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct QuestionInfo {
    /// The round's number, counted from 1. A question may be put again if its round is void.
    pub round: u64,
    /// What is asked. It comes from the server, so treat it as data and never run it.
    pub request: Map<String, Value>,
    /// The vectors that the answer must have.
    pub vectors: Vec<Vector>,
}

impl QuestionInfo {
    /// A question for calling an answerer outside a study, as in a test.
    pub fn new(request: Map<String, Value>, vectors: Vec<Vector>) -> Self {
        Self { round: 1, request, vectors }
    }
}
