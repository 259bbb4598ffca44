//! A site's steps in a `sum` round, up to its roll call.
//!
//! Every reason to sit the round out comes before the site reads its data. After that it always
//! seals, since leaving would tell the server something about that very site.

use std::sync::Arc;

use bytes::Bytes;
use keyfold_api::{Opaque, Phase, RoundKind};
use keyfold_evaluation::Request;
use keyfold_protocol::ModelRef;
use keyfold_protocol::client::{AcceptedSum, OfferedSum, Refusal};
use keyfold_schemes::ClientStep;

use super::{RoundLoop, find_scheme};
use crate::participant::event::Event;
use crate::participant::exit::{Disclosure, Exit};
use crate::participant::preflight::CANNOT_EVALUATE;
use crate::participant::program::{Callback, Evaluate, Respondent};
use crate::transfer::blocking;
use crate::{Answerer, BoxError, Error, NamedValues, Predictions, QuestionInfo};

/// A site's numbers, or why it has none.
type Answer = Result<NamedValues, BoxError>;

/// What the model that was evaluated last makes of the test rows. One evaluation may take several
/// rounds, and they must all count the same predictions.
pub(super) struct LastPredictions {
    model: ModelRef,
    /// A failure is kept too. A site that alone fetched the model again would show that it failed.
    predictions: Result<Arc<Predictions>, String>,
    /// The request whose figures the program has yet to be told, for this site's own rows.
    unreported: Option<Request>,
}

