//! Taking part in a campaign, round after round.

mod attempts;
mod event;
mod exit;
mod preflight;
mod program;
mod round;
mod session;
mod task_stream;
mod warnings;

use std::fmt;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keyfold_api::{CampaignId, Client, ClientId, Enrolment, Peer, Phase, Secret};
use keyfold_kernel::Kernel;
use keyfold_protocol::Registration;
use keyfold_protocol::client::Policy;

use self::attempts::{Attempts, PrivacyOptions};
pub use self::event::Event;
use self::event::Observer;
use self::exit::Exit;
use self::program::{Callback, Evaluate, Learner, Program};
use self::round::RoundLoop;
use self::session::{Session, Tamper};
pub use self::task_stream::tasks_in;
use crate::connection::{Connection, Login};
use crate::{
    Answerer, BoxError, Invite, KeyFile, Ledger, Model, Pins, Predictions, RecordTrainer, Result,
    Server, Trainer,
};

/// One client in one campaign.
pub struct Participant {
    server: Server,
    campaign: CampaignId,
    keys: KeyFile,
    invitation: Option<Secret>,
    name: Option<String>,
    policy: Policy,
    /// Whether it also takes part in rounds of schemes that do not hide its update.
    allows_insecure_schemes: bool,
    evaluate: Option<Callback<Evaluate>>,
    privacy: PrivacyOptions,
    observer: Observer,
    tamper: Option<Tamper>,
}

impl Participant {
    /// A client whose keys are enrolled already, or will be by [`Self::invitation`].
    pub fn new(server: Server, campaign: CampaignId, keys: KeyFile) -> Self {
        let observer = Observer(Box::new(|_: &Event| ControlFlow::Continue(())));
        Self {
            server,
            campaign,
            keys,
            invitation: None,
            name: None,
            policy: Policy::default(),
            allows_insecure_schemes: false,
            evaluate: None,
            privacy: PrivacyOptions::default(),
            observer,
            tamper: None,
        }
    }

    /// The participant that an invitation string describes.
    pub fn invited(invite: &Invite, keys: KeyFile) -> Result<Self> {
        Ok(Self::new(invite.server()?, invite.campaign, keys).invitation(invite.secret.clone()))
    }

    /// Enrols the keys first, with an invitation's secret. Once they are enrolled it does nothing.
    #[must_use]
    pub fn invitation(self, invitation: impl Into<Secret>) -> Self {
        Self { invitation: Some(invitation.into()), ..self }
    }

