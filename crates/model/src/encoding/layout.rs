//! Where each tensor, counter and metric sits in the vector that clients add up.

use std::collections::BTreeSet;

use super::exact::Exact;
use super::range::COUNTERS;
use super::{Encoding, PRECISIONS, Range};
use crate::{Dtype, Mismatch, Schema, Signature, Tied};

/// Zeros at the end of every vector. A sum under the wrong mask does not leave them at zero.
const ZEROS: usize = 64;

/// The order of values in a round: tensors by name, their counters, metrics, integer scalars by
/// name, then zeros.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(super) encoding: Encoding,
    pub(super) schema: Schema,
    pub(super) slots: Vec<Slot>,
    /// The integer scalars, which travel exactly.
    pub(super) scalars: Vec<String>,
}

/// The place of one quantised tensor.
#[derive(Clone, Debug)]
pub(super) struct Slot {
    pub name: String,
    pub dtype: Dtype,
    pub range: Range,
    pub offset: usize,
    pub len: usize,
}

/// The part of a slot that falls inside a window on the vector.
pub(super) struct Overlap<'a> {
    pub slot: &'a Slot,
    /// The first element of the tensor in the window.
    pub start: usize,
    /// Where those elements are in the window.
    pub window: std::ops::Range<usize>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodingError {
    #[error("a precision of {0} bits is outside 8 to 24")]
    Precision(u32),
    #[error("tensor {0:?} has no range")]
    MissingRange(String),
    #[error("there is a range for a tensor that takes none")]
    ExtraRange,
    #[error(transparent)]
    Tied(#[from] Mismatch),
}

impl Layout {
    pub fn new(schema: Schema, encoding: Encoding) -> Result<Self, EncodingError> {
        if !PRECISIONS.contains(&encoding.precision) {
            return Err(EncodingError::Precision(encoding.precision));
        }
        encoding.tied.check(&schema)?;
        let (mut slots, mut scalars, mut offset) = (Vec::new(), Vec::new(), 0);
        for (name, signature) in travelling(&schema, &encoding.tied) {
            let (name, dtype, len) = (name.clone(), signature.dtype, signature.elements());
            if is_integer_scalar(signature) {
                scalars.push(name);
                continue;
            }
            let Some(&range) = encoding.ranges.get(&name) else {
                return Err(EncodingError::MissingRange(name));
            };
            slots.push(Slot { name, dtype, range, offset, len });
            offset += len;
        }
        if slots.len() != encoding.ranges.len() {
            return Err(EncodingError::ExtraRange);
        }
        Ok(Self { encoding, schema, slots, scalars })
    }

    /// The length of the vector, before it is padded with more zeros to a whole block.
    pub fn values(&self) -> usize {
        self.tail().end + ZEROS
    }

    /// Where the counters and the exact numbers are.
    pub(super) fn tail(&self) -> std::ops::Range<usize> {
        let start = self.slots.last().map_or(0, |slot| slot.offset + slot.len);
        let exact = (self.encoding.metrics.len() + self.scalars.len()) * self.exact().limbs();
        start..start + self.slots.len() * COUNTERS + exact
    }

    pub(super) fn exact(&self) -> Exact {
        Exact::new(self.encoding.precision)
    }

    /// The tensors that have elements among the `len` values from `offset`.
    pub(super) fn overlaps(&self, offset: usize, len: usize) -> impl Iterator<Item = Overlap<'_>> {
        let first = self.slots.partition_point(|slot| slot.offset + slot.len <= offset);
        self.slots[first..].iter().take_while(move |slot| slot.offset < offset + len).map(
            move |slot| {
                let (from, to) =
                    (slot.offset.max(offset), (slot.offset + slot.len).min(offset + len));
                Overlap { slot, start: from - slot.offset, window: from - offset..to - offset }
            },
        )
    }
}

/// The tensors that take part in an update: all but the empty ones and the copies in a tie.
pub(super) fn travelling<'a>(
    schema: &'a Schema,
    tied: &'a Tied,
) -> impl Iterator<Item = (&'a String, &'a Signature)> {
    let copies: BTreeSet<_> = tied.pairs().map(|(_, copy)| copy).collect();
    schema
        .0
        .iter()
        .filter(move |(name, signature)| signature.elements() > 0 && !copies.contains(name))
}

pub(super) fn is_integer_scalar(signature: &Signature) -> bool {
    !signature.dtype.is_float() && signature.elements() == 1
}
