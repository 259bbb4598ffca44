//! A site's steps in a private `sum` round, up to its roll call.
//!
//! A site that fails adds its noise to zeros. To void the round, as it does without privacy, would tell
//! the server something about its data.

use bytes::Bytes;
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
use crate::{Answerer, BoxError};

/// A site's bounded units, and what its own operator should know of any that are missing.
struct Contribution {
    sum: UnitSum,
    fault: Option<BoxError>,
}

impl RoundLoop<'_> {
    /// Works out this site's answer, and sends it with noise.
    pub(super) async fn answer_privately(
        &mut self,
        round: u64,
        attempt: Attempt,
        respondent: Respondent,
        accepted: AcceptedSum,
        delivered: Bytes,
    ) -> Result<(), Exit> {
        let unit = accepted.descriptor().privacy.ok_or(Refusal::OtherPrivacy)?.terms.unit;
        let (accepted, Contribution { sum, fault }) = match respondent {
            Respondent::Study(answerer) => {
                self.ask_privately(round, unit, answerer, accepted).await?
            }
            Respondent::Evaluation(evaluate) => {
                self.evaluate_privately(round, unit, evaluate, accepted, delivered).await?
            }
        };
        let scheme = find_scheme(&accepted.descriptor().scheme)?;
        let step = blocking(move || scheme.contribute_bounded(accepted, &sum)).await?;
        self.held_warnings.extend(attempt.await_due().await);
        self.held_warnings.extend(fault.map(|cause| {
            format!(
                "Round {round}: some or all of this site's data is missing from its answer, and the server \
                 is not told. The cause: {cause}"
            )
        }));
        self.send_answer(round, step).await
    }

    async fn ask_privately(
        &mut self,
        round: u64,
        unit: Unit,
        answerer: Callback<dyn Answerer>,
        accepted: AcceptedSum,
    ) -> Result<(AcceptedSum, Contribution), Exit> {
        let question = self.review(round, &answerer, &accepted).await?;
        let (mut sum, empty) = (empty_sum(&accepted)?, empty_sum(&accepted)?);
        let answer = answerer.run_caught(move |answerer| {
            match unit {
                Unit::Client => sum.add_answer(&question.vectors, &answerer.answer(&question)?)?,
                Unit::Record => answerer.answer_by_unit(&question, &mut sum)?,
            }
            Ok(sum)
        });
        let contribution = match answer.await {
            Ok(sum) => Contribution { sum, fault: None },
            Err(fault) => Contribution { sum: empty, fault: Some(fault) },
        };
        Ok((accepted, contribution))
    }

    /// The model is fetched and applied afresh in each attempt, since no result may be used twice.
    async fn evaluate_privately(
        &mut self,
        round: u64,
        unit: Unit,
        evaluate: Callback<Evaluate>,
        accepted: AcceptedSum,
        delivered: Bytes,
    ) -> Result<(AcceptedSum, Contribution), Exit> {
        let terms = accepted.descriptor();
        let request = PrivateRequest::parse(&terms.request, &terms.vectors).map_err(decline)?;
        let model = terms.model.ok_or_else(|| decline("the evaluation names no model"))?;
        self.observer.report(Event::Answering { round })?;

        let (accepted, last) =
            self.predict(round, evaluate, accepted, delivered, model, request.exact()).await?;
        let (mut sum, predictions) =
            (empty_sum(&accepted)?, self.last_predictions.insert(last).predictions.clone());
        let tally = move || {
            let tallied = predictions
                .map_err(BoxError::from)
                .and_then(|it| Ok(request.tally(&it, unit, &mut sum)?));
            Contribution { sum, fault: tallied.err() }
        };
        Ok((accepted, blocking(tally).await))
    }
}

fn empty_sum(accepted: &AcceptedSum) -> Result<UnitSum, Refusal> {
    accepted.unit_sum().ok_or(Refusal::OtherPrivacy)
}
