//! A perceptron for training with differential privacy, and the gradient of a single digit.
//!
//! Every parameter gets noise, so it has few. Its tanh keeps the gradients from growing past the clip.

use std::array;

use crate::digits::{CLASSES, Digit, Digits, SIDE, seeded};
use crate::layer::{Layer, cross_entropy, dot};

const INPUTS: usize = (SIDE / 2) * (SIDE / 2);
const HIDDEN: usize = 64;

/// A 196-64-10 network on images of half the size, with tanh activations. A gradient has the same type.
#[derive(Clone, Debug)]
pub struct PrivateNetwork {
    hidden: Layer<HIDDEN>,
    output: Layer<CLASSES>,
}

impl PrivateNetwork {
    /// An untrained network. Equal seeds give equal weights.
    pub fn new(seed: u64) -> Self {
        let rng = &mut seeded(seed);
        Self { hidden: Layer::new(INPUTS, 1.0, rng), output: Layer::new(HIDDEN, 1.0, rng) }
    }

    /// All zeros, to add gradients to.
    pub fn zeros() -> Self {
        Self { hidden: Layer::zeros(INPUTS), output: Layer::zeros(HIDDEN) }
    }

    /// Each tensor's name, shape and row-major values. Weights are shaped `[inputs, outputs]`.
    pub fn tensors(&self) -> impl Iterator<Item = (&'static str, Vec<usize>, &[f32])> {
        self.hidden
            .tensors(["hidden.weight", "hidden.bias"])
            .chain(self.output.tensors(["output.weight", "output.bias"]))
    }

    /// The tensors of [`tensors`](Self::tensors), in the same order, to be overwritten.
    pub fn tensors_mut(&mut self) -> impl Iterator<Item = (&'static str, &mut [f32])> {
        self.hidden
            .tensors_mut(["hidden.weight", "hidden.bias"])
            .chain(self.output.tensors_mut(["output.weight", "output.bias"]))
    }

    /// Adds `factor` times each value of `other`.
    pub fn add_scaled(&mut self, factor: f32, other: &Self) {
        for ((_, sums), (_, _, terms)) in self.tensors_mut().zip(other.tensors()) {
            sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
        }
    }

    /// Adds the gradient of the loss on digit number `index` to `sum`, scaled down to the length `clip`.
    pub fn add_gradient(&self, digits: &Digits, index: usize, clip: f32, sum: &mut Self) {
        let digit = &digits.0[index];
        let inputs = halved(digit);
        let (hidden, logits) = self.forward(&inputs);
        let (_, output_gradient) = cross_entropy(logits, digit.label());
        let hidden_gradient: [f32; HIDDEN] = array::from_fn(|unit| {
            dot(&self.output.weight[unit], &output_gradient) * (1.0 - hidden[unit].powi(2))
        });
        // A layer's gradient is an outer product, whose length is the product of its factors' lengths.
        let squared_length = (dot(&inputs, &inputs) + 1.0)
            * dot(&hidden_gradient, &hidden_gradient)
            + (dot(&hidden, &hidden) + 1.0) * dot(&output_gradient, &output_gradient);
        let rate = -(clip / squared_length.sqrt()).min(1.0);
        sum.output.descend(hidden.into_iter().enumerate(), output_gradient, rate);
        sum.hidden.descend(ink(&inputs), hidden_gradient, rate);
    }

    /// The fraction of `digits` classified correctly, or zero if there are none.
    pub fn accuracy(&self, digits: &Digits) -> f64 {
        digits.accuracy(|digit| self.forward(&halved(digit)).1)
    }

    /// The hidden activations and the logits.
    fn forward(&self, inputs: &[f32; INPUTS]) -> ([f32; HIDDEN], [f32; CLASSES]) {
        let hidden = self.hidden.apply(ink(inputs)).map(f32::tanh);
        (hidden, self.output.apply(hidden.into_iter().enumerate()))
    }
}

/// Twice the mean of each square of four pixels. At that scale the first layer learns faster.
fn halved(digit: &Digit) -> [f32; INPUTS] {
    let mut inputs = [0.0; INPUTS];
    for (pixel, shade) in digit.ink() {
        inputs[pixel / SIDE / 2 * (SIDE / 2) + pixel % SIDE / 2] += shade / 2.0;
    }
    inputs
}

fn ink(inputs: &[f32; INPUTS]) -> impl Iterator<Item = (usize, f32)> {
    inputs.iter().copied().enumerate().filter(|&(_, shade)| shade != 0.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DataSet;

    #[test]
    fn the_gradient_matches_finite_differences_and_is_clipped_to_its_length() {
        const NUDGE: f32 = 1e-2;
        let (digits, network) = (DataSet::synthetic().train, PrivateNetwork::new(1));
        let gradient = |clip| {
            let mut sum = PrivateNetwork::zeros();
            network.add_gradient(&digits, 3, clip, &mut sum);
            Vec::from_iter(sum.tensors().flat_map(|(_, _, values)| values).copied())
        };
        let loss_nudged = |position, nudge| {
            let mut network = network.clone();
            *network.tensors_mut().flat_map(|(_, values)| values).nth(position).unwrap() += nudge;
            cross_entropy(network.forward(&halved(&digits.0[3])).1, digits.0[3].label()).0
        };
        for (position, derived) in gradient(f32::INFINITY).into_iter().enumerate().step_by(7) {
            let measured =
                (loss_nudged(position, NUDGE) - loss_nudged(position, -NUDGE)) / (2.0 * NUDGE);
            assert!((measured - derived).abs() < 1e-3, "{position}: {measured} vs {derived}");
        }
        assert!((gradient(0.25).iter().map(|it| it * it).sum::<f32>().sqrt() - 0.25).abs() < 1e-5);
    }
}
