//! What the aggregator asks of a scheme.

use std::collections::BTreeMap;

use bytes::Bytes;
use keyfold_api::CampaignSpec;
use keyfold_model::Schema;
use keyfold_model::encoding::{Averager, RoundResult};
use keyfold_model::numbers::NamedValues;
use keyfold_protocol::{CheckedDescriptor, CheckedProbe, Digest, Identity};

use super::BoxError;

/// The aggregator's part in a campaign. Each method blocks, and may use every core.
pub trait AggregatorRole {
    /// Makes a campaign's public parameters, in a scheme that has any.
    fn generate_parameters(
        &self,
        _spec: &CampaignSpec,
        _schema: Schema,
        _opening_secret: &[u8; 32],
    ) -> Result<Vec<u8>, BoxError> {
        Ok(Vec::new())
    }

    /// Adds up one part of several uploads, which needs no key. Returns the sum, still masked, as a
    /// part of its own with its digest.
    fn add_parts(
        &self,
        _round: &CheckedDescriptor,
        _number: u32,
        _parts: &[StoredPart],
        _contents: Contents<'_>,
    ) -> Result<(Vec<u8>, Digest), BoxError> {
        Err("this scheme's uploads cannot be added up in shards".into())
    }

    /// Unmasks the cohort's sum, and turns it into the next model.
    fn unmask(&self, inputs: SumInputs<'_>) -> Result<RoundResult, SumError>;

    /// Finds the sums that a `sum` round with this descriptor publishes.
    fn total(&self, _descriptor: &[u8], _sealed: SealInputs<'_>) -> Result<Totals, SumError> {
        Err(super::NO_SUMS.into())
    }

    /// Checks that the uploads of a `probe` round add up to zero.
    fn check_probe(
        &self,
        _round: &CheckedProbe,
        _sealed: SealInputs<'_>,
        _parts: &[StoredPart],
        _uploads: Contents<'_>,
    ) -> Result<(), SumError> {
        Err("this scheme has no probes".into())
    }
}

/// What a `sum` round publishes.
#[derive(Debug)]
pub struct Totals {
    /// The sums of its vectors.
    pub sums: NamedValues,
    /// In a private round, the standard deviation of the noise in each sum.
    pub noise: Option<f64>,
}

/// Messages that are read from the blob store one at a time, as they are needed.
pub type Contents<'a> = &'a mut dyn Iterator<Item = Result<Bytes, BoxError>>;

/// The length and digest that one part of an upload had when the coordinator stored it.
#[derive(Clone, Copy, Debug)]
pub struct StoredPart {
    /// Its length.
    pub bytes: u64,
    /// The digest that it ends with.
    pub digest: Digest,
    /// Whether it has stayed in the memory of the process that checked it against that digest.
    pub is_checked: bool,
}

/// What a round's cohort sent from the roll call on, and the key that removes the aggregator's pads.
#[allow(missing_debug_implementations, reason = "it holds a secret")]
pub struct SealInputs<'a> {
    /// The secret half of the descriptor's opening key.
    pub opening_secret: &'a [u8; 32],
    /// The notice under which the cohort sealed.
    pub committee: &'a [u8],
    /// Each member's answer to the roll call.
    pub round_keys: Vec<&'a [u8]>,
    /// Each member's seal, in the same order.
    pub seals: Contents<'a>,
    /// The response of each key holder that sent one.
    pub responses: BTreeMap<Identity, Bytes>,
}

/// Everything that the cohort of a `train` round sent, and the model that it goes into.
#[allow(missing_debug_implementations, reason = "it holds a secret")]
pub struct SumInputs<'a> {
    /// The round's descriptor.
    pub round: &'a CheckedDescriptor,
    /// The campaign's public parameters, in a scheme that has any.
    pub parameters: Option<&'a [u8]>,
    /// All but the uploads.
    pub sealed: SealInputs<'a>,
    /// For each part of the upload, the stored parts that add up to the cohort's.
    pub parts: Vec<Vec<StoredPart>>,
    /// The contents of all of those, in the same order.
    pub uploads: Contents<'a>,
    /// Loads the model and its optimiser. That is slow, so it is put off until it is needed.
    pub averager: &'a dyn Fn() -> Result<Averager, BoxError>,
}

/// Why a sum was not unmasked.
#[derive(Debug)]
pub enum SumError {
    /// The sum failed a check, and would fail it again. The round is void.
    InvalidSum(String),
    /// An input could not be read, or was damaged in a store. Another attempt may succeed.
    Input(BoxError),
}

impl<E: Into<BoxError>> From<E> for SumError {
    fn from(error: E) -> Self {
        Self::Input(error.into())
    }
}
