//! The server's steps through a round.
//!
//! The coordinator chooses a [`precision`], encrypts the model under a [`ContentKey`], and accepts
//! each part of an upload that passes an [`UploadCheck`]. The aggregator adds the cohort's seals in
//! a [`SealSum`] to get the sum of the mask keys. It adds each part of the uploads in a
//! [`PartSum`], and feeds those sums to an [`Unmasker`].

mod part_sum;
mod probe;
mod seal_sum;
mod unmasking;
mod upload_check;
mod weights;

use keyfold_model::encoding::Inconsistent;

pub use part_sum::{CheckedPart, PartSum};
pub use probe::check_probe;
pub use seal_sum::{SealSum, SecretSum};
pub use unmasking::Unmasker;
pub use upload_check::UploadCheck;
pub use weights::{keeps_precision, precision};

use crate::MessageError;
pub use crate::envelope::ContentKey;

/// Why a sum cannot be unmasked. Unless a stored message is at fault, the round is void.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UnmaskError {
    /// Too few key holders responded for their pads to be removed.
    #[error("more key holders are missing than there are spares")]
    TooFewResponses,
    /// The sum of the mask keys is out of bounds, so a seal or a response was false.
    #[error("the sum of the mask keys is larger than honest keys can add up to")]
    KeyTooLarge,
    /// The zeros that end each client's exact numbers do not sum to zero.
    #[error(
        "some site's numbers were too large or not finite, or it failed or sent a false message. \
         Its own log says which"
    )]
    NotZero,
    /// A probe's uploads, which should all hide zeros, add up to something else.
    #[error("the probe's zeros do not add up to zero")]
    ProbeNotZero,
    /// The unmasked sum is one that honest clients cannot have produced.
    #[error(transparent)]
    Inconsistent(#[from] Inconsistent),
    /// A message is not valid, or a part has the wrong length.
    #[error(transparent)]
    Message(#[from] MessageError),
}
