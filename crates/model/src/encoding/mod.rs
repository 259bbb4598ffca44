//! Encodes a client's change to the model as small integers, and decodes their sum into the next
//! model.
//!
//! A round fixes an [`Encoding`], which with the model's schema gives the [`Layout`] of a vector of
//! integers. Each client fills that vector from its [`Update`]. The server feeds the sum of the
//! vectors to an [`Averager`]. With differential privacy, the vector comes from [`private`].

mod averager;
mod exact;
mod layout;
pub mod private;
mod range;
mod reporters;
mod sealed;
mod update;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

pub use averager::{Averager, Inconsistent, RoundResult};
pub(crate) use exact::{FRACTION_BITS, to_fixed_point};
pub use layout::{EncodingError, Layout};
pub use range::{Bounds, Range, RangeHistory};
pub use update::{Update, UpdateError, UpdateSummary};

use crate::Tied;

/// The supported precisions, in bits for each value.
pub const PRECISIONS: RangeInclusive<u32> = 8..=24;

/// Numbers that a client reports beside its update, by name. Only their mean is revealed.
pub type Metrics = BTreeMap<String, f64>;

/// The parameters for turning updates into integers. All parties to a round must use the same ones
/// for the integers to add up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Encoding {
    /// The number of bits in each value, within [`PRECISIONS`].
    pub precision: u32,
    /// The largest weight on the roster. Each update is scaled by its weight divided by this.
    pub max_weight: u32,
    /// The range of each quantised tensor.
    pub ranges: BTreeMap<String, Range>,
    /// The groups of tensors that are uploaded only once.
    pub tied: Tied,
    /// The names of the metrics, in the order in which they are encoded.
    pub metrics: Vec<String>,
}

impl Encoding {
    /// The value that stands for no change. Values lie between 0 and twice this.
    fn half(&self) -> u32 {
        (1 << (self.precision - 1)) - 1
    }
}

/// Rounds `x` to the nearest integer, for |x| < 2^51. A cast would branch in order to saturate.
#[inline(always)]
fn round(x: f64) -> i64 {
    const SHIFT: f64 = (3u64 << 51) as f64;
    (x + SHIFT).to_bits() as i64 - SHIFT.to_bits() as i64
}

/// Converts `x`, which must be below 2^52, to a float. Unlike a cast, this can be vectorised
/// without AVX-512.
#[inline(always)]
fn to_float(x: u64) -> f64 {
    const SHIFT: f64 = (1u64 << 52) as f64;
    f64::from_bits(SHIFT.to_bits() | x) - SHIFT
}

/// Returns 2^`exponent`, which must be a normal f64.
pub(crate) fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((1023 + exponent) as u64) << 52)
}