impl RoundLoop<'_> {
    /// Takes part in one round, from checking its descriptor to this site's last message.
    pub(super) async fn answer(
        &mut self,
        round: u64,
        descriptor: Opaque,
        wrapped_key: Opaque,
    ) -> Result<(), Exit> {
        let delivered = self.tasks.take_rest();
        let offered = match self.client.open_sum(&descriptor.0, &wrapped_key.0) {
            Ok(offered) => offered,
            // These depend on the list, which the campaign's terms do not show.
            Err(refusal @ (Refusal::Policy { .. } | Refusal::OtherList)) => {
                return Err(decline(Error::Refused(refusal)));
            }
            Err(refusal) => return Err(Self::explain(self.session, refusal).await),
        };
        // A client that only trains is not left with a list.
        let respondent = self.program.respondent().ok_or_else(|| decline(CANNOT_EVALUATE))?;
        let accepted = match offered.accept_on_budget() {
            Ok(accepted) => accepted,
            Err(offered) => self.check_list(*offered).await?,
        };
        if let Some(attempt) = self.begin_attempt().await? {
            return self.answer_privately(round, attempt, respondent, accepted, delivered).await;
        }

        let (accepted, answer) = match respondent {
            Respondent::Study(answerer) => {
                let question = self.review(round, &answerer, &accepted).await?;
                (accepted, answerer.run_caught(move |answerer| answerer.answer(&question)).await)
            }
            Respondent::Evaluation(evaluate) => {
                self.evaluate(round, evaluate, accepted, delivered).await?
            }
        };
        let scheme = find_scheme(&accepted.descriptor().scheme)?;
        let contribute = move || {
            let (step, fault) = scheme.contribute(accepted, answer.as_ref().ok())?;
            Ok::<_, Refusal>((step, answer.err().or(fault.map(BoxError::from))))
        };
        let (step, fault) = blocking(contribute).await?;
        self.hold_warnings(fault.map(|fault| {
            format!(
                "Round {round}: this site has no answer, and so makes the round void. The server is \
                 not told which site did. The cause: {fault}"
            )
        }));
        self.send_answer(round, step).await
    }

    /// Sends this site's messages, starting with the `step` for the roll call.
    pub(super) async fn send_answer(&mut self, round: u64, step: ClientStep) -> Result<(), Exit> {
        self.observer.report(Event::Step { round, phase: Phase::RollCall })?;
        let sent = async {
            let next = self.send_message(round, Phase::RollCall, step, Opaque(Vec::new())).await?;
            let Some(step) = next else { return Ok(()) };
            self.send_messages(round, &RoundKind::Sum.phases()[1..], step).await
        };
        let sent = sent.await;
        // These come last, so that a program that leaves on hearing them has already sealed.
        self.report_own_figures().await?;
        sent
    }

    /// Accepts a round if it is over this site's list. A site that has none takes the round's.
    async fn check_list(&mut self, offered: OfferedSum) -> Result<AcceptedSum, Exit> {
        let (mut store, proposed) = (self.list.clone(), offered.list().to_vec());
        let found;
        (found, self.list) = blocking(move || (store.get_or_fix(&proposed), store)).await;
        let (list, is_new) = found.map_err(|error| {
            let summary = "its list of sites is lost, or cannot be read or saved";
            Exit::SatOut(error.to_string(), Disclosure::Summary(summary.into()))
        })?;
        let (sites, fingerprint) = (list.identities().len(), list.fingerprint());
        if is_new {
            self.observer.report(Event::ListFixed { sites, fingerprint })?;
        }
        offered.accept(&list.identities().collect()).map_err(|refusal| {
            let reason = format!(
                "{refusal}. Its list has {sites} sites, and the fingerprint {fingerprint}. Only its \
                 operator can change that, with `keyfold key list --set`"
            );
            Exit::SatOut(reason, Disclosure::Summary(refusal.to_string()))
        })
    }

    /// Has the program review a study's question, and returns the question if it is to be answered.
    pub(super) async fn review(
        &mut self,
        round: u64,
        answerer: &Callback<dyn Answerer>,
        accepted: &AcceptedSum,
    ) -> Result<QuestionInfo, Exit> {
        let terms = accepted.descriptor();
        if terms.model.is_some() {
            return Err(decline("this site answers no question about a model"));
        }
        let (request, vectors) = (terms.request.clone(), terms.vectors.clone());
        let question = QuestionInfo { round: terms.round, request, vectors };
        let review = answerer.run(move |answerer| answerer.review(&question).map(|()| question));
        let question = review.await.map_err(decline)?;
        self.observer.report(Event::Answering { round })?;
        Ok(question)
    }

    /// Counts what an evaluation asks for, on the program's predictions from the round's model.
    async fn evaluate(
        &mut self,
        round: u64,
        evaluate: Callback<Evaluate>,
        mut accepted: AcceptedSum,
        delivered: Bytes,
    ) -> Result<(AcceptedSum, Answer), Exit> {
        let terms = accepted.descriptor();
        let request = Request::parse(&terms.request, &terms.vectors).map_err(decline)?;
        let model = terms.model.ok_or_else(|| decline("the evaluation names no model"))?;
        self.observer.report(Event::Answering { round })?;

        let last = match self.last_predictions.take().filter(|last| last.model == model) {
            Some(last) => last,
            None => {
                let received;
                (accepted, received) = self
                    .session
                    .model(round, accepted, delivered, |it, body| it.receive(body))
                    .await?;
                let predictions = evaluate.run_caught(move |evaluate| evaluate(received)).await;
                let predictions = predictions.map(Arc::new).map_err(|error| error.to_string());
                LastPredictions { model, predictions, unreported: Some(request.clone()) }
            }
        };
        let predictions = self.last_predictions.insert(last).predictions.clone();
        Ok((accepted, blocking(move || Ok(request.tally(&*predictions?)?)).await))
    }

    /// Tells the program its own figures for the latest version, once.
    async fn report_own_figures(&mut self) -> Result<(), Exit> {
        let Some(last) = &mut self.last_predictions else { return Ok(()) };
        let (Some(request), Ok(predictions)) = (last.unreported.take(), last.predictions.clone())
        else {
            return Ok(());
        };
        let model_version = last.model.version;
        let figures = blocking(move || request.own_figures(&predictions).map(Box::new)).await;
        let Some(figures) = figures else { return Ok(()) };
        self.observer.report(Event::Evaluated { model_version, figures })
    }
}

/// Sits the round out, for a reason that the tenant may hear.
pub(super) fn decline(reason: impl ToString) -> Exit {
    Exit::SatOut(reason.to_string(), Disclosure::Reason)
}
