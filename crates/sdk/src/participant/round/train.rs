//! A client's steps in a `train` round, up to its upload.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use keyfold_api::{Opaque, Peer, Phase, RoundKind};
use keyfold_protocol::Digest;
use keyfold_protocol::client::{AcceptedRound, ReceivedModel, Refusal};
use keyfold_schemes::{ClientStep, Scheme, TrainingResult};

use super::{RoundLoop, find_scheme};
use crate::participant::event::Event;
use crate::participant::exit::{Disclosure, Exit};
use crate::participant::preflight;
use crate::participant::program::Learner;
use crate::{Error, Result, RoundInfo};

pub(super) const LATE: &str = "the round went on without this client while it was still training";

/// What a round's first task tells a client.
pub(super) struct Assignment {
    pub descriptor: Opaque,
    pub weight: u32,
    pub wrapped_key: Opaque,
    pub roster: Vec<Peer>,
}

impl RoundLoop<'_> {
    /// Takes part in a round, and if that has a quorum, watches for it to go on without this client.
    pub(super) async fn train_watching(
        &mut self,
        round: u64,
        assignment: Assignment,
        has_quorum: bool,
    ) -> Result<(), Exit> {
        let (session, is_late) = (self.session, Arc::<OnceLock<bool>>::default());
        // The watch outlives the upload, so that its connection can be used again.
        let watch = async {
            if has_quorum {
                session.await_cutoff(round).await;
                is_late.get_or_init(|| true);
            }
            std::future::pending().await
        };
        tokio::select! {
            result = self.train(round, assignment, is_late.clone()) => result,
            never = watch => never,
        }
    }

    /// Takes part in one round, from checking its descriptor to this client's last message.
    async fn train(
        &mut self,
        round: u64,
        Assignment { descriptor, weight, wrapped_key, roster }: Assignment,
        is_late: Arc<OnceLock<bool>>,
    ) -> Result<(), Exit> {
        let delivered = self.tasks.take_rest();
        let opened = match self.client.open(&descriptor.0, weight, &wrapped_key.0) {
            Ok(opened) => opened,
            Err(refusal) => return Err(Self::explain(self.session, refusal).await),
        };
        let pins = self.client.policy().pinned();
        if let Some(reason) =
            pins.and_then(|pins| preflight::unpinned(&roster, pins, self.identity))
        {
            return Err(Exit::SatOut(reason, Disclosure::Reason));
        }
        let attempt = self.begin_attempt().await?;
        self.observer.report(Event::Step { round, phase: Phase::Upload })?;

        let scheme = find_scheme(&opened.round().descriptor().scheme)?;
        if !scheme.hides_updates() {
            tracing::warn!(round, "this round's scheme does not hide the update");
        }
        let (opened, received) = self.fetch_inputs(round, scheme, opened, delivered).await?;
        let info = round_info(&opened, is_late);
        let step = match attempt {
            Some(attempt) => {
                self.train_privately(round, attempt, scheme, opened, received, info).await?
            }
            None => self.train_and_upload(round, scheme, opened, received, info).await?,
        };
        // From here on, the round may end and the next be drawn within a few milliseconds.
        self.declare_weight().await?;
        self.send_messages(round, &RoundKind::Train.phases()[1..], step).await
    }

    /// Fetches the scheme's parameters and the round's model. Hands `opened` back with the model.
    async fn fetch_inputs(
        &mut self,
        round: u64,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
        delivered: Bytes,
    ) -> Result<(AcceptedRound, ReceivedModel), Exit> {
        if scheme.has_parameters() && self.parameters.is_none() {
            self.parameters = Some(self.session.parameters().await?.into());
        }
        let own = self.parameters.as_deref().filter(|_| scheme.has_parameters());
        if own.is_some_and(|own| opened.round().descriptor().parameters != Some(Digest::of(own))) {
            let cause = "the campaign's parameters do not match the digest in the descriptor";
            return Err(Refusal::Scheme(cause.into()).into());
        }
        Ok(self.session.model(round, opened, delivered, |it, body| it.receive(body)).await?)
    }

    /// Trains the model, and sends the hidden update. Returns the next phase's step.
    async fn train_and_upload(
        &mut self,
        round: u64,
        scheme: &'static dyn Scheme,
        opened: AcceptedRound,
        received: ReceivedModel,
        info: RoundInfo,
    ) -> Result<ClientStep, Exit> {
        let Learner::Model(trainer) = self.learner()? else {
            return Err(Refusal::OtherPrivacy.into());
        };
        let parameters = self.parameters.clone();
        let train_and_hide = trainer.run(move |trainer| {
            let mut trained = received.model().clone();
            let metrics = trainer.train(&mut trained, &info).map_err(Error::Trainer)?;
            if *info.is_late.get_or_init(|| false) {
                return Err(Exit::SatOut(LATE.into(), Disclosure::Nothing));
            }
            let training = TrainingResult { received, trained, metrics: metrics.clone() };
            Ok((scheme.hide(opened, training, parameters.as_deref())?, metrics))
        });
        let ((upload, step), metrics) = train_and_hide.await?;

        let upload = Arc::from(upload);
        self.tasks = self.session.upload(round, &upload).await?;
        for warning in self.warnings.after(upload.remarks(), &metrics) {
            self.observer.warn(warning)?;
        }
        Ok(step)
    }
}

fn round_info(opened: &AcceptedRound, is_late: Arc<OnceLock<bool>>) -> RoundInfo {
    let descriptor = opened.round().descriptor();
    RoundInfo {
        number: descriptor.round,
        model_version: descriptor.model.version,
        model_digest: Some(descriptor.model.digest),
        settings: descriptor.settings.clone(),
        metrics: descriptor.encoding.metrics.clone(),
        weight: (!descriptor.equal_weights).then(|| opened.weight().into()),
        is_late,
    }
}
