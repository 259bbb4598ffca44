//! The server's side of the encoding: decodes the sum of the clients' integers, and updates the
//! model.

use std::collections::BTreeMap;

use keyfold_kernel::Kernel;

use super::exact::FRACTION_BITS;
use super::layout::{Overlap, uploaded_tensors};
use super::private::{Estimates, NoisyFigures, SealedReading};
use super::range::{COUNTERS, ChangeHistogram};
use super::reporters::proves_at_least;
use super::sealed::{self, MetricSum, ScalarSum};
use super::{Bounds, Layout, Metrics, power_of_two, to_float};
use crate::numbers::NamedValues;
use crate::{Mismatch, Optimiser, ServerModel};

/// A streaming decoder that turns the unmasked sums into the cohort's weighted mean, and applies
/// that to the model through the optimiser.
///
/// It owns the model, so a sum that fails a check halfway cannot leave a half-updated one behind.
#[derive(Debug)]
pub struct Averager {
    layout: Layout,
    optimiser: Optimiser,
    server_model: ServerModel,
    /// Each client's weight, in ascending order.
    weights: Vec<u64>,
    /// A metric's mean is withheld unless this many clients are known to have reported it.
    min_reporters: usize,
    total_weight: u64,
    /// The weights' greatest common divisor.
    weight_unit: u64,
    /// How many sums have been read.
    offset: usize,
    /// The sums of the counters, metrics and integer scalars, kept until [`Self::finish`].
    tail: Vec<u64>,
    /// The sums of the metrics and integer scalars, if they came in the seals.
    sealed: NamedValues,
    /// What a private campaign has estimated before this round.
    estimates: Estimates,
    /// What the sealed sums say, in a private round.
    reading: Option<SealedReading>,
}

/// The result of a round: the next model, the state for the next round, and the metrics.
#[derive(Debug)]
pub struct RoundResult {
    /// The model after this round's step.
    pub server_model: ServerModel,
    /// The optimiser, with its moments updated.
    pub optimiser: Optimiser,
    /// The sizes of this round's changes, to record in the [`RangeHistory`](super::RangeHistory).
    pub bounds: Bounds,
    /// For each tensor whose range was too small, the number of clients that it clipped.
    pub clipped: BTreeMap<String, u32>,
    /// The weighted mean of each metric over the clients that reported it.
    pub metrics: Metrics,
    /// The metrics that are left out because too few clients may have reported them.
    pub withheld: Vec<String>,
    /// Whether the cohort sent the model back as it had received it.
    pub unchanged: bool,
    /// What a private round gives in place of `bounds`, `clipped` and `unchanged`.
    pub noisy: Option<NoisyFigures>,
}

/// Why a sum is rejected: honest clients cannot have produced it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Inconsistent {
    /// A sum exceeds the number of clients times the largest value.
    #[error("a sum is larger than the cohort can reach")]
    TooLarge,
    /// The zeros that end every client's vector did not sum to zero, as happens under a wrong mask.
    #[error("the padding does not sum to zero")]
    Padding,
    /// This tensor's counters do not add up to one for each client.
    #[error("the counters of tensor {0:?} do not sum to the size of the cohort")]
    Counters(String),
    /// The weights sent with this integer scalar do not add up to the cohort's total weight.
    #[error("the weights of tensor {0:?} do not sum to the cohort's")]
    Weights(String),
    /// Fewer sums were absorbed than the layout has values.
    #[error("the sum is shorter than the layout")]
    Short,
}

