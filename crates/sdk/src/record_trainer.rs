//! The [`RecordTrainer`] trait, through which a client trains with privacy for each of its records.

use crate::{BoxError, GradientSum, Model, RoundInfo, Schema};

/// The code that works out the gradients of single units, in a campaign whose unit is `record`.
///
/// A unit is one example, or all the examples of one patient. Each round is one step of DP-SGD: Keyfold
/// samples the units, bounds their gradients and adds the noise.
///
/// **The guarantee rests on this code.** A unit's gradient and metrics must depend only on that unit,
/// the model that was received and the round. So nothing that was learnt from the data may be kept
/// between calls, and no layer may mix examples, as BatchNorm does. No unit may cause an error either,
/// since the server chooses the model and could look for that unit: give it NaN, which counts as zeros.
pub trait RecordTrainer: Send + 'static {
    /// How many units this client has. The number never leaves it.
    fn units(&self) -> usize;

    /// Adds one gradient of the loss to `sum` for each unit in `sample`, which may be empty.
    ///
    /// Units are numbered from 0. The sample must stay secret. It runs on a thread of its own.
    fn gradients(
        &mut self,
        model: &Model,
        sample: &[usize],
        sum: &mut GradientSum,
        round: &RoundInfo,
    ) -> Result<(), BoxError>;

    /// As [`Trainer::check_tensors`](crate::Trainer::check_tensors).
    fn check_tensors(&mut self, _campaign: &Schema) -> Result<(), BoxError> {
        Ok(())
    }

    /// As [`Trainer::frozen_digest`](crate::Trainer::frozen_digest).
    fn frozen_digest(&mut self) -> Option<String> {
        None
    }
}
