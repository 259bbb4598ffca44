//! The encoding of a round with differential privacy.
//!
//! Each unit gives one vector u of length at most 1, and nothing else about it leaves the client. A
//! client adds up its units' vectors to x, and sends 16·x/σ plus Gaussian noise of 16 steps, rounded.
//!
//! | round | unit | x comes from |
//! | --- | --- | --- |
//! | `train` | `client` | [`BoundedUpdate::of_change`] |
//! | `train` | `record` | a [`GradientSum`] |
//! | `sum` | either | a [`UnitSum`] |

mod gradient_sum;
mod reading;
mod sum_terms;
mod training_terms;
mod unit_sum;
mod update;

use std::iter::zip;
use std::ops::RangeInclusive;

use keyfold_kernel::Kernel;
use keyfold_privacy::{Terms, TermsError};

pub use self::gradient_sum::{GradientError, GradientSum};
pub(super) use self::reading::SealedReading;
pub use self::reading::{Estimates, NoisyFigures};
pub use self::sum_terms::PrivateSum;
pub use self::training_terms::PrivateTraining;
pub use self::unit_sum::{UnitError, UnitSum};
pub use self::update::BoundedUpdate;
use crate::numbers::NOISE_STEPS;

/// The fewest bits in an upload's values that leave room for the noise and for a signal.
pub const MIN_PRIVATE_PRECISION: u32 = 10;
/// What a clip, a bound or the width of a metric's bounds may be: from 2^−30 to 2^31.
pub const SIZES: RangeInclusive<f64> = 1.0 / (1u64 << 30) as f64..=(1u64 << 31) as f64;
/// More steps than the noise can reach, since no sample is beyond 13.4 standard deviations.
const NOISE_REACH: u32 = 216;

/// Why a private round's terms are rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PrivacyError {
    /// The campaign's terms are not valid.
    #[error(transparent)]
    Terms(#[from] TermsError),
    /// This size is out of range.
    #[error("{0} must be from 2^-30 to 2^31")]
    Size(&'static str),
    /// The upload has too few bits.
    #[error("a private round needs a precision of at least {MIN_PRIVATE_PRECISION} bits")]
    Precision,
    /// This part of the round does not go with its terms of privacy.
    #[error("the round's terms of privacy do not fit its {0}")]
    Mismatch(&'static str),
}

impl PrivacyError {
    /// Names the first of a round's `parts` that does not fit its terms of privacy.
    pub fn unless_all(parts: impl IntoIterator<Item = (&'static str, bool)>) -> Result<(), Self> {
        parts
            .into_iter()
            .find(|(_, fits)| !fits)
            .map_or(Ok(()), |(part, _)| Err(Self::Mismatch(part)))
    }
}

fn check_size(name: &'static str, size: f64) -> Result<(), PrivacyError> {
    SIZES.contains(&size).then_some(()).ok_or(PrivacyError::Size(name))
}

/// 16/σ, the number of steps in a length of 1.
fn steps_per_unit(terms: &Terms) -> f64 {
    NOISE_STEPS / terms.noise_share()
}

/// The sum of the squares of `value` over all pairs, in f64.
#[inline(always)]
fn sum_of_squares<T: Copy>(left: &[T], right: &[T], value: impl Fn(T, T) -> f64) -> f64 {
    // Many independent sums, so that the loop can be vectorised.
    let mut sums = [0.0; 32];
    Kernel::best().run(
        #[inline(always)]
        || {
            let ((left, left_rest), (right, right_rest)) =
                (left.as_chunks::<32>(), right.as_chunks::<32>());
            for (left, right) in zip(left, right) {
                for lane in 0..32 {
                    sums[lane] += value(left[lane], right[lane]).powi(2);
                }
            }
            for (sum, (&left, &right)) in zip(&mut sums, zip(left_rest, right_rest)) {
                *sum += value(left, right).powi(2);
            }
        },
    );
    sums.iter().sum()
}
