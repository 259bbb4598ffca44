//! The terms of a measured round with differential privacy, and the check of its result.

use std::iter::zip;

use anyhow::{Result, ensure};
use keyfold_model::Model;
use keyfold_model::encoding::private::PrivateTraining;
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::Descriptor;

/// So large that the clients' changes are lost in the noise.
const NOISE_MULTIPLIER: f64 = 100.0;

/// Turns a descriptor of version 2 with a minimum cohort of two into a private one.
pub(super) fn make_private(descriptor: &mut Descriptor) {
    let terms = Terms {
        kind: Kind::Train,
        unit: Unit::Client,
        epsilon: 1.0,
        delta: 1e-5,
        attempts: 1,
        rate: 1.0,
        noise_multiplier: NOISE_MULTIPLIER,
        min_cohort: descriptor.min_cohort,
        colluders: descriptor.colluders,
    };
    let privacy =
        PrivateTraining { terms, clip: 1.0, metric_bounds: Vec::new(), statistics: Vec::new() };
    descriptor.encoding.ranges.clear();
    (descriptor.vectors, descriptor.equal_weights) = (privacy.vectors(), true);
    descriptor.privacy = Some(privacy);
}

/// Checks that the model has changed by the mean of the clients' noise.
pub(super) fn check_noise(before: &Model, after: &Model, clients: u32) -> Result<()> {
    let (mut squares, count) = (0.0, before.schema().elements() as f64);
    for (name, tensor) in before.iter() {
        let changes = zip(tensor.values::<f32>()?, after.values::<f32>(name)?);
        squares += changes.map(|(old, new)| f64::from(new - old).powi(2)).sum::<f64>();
    }
    let ratio = squares / count / (NOISE_MULTIPLIER.powi(2) / 0.95 / f64::from(clients));
    // A mean of this many squares is practically never further out.
    let slack = 0.001 + 10.0 / count.sqrt() + 50.0 / count;
    ensure!((ratio - 1.0).abs() < slack, "its noise has {ratio} times the designed variance");
    Ok(())
}
