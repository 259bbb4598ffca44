//! A fully connected layer, and the loss of a classifier.

use std::{array, fmt};

use rand::{Rng, RngExt};

use crate::digits::CLASSES;

/// A fully connected layer with `N` outputs, fed `(position, value)` pairs.
///
/// Each input has its own row of weights, so a blank pixel costs nothing and any other is one
/// multiply-add over a fixed-size array, which the compiler vectorises.
#[derive(Clone)]
pub(crate) struct Layer<const N: usize> {
    pub weight: Vec<[f32; N]>,
    bias: [f32; N],
}

impl<const N: usize> Layer<N> {
    /// A layer with random weights, which multiply the variance of its inputs by `gain`.
    pub(crate) fn new(inputs: usize, gain: f32, rng: &mut impl Rng) -> Self {
        let bound = (3.0 * gain / inputs as f32).sqrt();
        let weight = (0..inputs).map(|_| array::from_fn(|_| rng.random_range(-bound..bound)));
        Self { weight: weight.collect(), bias: [0.0; N] }
    }

    pub(crate) fn zeros(inputs: usize) -> Self {
        Self { weight: vec![[0.0; N]; inputs], bias: [0.0; N] }
    }

    /// The weights and the bias under these names, with their shapes.
    pub(crate) fn tensors(
        &self,
        [weight, bias]: [&'static str; 2],
    ) -> impl Iterator<Item = (&'static str, Vec<usize>, &[f32])> {
        [
            (weight, vec![self.weight.len(), N], self.weight.as_flattened()),
            (bias, vec![N], &self.bias),
        ]
        .into_iter()
    }

    pub(crate) fn tensors_mut(
        &mut self,
        [weight, bias]: [&'static str; 2],
    ) -> impl Iterator<Item = (&'static str, &mut [f32])> {
        [(weight, self.weight.as_flattened_mut()), (bias, &mut self.bias)].into_iter()
    }

    pub(crate) fn apply(&self, inputs: impl Iterator<Item = (usize, f32)>) -> [f32; N] {
        let mut sums = self.bias;
        for (input, value) in inputs {
            add_scaled(&mut sums, value, &self.weight[input]);
        }
        sums
    }

    pub(crate) fn descend(
        &mut self,
        inputs: impl Iterator<Item = (usize, f32)>,
        gradient: [f32; N],
        rate: f32,
    ) {
        add_scaled(&mut self.bias, -rate, &gradient);
        for (input, value) in inputs {
            add_scaled(&mut self.weight[input], -rate * value, &gradient);
        }
    }
}

impl<const N: usize> fmt::Debug for Layer<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Layer({} × {N})", self.weight.len())
    }
}

/// The softmax cross-entropy loss, and its gradient with respect to the logits.
pub(crate) fn cross_entropy(logits: [f32; CLASSES], label: usize) -> (f32, [f32; CLASSES]) {
    // Subtracting the largest logit keeps the exponentials from overflowing.
    let largest = logits.into_iter().fold(f32::NEG_INFINITY, f32::max);
    let odds = logits.map(|logit| (logit - largest).exp());
    let total: f32 = odds.iter().sum();
    let mut gradient = odds.map(|odds| odds / total);
    gradient[label] -= 1.0;
    (total.ln() + largest - logits[label], gradient)
}

fn add_scaled<const N: usize>(sums: &mut [f32; N], scale: f32, terms: &[f32; N]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += scale * term;
    }
}

pub(crate) fn dot<const N: usize>(a: &[f32; N], b: &[f32; N]) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