impl Averager {
    /// Starts averaging into `server_model`, which must match the layout. `weights` has one entry,
    /// above 0, for each client in the sum.
    pub fn new(
        layout: Layout,
        mut optimiser: Optimiser,
        server_model: ServerModel,
        weights: &[u32],
    ) -> Result<Self, Mismatch> {
        layout.schema.check(&server_model.model().schema())?;
        optimiser.prepare(uploaded_tensors(&layout.schema, &layout.encoding.tied))?;
        let mut weights = Vec::from_iter(weights.iter().copied().map(u64::from));
        weights.sort_unstable();
        Ok(Self {
            layout,
            optimiser,
            server_model,
            total_weight: weights.iter().sum::<u64>().max(1),
            weight_unit: weights.iter().copied().fold(0, gcd).max(1),
            weights,
            min_reporters: 1,
            offset: 0,
            tail: Vec::new(),
            sealed: NamedValues::new(),
            estimates: Estimates::default(),
            reading: None,
        })
    }

    /// Withholds each metric that fewer than `clients` may have reported.
    #[must_use]
    pub fn min_reporters(self, clients: u32) -> Self {
        Self { min_reporters: clients as usize, ..self }
    }

    /// Takes what a private campaign has estimated so far. It must come before the sealed sums.
    #[must_use]
    pub fn estimates(self, estimates: Estimates) -> Self {
        Self { estimates, ..self }
    }

    /// Takes the sums of the layout's sealed vectors.
    #[must_use]
    pub fn sealed_sums(self, sealed: NamedValues) -> Self {
        let (metrics, clients) = (&self.layout.encoding.metrics, self.weights.len());
        let read = |privacy| SealedReading::new(privacy, metrics, &sealed, clients, self.estimates);
        Self { reading: self.layout.privacy.as_ref().and_then(read), sealed, ..self }
    }

    /// The layout that the sums must follow.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Takes the next sums in the layout's order, in a slice of any length, and updates the tensors
    /// that they cover.
    pub fn absorb(mut self, sums: &[u64]) -> Result<Self, Inconsistent> {
        let half = f64::from(self.layout.encoding.half());
        let centre = i64::from(self.layout.encoding.half()) * self.weights.len() as i64;
        let too_large = Kernel::best().run(
            #[inline(always)]
            || sums.iter().fold(false, |seen, &sum| seen | (sum > 2 * centre as u64)),
        );
        if too_large {
            return Err(Inconsistent::TooLarge);
        }

        for Overlap { span, start, window } in self.layout.overlaps(self.offset, sums.len()) {
            let (scale, total_weight) = match &self.reading {
                Some(reading) => (reading.change_per_step, 1.0),
                None => {
                    let max_weight = f64::from(self.layout.encoding.max_weight);
                    (span.range.size() / half * max_weight, self.total_weight as f64)
                }
            };
            let weigh = move |sum| (to_float(sum) - centre as f64) * scale;
            let sums = &sums[window];
            if span.dtype.is_float() {
                let mut steps = vec![0.0; sums.len()];
                let pairs = steps.iter_mut().zip(sums);
                Kernel::best().run(
                    #[inline(always)]
                    move || {
                        for (step, &sum) in pairs {
                            *step = weigh(sum) / total_weight;
                        }
                    },
                );
                self.optimiser.step(&span.name, start, &mut steps);
                self.server_model.add_floats(
                    &span.name,
                    start,
                    &steps,
                    self.optimiser.statistics.floor(&span.name),
                );
            } else {
                // The true weighted sum is a multiple of the weights' common divisor. Rounding to
                // one removes small errors, so a mean that is halfway between integers is a tie.
                let to_units = |&sum| (weigh(sum) / self.weight_unit as f64).round() as i128;
                let units: Vec<_> = sums.iter().map(to_units).collect();
                let total_units = self.total_weight / self.weight_unit;
                self.server_model.add_fractions(&span.name, start, &units, total_units.into());
            }
        }

        let tail = self.layout.tail();
        let within = |position: usize| position.saturating_sub(self.offset).min(sums.len());
        self.tail.extend(&sums[within(tail.start)..within(tail.end)]);
        if sums[within(tail.end)..].iter().any(|&sum| sum != 0) {
            return Err(Inconsistent::Padding);
        }
        self.offset += sums.len();
        Ok(self)
    }

