//! What a client asks of a scheme.

use keyfold_model::Model;
use keyfold_model::encoding::private::{BoundedUpdate, UnitSum};
use keyfold_model::encoding::{Metrics, UpdateSummary};
use keyfold_model::numbers::{NamedValues, ValueError};
use keyfold_protocol::client::{AcceptedRound, AcceptedSum, ReceivedModel, Refusal};

/// A client's part in a round, once it has accepted the descriptor and trained.
pub trait ClientRole {
    /// Hides the result of training. Returns the upload, and the step for the phase after it.
    fn hide(
        &self,
        round: AcceptedRound,
        training: TrainingResult,
        parameters: Option<&[u8]>,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal>;

    /// Takes a site's answer in a `sum` round, or `None` if it has failed to find one. Returns the
    /// step for the roll call, and what the site's operator should know if the answer cannot travel.
    fn contribute(
        &self,
        _round: AcceptedSum,
        _answer: Option<&NamedValues>,
    ) -> Result<(ClientStep, Option<ValueError>), Refusal> {
        Err(Refusal::Scheme(super::NO_SUMS.into()))
    }

    /// As [`Self::hide`] in a private round, where the client's share of the noise is added first.
    fn hide_bounded(
        &self,
        _round: AcceptedRound,
        _update: BoundedUpdate,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        Err(Refusal::Scheme(super::NO_PRIVACY.into()))
    }

    /// As [`Self::contribute`] in a private round, where the site's share of the noise is added first.
    fn contribute_bounded(
        &self,
        _round: AcceptedSum,
        _sum: &UnitSum,
    ) -> Result<ClientStep, Refusal> {
        Err(Refusal::Scheme(super::NO_PRIVACY.into()))
    }
}

/// A model before and after a client's training, and the metrics that the trainer reported.
#[allow(missing_debug_implementations, reason = "it holds the client's own metrics")]
pub struct TrainingResult {
    /// The round's model, as it arrived.
    pub received: ReceivedModel,
    /// The same model after training.
    pub trained: Model,
    /// Only those that the round names are sent.
    pub metrics: Metrics,
}

/// A hidden update, which is made and sent a part at a time so that it is never in memory whole.
pub trait Upload: Send + Sync {
    /// The number of parts.
    fn parts(&self) -> u32;

    /// Makes the message of one part, counted from 0. It is the same bytes every time.
    fn part(&self, number: u32) -> Vec<u8>;

    /// What the client should be warned of. Ask only once the upload has been sent.
    fn remarks(&self) -> UpdateSummary;
}

/// The closure inside a [`ClientStep`], from the coordinator's notice to the client's reply.
type StepFunction = dyn FnOnce(&[u8]) -> Result<Reply, Refusal> + Send;

/// A client's work in its next phase. It holds the round's secrets, and can run only once.
#[allow(missing_debug_implementations, reason = "it holds secrets")]
pub struct ClientStep(Box<StepFunction>);

/// The result of a [`ClientStep`].
#[allow(missing_debug_implementations, reason = "no seal or response may reach a log")]
pub struct Reply {
    /// What the client sends in this phase.
    pub message: Vec<u8>,
    /// The step for the next phase, unless this client has nothing more to send.
    pub next: Option<ClientStep>,
}

impl ClientStep {
    pub(crate) fn new(step: impl FnOnce(&[u8]) -> Result<Reply, Refusal> + Send + 'static) -> Self {
        Self(Box::new(step))
    }

    /// Checks the coordinator's notice for the phase, and makes the client's message.
    pub fn run(self, notice: &[u8]) -> Result<Reply, Refusal> {
        self.0(notice)
    }
}
