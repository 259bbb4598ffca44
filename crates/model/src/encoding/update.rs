//! The client's side of the encoding: turns a trained model into a vector of small integers.
//!
//! The update is secret, so nothing here branches on a value or indexes by one. The exceptions are
//! refusing an update, which the server sees anyway, and [`Update::remarks`].

use std::fmt;
use std::iter::zip;

use keyfold_kernel::Kernel;
use rayon::prelude::*;

use super::exact::WeightedValue;
use super::layout::{Overlap, TensorSpan};
use super::range::LargestChange;
use super::{Layout, Metrics, round, sealed};
use crate::constant_time::ConstantTime;
use crate::dtype::{Arithmetic, with_element};
use crate::numbers::NamedValues;
use crate::{Element, Mismatch, Model};

/// The number of random bits with which each value is rounded stochastically.
const DITHER_BITS: u32 = u16::BITS;
/// The number of elements that one thread scans at a time for the largest change.
const TASK_ELEMENTS: usize = 1 << 18;
/// The fewest elements whose scan is worth waking other threads for.
const THREADED_ELEMENTS: usize = 1 << 22;

/// One client's change to the model, which is quantised on demand, any slice at a time.
pub struct Update {
    layout: Layout,
    received: Model,
    trained: Model,
    weight: u32,
    /// The encoded counters, metrics and integer scalars.
    tail: Vec<u32>,
    /// The metrics and integer scalars, if they go in the seal.
    sealed: NamedValues,
    /// Zero if every tensor is as it was received.
    changes: u64,
    /// The weight that is sent with each metric: 0 if it is absent, not finite or too large.
    metric_weights: Vec<u64>,
}

/// Facts about an update that its client may want to warn about once it has been sent.
#[derive(Debug, Default)]
pub struct UpdateSummary {
    /// Whether every tensor was as it had been received.
    pub unchanged: bool,
    /// The round's metrics that were absent, not finite or too large.
    pub unsent_metrics: Vec<String>,
    /// In a private round, whether some unit was not finite, and so counted as zeros.
    pub is_zeroed: bool,
}

/// Why a client does not send its update.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UpdateError {
    /// The model's tensors are not the campaign's, or tied tensors differ.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    /// The change to this tensor is not finite, as when training has diverged.
    #[error("the change to tensor {0:?} holds NaN or infinity")]
    NotFinite(String),
    /// The change to this integer scalar is too large to encode.
    #[error("the change to tensor {0:?}, times the weight, is beyond 2^71")]
    TooLarge(String),
    /// The client's weight is 0, or above the largest that the round can encode.
    #[error("weight {weight} is not from 1 to the round's largest, {max_weight}")]
    Weight {
        /// The weight that the round gives the client.
        weight: u32,
        /// The largest weight, according to the round's encoding.
        max_weight: u32,
    },
    /// The update is not of the kind that the round takes.
    #[error("the update does not have the round's privacy")]
    Privacy,
}

impl Update {
    /// Checks that the change from `received` to `trained` can be encoded, and prepares to encode
    /// it.
    pub fn new(
        layout: Layout,
        received: Model,
        trained: Model,
        weight: u32,
        metrics: &Metrics,
    ) -> Result<Self, UpdateError> {
        if layout.privacy.is_some() {
            return Err(UpdateError::Privacy);
        }
        let max_weight = layout.encoding.max_weight;
        if !(1..=max_weight).contains(&weight) {
            return Err(UpdateError::Weight { weight, max_weight });
        }
        layout.schema.check(&received.schema())?;
        layout.schema.check(&trained.schema())?;
        let bytes = |name: &str| trained.get(name).map(|t| ConstantTimeBytes(t.bytes()));
        layout.encoding.tied.check_equal(bytes)?;

        let (tail, sealed, metric_weights) = Default::default();
        let mut update =
            Self { layout, received, trained, weight, tail, sealed, changes: 0, metric_weights };
        update.encode_tail(metrics)?;
        Ok(update)
    }

    /// The layout of the vector that [`Self::fill`] writes.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The values of the layout's sealed vectors. There are none if the layout has limbs.
    pub fn sealed_values(&self) -> &NamedValues {
        &self.sealed
    }

    /// Reports whether the model was unchanged, and which metrics were left out.
    ///
    /// This branches on the secret update, but only on facts that also go into the round's sums.
    pub fn remarks(&self) -> UpdateSummary {
        let metrics = zip(&self.layout.encoding.metrics, &self.metric_weights);
        let unsent = metrics.filter(|(_, weight)| **weight == 0).map(|(name, _)| name.clone());
        UpdateSummary {
            unchanged: self.changes == 0,
            unsent_metrics: unsent.collect(),
            is_zeroed: false,
        }
    }

