//! A client's x in a private `train` round, and the noisy integers that it uploads.
//!
//! Nothing here refuses, or branches, because of a value. The exception is [`BoundedUpdate::remarks`].

use std::fmt;
use std::iter::zip;

use keyfold_kernel::Kernel;

use super::{GradientSum, PrivateTraining, steps_per_unit, sum_of_squares};
use crate::constant_time::ConstantTime;
use crate::dtype::{Arithmetic, with_element};
use crate::encoding::layout::Overlap;
use crate::encoding::{Layout, Metrics, UpdateSummary, round};
use crate::numbers::NOISE_STEPS;
use crate::{Mismatch, Model};

/// The sum of a client's bounded units, to which the noise has yet to be added.
pub struct BoundedUpdate {
    layout: Layout,
    privacy: PrivateTraining,
    uploaded: Uploaded,
    sealed: Vec<f64>,
    /// Zero unless some unit was not finite.
    any_zeroed: u64,
    /// Zero if the unit is `client` and its tensors are as they were received.
    changes: u64,
    absent_metrics: Vec<String>,
}

/// Where the elements of x that go in the upload come from.
enum Uploaded {
    /// They are computed on demand, as `factor` times the change. They are 0 unless `is_finite` is 1.
    Change { received: Model, trained: Model, factor: f64, is_finite: u64 },
    /// They have been added up.
    Sum(Vec<f64>),
}

impl BoundedUpdate {
    /// Bounds the change from `received` to `trained` as one unit. It is `None` unless the layout is
    /// private. Tied tensors are not compared: the first is sent.
    pub fn of_change(
        layout: Layout,
        received: Model,
        trained: Model,
        metrics: &Metrics,
    ) -> Result<Option<Self>, Mismatch> {
        let Some(privacy) = layout.privacy.clone() else { return Ok(None) };
        layout.schema.check(&received.schema())?;
        layout.schema.check(&trained.schema())?;
        let (ct, names) = (ConstantTime::new(), &layout.encoding.metrics);
        let squares = layout.spans.iter().map(|span| {
            let [new, old] = [&trained, &received].map(|model| &model.tensors[&span.name]);
            with_element!(span.dtype, T => {
                sum_of_squares(new.slice::<T>(), old.slice(), |new, old| T::change(new, old, ct))
            })
        });
        let squared_length: f64 = squares.fold(0.0, |sum, term| sum + term);
        let unit = privacy.bound(squared_length, names, metrics);
        let absent = names.iter().filter(|&name| !metrics.contains_key(name));
        Ok(Some(Self {
            uploaded: Uploaded::Change {
                received,
                trained,
                factor: unit.factor,
                is_finite: unit.is_finite,
            },
            sealed: unit.sealed,
            any_zeroed: 1 ^ unit.is_finite,
            changes: squared_length.to_bits(),
            absent_metrics: absent.cloned().collect(),
            layout,
            privacy,
        }))
    }

    /// The layout of the vector that [`Self::fill`] writes.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The terms under which it was bounded.
    pub fn privacy(&self) -> &PrivateTraining {
        &self.privacy
    }

    /// The last m + 2 elements of x.
    pub fn sealed(&self) -> &[f64] {
        &self.sealed
    }

    /// What the client's own operator should know. This branches on the secret update.
    pub fn remarks(&self) -> UpdateSummary {
        UpdateSummary {
            unchanged: self.changes == 0,
            unsent_metrics: self.absent_metrics.clone(),
            is_zeroed: self.any_zeroed != 0,
        }
    }

    /// Fills `values` with the upload's integers from `offset` on, and with zeros past its tensors.
    ///
    /// `normal` has a secret sample of the standard normal distribution for each value.
    pub fn fill(&self, offset: usize, normal: &[f64], values: &mut [u32]) {
        let ct = ConstantTime::new();
        for Overlap { span, start, window } in self.layout.overlaps(offset, values.len()) {
            let (normal, values) = (&normal[window.clone()], &mut values[window]);
            match self.uploaded {
                Uploaded::Sum(ref x) => {
                    self.add_noise(x[span.offset + start..].iter().copied(), normal, values)
                }
                Uploaded::Change { ref received, ref trained, factor, is_finite } => {
                    with_element!(span.dtype, T => {
                        let part = |model| Model::part::<T>(model, &span.name, start, values.len());
                        let element = move |(&new, &old)| ct.keep_if(is_finite, factor * T::change(new, old, ct));
                        self.add_noise(zip(part(trained), part(received)).map(element), normal, values);
                    })
                }
            }
        }
        values
            .iter_mut()
            .skip(self.layout.tail().start.saturating_sub(offset))
            .for_each(|it| *it = 0);
    }

    #[inline(always)]
    fn add_noise(&self, x: impl Iterator<Item = f64>, normal: &[f64], values: &mut [u32]) {
        let (encoding, steps) = (&self.layout.encoding, steps_per_unit(&self.privacy.terms));
        let (half, most) =
            (i64::from(encoding.half()), PrivateTraining::most_steps(encoding.precision));
        Kernel::best().run(
            #[inline(always)]
            move || {
                for ((value, normal), x) in zip(zip(values, normal), x) {
                    let signal = (steps * x).clamp(-most, most);
                    *value = (half + round(signal + NOISE_STEPS * normal)) as u32;
                }
            },
        );
    }
}

impl From<GradientSum> for BoundedUpdate {
    fn from(sum: GradientSum) -> Self {
        let GradientSum { layout, privacy, uploaded, sealed, any_zeroed, is_absent, .. } = sum;
        let absent = zip(&layout.encoding.metrics, is_absent).filter(|(_, is_absent)| *is_absent);
        let absent_metrics = absent.map(|(name, _)| name.clone()).collect();
        Self {
            layout,
            privacy,
            uploaded: Uploaded::Sum(uploaded),
            sealed,
            any_zeroed,
            changes: 1,
            absent_metrics,
        }
    }
}

impl fmt::Debug for BoundedUpdate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BoundedUpdate").finish_non_exhaustive()
    }
}
