//! Trains with differential privacy three times, to compare who adds the noise.
//!
//! In Keyfold each site adds a share. A trusted curator adds it once, to the pooled sum. Without
//! either, each site must add all of it.

use std::sync::Arc;

use anyhow::{Context, Result};
use keyfold_demo::{Digits, PrivateNetwork};
use keyfold_host::{Sandbox, simulate_records};
use keyfold_privacy::Accountant;
use keyfold_sdk::{
    BoxError, CampaignSpec, GradientSum, Metrics, Model, Privacy, RecordTrainer, RoundInfo, Unit,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use tokio::task::spawn_blocking;

use crate::comparison::{load, to_model};
use crate::progress::Progress;

const SAMPLE_RATE: f64 = 1.0 / 30.0;
const CLIP: f32 = 1.0;

/// DP-SGD on handwritten digits, under one ε for each digit.
#[derive(Debug)]
pub struct PrivateComparison {
    digits: Arc<Digits>,
    clients: u32,
    rounds: u32,
    epsilon: f64,
    noise_multiplier: f64,
}

/// One site's trainer, with that site's share of the digits.
struct DigitGradients(Digits);

/// The mean of the models of the last quarter of the rounds. That costs no privacy, and much of their
/// noise cancels.
struct TailMean {
    rounds: u32,
    seen: u32,
    mean: PrivateNetwork,
}

impl PrivateComparison {
    /// The δ of every run.
    pub const DELTA: f64 = 1e-5;
    /// The rounds that suit all of MNIST.
    pub const ROUNDS: u32 = 600;

    /// Works out the noise for splitting `digits` among `clients`.
    pub fn new(digits: Digits, clients: u32, rounds: u32, epsilon: f64) -> Result<Self> {
        let noise_multiplier =
            Accountant::new(SAMPLE_RATE, rounds, Self::DELTA)?.noise_multiplier(epsilon)?;
        Ok(Self { digits: Arc::new(digits), clients, rounds, epsilon, noise_multiplier })
    }

    /// The noise that a trusted curator adds, in clips.
    pub fn noise_multiplier(&self) -> f64 {
        self.noise_multiplier
    }

    /// Trains through real services in a sandbox, with a share of the noise from each client.
    pub async fn securely(&self, progress: &dyn Progress) -> Result<PrivateNetwork> {
        let (mut spec, mut privacy) =
            (CampaignSpec::new("digits"), Privacy::new(Unit::Record, self.epsilon, Self::DELTA));
        (privacy.sample_rate, privacy.clip) = (SAMPLE_RATE, CLIP.into());
        (spec.rounds, spec.min_cohort, spec.privacy) =
            (Some(self.rounds), self.clients, Some(privacy));
        spec.optimiser.learning_rate = Some(self.step_size(1));
        let sandbox = Sandbox::open(spec, self.clients, false).await?;

        progress.start("Private rounds", self.rounds.into());
        let clients = self.clients as usize;
        let trainers =
            (0..clients).map(|index| DigitGradients(self.digits.shard(index, clients))).collect();
        let mut tail = TailMean::new(self.rounds);
        let on_model = |model: &Model| {
            tail.add(&to_network(model)?);
            progress.set(tail.seen.into());
            Ok(())
        };
        simulate_records(sandbox, to_model(PrivateNetwork::new(0).tensors())?, trainers, on_model)
            .await?;
        Ok(tail.mean)
    }

    /// Trains on the pooled digits, as a trusted curator would. It uses none of Keyfold's encoding.
    pub async fn by_a_curator(&self, progress: &dyn Progress) -> Result<PrivateNetwork> {
        progress.start("A curator", self.rounds.into());
        self.in_the_clear(1, progress).await
    }

    /// Trains as if each client added all of the noise.
    pub async fn with_local_noise(&self, progress: &dyn Progress) -> Result<PrivateNetwork> {
        progress.start("Local noise", self.rounds.into());
        self.in_the_clear(self.clients, progress).await
    }

    /// Plain DP-SGD, in which this many `parties` each add the whole noise.
    async fn in_the_clear(&self, parties: u32, progress: &dyn Progress) -> Result<PrivateNetwork> {
        let noise = CLIP * (self.noise_multiplier * f64::from(parties).sqrt()) as f32;
        let step = (self.step_size(parties) / (SAMPLE_RATE * self.digits.len() as f64)) as f32;
        let (mut network, mut tail) = (PrivateNetwork::new(0), TailMean::new(self.rounds));
        for _ in 0..self.rounds {
            let (digits, current) = (self.digits.clone(), network.clone());
            let sum = spawn_blocking(move || noisy_gradient(&current, &digits, noise)).await;
            network.add_scaled(-step, &sum.context("a step failed")?);
            tail.add(&network);
            progress.set(tail.seen.into());
        }
        Ok(tail.mean)
    }

    /// It is about 6 for all of MNIST at ε = 1, and smaller where each step has more noise.
    fn step_size(&self, parties: u32) -> f64 {
        let noise = self.noise_multiplier * f64::from(parties).sqrt()
            / (SAMPLE_RATE * self.digits.len() as f64);
        (0.01 / noise).min(8.0)
    }
}

/// The sum of a sample's clipped gradients, with noise of this standard deviation.
fn noisy_gradient(network: &PrivateNetwork, digits: &Digits, noise: f32) -> PrivateNetwork {
    let (mut sum, mut rng) =
        (PrivateNetwork::zeros(), StdRng::from_seed(keyfold_protocol::random_bytes()));
    for index in (0..digits.len()).filter(|_| rng.random_bool(SAMPLE_RATE)) {
        network.add_gradient(digits, index, CLIP, &mut sum);
    }
    for value in sum.tensors_mut().flat_map(|(_, values)| values) {
        *value += noise * rng.sample::<f32, _>(StandardNormal);
    }
    sum
}

impl RecordTrainer for DigitGradients {
    fn units(&self) -> usize {
        self.0.len()
    }

    fn gradients(
        &mut self,
        model: &Model,
        sample: &[usize],
        sum: &mut GradientSum,
        _: &RoundInfo,
    ) -> Result<(), BoxError> {
        let network = to_network(model)?;
        for &index in sample {
            // Keyfold does the clipping.
            let mut gradient = PrivateNetwork::zeros();
            network.add_gradient(&self.0, index, f32::INFINITY, &mut gradient);
            sum.add(gradient.tensors().map(|(name, _, values)| (name, values)), &Metrics::new())?;
        }
        Ok(())
    }
}

impl TailMean {
    fn new(rounds: u32) -> Self {
        Self { rounds, seen: 0, mean: PrivateNetwork::zeros() }
    }

    fn add(&mut self, network: &PrivateNetwork) {
        let averaged = self.rounds.div_ceil(4);
        self.seen += 1;
        if self.seen > self.rounds - averaged {
            self.mean.add_scaled(1.0 / averaged as f32, network);
        }
    }
}

fn to_network(model: &Model) -> Result<PrivateNetwork> {
    let mut network = PrivateNetwork::zeros();
    load(model, network.tensors_mut())?;
    Ok(network)
}