    /// Fills `values` with the vector's integers from `offset` on, and with zeros past its end.
    ///
    /// `dither` is the randomness for stochastic rounding: a secret, uniform word for each value.
    pub fn fill(&self, offset: usize, dither: &[u16], values: &mut [u32]) {
        for Overlap { span, start, window } in self.layout.overlaps(offset, values.len()) {
            let (dither, values) = (&dither[window.clone()], &mut values[window]);
            with_element!(span.dtype, T => self.quantise::<T>(span, start, dither, values));
        }
        let tail_start = self.layout.tail().start;
        let mut tail = self.tail.iter().skip(offset.saturating_sub(tail_start));
        for value in values.iter_mut().skip(tail_start.saturating_sub(offset)) {
            *value = tail.next().copied().unwrap_or(0);
        }
    }

    fn quantise<T: Element>(
        &self,
        span: &TensorSpan,
        start: usize,
        dither: &[u16],
        values: &mut [u32],
    ) {
        let encoding = &self.layout.encoding;
        let half = i64::from(encoding.half()) << DITHER_BITS;
        let scale = half as f64 * (f64::from(self.weight) / f64::from(encoding.max_weight));
        let per_range = span.range.size().recip();
        let [trained, received] = self.slices::<T>(&span.name, start, values.len());
        let ct = ConstantTime::new();
        Kernel::best().run(
            #[inline(always)]
            move || {
                for ((value, &dither), (&new, &old)) in
                    zip(zip(values, dither), zip(trained, received))
                {
                    let change = T::change(new, old, ct);
                    // The dither is added in fixed point. In floating point, the addition could
                    // round past either end of the range.
                    let scaled = round((change * per_range).clamp(-1.0, 1.0) * scale);
                    *value = ((half + scaled + i64::from(dither)) >> DITHER_BITS) as u32;
                }
            },
        );
    }

    fn encode_tail(&mut self, metrics: &Metrics) -> Result<(), UpdateError> {
        let mut tail = Vec::with_capacity(self.layout.tail().len());
        for TensorSpan { name, dtype, len, .. } in &self.layout.spans {
            let largest =
                with_element!(*dtype, T => largest_change(self.slices::<T>(name, 0, *len)));
            if !largest.is_finite() {
                return Err(UpdateError::NotFinite(name.clone()));
            }
            self.changes |= largest.0;
            tail.extend(largest.counters());
        }
        let (mut changes, mut scalars) = (Vec::new(), Vec::new());
        for name in &self.layout.scalars {
            let (trained, received) = (&self.trained.tensors[name], &self.received.tensors[name]);
            let change = with_element!(trained.dtype(), T => {
                trained.slice::<T>()[0].to_integer() - received.slice::<T>()[0].to_integer()
            });
            self.changes |= change as u64;
            let number = WeightedValue::integer(self.weight, change);
            scalars.push(number.ok_or_else(|| UpdateError::TooLarge(name.clone()))?);
            changes.push(change);
        }
        let names = &self.layout.encoding.metrics;
        if self.layout.has_limbs {
            let value = |name| metrics.get(name).copied().unwrap_or(f64::NAN);
            let metrics = Vec::from_iter(
                names.iter().map(|it| WeightedValue::metric(self.weight, value(it))),
            );
            self.metric_weights = metrics.iter().map(|metric| metric.weight).collect();
            let codec = self.layout.limb_codec();
            tail.extend(metrics.iter().chain(&scalars).flat_map(|number| codec.split(number)));
        } else {
            (self.sealed, self.metric_weights) =
                sealed::encode(names, metrics, &changes, self.weight);
        }
        self.tail = tail;
        Ok(())
    }

    /// Returns the same slice of one tensor from the trained model and from the received one.
    fn slices<T: Element>(&self, name: &str, start: usize, len: usize) -> [&[T]; 2] {
        [&self.trained, &self.received].map(|model| model.part(name, start, len))
    }
}

/// Finds the largest absolute change to any element, in constant time.
fn largest_change<T: Element>([trained, received]: [&[T]; 2]) -> LargestChange {
    let ct = ConstantTime::new();
    let scan = |(trained, received): (&[T], &[T])| {
        // Keep many independent running maxima, so that the loop can be vectorised.
        let mut largest = [0; 256];
        Kernel::best().run(
            #[inline(always)]
            || {
                for (new, old) in zip(trained.chunks(256), received.chunks(256)) {
                    for (largest, (&new, &old)) in zip(&mut largest, zip(new, old)) {
                        *largest = ct.max(*largest, T::change(new, old, ct).abs().to_bits());
                    }
                }
            },
        );
        largest.into_iter().fold(0, |a, b| ct.max(a, b))
    };
    if trained.len() < THREADED_ELEMENTS {
        return LargestChange(scan((trained, received)));
    }
    let pieces = trained.par_chunks(TASK_ELEMENTS).zip(received.par_chunks(TASK_ELEMENTS));
    LargestChange(pieces.map(scan).reduce(|| 0, |a, b| ct.max(a, b)))
}

impl fmt::Debug for Update {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").finish_non_exhaustive()
    }
}

/// A byte slice that is compared in constant time, without stopping at the first difference.
struct ConstantTimeBytes<'a>(&'a [u8]);

impl PartialEq for ConstantTimeBytes<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |differ, (a, b)| differ | (a ^ b)) == 0
    }
}