    /// Checks the counters, decodes the metrics and integer scalars, and returns the result.
    pub fn finish(mut self) -> Result<RoundResult, Inconsistent> {
        if self.offset < self.layout.values() {
            return Err(Inconsistent::Short);
        }
        if self.layout.privacy.is_some() {
            return self.finish_private();
        }
        let clients = self.weights.len();
        let (counters, limbs) = self.tail.split_at(self.layout.spans.len() * COUNTERS);

        let (mut bounds, mut clipped) = (Bounds::new(), BTreeMap::new());
        for (span, counters) in self.layout.spans.iter().zip(counters.chunks(COUNTERS)) {
            if counters.iter().sum::<u64>() != clients as u64 {
                return Err(Inconsistent::Counters(span.name.clone()));
            }
            let histogram = ChangeHistogram(counters);
            bounds.extend(histogram.bound(span.range).map(|bound| (span.name.clone(), bound)));
            if let clients @ 1.. = histogram.clipped(span.range) {
                clipped.insert(span.name.clone(), clients as u32);
            }
        }

        let (metric_sums, scalar_sums) = match self.layout.has_limbs {
            true => self.join_limbs(limbs),
            false => sealed::decode(&self.sealed, clients, self.total_weight)?,
        };
        let (mut metrics, mut withheld) = (Metrics::new(), Vec::new());
        for (name, sum) in self.layout.encoding.metrics.iter().zip(metric_sums) {
            let has_enough = match sum.reporters {
                Some(reporters) => reporters >= self.min_reporters && sum.weight > 0,
                None => proves_at_least(self.min_reporters, sum.weight, &self.weights),
            };
            if has_enough {
                metrics.insert(name.clone(), sum.weighted_value / sum.weight as f64);
            } else if sum.weight > 0 {
                withheld.push(name.clone());
            }
        }
        let mut unchanged = bounds.is_empty();
        for (name, sum) in self.layout.scalars.iter().zip(scalar_sums) {
            if sum.weight != self.total_weight {
                return Err(Inconsistent::Weights(name.clone()));
            }
            unchanged &= sum.weighted_change == 0;
            self.server_model.add_fractions(name, 0, &[sum.weighted_change], sum.weight.into());
        }

        self.server_model.copy_ties(&self.layout.encoding.tied);
        let Self { server_model, optimiser, .. } = self;
        Ok(RoundResult {
            server_model,
            optimiser,
            bounds,
            clipped,
            metrics,
            withheld,
            unchanged,
            noisy: None,
        })
    }

    /// A private round has no counters and no integer scalars.
    fn finish_private(mut self) -> Result<RoundResult, Inconsistent> {
        let SealedReading { metrics, figures, .. } = self.reading.ok_or(Inconsistent::Short)?;
        self.server_model.copy_ties(&self.layout.encoding.tied);
        Ok(RoundResult {
            server_model: self.server_model,
            optimiser: self.optimiser,
            bounds: Bounds::new(),
            clipped: BTreeMap::new(),
            metrics,
            withheld: Vec::new(),
            unchanged: false,
            noisy: Some(figures),
        })
    }

    /// Reassembles the metrics and the integer scalars from the sums of their limbs.
    fn join_limbs(&self, limbs: &[u64]) -> (Vec<MetricSum>, Vec<ScalarSum>) {
        let codec = self.layout.limb_codec();
        let mut sums = limbs.chunks(codec.limbs()).map(|it| codec.join(it, self.weights.len()));
        let metrics = sums.by_ref().take(self.layout.encoding.metrics.len()).map(|sum| MetricSum {
            weight: sum.weight,
            weighted_value: sum.product as f64 * power_of_two(-FRACTION_BITS),
            reporters: None,
        });
        let metrics = metrics.collect();
        let scalars = sums.map(|sum| ScalarSum {
            weight: sum.weight,
            weighted_change: sum.product >> FRACTION_BITS,
        });
        (metrics, scalars.collect())
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}