    /// The name to enrol under, which the tenant's administrators see.
    #[must_use]
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// The weakest terms that this client accepts, in place of [`Policy::default`].
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        Self { policy, ..self }
    }

    /// Holds this client to the privacy budget in `ledger`. It then takes part only in private campaigns
    /// whose ε and δ still fit, and needs no list for its sums.
    ///
    /// The key file then notes that it goes with a budget, and is refused without one.
    #[must_use]
    pub fn ledger(mut self, ledger: Ledger) -> Self {
        self.privacy.ledger = Some(ledger);
        self
    }

    /// In a private campaign, sends nothing until this long after it has each round's inputs. Otherwise the time
    /// that a round takes shows the server how much data it had. It must be below the upload timeout.
    #[must_use]
    pub fn round_time(mut self, time: Duration) -> Self {
        self.privacy.round_time = Some(time);
        self
    }

    /// Refuses any campaign but a private evaluation.
    #[doc(hidden)]
    #[must_use]
    pub fn only_evaluate_privately(mut self) -> Self {
        self.privacy.only_evaluates = true;
        self
    }

    /// For load tests: lets `tamper` falsify each message, given its round, phase and part.
    #[doc(hidden)]
    #[must_use]
    pub fn tamper(
        self,
        tamper: impl Fn(u64, Phase, u32, &mut [u8]) + Send + Sync + 'static,
    ) -> Self {
        Self { tamper: Some(Arc::new(tamper)), ..self }
    }

    /// Also takes part in rounds of the paper's scheme, in which **the server, and anyone who sees
    /// an upload, can read this client's update**. It is for research only, and has no effect in a
    /// build that lacks that scheme.
    #[must_use]
    pub fn allow_insecure_published_scheme(self) -> Self {
        Self { allows_insecure_schemes: true, ..self }
    }

    /// Takes part in the campaign's evaluations too, in which `evaluate` applies a model to this
    /// site's test rows. Only counts and sums over them leave the site, masked.
    ///
    /// It runs on a thread of its own, once for each version. An error or a panic voids that
    /// evaluation without showing the server which site failed, and is reported here as a warning.
    #[must_use]
    pub fn evaluate(
        self,
        evaluate: impl FnMut(Model) -> Result<Predictions, BoxError> + Send + 'static,
    ) -> Self {
        Self { evaluate: Some(Callback::new(Box::new(evaluate))), ..self }
    }

    /// Calls `observer` at each event. It must not block. If it returns `Break`, the client leaves
    /// the campaign.
    #[must_use]
    pub fn on_event(
        self,
        observer: impl FnMut(&Event) -> ControlFlow<()> + Send + 'static,
    ) -> Self {
        Self { observer: Observer(Box::new(observer)), ..self }
    }

    /// Trains in every round that this client is drawn for, until the campaign ends.
    ///
    /// It sits a round out if it is too late, if its update is not finite, or if the round has a
    /// peer that is not pinned, too few key holders, too small a range or an old weight. Any other
    /// check that fails is an error, since the next round would be no better. The tenant is told
    /// each cause that does not depend on this client's data.
    ///
    /// In a private campaign whose unit is `client`, the change is bounded and gets noise. It also
    /// returns once this client has used its attempts.
    pub async fn run(self, trainer: impl Trainer) -> Result<()> {
        self.run_until(trainer, std::future::pending()).await
    }

    /// As [`Self::run`], but leaves the campaign once `stop` is ready, so that no round waits for it.
    pub async fn run_until(
        self,
        trainer: impl Trainer,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        self.learn(Learner::Model(Callback::new(Box::new(trainer))), stop).await
    }

    /// Takes one step of DP-SGD in every round that this client is drawn for, in a private campaign whose
    /// unit is `record`. It returns once the campaign has ended, or this client has used its attempts.
    pub async fn run_records(self, trainer: impl RecordTrainer) -> Result<()> {
        self.run_records_until(trainer, std::future::pending()).await
    }

    /// As [`Self::run_records`], but leaves the campaign once `stop` is ready.
    pub async fn run_records_until(
        self,
        trainer: impl RecordTrainer,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        self.learn(Learner::Records(Callback::new(Box::new(trainer))), stop).await
    }

    /// Answers a study's questions until the study ends.
    ///
    /// It answers only together with the sites of its list: see [`KeyFile::list`].
    pub async fn answer(self, answerer: impl Answerer) -> Result<()> {
        self.answer_until(answerer, std::future::pending()).await
    }

    /// As [`Self::answer`], but leaves the study once `stop` is ready.
    pub async fn answer_until(
        self,
        answerer: impl Answerer,
        stop: impl Future<Output = ()>,
    ) -> Result<()> {
        self.run_program(Program::Study(Callback::new(Box::new(answerer))), stop).await
    }

    /// Downloads the final model of a campaign that has ended, and that shares it with its members.
    pub async fn final_model(self) -> Result<Model> {
        let (connection, _) = self.connect().await?;
        connection.download_model(&format!("campaigns/{}/final-model", self.campaign)).await
    }

    /// As [`Self::final_model`], but streams it to a safetensors file.
    pub async fn save_final_model(self, path: impl AsRef<Path>) -> Result<()> {
        let (connection, _) = self.connect().await?;
        let resource = format!("campaigns/{}/final-model", self.campaign);
        connection.save_model(&resource, path.as_ref(), |_| ()).await
    }

    async fn learn(mut self, learner: Learner, stop: impl Future<Output = ()>) -> Result<()> {
        let evaluate = self.evaluate.take();
        self.run_program(Program::Training { learner, evaluate }, stop).await
    }

    async fn run_program(self, program: Program, stop: impl Future<Output = ()>) -> Result<()> {
        // Its self-test runs now, so that a warning does not wait for the first round.
        Kernel::best();
        let mut stop = std::pin::pin!(stop);
        let (connection, enrolled) = tokio::select! {
            connected = self.connect() => connected?,
            () = &mut stop => return Ok(()),
        };
        let session = Session::new(
            connection,
            self.campaign,
            self.policy.pinned().is_some(),
            self.tamper.clone(),
        );
        let result = tokio::select! {
            biased;
            () = stop => Ok(()),
            result = self.start(&session, enrolled, program) => result,
        };
        session.leave(result.as_ref().err().and_then(exit::public_cause)).await;
        result
    }

    /// Boxes [`Self::take_part`], so that it is compiled once, here, and not in each caller's crate.
    fn start(
        self,
        session: &Session,
        enrolled: Option<ClientId>,
        program: Program,
    ) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.take_part(session, enrolled, program).map(|exit| match exit {
            Err(Exit::Failed(error)) => Err(error),
            _ => Ok(()),
        }))
    }

    /// Checks the campaign, goes online, and runs the rounds while heartbeats are sent.
    async fn take_part(
        self,
        session: &Session,
        enrolled: Option<ClientId>,
        program: Program,
    ) -> Result<(), Exit> {
        let Self { campaign, keys, policy, allows_insecure_schemes, privacy, mut observer, .. } =
            self;
        if let Some(client) = enrolled {
            observer.report(Event::Enrolled { client })?;
        }
        let identity = keys.identity();
        if policy.pinned().is_some_and(|pins| !pins.contains(&identity)) {
            observer.warn(format!(
                "This client's identity, {identity}, is not in its own pin file. Peers that use the \
                 same file will refuse it: check that it has been given the right key file"
            ))?;
        }
        privacy.check_keys(&keys, &mut observer)?;
        let attempts = match preflight::check_campaign(
            session,
            &policy,
            &program,
            &keys,
            &privacy,
            &mut observer,
        )
        .await?
        {
            Some(terms) => {
                Some(Attempts::reserve(session, keys.clone(), privacy, terms, &mut observer).await?)
            }
            None => None,
        };

        let mut client =
            keyfold_protocol::client::Client::new(keys.keys.clone(), policy, campaign.0);
        let schemes = keyfold_schemes::ALL.iter();
        client.allow(
            schemes.filter(|it| it.hides_updates() || allows_insecure_schemes).map(|it| it.id()),
        );
        RoundLoop::new(session, client, keys, program, attempts, observer).run().await
    }

    /// The clients that may take part, **by the server's word**. Pinning them guards against the
    /// server only once they have been checked with their owners.
    pub async fn peers(self) -> Result<Pins> {
        let (connection, _) = self.connect().await?;
        let peers = connection.list(&format!("campaigns/{}/peers", self.campaign), None).await?;
        let pin = |Peer { identity, name, .. }| (identity, name.unwrap_or_default());
        Ok(peers.into_iter().map(pin).collect())
    }

    /// Connects, and enrols if there is an invitation. The future does not borrow `self`, because
    /// `Self` is not `Sync` and the future has to be `Send`.
    fn connect(&self) -> impl Future<Output = Result<(Connection, Option<ClientId>)>> + use<> {
        let connection = Connection::new(self.server.clone(), Login::Keys(self.keys.keys.clone()));
        let enrolment = self.invitation.clone().map(|invitation| {
            let Registration { identity, exchange_key, signature } =
                self.keys.keys.register(invitation.expose());
            Enrolment { invitation, name: self.name.clone(), identity, exchange_key, signature }
        });
        async move {
            let Some(enrolment) = enrolment else { return Ok((connection, None)) };
            let client: Client = connection.call_anonymously("enrolments", &enrolment).await?;
            Ok((connection, Some(client.id)))
        }
    }
}

impl fmt::Debug for Participant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Participant")
            .field("campaign", &self.campaign)
            .field("keys", &self.keys)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::{Error, Metrics, RoundInfo};

    /// Not `Sync`, like many frameworks' tensors.
    struct Unshared(Cell<u64>);

    impl Trainer for Unshared {
        fn weight(&self) -> u64 {
            self.0.get()
        }

        fn train(&mut self, _: &mut Model, _: &RoundInfo) -> Result<Metrics, BoxError> {
            Ok(Metrics::new())
        }
    }

    #[tokio::test]
    async fn a_participant_can_be_spawned_and_gives_up_when_its_patience_ends() {
        let folder = tempfile::tempdir().unwrap();
        let keys = KeyFile::open(folder.path().join("key")).unwrap();
        let nobody =
            Server::new("http://127.0.0.1:1").unwrap().patience(Duration::from_millis(200));
        let participant = Participant::new(nobody, CampaignId(uuid::Uuid::nil()), keys);
        let result = tokio::spawn(participant.run(Unshared(Cell::new(1)))).await.unwrap();
        assert!(matches!(result, Err(Error::Unreachable(cause)) if cause.contains("127.0.0.1:1")));
    }
}
