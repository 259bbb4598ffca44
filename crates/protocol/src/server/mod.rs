//! The server's steps through a round.
//!
//! The coordinator chooses a [`precision`], sends the model under a [`ContentKey`], and takes
//! uploads that pass an [`UploadCheck`]. The aggregator adds the cohort's seals in a [`SealSum`]
//! and its uploads in an [`UploadSum`], and opens the one with the other.

mod seal_sum;
mod upload_check;
mod upload_sum;
mod weights;

use std::io;

use keyfold_model::encoding::Inconsistent;

pub use seal_sum::{KeySum, SealSum};
pub use upload_check::UploadCheck;
pub use upload_sum::UploadSum;
pub use weights::{keeps_precision, precision};

use crate::MessageError;
pub use crate::envelope::ContentKey;

/// Why a sum cannot be opened. Unless it is [`Self::Io`], the round is void.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error("more key holders are missing than there are spares")]
    TooFewResponses,
    #[error("the sum of the mask keys is larger than honest keys can add up to")]
    KeyTooLarge,
    #[error(transparent)]
    Inconsistent(#[from] Inconsistent),
    #[error(transparent)]
    Message(#[from] MessageError),
    #[error(transparent)]
    Io(#[from] io::Error),
}
