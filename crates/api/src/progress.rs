//! Tracks a campaign's progress, and decides when it is complete.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::words;
use crate::{Problem, SCORE_PREFIX, check_range};

/// A rule that completes a campaign when a metric reaches a target or stops improving.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct EarlyStop {
    /// The metric to watch: one of the campaign's `metrics`, of its evaluation's or of its scorer's.
    /// A round that lacks it does not count.
    pub metric: String,
    /// Whether lower or higher values are better.
    pub goal: Goal,
    /// Complete once the metric is at least this good.
    pub target: Option<f64>,
    /// Complete after this many rounds in a row without an improvement.
    #[schema(minimum = 1)]
    pub patience: Option<u32>,
    /// A value counts as an improvement only if it beats the best so far by more than this.
    #[serde(default)]
    pub min_delta: f64,
}

/// Whether lower or higher values of a metric are better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    /// Lower is better, as for a loss.
    Minimise,
    /// Higher is better, as for an accuracy.
    Maximise,
}

/// A campaign's progress towards completion, counted since it started or was last resumed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Progress {
    /// The largest number of rounds that it will still publish. Null if there is no limit.
    pub rounds_left: Option<u32>,
    /// The best value of the early stop's metric. Null until a round has given one.
    pub best: Option<Best>,
    /// The number of rounds in a row in which that metric has not improved.
    pub rounds_since_best: u32,
    /// Why its training is complete. Null if it is not. A campaign that evaluates keeps running
    /// until its last evaluation.
    pub completion: Option<Completion>,
    /// Whether it has completed without that evaluation.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_last_evaluation: bool,
}

/// The best value so far of the early stop's metric, and the model versions that go with it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Best {
    /// The metric's value at its last improvement.
    pub value: f64,
    /// The version that was published by the round that gave this value.
    pub model_version: u64,
    /// The version on which the value was measured. Clients measure the model that a round gives
    /// them, which is the one before `model_version`. An evaluation or a scorer measures
    /// `model_version` itself.
    #[serde(default)]
    pub measured_version: Option<u64>,
}

/// Why a campaign is complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Completion {
    /// It has published its number of rounds.
    Rounds,
    /// The early stop's metric has reached its target.
    Target,
    /// The early stop's metric has not improved for `patience` rounds.
    Plateau,
    /// Too few clients of a private campaign have attempts left.
    Attempts,
    /// A reason that this release does not know.
    #[serde(other)]
    Unknown,
}

words!(Completion);

impl EarlyStop {
    /// Starts a rule for this metric. It is valid only once `target`, `patience` or both are set.
    pub fn new(metric: impl Into<String>, goal: Goal) -> Self {
        Self { metric: metric.into(), goal, target: None, patience: None, min_delta: 0.0 }
    }

    /// Whether its metric comes from the campaign's scorer, rather than from clients.
    pub fn is_on_score(&self) -> bool {
        self.metric.starts_with(SCORE_PREFIX)
    }

    /// Records `value` as the best, from the round that published `model_version`.
    #[doc(hidden)]
    pub fn best(&self, value: f64, model_version: u64) -> Best {
        let measured = model_version.saturating_sub((!self.is_on_score()).into());
        Best { value, model_version, measured_version: Some(measured) }
    }

    pub(crate) fn validate(&self, metrics: &[String]) -> Result<(), Problem> {
        if !metrics.contains(&self.metric) {
            return Err(Problem::invalid(
                "early_stop.metric",
                "must be one of the campaign's metrics, or of its evaluation's or its scorer's",
            ));
        }
        if self.target.is_none() && self.patience.is_none() {
            return Err(Problem::invalid("early_stop", "needs a target, a patience or both"));
        }
        if !self.target.is_none_or(f64::is_finite) {
            return Err(Problem::invalid("early_stop.target", "must be a finite number"));
        }
        check_range("early_stop.patience", self.patience.unwrap_or(1), 1..=u32::MAX)?;
        check_range("early_stop.min_delta", self.min_delta, 0.0..=1e12)
    }

    /// The rule for a campaign of this `protocol`. In version 2 a mean has noise of about 1e-11, which
    /// must neither count as an improvement nor keep a value from its target.
    #[doc(hidden)]
    #[must_use]
    pub fn allowing_for_noise(&self, protocol: u32) -> Self {
        let tolerance = if protocol == 1 { 0.0 } else { 1e-9 };
        let slack = if self.goal == Goal::Maximise { -tolerance } else { tolerance };
        let target = self.target.map(|target| target + slack);
        Self { target, min_delta: self.min_delta.max(tolerance), ..self.clone() }
    }

    /// By how much `value` is better than `other`.
    fn gain(&self, value: f64, other: f64) -> f64 {
        if self.goal == Goal::Maximise { value - other } else { other - value }
    }
}

