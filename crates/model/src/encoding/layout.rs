//! Where each tensor, counter and metric sits in the vector that clients add up.

use std::collections::BTreeSet;

use super::exact::LimbCodec;
use super::private::PrivateTraining;
use super::range::COUNTERS;
use super::{Encoding, PRECISIONS, Range};
use crate::{Dtype, Mismatch, RunningStatistics, Schema, Signature, Tied};

/// The number of zeros that end every vector. They are a check on the unmasking: under a wrong mask
/// they do not sum to zero.
const TRAILING_ZEROS: usize = 64;

/// The position of everything in the vector of integers that each client uploads.
///
/// The order is: the quantised tensors by name, their counters, the metrics, the integer scalars by
/// name, and zeros. The counters, metrics and scalars together are the *tail*. In version 2 of the
/// protocol, the tail has only the counters. In a private round it is empty.
#[derive(Clone, Debug)]
pub struct Layout {
    pub(super) encoding: Encoding,
    pub(super) schema: Schema,
    pub(super) spans: Vec<TensorSpan>,
    /// The names of the integer tensors with one element, which are not quantised.
    pub(super) scalars: Vec<String>,
    /// Whether the metrics and integer scalars are in the vector, and not in the seal.
    pub(super) has_limbs: bool,
    /// How units are bounded, in a private round.
    pub(super) privacy: Option<PrivateTraining>,
}

/// The position of one quantised tensor in the uploaded vector, with its type and clipping range.
#[derive(Clone, Debug)]
pub(super) struct TensorSpan {
    pub name: String,
    pub dtype: Dtype,
    /// A private round does not use it.
    pub range: Range,
    pub offset: usize,
    pub len: usize,
}

/// The part of one tensor that falls inside a window, the slice of the uploaded vector that is
/// being encoded or decoded.
pub(super) struct Overlap<'a> {
    pub span: &'a TensorSpan,
    /// The index, within the tensor, of its first element in the window.
    pub start: usize,
    /// The indices of those elements within the window.
    pub window: std::ops::Range<usize>,
}

/// Why a round's encoding does not fit its model.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EncodingError {
    /// The precision is not one that is supported.
    #[error("a precision of {0} bits is outside 8 to 24")]
    Precision(u32),
    /// This tensor must be quantised, and the encoding has no range for it.
    #[error("tensor {0:?} has no range")]
    MissingRange(String),
    /// The encoding has a range for a tensor that is absent or is not quantised.
    #[error("there is a range for a tensor that takes none")]
    ExtraRange,
    /// The tied groups do not fit the model's tensors.
    #[error(transparent)]
    Tied(#[from] Mismatch),
    /// The round's exact numbers are not the model's metrics and integer scalars.
    #[error("the round's vectors are not those of its metrics and integer scalars")]
    Vectors,
}

impl Layout {
    /// Lays out a model's tensors, and checks that `encoding` fits them.
    pub fn new(schema: Schema, encoding: Encoding) -> Result<Self, EncodingError> {
        check(&schema, &encoding)?;
        let (mut spans, mut scalars, mut offset) = (Vec::new(), Vec::new(), 0);
        for (name, signature) in uploaded_tensors(&schema, &encoding.tied) {
            let (name, dtype, len) = (name.clone(), signature.dtype, signature.elements());
            if is_integer_scalar(signature) {
                scalars.push(name);
                continue;
            }
            let Some(&range) = encoding.ranges.get(&name) else {
                return Err(EncodingError::MissingRange(name));
            };
            spans.push(TensorSpan { name, dtype, range, offset, len });
            offset += len;
        }
        if spans.len() != encoding.ranges.len() {
            return Err(EncodingError::ExtraRange);
        }
        Ok(Self { encoding, schema, spans, scalars, has_limbs: true, privacy: None })
    }

    /// Lays out a private round, whose terms must have passed [`PrivateTraining::check`]. Integer
    /// tensors and running statistics do not travel in it.
    pub fn private(
        schema: Schema,
        encoding: Encoding,
        privacy: PrivateTraining,
    ) -> Result<Self, EncodingError> {
        check(&schema, &encoding)?;
        let (statistics, mut spans, mut offset) =
            (RunningStatistics(privacy.statistics.clone()), Vec::new(), 0);
        for (name, signature) in uploaded_tensors(&schema, &encoding.tied) {
            let (name, dtype, len) = (name.clone(), signature.dtype, signature.elements());
            if dtype.is_float() && !statistics.includes(&name) {
                spans.push(TensorSpan { name, dtype, range: Range::MAX, offset, len });
                offset += len;
            }
        }
        Ok(Self {
            encoding,
            schema,
            spans,
            scalars: Vec::new(),
            has_limbs: false,
            privacy: Some(privacy),
        })
    }

    /// The same for version 2, whose metrics and integer scalars go in [`Self::sealed_vectors`].
    #[must_use]
    pub fn without_limbs(self) -> Self {
        Self { has_limbs: false, ..self }
    }

    /// The length of the vector, before it is padded with more zeros to a whole block.
    pub fn values(&self) -> usize {
        self.tail().end + TRAILING_ZEROS
    }

    /// The indices of the tail: the counters, the metrics and the integer scalars.
    pub(super) fn tail(&self) -> std::ops::Range<usize> {
        let start = self.spans.last().map_or(0, |span| span.offset + span.len);
        let limbs = if self.has_limbs { self.limb_codec().limbs() } else { 0 };
        let exact = (self.encoding.metrics.len() + self.scalars.len()) * limbs;
        let counters = if self.privacy.is_some() { 0 } else { self.spans.len() * COUNTERS };
        start..start + counters + exact
    }

    pub(super) fn limb_codec(&self) -> LimbCodec {
        LimbCodec::new(self.encoding.precision)
    }

    /// Returns the part of each tensor that lies among the `len` values from `offset`.
    pub(super) fn overlaps(&self, offset: usize, len: usize) -> impl Iterator<Item = Overlap<'_>> {
        let first = self.spans.partition_point(|span| span.offset + span.len <= offset);
        self.spans[first..].iter().take_while(move |span| span.offset < offset + len).map(
            move |span| {
                let (from, to) =
                    (span.offset.max(offset), (span.offset + span.len).min(offset + len));
                Overlap { span, start: from - span.offset, window: from - offset..to - offset }
            },
        )
    }
}

fn check(schema: &Schema, encoding: &Encoding) -> Result<(), EncodingError> {
    if !PRECISIONS.contains(&encoding.precision) {
        return Err(EncodingError::Precision(encoding.precision));
    }
    Ok(encoding.tied.check(schema)?)
}

/// Returns the tensors that a client uploads: all but the empty ones and the copies in tied groups.
pub(super) fn uploaded_tensors<'a>(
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
