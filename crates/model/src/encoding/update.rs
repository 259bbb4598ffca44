//! The client's side: a trained model as a vector of small integers.
//!
//! Apart from a refusal, which is public, nothing here branches on a value or indexes by one.

use std::fmt;

use super::exact::Weighted;
use super::layout::{Overlap, Slot};
use super::range::Magnitude;
use super::{Layout, Metrics, round};
use crate::blind::Blind;
use crate::dtype::{Arithmetic, with_element};
use crate::{Mismatch, Model};

/// The resolution of stochastic rounding.
const DITHER_BITS: u32 = u16::BITS;

/// One client's change to the model, ready to be read as integers, any part at a time.
pub struct Update {
    layout: Layout,
    received: Model,
    trained: Model,
    weight: u32,
    /// The counters and the exact numbers.
    tail: Vec<u32>,
}

/// Why a client does not send its update.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UpdateError {
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    #[error("the change to tensor {0:?} holds NaN or infinity")]
    NotFinite(String),
    #[error("the change to tensor {0:?}, times the weight, is beyond 2^71")]
    TooLarge(String),
    #[error("weight {weight} is not from 1 to the round's largest, {max_weight}")]
    Weight { weight: u32, max_weight: u32 },
}

impl Update {
    pub fn new(
        layout: Layout,
        received: Model,
        trained: Model,
        weight: u32,
        metrics: &Metrics,
    ) -> Result<Self, UpdateError> {
        let max_weight = layout.encoding.max_weight;
        if !(1..=max_weight).contains(&weight) {
            return Err(UpdateError::Weight { weight, max_weight });
        }
        layout.schema.check(&received.schema())?;
        layout.schema.check(&trained.schema())?;
        layout.encoding.tied.check_equal(|name| trained.get(name).map(|t| Bits(t.bytes())))?;

        let mut update = Self { layout, received, trained, weight, tail: Vec::new() };
        update.tail = update.encode_tail(metrics)?;
        Ok(update)
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Writes the values from `offset` on. `dither` is secret and uniform, one for each value.
    pub fn fill(&self, offset: usize, dither: &[u16], values: &mut [u32]) {
        values.fill(0);
        for Overlap { slot, start, window } in self.layout.overlaps(offset, values.len()) {
            self.quantise(slot, start, &dither[window.clone()], &mut values[window]);
        }
        let tail_start = self.layout.tail().start;
        let tail = self.tail.iter().skip(offset.saturating_sub(tail_start));
        for (value, &limb) in values.iter_mut().skip(tail_start.saturating_sub(offset)).zip(tail) {
            *value = limb;
        }
    }

    fn quantise(&self, slot: &Slot, start: usize, dither: &[u16], values: &mut [u32]) {
        let encoding = &self.layout.encoding;
        let half = i64::from(encoding.half()) << DITHER_BITS;
        let scale = half as f64 * (f64::from(self.weight) / f64::from(encoding.max_weight));
        let per_range = slot.range.size().recip();
        with_element!(slot.dtype, T => {
            let changes = self.changes::<T>(&slot.name, start, values.len());
            for ((value, change), &dither) in values.iter_mut().zip(changes).zip(dither) {
                // Fixed point, so adding the dither cannot round past either end of the range.
                let scaled = round((change * per_range).clamp(-1.0, 1.0) * scale);
                *value = ((half + scaled + i64::from(dither)) >> DITHER_BITS) as u32;
            }
        })
    }

    fn encode_tail(&self, metrics: &Metrics) -> Result<Vec<u32>, UpdateError> {
        let mut tail = Vec::with_capacity(self.layout.tail().len());
        for Slot { name, dtype, len, .. } in &self.layout.slots {
            let mut magnitude = Magnitude::default();
            with_element!(*dtype, T => {
                self.changes::<T>(name, 0, *len).for_each(|change| magnitude.include(change));
            });
            if !magnitude.is_finite() {
                return Err(UpdateError::NotFinite(name.clone()));
            }
            tail.extend(magnitude.counters());
        }
        let exact = self.layout.exact();
        for name in &self.layout.encoding.metrics {
            let value = metrics.get(name).copied().unwrap_or(f64::NAN);
            tail.extend(exact.split(&Weighted::metric(self.weight, value)));
        }
        for name in &self.layout.scalars {
            let (trained, received) = (&self.trained.tensors[name], &self.received.tensors[name]);
            let change = with_element!(trained.dtype(), T => {
                trained.slice::<T>()[0].to_integer() - received.slice::<T>()[0].to_integer()
            });
            let number = Weighted::integer(self.weight, change);
            tail.extend(exact.split(&number.ok_or_else(|| UpdateError::TooLarge(name.clone()))?));
        }
        Ok(tail)
    }

    fn changes<T: crate::Element>(
        &self,
        name: &str,
        start: usize,
        len: usize,
    ) -> impl Iterator<Item = f64> {
        let trained = self.trained.tensors[name].part::<T>(start, len);
        let received = self.received.tensors[name].part::<T>(start, len);
        let blind = Blind::new();
        trained
            .iter()
            .zip(received)
            .map(move |(&trained, &received)| T::change(trained, received, blind))
    }
}

impl fmt::Debug for Update {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Update").finish_non_exhaustive()
    }
}

/// Bytes whose comparison does not stop at the first difference.
struct Bits<'a>(&'a [u8]);

impl PartialEq for Bits<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).fold(0, |differ, (a, b)| differ | (a ^ b)) == 0
    }
}
