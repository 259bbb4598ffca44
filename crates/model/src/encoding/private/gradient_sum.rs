//! One step of DP-SGD at a client: the sum of its sampled records' gradients, each bounded first.

use std::collections::BTreeMap;
use std::fmt;
use std::iter::zip;

use keyfold_kernel::Kernel;

use super::{PrivateTraining, sum_of_squares};
use crate::constant_time::ConstantTime;
use crate::encoding::{Layout, Metrics};
use crate::{Element, Mismatch};

/// The sum of the sampled units' gradients in one round of a campaign whose unit is `record`.
///
/// Each gradient is scaled down to the round's clip if it is longer. A unit whose gradient is not
/// finite, or that has a metric of NaN, counts as zeros.
pub struct GradientSum {
    pub(super) layout: Layout,
    pub(super) privacy: PrivateTraining,
    /// The index in the layout of each tensor that travels, also under the names that are tied to it.
    spans: BTreeMap<String, usize>,
    /// How many more units the sample has.
    units_left: usize,
    pub(super) uploaded: Vec<f64>,
    pub(super) sealed: Vec<f64>,
    /// Zero unless some unit was not finite.
    pub(super) any_zeroed: u64,
    /// For each of the round's metrics, whether some unit lacked it.
    pub(super) is_absent: Vec<bool>,
}

/// Why a gradient was not added.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum GradientError {
    /// It has a tensor that the campaign's model lacks.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    /// One of its tensors has the wrong number of elements.
    #[error("the gradient of tensor {name:?} has {found} elements, and must have {wanted}")]
    Length {
        /// The tensor's name.
        name: String,
        /// The number of elements that were given.
        found: usize,
        /// The number that the tensor has.
        wanted: usize,
    },
    /// Every unit of the sample has had its gradient already.
    #[error(
        "there are more gradients than sampled units: add up a unit's examples, and give one for each unit"
    )]
    TooMany,
}

impl GradientSum {
    /// Starts at zero, for a sample of this many units. It is `None` unless the layout is private.
    #[doc(hidden)]
    pub fn new(layout: Layout, units: usize) -> Option<Self> {
        let privacy = layout.privacy.clone()?;
        let mut spans =
            BTreeMap::from_iter(zip(layout.spans.iter().map(|it| it.name.clone()), 0..));
        for (original, copy) in layout.encoding.tied.pairs() {
            spans.extend(spans.get(original).map(|&index| (copy.clone(), index)));
        }
        let metrics = privacy.metric_bounds.len();
        Some(Self {
            uploaded: vec![0.0; layout.tail().start],
            sealed: vec![0.0; metrics + 2],
            is_absent: vec![false; metrics],
            any_zeroed: 0,
            units_left: units,
            layout,
            privacy,
            spans,
        })
    }

    /// The names of the tensors that travel, and so get noise: the float ones but running statistics.
    pub fn tensors(&self) -> impl Iterator<Item = &str> {
        self.spans.keys().map(String::as_str)
    }

    /// Adds one unit: the gradient of its loss by tensor, in row-major order, and its metrics.
    ///
    /// A tensor that is left out counts as zeros, and one that does not travel is ignored. Give a tied
    /// tensor's whole gradient under any one of its names.
    pub fn add<'a, T: Element + 'a>(
        &mut self,
        gradient: impl IntoIterator<Item = (&'a str, &'a [T])>,
        metrics: &Metrics,
    ) -> Result<(), GradientError> {
        let tensors = self.arrange(gradient)?;
        self.units_left = self.units_left.checked_sub(1).ok_or(GradientError::TooMany)?;
        let (ct, names) = (ConstantTime::new(), &self.layout.encoding.metrics);
        let squares = tensors.iter().map(|it| sum_of_squares(it, it, |value, _| value.widen(ct)));
        let unit = self.privacy.bound(squares.sum(), names, metrics);

        // g is the negative gradient, so that the server adds it as it adds a change.
        let (factor, is_finite) = (-unit.factor, unit.is_finite);
        for (span, values) in zip(&self.layout.spans, tensors) {
            let sums = &mut self.uploaded[span.offset..][..span.len];
            Kernel::best().run(
                #[inline(always)]
                move || {
                    for (sum, &value) in zip(sums, values) {
                        *sum += ct.keep_if(is_finite, factor * value.widen(ct));
                    }
                },
            );
        }
        zip(&mut self.sealed, unit.sealed).for_each(|(sum, element)| *sum += element);
        zip(&mut self.is_absent, names).for_each(|(it, name)| *it |= !metrics.contains_key(name));
        self.any_zeroed |= 1 ^ is_finite;
        Ok(())
    }

    /// Puts a gradient's tensors in the layout's order. One that is left out is empty.
    fn arrange<'a, T>(
        &self,
        gradient: impl IntoIterator<Item = (&'a str, &'a [T])>,
    ) -> Result<Vec<&'a [T]>, GradientError> {
        let mut tensors = vec![&[][..]; self.layout.spans.len()];
        for (name, values) in gradient {
            let signature =
                self.layout.schema.0.get(name).ok_or_else(|| Mismatch::Extra(name.into()))?;
            let (found, wanted) = (values.len(), signature.elements());
            if found != wanted {
                return Err(GradientError::Length { name: name.into(), found, wanted });
            }
            if let Some(&index) = self.spans.get(name)
                && (tensors[index].is_empty() || self.layout.spans[index].name == name)
            {
                tensors[index] = values;
            }
        }
        Ok(tensors)
    }
}

/// Shows no numbers, since they are a client's own data.
impl fmt::Debug for GradientSum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GradientSum").finish_non_exhaustive()
    }
}
