//! The server's copy of a model, to which each round's step is added.

use keyfold_kernel::Kernel;

use crate::dtype::{Arithmetic, with_element};
use crate::{Dtype, Element, Mismatch, Model, Signature, Tensor, TensorError, Tied};

/// The server's copy of a model, with f32 master weights for its half-precision tensors.
#[derive(Debug)]
pub struct ServerModel {
    /// Every tensor in its declared type, as clients receive it.
    model: Model,
    /// An f32 copy of each half-precision tensor. Steps are added here, so that those too small for
    /// half precision accumulate and are not rounded away.
    wide: Model,
}

impl ServerModel {
    /// Makes the server's copy of a campaign's initial model.
    pub fn new(model: Model) -> Result<Self, TensorError> {
        let mut wide = Model::new();
        for (name, tensor) in model.iter().filter(|(_, tensor)| tensor.dtype().is_half()) {
            let mut copy = Tensor::zeros(widened(tensor))?;
            with_element!(tensor.dtype(), T => {
                for (to, from) in copy.slice_mut::<f32>().iter_mut().zip(tensor.slice::<T>()) {
                    *to = from.to_float() as f32;
                }
            });
            wide.insert(name, copy);
        }
        Ok(Self { model, wide })
    }

    /// Rebuilds a stored version from what [`Self::model`] and [`Self::wide`] returned.
    pub fn restore(model: Model, wide: Model) -> Result<Self, Mismatch> {
        let halves = model.iter().filter(|(_, tensor)| tensor.dtype().is_half());
        let expected = halves.map(|(name, tensor)| (name.into(), widened(tensor)));
        crate::Schema(expected.collect()).check(&wide.schema())?;
        Ok(Self { model, wide })
    }

    /// The model as clients receive it, with every tensor in its declared type.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The f32 copies of half-precision tensors, if there are any.
    pub fn wide(&self) -> Option<&Model> {
        (!self.wide.tensors.is_empty()).then_some(&self.wide)
    }

    /// Adds `steps` to a float tensor from element `start`. No element is moved to below `floor`.
    pub(crate) fn add_floats(&mut self, name: &str, start: usize, steps: &[f64], floor: f64) {
        let Some(tensor) = self.model.tensors.get_mut(name) else { return };
        with_element!(tensor.dtype(), T => {
            let values = tensor.part_mut::<T>(start, steps.len());
            match self.wide.tensors.get_mut(name) {
                None => add(values, steps, floor),
                Some(wide) => {
                    let wide = wide.part_mut::<f32>(start, steps.len());
                    add(wide, steps, floor);
                    for ((value, wide), &step) in values.iter_mut().zip(wide).zip(steps) {
                        if moves(wide.to_float(), step) {
                            *value = T::from_float(wide.to_float());
                        }
                    }
                }
            }
        })
    }

    /// Adds `numerator / denominator` to each integer from element `start`, rounding half to even.
    pub(crate) fn add_fractions(
        &mut self,
        name: &str,
        start: usize,
        numerators: &[i128],
        denominator: i128,
    ) {
        let Some(tensor) = self.model.tensors.get_mut(name) else { return };
        with_element!(tensor.dtype(), T => {
            let values = tensor.part_mut::<T>(start, numerators.len());
            for (value, numerator) in values.iter_mut().zip(numerators) {
                let floor = value.to_integer() + numerator.div_euclid(denominator);
                let twice_rest = 2 * numerator.rem_euclid(denominator);
                let up = twice_rest > denominator || twice_rest == denominator && floor % 2 != 0;
                *value = T::from_integer(floor + i128::from(up));
            }
        })
    }

    /// Copies the first tensor of each tied group to the group's other names.
    pub(crate) fn copy_ties(&mut self, tied: &Tied) {
        for model in [&mut self.model, &mut self.wide] {
            for (original, copy) in tied.pairs() {
                if let Some(tensor) = model.get(original).cloned() {
                    model.insert(copy, tensor);
                }
            }
        }
    }
}

fn widened(tensor: &Tensor) -> Signature {
    Signature { dtype: Dtype::F32, shape: tensor.shape().to_vec() }
}

fn add<T: Element>(values: &mut [T], steps: &[f64], floor: f64) {
    Kernel::best().run(
        #[inline(always)]
        move || {
            for (value, &step) in values.iter_mut().zip(steps) {
                let old = value.to_float();
                let moved = T::from_float((old + step).max(floor));
                *value = std::hint::select_unpredictable(moves(old, step), moved, *value);
            }
        },
    );
}

/// Whether a step changes its element. One of 0 must not be added, so that the element keeps its
/// exact bits even if it is −0. Nor may noise make a mask's −∞ finite.
#[inline(always)]
fn moves(value: f64, step: f64) -> bool {
    (step != 0.0) & value.is_finite()
}
