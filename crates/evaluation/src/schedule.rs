//! Decides, between a campaign's rounds, whether the next one evaluates and what it asks.

use keyfold_api::{EvaluationTerms, Figures, Round, VoidReason};
use keyfold_model::numbers::NamedValues;
use serde::{Deserialize, Serialize};

use crate::scales::Scales;
use crate::{Conclusion, Request};

/// The state of a campaign's evaluations, which the catalog stores as JSON.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Schedule {
    /// The latest version that has been evaluated, or 0.
    evaluated: u64,
    /// The number of classes, once the sites have told it.
    classes: Option<u32>,
    /// The scales that suited the latest evaluation's totals.
    scales: Option<Vec<i32>>,
    attempt: Option<Attempt>,
}

/// The evaluation of one version, while it is unfinished.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Attempt {
    version: u64,
    /// The latest round that was started for it.
    round: u64,
    /// That round's request or, once it has been published, the next.
    request: Request,
}

/// What a campaign's next round should do about its latest version.
#[derive(Debug)]
pub enum Decision {
    /// It needs no evaluation.
    NotDue,
    /// Ask the sites this.
    Ask(Request),
    /// The last round was void, for a reason that may pass. Ask this, unless training can go on.
    AskAgain(Request),
    /// Some site cannot evaluate this version.
    GiveUp,
}

impl Schedule {
    /// Decides about `version`, after the campaign's `previous` round.
    ///
    /// An evaluation that has been put off is made up for once, on the version that is then the latest.
    pub fn decide(
        &self,
        terms: &EvaluationTerms,
        version: u64,
        is_last: bool,
        previous: Option<&Round>,
    ) -> Decision {
        let every = if is_last { 1 } else { terms.every.max(1).into() };
        if version / every <= self.evaluated / every {
            return Decision::NotDue;
        }
        let unfinished = self.attempt.as_ref().zip(previous);
        let unfinished =
            unfinished.filter(|(it, round)| (it.version, it.round) == (version, round.number));
        let Some((Attempt { request, .. }, round)) = unfinished else {
            let mut request = Request::new(terms);
            request.classes = request.classes.or(self.classes);
            request.scales = self.scales.clone().map_or(request.scales, Scales::starting_at);
            return Decision::Ask(request);
        };
        let mut request = request.clone();
        match round.void.as_ref().map(|void| void.reason) {
            None => Decision::Ask(request),
            Some(VoidReason::InvalidSum) => match request.scales.widened() {
                Some(wider) if !request.asks_for_classes() => {
                    request.scales = wider;
                    Decision::Ask(request)
                }
                _ => Decision::GiveUp,
            },
            Some(_) => Decision::AskAgain(request),
        }
    }

    /// The schedule once `round` has started, with this request about `version`.
    #[must_use]
    pub fn asking(self, version: u64, round: u64, request: Request) -> Self {
        Self { attempt: Some(Attempt { version, round, request }), ..self }
    }

    /// Takes the sums of the round that was started last. Returns the figures if they finish the
    /// evaluation, and fails if the sums make no sense.
    pub fn conclude(&mut self, sums: &NamedValues) -> Result<Option<Figures>, String> {
        let attempt = self.attempt.as_mut().ok_or("the campaign has asked for no evaluation")?;
        match attempt.request.conclude(sums)? {
            Conclusion::Ask(next) => {
                (self.classes, attempt.request) = (next.classes, next);
                Ok(None)
            }
            Conclusion::Done(figures) => {
                self.evaluated = attempt.version;
                self.scales = Some(attempt.request.scales.powers.clone());
                self.attempt = None;
                Ok(Some(figures))
            }
        }
    }
}
