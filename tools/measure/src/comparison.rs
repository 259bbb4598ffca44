//! Trains the demo's network twice, with secure aggregation and without, to compare the results.

use std::sync::Arc;

use anyhow::Result;
use futures_util::future::try_join_all;
use keyfold_demo::{Digits, Network};
use keyfold_host::{Sandbox, simulate};
use keyfold_sdk::{
    BoxError, CampaignSpec, Metrics, Model, RoundInfo, Tensor, TensorError, Trainer,
};
use tokio::task::spawn_blocking;

use crate::progress::Progress;

/// A federated training task on handwritten digits, which can be run securely or in the clear.
#[derive(Debug)]
pub struct Comparison {
    trainers: Vec<DigitsTrainer>,
    rounds: u32,
}

/// One client's trainer, with that client's share of the digits.
#[derive(Clone, Debug)]
struct DigitsTrainer {
    index: usize,
    digits: Arc<Digits>,
}

impl Comparison {
    /// Splits `digits` among `clients`.
    pub fn new(digits: &Digits, clients: usize, rounds: u32) -> Self {
        let trainer =
            |index| DigitsTrainer { index, digits: Arc::new(digits.shard(index, clients)) };
        Self { trainers: (0..clients).map(trainer).collect(), rounds }
    }

    /// Trains through real services in a sandbox.
    pub async fn securely(&self, progress: &dyn Progress) -> Result<Network> {
        let (mut spec, clients) = (CampaignSpec::new("digits"), self.trainers.len() as u32);
        (spec.rounds, spec.min_cohort) = (Some(self.rounds), spec.min_cohort.min(clients));
        let sandbox = Sandbox::open(spec, clients, false).await?;

        progress.start("Secure rounds", self.rounds.into());
        let (initial, mut done) = (to_model(initial_network().tensors())?, 0);
        let on_model = |_: &Model| {
            done += 1;
            progress.set(done);
            Ok(())
        };
        Ok(to_network(&simulate(sandbox, initial, self.trainers.clone(), on_model).await?)?)
    }

    /// Trains by plain FedAvg, with the same data and the same seeds.
    pub async fn in_the_clear(&self, progress: &dyn Progress) -> Result<Network> {
        progress.start("Clear rounds", self.rounds.into());
        let mut network = initial_network();
        for version in 0..self.rounds {
            let train = |trainer: &DigitsTrainer| {
                let (trainer, network) = (trainer.clone(), network.clone());
                spawn_blocking(move || trainer.learn(network, version.into()))
            };
            let trained = try_join_all(self.trainers.iter().map(train)).await?;
            network = self.average(network, &trained);
            progress.set(u64::from(version) + 1);
        }
        Ok(network)
    }

    /// Overwrites `network` with the weighted mean of what the trainers made of it.
    fn average(&self, mut network: Network, trained: &[Network]) -> Network {
        let total: u64 = self.trainers.iter().map(DigitsTrainer::weight).sum();
        network.tensors_mut().for_each(|(_, values)| values.fill(0.0));
        for (trainer, trained) in self.trainers.iter().zip(trained) {
            let share = trainer.weight() as f32 / total as f32;
            for ((_, means), (_, _, values)) in network.tensors_mut().zip(trained.tensors()) {
                means.iter_mut().zip(values).for_each(|(mean, value)| *mean += share * value);
            }
        }
        network
    }
}

impl DigitsTrainer {
    fn learn(&self, mut network: Network, model_version: u64) -> Network {
        network.train(&self.digits, model_version << 32 | self.index as u64);
        network
    }
}

impl Trainer for DigitsTrainer {
    fn weight(&self) -> u64 {
        self.digits.len() as u64
    }

    fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
        *model = to_model(self.learn(to_network(model)?, round.model_version).tensors())?;
        Ok(Metrics::new())
    }
}

fn initial_network() -> Network {
    Network::new(0)
}

fn to_network(model: &Model) -> Result<Network, TensorError> {
    let mut network = initial_network();
    load(model, network.tensors_mut())?;
    Ok(network)
}

pub(crate) fn to_model<'a>(
    tensors: impl Iterator<Item = (&'static str, Vec<usize>, &'a [f32])>,
) -> Result<Model, TensorError> {
    tensors.map(|(name, shape, values)| Ok((name, Tensor::new(&shape, values)?))).collect()
}

/// Overwrites a network's `tensors` with those of `model`.
pub(crate) fn load<'a>(
    model: &Model,
    tensors: impl Iterator<Item = (&'static str, &'a mut [f32])>,
) -> Result<(), TensorError> {
    for (name, values) in tensors {
        values.copy_from_slice(model.values(name)?);
    }
    Ok(())
}
