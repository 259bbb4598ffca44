//! A site's steps in a private `sum` round, up to its roll call.
//!
//! A site that fails adds its noise to zeros. To void the round, as it does without privacy, would tell
//! the server something about its data.

use bytes::Bytes;
use futures_util::FutureExt;
use keyfold_evaluation::PrivateRequest;
use keyfold_model::encoding::private::UnitSum;
use keyfold_privacy::Unit;
use keyfold_protocol::client::{AcceptedSum, Refusal};

use super::sum::decline;
use super::{RoundLoop, find_scheme};
use crate::participant::attempts::Attempt;
use crate::participant::event::Event;
use crate::participant::exit::Exit;
use crate::participant::program::{Callback, Evaluate, Respondent};
use crate::transfer::blocking;
use crate::{Answerer, BoxError, Model, QuestionInfo};

/// A site's bounded units, and what only its own operator may know.
struct Contribution {
    sum: UnitSum,
    /// Why some units are missing from the sum.
    fault: Option<BoxError>,
    /// The exact figures of an evaluation on the site's own rows.
    own_figures: Option<Event>,
}

impl RoundLoop<'_> {
    /// Works out this site's answer, and sends it with noise.
    pub(super) async fn answer_privately(
        &mut self,
        round: u64,
        attempt: Attempt,
        respondent: Respondent,
        mut accepted: AcceptedSum,
        delivered: Bytes,
    ) -> Result<(), Exit> {
        let terms = accepted.descriptor();
        let (unit, scheme) =
            (terms.privacy.ok_or(Refusal::OtherPrivacy)?.terms.unit, find_scheme(&terms.scheme)?);
        let empty = accepted.unit_sum().ok_or(Refusal::OtherPrivacy)?;
        let work = match respondent {
            Respondent::Study(answerer) => {
                let question = self.review(round, &answerer, &accepted).await?;
                ask(answerer, question, unit, empty).left_future()
            }
            Respondent::Evaluation(function) => {
                let request =
                    PrivateRequest::parse(&terms.request, &terms.vectors).map_err(decline)?;
                let version =
                    terms.model.ok_or_else(|| decline("the evaluation names no model"))?.version;
                self.observer.report(Event::Answering { round })?;
                // The model is applied afresh in each attempt, since no result may be used twice.
                let model;
                (accepted, model) = self
                    .session
                    .model(round, accepted, delivered, |it, body| it.receive(body))
                    .await?;
                evaluate(function, request, model, version, unit, empty).right_future()
            }
        };
        let (Contribution { sum, fault, own_figures }, overrun) = attempt.run(work).await;
        let step = blocking(move || scheme.contribute_bounded(accepted, &sum)).await?;
        self.held_events.extend(overrun.into_iter().chain(own_figures));
        self.hold_warnings(fault.map(|cause| {
            format!(
                "Round {round}: some or all of this site's data is missing from its answer, and the server \
                 is not told. The cause: {cause}"
            )
        }));
        self.send_answer(round, step).await
    }
}

async fn ask(
    answerer: Callback<dyn Answerer>,
    question: QuestionInfo,
    unit: Unit,
    empty: UnitSum,
) -> Contribution {
    let mut sum = empty.emptied();
    let answer = answerer.run_caught(move |answerer| {
        match unit {
            Unit::Client => sum.add_answer(&question.vectors, &answerer.answer(&question)?)?,
            Unit::Record => answerer.answer_by_unit(&question, &mut sum)?,
        }
        Ok(sum)
    });
    match answer.await {
        Ok(sum) => Contribution { sum, fault: None, own_figures: None },
        Err(fault) => Contribution { sum: empty, fault: Some(fault), own_figures: None },
    }
}

async fn evaluate(
    function: Callback<Evaluate>,
    request: PrivateRequest,
    model: Model,
    model_version: u64,
    unit: Unit,
    mut sum: UnitSum,
) -> Contribution {
    let predictions = match function.run_caught(move |function| function(model)).await {
        Ok(predictions) => predictions,
        Err(fault) => return Contribution { sum, fault: Some(fault), own_figures: None },
    };
    let tally = move || {
        let fault = request.tally(&predictions, unit, &mut sum).err().map(BoxError::from);
        let figures = request.exact().own_figures(&predictions).map(Box::new);
        Contribution {
            sum,
            fault,
            own_figures: figures.map(|figures| Event::Evaluated { model_version, figures }),
        }
    };
    blocking(tally).await
}
