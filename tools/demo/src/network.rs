//! A perceptron with one hidden layer, trained by stochastic gradient descent.

use std::array;

use rand::seq::SliceRandom;

use crate::digits::{CLASSES, Digit, Digits, PIXELS, seeded};
use crate::layer::{Layer, cross_entropy, dot};

/// Rounds of federated averaging that ten clients need to learn MNIST or its sample well.
pub const ROUNDS: u32 = 20;

const HIDDEN: usize = 64;
/// The learning rate at the start of each round.
const LEARNING_RATE: f32 = 0.02;

/// A 784-64-10 network with ReLU activations and a softmax cross-entropy loss.
#[derive(Clone, Debug)]
pub struct Network {
    hidden: Layer<HIDDEN>,
    output: Layer<CLASSES>,
}

impl Network {
    /// An untrained network. Equal seeds give equal weights.
    pub fn new(seed: u64) -> Self {
        let rng = &mut seeded(seed);
        // He initialisation: a ReLU halves the variance, and this gain makes up for that.
        Self { hidden: Layer::new(PIXELS, 2.0, rng), output: Layer::new(HIDDEN, 2.0, rng) }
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

    /// One client's training for one round: a single pass over `digits`, shuffled by `seed`.
    ///
    /// Returns the mean loss along the way, or zero if there are no digits.
    pub fn train(&mut self, digits: &Digits, seed: u64) -> f64 {
        let mut order: Vec<&Digit> = digits.0.iter().collect();
        order.shuffle(&mut seeded(seed));
        let mut loss = 0.0;
        for (done, digit) in order.into_iter().enumerate() {
            // At a constant rate the last few digits jolt the weights, and runs that differ only
            // by rounding can end half a point of accuracy apart. So the rate falls to zero.
            let rate = LEARNING_RATE * (1.0 - done as f32 / digits.len() as f32);
            loss += f64::from(self.step(digit, rate));
        }
        loss / digits.len().max(1) as f64
    }

    /// The fraction of `digits` classified correctly, or zero if there are none.
    pub fn accuracy(&self, digits: &Digits) -> f64 {
        digits.accuracy(|digit| self.forward(digit).1)
    }

    /// Takes one step of gradient descent on one digit, and returns the loss before the step.
    fn step(&mut self, digit: &Digit, rate: f32) -> f32 {
        let (hidden, logits) = self.forward(digit);
        let (loss, output_gradient) = cross_entropy(logits, digit.label());
        let hidden_gradient = array::from_fn(|unit| {
            let slope = dot(&self.output.weight[unit], &output_gradient);
            if hidden[unit] > 0.0 { slope } else { 0.0 }
        });
        self.output.descend(hidden.into_iter().enumerate(), output_gradient, rate);
        self.hidden.descend(digit.ink(), hidden_gradient, rate);
        loss
    }

    /// The hidden activations and the logits.
    fn forward(&self, digit: &Digit) -> ([f32; HIDDEN], [f32; CLASSES]) {
        let hidden = self.hidden.apply(digit.ink()).map(|sum| sum.max(0.0));
        (hidden, self.output.apply(hidden.into_iter().enumerate()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DataSet;

    fn weights(network: &Network) -> Vec<f32> {
        network.tensors().flat_map(|(_, _, values)| values).copied().collect()
    }

    fn weights_mut(network: &mut Network) -> impl Iterator<Item = &mut f32> {
        network.tensors_mut().flat_map(|(_, values)| values)
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        const NUDGE: f32 = 1e-3;
        let digit = &DataSet::synthetic().train.0[3];
        let network = Network::new(1);
        let loss_nudged = |position, nudge| {
            let mut network = network.clone();
            *weights_mut(&mut network).nth(position).unwrap() += nudge;
            cross_entropy(network.forward(digit).1, digit.label()).0
        };
        let mut stepped = network.clone();
        stepped.step(digit, 1.0);
        let (before, after) = (weights(&network), weights(&stepped));

        // A spread of the first tensor, and all of the other three.
        let positions = (0..PIXELS * HIDDEN).step_by(37).chain(PIXELS * HIDDEN..before.len());
        for position in positions {
            let rise = loss_nudged(position, NUDGE) - loss_nudged(position, -NUDGE);
            let (measured, derived) = (rise / (2.0 * NUDGE), before[position] - after[position]);
            assert!((measured - derived).abs() < 1e-3, "{position}: {measured} vs {derived}");
        }
    }

    #[test]
    fn federated_averaging_learns_the_synthetic_set() {
        let DataSet { train, test } = DataSet::synthetic();
        let mut global = Network::new(0);
        assert!(global.accuracy(&test) < 0.25);

        let mut losses = [0.0; ROUNDS as usize];
        for (round, loss) in (0..).zip(&mut losses) {
            let start = global.clone();
            weights_mut(&mut global).for_each(|weight| *weight = 0.0);
            for client in 0..10 {
                let mut local = start.clone();
                *loss += local.train(&train.shard(client, 10), round);
                for (mean, weight) in weights_mut(&mut global).zip(weights(&local)) {
                    *mean += weight / 10.0;
                }
            }
        }
        assert!(losses.last().unwrap() < &(losses[0] / 3.0), "{losses:?}");
        let accuracy = global.accuracy(&test);
        assert!((0.85..0.99).contains(&accuracy), "{accuracy}");
    }

    #[test]
    fn the_seed_decides_the_training() {
        let digits = DataSet::synthetic().train.shard(0, 100);
        let trained = |seed| {
            let mut network = Network::new(0);
            (network.train(&digits, seed), weights(&network))
        };
        assert!(trained(1) == trained(1));
        assert!(trained(1) != trained(2));
    }

    #[test]
    fn no_digits_change_nothing() {
        let (mut network, none) = (Network::new(0), Digits(Vec::new()));
        assert_eq!((network.train(&none, 0), network.accuracy(&none)), (0.0, 0.0));
        assert!(weights(&network) == weights(&Network::new(0)));
    }

    #[test]
    fn both_views_of_the_tensors_agree() {
        let mut network = Network::new(0);
        let declared: Vec<(_, usize)> =
            network.tensors().map(|(name, shape, _)| (name, shape.iter().product())).collect();
        let actual: Vec<_> =
            network.tensors_mut().map(|(name, values)| (name, values.len())).collect();
        assert_eq!(declared, actual);
    }
}
