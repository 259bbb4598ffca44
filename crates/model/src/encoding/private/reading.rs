//! What the server makes of a private `train` round's noisy sums. None of it affects privacy.

use std::iter::zip;

use keyfold_privacy::Unit;
use serde::{Deserialize, Serialize};

use super::training_terms::{CLIPPED, METRICS, UNITS};
use super::{PrivateTraining, SIZES, steps_per_unit};
use crate::encoding::Metrics;
use crate::numbers::{NamedValues, Values};

/// How fast the clip moves, as in Andrew et al., "Differentially Private Learning with Adaptive
/// Clipping" (arXiv 1905.03871).
const CLIP_LEARNING_RATE: f64 = 0.2;

/// What a private campaign's server carries from one published round to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Estimates {
    rounds: u64,
    /// The sum, over those rounds, of the noisy count of units divided by the cohort's size.
    units_per_client: f64,
    /// The variance of the noise in that sum.
    variance: f64,
    /// The latest round's clip, and the noisy share of its units that were not clipped.
    latest: Option<[f64; 2]>,
}

/// The figures of a private `train` round, beside its model and its metrics.
#[derive(Clone, Debug)]
pub struct NoisyFigures {
    /// The estimates with this round in them.
    pub estimates: Estimates,
    /// The round's clip.
    pub clip: f64,
    /// N, by which the sums were divided.
    pub units: f64,
    /// The noisy share of the units that were longer than the clip.
    pub clipped_share: f64,
    /// The standard deviation of the noise in each metric's mean.
    pub metric_noise: Metrics,
}

/// The reading of a round's seals, which also says how to read its uploads.
#[derive(Debug)]
pub(in crate::encoding) struct SealedReading {
    /// The mean change for each step by which an upload's sum is above its centre.
    pub change_per_step: f64,
    pub metrics: Metrics,
    pub figures: NoisyFigures,
}

impl Estimates {
    /// The clip that follows the latest round's, on its way to this quantile of the units' lengths.
    /// It is `None` before the first round.
    pub fn next_clip(&self, quantile: f64) -> Option<f64> {
        let [clip, unclipped] = self.latest?;
        // The noise can be far larger than a share. Cutting it at 0 and 1 would bias the clip.
        let excess = (unclipped - quantile).clamp(-1.0, 1.0);
        Some((clip * (-CLIP_LEARNING_RATE * excess).exp()).clamp(*SIZES.start(), *SIZES.end()))
    }

    /// The noisy mean number of units in one client's sample. It is `None` before the first round.
    pub fn mean_sample_size(&self) -> Option<f64> {
        (self.rounds > 0).then(|| self.units_per_client / self.rounds as f64)
    }

    /// Takes in a round's noisy count of units, and returns N for that round.
    fn count(&mut self, units: f64, noise: f64, clients: f64) -> f64 {
        self.rounds += 1;
        self.units_per_client += units / clients;
        self.variance += (noise / clients).powi(2);
        clients * self.units_per_client.max(2.0 * self.variance.sqrt()) / self.rounds as f64
    }
}

impl SealedReading {
    /// Reads the sums of the sealed vectors over `clients` clients. It is `None` if one is missing.
    pub(in crate::encoding) fn new(
        privacy: &PrivateTraining,
        metrics: &[String],
        sums: &NamedValues,
        clients: usize,
        mut estimates: Estimates,
    ) -> Option<Self> {
        let (terms, weight) = (&privacy.terms, privacy.seal_weight());
        let read = |name| Some(sums.get(name).and_then(Values::real)?.iter().map(|it| it / weight));
        let noise = terms.noise_in_sum(clients) / weight;
        let units = match terms.unit {
            Unit::Client => clients as f64,
            Unit::Record => estimates.count(read(UNITS)?.next()?, noise, clients as f64),
        };
        let clipped_share = (1.0 + read(CLIPPED)?.next()? / units) / 2.0;
        estimates.latest = Some([privacy.clip, 1.0 - clipped_share]);

        let (mut means, mut metric_noise) = (Metrics::new(), Metrics::new());
        for ((name, [low, high]), sum) in zip(zip(metrics, &privacy.metric_bounds), read(METRICS)?)
        {
            let half_width = (high - low) / 2.0;
            means.insert(name.clone(), low + half_width * (1.0 + sum / units));
            metric_noise.insert(name.clone(), half_width * noise / units);
        }
        let clip = privacy.clip;
        Some(Self {
            change_per_step: clip
                / (steps_per_unit(terms) * PrivateTraining::upload_weight() * units),
            metrics: means,
            figures: NoisyFigures { estimates, clip, units, clipped_share, metric_noise },
        })
    }
}
