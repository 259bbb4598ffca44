//! The [`Trainer`] trait, through which a client plugs in its own training code.

use std::sync::{Arc, OnceLock};

use crate::{BoxError, Digest, Metrics, Model, Schema};

/// The code that trains a model on one client's data.
pub trait Trainer: Send + 'static {
    /// This client's weight in the mean, usually its number of examples. The server sees it.
    ///
    /// It is called again in each round, after training, so the data may grow. It must not block.
    /// In a private campaign it is never called.
    fn weight(&self) -> u64;

    /// Trains `model` in place, keeping its tensors' names, types and shapes.
    ///
    /// It runs on a thread of its own, and may take as long as the campaign's upload timeout
    /// allows. Of the metrics that it returns, those that the campaign names are averaged like the
    /// model.
    fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError>;

    /// Fails if this trainer cannot train a model with the campaign's tensors.
    ///
    /// It is called once, before the client goes online, so that a mismatch spoils no round. It may
    /// block.
    fn check_tensors(&mut self, _campaign: &Schema) -> Result<(), BoxError> {
        Ok(())
    }

    /// A digest of the part of the model that this trainer does not train, such as a base model.
    ///
    /// It is called once, if the campaign has a `frozen_digest`, and the client leaves if the two
    /// differ. It may block.
    fn frozen_digest(&mut self) -> Option<String> {
        None
    }
}

/// An error that a trainer returns to skip one round and stay in the campaign. It holds the reason.
///
/// In a private campaign the client sends zeros with their noise instead, and never the reason.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SitOut(pub String);

impl SitOut {
    /// Converts it to an error whose reason is also sent to the server, for the tenant to see. The
    /// reason must therefore reveal nothing about the client's data.
    pub fn shared(self) -> BoxError {
        Box::new(SharedSitOut(self.0))
    }
}

/// A [`SitOut`] whose reason may be sent to the server.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct SharedSitOut(String);

/// What a trainer is told about its round.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RoundInfo {
    /// The round's number, counted from 1, void rounds included.
    pub number: u64,
    /// The version of the model that is being trained. The initial one is 0.
    pub model_version: u64,
    /// The hash of that model's file. The client has checked it, whereas the version is only what
    /// the server claims. It is `None` outside a campaign.
    pub model_digest: Option<Digest>,
    /// The campaign's free-form settings.
    pub settings: serde_json::Map<String, serde_json::Value>,
    /// The metrics that the campaign averages.
    pub metrics: Vec<String>,
    /// The weight that the round has fixed for this client, or `None` if all count equally. After
    /// [`Trainer::weight`] changes, one more round may still use the old weight.
    pub weight: Option<u64>,
    /// Set by whichever comes first: the round going on, or the training ending.
    pub(crate) is_late: Arc<OnceLock<bool>>,
}

impl RoundInfo {
    /// A round for calling a trainer outside a campaign, as in a test. Its number is `model_version
    /// + 1`.
    pub fn new(model_version: u64, settings: serde_json::Map<String, serde_json::Value>) -> Self {
        Self {
            number: model_version + 1,
            model_version,
            model_digest: None,
            settings,
            metrics: Vec::new(),
            weight: None,
            is_late: Arc::default(),
        }
    }

    /// Whether the round has gone on without this client, as it may in a campaign with an upload
    /// quorum. Nothing is sent then, so a trainer that returns at once is ready for the next round.
    pub fn is_late(&self) -> bool {
        self.is_late.get() == Some(&true)
    }
}
