//! Adapts each tensor's clipping range to the sizes of the clients' changes.
//!
//! The server sees only sums, so each client reports its largest change to a tensor as a one-hot
//! vector of counters, one for each power of two. The sum of those vectors is a histogram, from
//! which the server takes the round's *bound*. The next range is twice the largest recent bound.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::layout::{is_integer_scalar, uploaded_tensors};
use super::power_of_two;
use crate::constant_time::ConstantTime;
use crate::{Dtype, Schema, Tied};

/// The number of counters for each tensor. A client sets the one that bounds its largest change.
pub(super) const COUNTERS: usize = 64;
/// Counter `i` stands for changes up to 2^(i − `COUNTER_BIAS`), and counter 0 for no change.
const COUNTER_BIAS: i32 = 31;
/// A client whose report is over 2^`OUTLIER_BITS` times the median is an outlier.
const OUTLIER_BITS: i32 = 8;
/// The number of published rounds whose bounds decide the next ranges.
const ROUNDS_REMEMBERED: usize = 3;

/// The size to which each change in a tensor is clipped before it is quantised. It is a power of
/// two, and is serialised as its exponent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "i32")]
pub struct Range(i32);

impl Range {
    /// The smallest range, 2^−30.
    pub const MIN: Self = Self(-30);
    /// The largest range, 2^31.
    pub const MAX: Self = Self(31);
    /// The range of a tensor about which nothing is known.
    const DEFAULT: Self = Self(3);
    /// The range of an integer tensor until a round has been published.
    const FIRST_FOR_INTEGERS: Self = Self(16);

    /// Rounds `size` up to a range. Returns `None` unless `size` is above 0 and at most 2^31.
    pub fn holding(size: f64) -> Option<Self> {
        let mut ranges = (Self::MIN.0..=Self::MAX.0).map(Self);
        ranges.find(|range| size > 0.0 && size <= range.size())
    }

    /// Rounds `size` down to a range, or gives the smallest if there is none.
    pub fn within(size: f64) -> Self {
        (Self::MIN.0..=Self::MAX.0)
            .map(Self)
            .rfind(|range| range.size() <= size)
            .unwrap_or(Self::MIN)
    }

    /// The range as a number, rather than as an exponent.
    pub fn size(self) -> f64 {
        power_of_two(self.0)
    }
}

/// The size, as a plain number unless that would be long.
impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 < -8 { write!(f, "2^{}", self.0) } else { self.size().fmt(f) }
    }
}

impl TryFrom<i32> for Range {
    type Error = &'static str;

    fn try_from(exponent: i32) -> Result<Self, Self::Error> {
        let valid = (Self::MIN.0..=Self::MAX.0).contains(&exponent);
        valid.then_some(Self(exponent)).ok_or("a range's exponent must be from -30 to 31")
    }
}

/// The absolute value of a client's largest change to one tensor, as the bits of an f64.
///
/// The bits are ordered as the values are, with infinity and NaN last, so they can be compared in
/// constant time as integers.
pub(super) struct LargestChange(pub u64);

impl LargestChange {
    pub(super) fn is_finite(&self) -> bool {
        self.0 < f64::INFINITY.to_bits()
    }

    /// Returns the one-hot counters that report this change, without branching on it.
    pub(super) fn counters(&self) -> impl Iterator<Item = u32> + use<> {
        const BEFORE_FIRST: u64 = 1023 - COUNTER_BIAS as u64;
        const LAST: u64 = COUNTERS as u64 - 1;
        let ct = ConstantTime::new();
        // The biased exponent of the change, once that is rounded up to a power of two.
        let exponent = (self.0 + (1 << 52) - 1) >> 52;
        // Clamp the index to 1..=LAST, or make it 0 if nothing changed.
        let index = ct.max(exponent, BEFORE_FIRST + 1) - BEFORE_FIRST;
        let index = (index + LAST - ct.max(index, LAST)) * ct.is_nonzero(self.0);
        (0..=LAST).map(move |counter| 1 ^ ct.is_nonzero(counter ^ index) as u32)
    }
}

/// A histogram of the clients' largest changes to one tensor, with a bin for each power of two. It
/// is the tensor's counters, summed over the cohort.
pub(super) struct ChangeHistogram<'a>(pub &'a [u64]);