impl Progress {
    /// The progress of a campaign that starts or resumes, with at most `rounds` to go.
    #[doc(hidden)]
    pub fn new(rounds: Option<u32>) -> Self {
        let completion = (rounds == Some(0)).then_some(Completion::Rounds);
        Self { rounds_left: rounds, completion, ..Self::default() }
    }

    /// The progress once a round with these metrics has published `model_version`.
    #[doc(hidden)]
    #[must_use]
    pub fn after(
        mut self,
        stop: Option<&EarlyStop>,
        model_version: u64,
        metrics: &BTreeMap<String, f64>,
    ) -> Self {
        self.rounds_left = self.rounds_left.map(|rounds| rounds.saturating_sub(1));
        self.completion = (self.rounds_left == Some(0)).then_some(Completion::Rounds);
        match stop.and_then(|stop| Some((stop, *metrics.get(&stop.metric)?))) {
            Some((stop, value)) => self.observe(stop, stop.best(value, model_version)),
            None => self,
        }
    }

    /// The progress once an evaluation has measured these metrics on `model_version`.
    #[doc(hidden)]
    #[must_use]
    pub fn after_evaluation(
        self,
        stop: &EarlyStop,
        model_version: u64,
        metrics: &BTreeMap<String, f64>,
    ) -> Self {
        let Some(&value) = metrics.get(&stop.metric) else { return self };
        self.observe(stop, Best { value, model_version, measured_version: Some(model_version) })
    }

    /// Applies the early stop to a new value of its metric.
    fn observe(mut self, stop: &EarlyStop, candidate: Best) -> Self {
        let value = candidate.value;
        if self.best.is_none_or(|best| stop.gain(value, best.value) > stop.min_delta) {
            (self.best, self.rounds_since_best) = (Some(candidate), 0);
        } else {
            self.rounds_since_best = self.rounds_since_best.saturating_add(1);
        }
        if stop.target.is_some_and(|target| stop.gain(value, target) >= 0.0) {
            self.completion = Some(Completion::Target);
        } else if stop.patience.is_some_and(|patience| self.rounds_since_best >= patience) {
            self.completion = Some(Completion::Plateau);
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The version at which, and the reason why, these values complete a campaign. NaN is absent.
    fn end(rounds: Option<u32>, stop: EarlyStop, values: &[f64]) -> Option<(u64, Completion)> {
        let mut progress = Progress::new(rounds);
        (1..).zip(values).find_map(|(version, &value)| {
            let metrics = (!value.is_nan()).then(|| ("m".into(), value)).into_iter().collect();
            progress = progress.after(Some(&stop), version, &metrics);
            Some((version, progress.completion?))
        })
    }

    #[test]
    fn a_target_is_reached_from_the_side_of_its_goal() {
        let target = |goal| EarlyStop { target: Some(0.5), ..EarlyStop::new("m", goal) };
        assert_eq!(
            end(None, target(Goal::Minimise), &[0.9, 0.6, 0.5]),
            Some((3, Completion::Target))
        );
        assert_eq!(end(None, target(Goal::Maximise), &[0.1, 0.7]), Some((2, Completion::Target)));
        assert_eq!(end(None, target(Goal::Maximise), &[0.1, f64::NAN, 0.4]), None);
        assert_eq!(
            end(Some(2), target(Goal::Maximise), &[0.1, 0.2, 0.9]),
            Some((2, Completion::Rounds))
        );
    }

    #[test]
    fn the_noise_of_version_2_is_no_improvement_and_misses_no_target() {
        let noisy = [1.0 - 3e-11, 1.0 - 2e-11, 1.0 - 1e-11];
        let rule = EarlyStop::new("m", Goal::Maximise);
        let plateau = EarlyStop { patience: Some(2), ..rule.clone() };
        let target = EarlyStop { target: Some(1.0), ..rule };
        for (stop, ending) in
            [(plateau, (3, Completion::Plateau)), (target, (1, Completion::Target))]
        {
            assert_eq!(end(None, stop.allowing_for_noise(1), &noisy), None);
            assert_eq!(end(None, stop.allowing_for_noise(2), &noisy), Some(ending));
        }
    }

    #[test]
    fn a_plateau_is_counted_from_the_last_real_improvement() {
        let plateau = |min_delta| EarlyStop {
            patience: Some(2),
            min_delta,
            ..EarlyStop::new("m", Goal::Minimise)
        };
        assert_eq!(
            end(None, plateau(0.0), &[5.0, 6.0, 4.0, 4.0, f64::NAN, 4.5]),
            Some((6, Completion::Plateau))
        );
        assert_eq!(end(None, plateau(0.0), &[5.0, 4.9, 4.8]), None);
        assert_eq!(end(None, plateau(0.25), &[5.0, 4.9, 4.8]), Some((3, Completion::Plateau)));
        // Small gains add up against the best.
        assert_eq!(end(None, plateau(0.15), &[5.0, 4.9, 4.8, 4.7]), None);
    }
}
