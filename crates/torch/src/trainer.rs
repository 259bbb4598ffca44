//! Local training of any `VarStore`, by SGD or FedProx.

use keyfold_sdk::{BoxError, Metrics, Model, RoundInfo, Schema, Trainer};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use tch::nn::{OptimizerConfig, Sgd, VarStore};
use tch::{TchError, Tensor};

use crate::{Error, Settings, load, to_model};

/// A network and one client's examples: what a [`TorchTrainer`] minimises.
pub trait Objective: Send + 'static {
    /// The number of training examples, which is also the client's weight.
    fn examples(&self) -> usize;

    /// The mean loss on the examples whose indices are in `batch`, on the variables' device.
    fn loss(&mut self, batch: &Tensor) -> Result<Tensor, BoxError>;

    /// Measures the round's model as it arrives, before any training and with gradients off.
    fn evaluate(&mut self, _round: &RoundInfo) -> Result<Metrics, BoxError> {
        Ok(Metrics::new())
    }
}

/// A [`Trainer`] that runs SGD or FedProx on a `VarStore`, under the campaign's [`Settings`].
///
/// Beside the objective's metrics it reports `loss`, the mean over its last epoch.
#[derive(Debug)]
pub struct TorchTrainer<O> {
    variables: VarStore,
    objective: O,
    seed: u64,
}

impl<O: Objective> TorchTrainer<O> {
    /// A trainer for `objective`, whose network must be built on `variables`.
    pub fn new(variables: VarStore, objective: O) -> Self {
        Self { variables, objective, seed: rand::random_range(0..=u64::MAX) }
    }

    /// Makes shuffling repeatable: the order then depends only on `seed` and the model's version.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// The objective's metrics for `model`, which is not trained.
    pub fn evaluate(&mut self, model: &Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
        load(&self.variables, model)?;
        tch::no_grad(|| self.objective.evaluate(round))
    }

    /// Trains for one round, and returns the mean loss over the last epoch.
    fn run_epochs(&mut self, settings: Settings, round: &RoundInfo) -> Result<f64, BoxError> {
        let sgd = Sgd { momentum: settings.momentum, wd: settings.weight_decay, ..Sgd::default() };
        let mut optimiser = sgd.build(&self.variables, settings.learning_rate)?;
        let mut proximal = ProximalTerm::new(&self.variables, settings.proximal_mu)?;
        let mut rng =
            Xoshiro256PlusPlus::seed_from_u64(self.seed ^ round.model_version.rotate_left(32));
        let mut order = Vec::from_iter(0..self.objective.examples() as i64);

        let mut total = Tensor::from(0.0);
        for _ in 0..settings.epochs {
            order.shuffle(&mut rng);
            let indices = Tensor::f_from_slice(&order)?.f_to_device(self.variables.device())?;
            // The total stays on the device, since reading it would wait for the GPU at each step.
            total = Tensor::from(0.0).f_to_device(self.variables.device())?;
            for batch in indices.f_split(settings.batch_size as i64, 0)? {
                if round.is_late() {
                    // The round takes nothing from this client any more.
                    return Ok(f64::NAN);
                }
                let loss = self.objective.loss(&batch)?;
                optimiser.zero_grad();
                loss.f_backward().map_err(Error::from)?;
                proximal.add_gradient()?;
                optimiser.step();
                total = total.f_add(&loss.f_detach()?.f_mul_scalar(batch.numel() as i64)?)?;
            }
        }
        Ok(f64::try_from(total)? / order.len() as f64)
    }
}

impl<O: Objective> Trainer for TorchTrainer<O> {
    fn weight(&self) -> u64 {
        self.objective.examples() as u64
    }

    fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
        let settings = Settings::read(&round.settings)?;
        let mut metrics = self.evaluate(model, round)?;
        metrics.insert("loss".into(), self.run_epochs(settings, round)?);
        *model = to_model(&self.variables)?;
        Ok(metrics)
    }

    fn check_tensors(&mut self, campaign: &Schema) -> Result<(), BoxError> {
        let own = crate::tensors::schema(&self.variables.variables())?;
        Ok(campaign.check(&own).map_err(Error::from)?)
    }
}

/// FedProx's penalty μ/2·‖w − w₀‖², which keeps the weights w near the round's model w₀.
struct ProximalTerm {
    mu: f64,
    /// Each trainable parameter, and a copy of it from the start of the round.
    anchors: Vec<(Tensor, Tensor)>,
}

impl ProximalTerm {
    fn new(variables: &VarStore, mu: f64) -> Result<Self, TchError> {
        let parameters = if mu > 0.0 { variables.trainable_variables() } else { Vec::new() };
        let anchor = |parameter: Tensor| {
            let start = parameter.f_detach_copy()?;
            Ok((parameter, start))
        };
        Ok(Self {
            mu,
            anchors: parameters.into_iter().map(anchor).collect::<Result<_, TchError>>()?,
        })
    }

    /// Adds the penalty's gradient, μ·(w − w₀), to each parameter's gradient.
    fn add_gradient(&mut self) -> Result<(), TchError> {
        let _untracked = tch::no_grad_guard();
        for (parameter, start) in &self.anchors {
            // A parameter without a gradient is frozen or unused, and so has not moved.
            let mut gradient = parameter.f_grad()?;
            if gradient.defined() {
                drop(gradient.f_add_(&parameter.f_sub(start)?.f_mul_scalar(self.mu)?)?);
            }
        }
        Ok(())
    }
}
