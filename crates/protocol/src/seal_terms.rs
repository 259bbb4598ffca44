//! The terms that every kind of round shares: those of the steps from the roll call on.

use keyfold_model::encoding::private::PrivateSum;
use keyfold_model::numbers::{RealLimit, Vector};

use crate::{ExchangeKey, Identity, RoundId, SealShape};

/// What a checked descriptor says about a round's seals, its committee and its cohort.
#[derive(Clone, Debug)]
pub struct SealTerms {
    pub(crate) round: RoundId,
    pub(crate) opening_key: ExchangeKey,
    pub(crate) roster: u32,
    pub(crate) min_cohort: u32,
    pub(crate) colluders: u32,
    pub(crate) shape: SealShape,
    /// The vectors whose numbers are in each seal's second part.
    pub(crate) vectors: Vec<Vector>,
    /// In a `sum` round, the sorted identities that the key holders and the cohort must both equal.
    pub(crate) list: Option<Vec<Identity>>,
    /// In a private round, the noise with which those numbers travel.
    pub(crate) privacy: Option<PrivateSum>,
}

impl SealTerms {
    /// The round's id.
    pub fn round(&self) -> RoundId {
        self.round
    }

    /// What each of the round's seals hides.
    pub fn shape(&self) -> SealShape {
        self.shape
    }

    pub(crate) fn real_limit(&self) -> RealLimit {
        if self.shape.has_key { RealLimit::Train } else { RealLimit::Sum }
    }
}
