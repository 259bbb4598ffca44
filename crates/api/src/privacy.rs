//! A campaign's terms of differential privacy, and what it has spent of them.

use std::collections::BTreeMap;

use keyfold_privacy::{Cost, Unit};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The differential privacy that a campaign gives. None of these terms can change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Privacy {
    /// What is protected: `record` for one example or patient, or `client` for all of a site's data.
    #[schema(value_type = String, pattern = "^(record|client)$")]
    pub unit: Unit,
    /// With `delta`, what the whole campaign may cost one unit.
    #[schema(minimum = 0.001, maximum = 1e6)]
    pub epsilon: f64,
    /// The δ of (ε, δ)-differential privacy.
    #[schema(minimum = 1e-15, maximum = 0.1)]
    pub delta: f64,
    /// The most rounds that one client attempts, void ones included. Null means the campaign's
    /// `rounds`, or 1 for an evaluation.
    #[schema(minimum = 1, maximum = 1_000_000)]
    pub max_rounds: Option<u32>,
    /// In training, the length to which a unit's gradient or change is scaled down. In a study or an
    /// evaluation, how many rows of one unit count in full.
    #[serde(default = "one")]
    pub clip: f64,
    /// In training with the unit `record`, the chance that a unit is in a round's sample.
    #[serde(default = "one")]
    #[schema(minimum = 1e-6, maximum = 1)]
    pub sample_rate: f64,
    /// Moves the clip towards this quantile of the units' lengths. Null keeps it fixed.
    pub clip_quantile: Option<f64>,
    /// The least and the greatest value of each of the campaign's `metrics`.
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, Vec<f64>>)]
    pub metric_bounds: BTreeMap<String, [f64; 2]>,
    /// The noise that those terms need. The server works it out, and ignores a value that is given.
    pub noise_multiplier: Option<f64>,
}

/// What a private campaign has spent, and what its terms cost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct PrivacyStatus {
    /// The most rounds for which any one client has been drawn.
    pub attempts: u32,
    /// The ε of that many attempts.
    pub epsilon: f64,
    /// What the terms cost in noise.
    #[schema(value_type = CostSchema)]
    pub cost: Cost,
}

/// What a private campaign's terms cost in noise, which is in multiples of one unit's bound.
// It describes `Cost`, whose crate knows nothing of OpenAPI.
#[derive(ToSchema)]
#[schema(as = Cost)]
#[allow(dead_code)]
struct CostSchema {
    /// The noise that a trusted curator would add.
    noise_multiplier: f64,
    /// The share of the noise that each site adds.
    site_noise: f64,
    /// The number of sites that `excess` is for.
    sites: u32,
    /// How many times the curator's noise a sum over that many sites has.
    excess: f64,
    /// The ε that a site's own share gives, if every other site colludes or is invented.
    epsilon_alone: f64,
}

/// What the noisy sums of a private `train` round say, beside its metrics.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Clipping {
    /// The round's clip.
    pub clip: f64,
    /// The estimated number of units in the sum.
    pub units: f64,
    /// The share of those that were longer than the clip. With its noise, it can be outside 0 to 1.
    pub clipped_share: f64,
}

impl Privacy {
    /// Terms with a clip of 1 and no sampling, for as many attempts as the campaign has rounds.
    pub fn new(unit: Unit, epsilon: f64, delta: f64) -> Self {
        Self {
            unit,
            epsilon,
            delta,
            max_rounds: None,
            clip: one(),
            sample_rate: one(),
            clip_quantile: None,
            metric_bounds: BTreeMap::new(),
            noise_multiplier: None,
        }
    }
}

fn one() -> f64 {
    1.0
}