impl ChangeHistogram<'_> {
    /// How many clients had a change beyond `range`.
    pub(super) fn clipped(&self, range: Range) -> u64 {
        self.0[(range.0 + COUNTER_BIAS) as usize + 1..].iter().sum()
    }

    /// Returns the exponent of the largest change that was reported, with outliers capped, or
    /// `None` if nobody changed the tensor.
    ///
    /// An outlier can keep `range` from shrinking, but cannot widen it. If it could, it would move
    /// the model further, the other clients would correct that with larger changes, and so the
    /// median and the cap would rise in every round.
    pub(super) fn bound(&self, range: Range) -> Option<i32> {
        let counts = (1..COUNTERS).flat_map(|index| {
            std::iter::repeat_n(index as i32 - COUNTER_BIAS, self.0[index] as usize)
        });
        let bounds: Vec<_> = counts.collect();
        let limit = lower_median(&bounds)? + OUTLIER_BITS;
        let counted = |&bound: &i32| if bound <= limit { bound } else { limit.min(range.0 - 1) };
        bounds.iter().map(counted).max()
    }
}

/// For each tensor that changed in a round, the exponent of the power of two that bounds the
/// clients' changes, outliers aside.
pub type Bounds = BTreeMap<String, i32>;

/// The [`Bounds`] of the last few published rounds, from which the next round's ranges are chosen.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RangeHistory(VecDeque<Bounds>);

impl RangeHistory {
    /// Whether any round has been published, so that the ranges are more than a guess.
    pub fn is_known(&self) -> bool {
        !self.0.is_empty()
    }

    /// Adds the bounds of a published round, and forgets those of all but the last three.
    pub fn record(&mut self, bounds: Bounds) {
        self.0.push_back(bounds);
        if self.0.len() > ROUNDS_REMEMBERED {
            self.0.pop_front();
        }
    }

    /// Chooses the ranges for the next round. If `fixed` is set, every float tensor gets that.
    pub fn ranges(
        &self,
        schema: &Schema,
        tied: &Tied,
        fixed: Option<Range>,
    ) -> BTreeMap<String, Range> {
        let tensors: Vec<_> = uploaded_tensors(schema, tied)
            .filter(|(_, signature)| !is_integer_scalar(signature))
            .map(|(name, signature)| (name, signature.dtype, self.observed(name)))
            .collect();
        let floats = tensors.iter().filter(|(_, dtype, _)| dtype.is_float());
        let mut observed: Vec<_> = floats.filter_map(|&(_, _, range)| range).collect();
        observed.sort();
        // A float tensor with no recent change, such as a frozen layer, takes the median of the
        // others' ranges. Its range then has about the right size once it is trained again.
        let typical = lower_median(&observed);

        let ranges = tensors.into_iter().map(|(name, dtype, observed)| {
            let range = match dtype {
                _ if dtype.is_float() => fixed.or(observed).or(typical),
                _ if dtype != Dtype::Bool && !self.is_known() => Some(Range::FIRST_FOR_INTEGERS),
                _ => observed,
            };
            (name.clone(), range.unwrap_or(Range::DEFAULT))
        });
        ranges.collect()
    }

    /// The smallest range that [`Self::ranges`] can ever give a tensor of `schema`.
    pub fn smallest(schema: &Schema, tied: &Tied, fixed: Option<Range>) -> Range {
        let mut tensors = uploaded_tensors(schema, tied).map(|(_, signature)| signature);
        let all_fixed = tensors.all(|it| it.dtype.is_float() || is_integer_scalar(it));
        fixed.filter(|_| all_fixed).unwrap_or(Range::MIN)
    }

    /// Returns twice the tensor's largest remembered bound, or `None` if it has not changed lately.
    fn observed(&self, name: &str) -> Option<Range> {
        let bound = self.0.iter().filter_map(|bounds| bounds.get(name)).max()?;
        Some(Range(bound + 1).clamp(Range::MIN, Range::MAX))
    }
}

fn lower_median<T: Copy>(sorted: &[T]) -> Option<T> {
    sorted.get(sorted.len().checked_sub(1)? / 2).copied()
}
