//! How a campaign's terms of privacy bear on its other terms.

use keyfold_model::encoding::private::{MIN_PRIVATE_PRECISION, SIZES};
use keyfold_privacy::{Accountant, Kind, OutOfRange, Terms, Unit};

use super::CampaignSpec;
use crate::{Metric, Privacy, Problem};

impl CampaignSpec {
    /// The terms that a client of this campaign reserves, if it is private.
    ///
    /// They fail their own checks until [`Self::calibrate`] has found the noise.
    #[doc(hidden)]
    pub fn privacy_terms(&self) -> Option<Terms> {
        let privacy = self.privacy.as_ref()?;
        Some(Terms {
            kind: if self.has_sums() { Kind::Sum } else { Kind::Train },
            unit: privacy.unit,
            epsilon: privacy.epsilon,
            delta: privacy.delta,
            attempts: self.attempts(privacy).unwrap_or(0),
            rate: privacy.sample_rate,
            noise_multiplier: privacy.noise_multiplier.unwrap_or(0.0),
            min_cohort: self.min_cohort,
            colluders: self.colluders,
        })
    }

    /// Works out a private campaign's noise, which may take a second.
    #[doc(hidden)]
    pub fn calibrate(&mut self) -> Result<(), Problem> {
        let Some((terms, privacy)) = self.privacy_terms().zip(self.privacy.as_mut()) else {
            return Ok(());
        };
        let noise = Accountant::new(terms.rate, terms.attempts, terms.delta)?
            .noise_multiplier(terms.epsilon)?;
        privacy.noise_multiplier = Some(noise);
        Ok(())
    }

    /// Whether the campaign is a private evaluation, which measures its initial model and trains nothing.
    #[doc(hidden)]
    pub fn only_evaluates(&self) -> bool {
        self.privacy.is_some() && self.evaluation.is_some()
    }

    /// Whether all of the campaign's sums are over one list. Those of a private campaign that has a
    /// `min_roster` and no `sites` are over whoever is online.
    #[doc(hidden)]
    pub fn has_one_list(&self) -> bool {
        self.has_sums()
            && !(self.privacy.is_some() && self.min_roster.is_some() && self.sites.is_none())
    }

    pub(super) fn attempts(&self, privacy: &Privacy) -> Option<u32> {
        privacy.max_rounds.or(self.rounds.map(|rounds| rounds.max(1)))
    }

    pub(super) fn validate_privacy(&self, privacy: &Privacy) -> Result<(), Problem> {
        self.validate_kind(privacy)?;
        let Some(attempts) = self.attempts(privacy) else {
            let rule = "must say how many rounds or questions the noise is for";
            return Err(Problem::invalid("privacy.max_rounds", rule));
        };
        Accountant::check_epsilon(privacy.epsilon)?;
        Accountant::new(privacy.sample_rate, attempts, privacy.delta)?;

        let samples = privacy.unit == Unit::Record && !self.has_sums();
        let is_quantile = |quantile: f64| quantile > 0.0 && quantile < 1.0;
        require(
            "privacy.sample_rate",
            samples || privacy.sample_rate == 1.0,
            "must be 1, unless the campaign trains with the unit record",
        )?;
        require("privacy.clip", SIZES.contains(&privacy.clip), "must be from 2^-30 to 2^31")?;
        require(
            "privacy.clip_quantile",
            privacy.clip_quantile.is_none_or(is_quantile),
            "must be above 0 and below 1",
        )?;
        require(
            "precision",
            self.precision >= MIN_PRIVATE_PRECISION,
            "must be at least 10 in a private campaign",
        )?;
        require(
            "range",
            self.range.is_none(),
            "has no use in a private campaign: set `privacy.clip`",
        )?;
        self.validate_metric_bounds(privacy)
    }

    /// A private campaign has rounds of one kind.
    fn validate_kind(&self, privacy: &Privacy) -> Result<(), Problem> {
        if let Some(evaluation) = &self.evaluation {
            require(
                "evaluation",
                self.rounds == Some(0),
                "a private campaign cannot both train and evaluate. Leave it out, and evaluate the \
                 trained model in a campaign of its own, with `rounds` set to 0",
            )?;
            let is_known = |metric: &Metric| matches!(metric, Metric::Accuracy | Metric::Auc);
            let fits = evaluation.metrics.iter().all(is_known) && evaluation.sums.is_empty();
            require(
                "evaluation.metrics",
                fits,
                "a private evaluation gives only accuracy and auc, and no sums",
            )?;
            require(
                "early_stop",
                self.early_stop.is_none(),
                "has no use in a campaign that only evaluates",
            )?;
        }
        if self.has_sums() {
            require("metrics", self.metrics.is_empty(), "are only for a campaign that trains")?;
            require(
                "privacy.clip_quantile",
                privacy.clip_quantile.is_none(),
                "is only for a campaign that trains",
            )?;
        }
        Ok(())
    }

    fn validate_metric_bounds(
        &self,
        Privacy { metric_bounds, .. }: &Privacy,
    ) -> Result<(), Problem> {
        let invalid = |rule: String| Err(Problem::invalid("privacy.metric_bounds", rule));
        if let Some(name) = self.metrics.iter().find(|&name| !metric_bounds.contains_key(name)) {
            return invalid(format!(
                "must give the least and the greatest value of metric {name:?}"
            ));
        }
        for (name, [low, high]) in metric_bounds {
            if !self.metrics.contains(name) {
                return invalid(format!(
                    "has {name:?}, which is not one of the campaign's `metrics`"
                ));
            }
            if !SIZES.contains(&(high - low)) {
                return invalid(format!(
                    "the second bound of {name:?} must be from 2^-30 to 2^31 above the first"
                ));
            }
        }
        Ok(())
    }
}

fn require(field: &str, holds: bool, rule: &str) -> Result<(), Problem> {
    holds.then_some(()).ok_or_else(|| Problem::invalid(field, rule))
}

impl From<OutOfRange> for Problem {
    fn from(OutOfRange { term, rule }: OutOfRange) -> Self {
        Self::invalid(&format!("privacy.{term}"), rule)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{EvaluationTerms, Weighting};

    fn private(change: impl FnOnce(&mut CampaignSpec, &mut Privacy)) -> CampaignSpec {
        let (mut spec, mut privacy) =
            (CampaignSpec::new("digits"), Privacy::new(Unit::Record, 1.0, 1e-5));
        spec.rounds = Some(4);
        change(&mut spec, &mut privacy);
        spec.privacy = Some(privacy);
        spec.settle();
        spec
    }

    #[test]
    fn privacy_implies_version_2_equal_weights_and_its_own_noise() {
        let mut spec = private(|_, privacy| privacy.noise_multiplier = Some(0.1));
        assert_eq!((spec.protocol, spec.weighting, spec.validate()), (2, Weighting::Equal, Ok(())));
        assert!(spec.privacy_terms().unwrap().check().is_err());
        spec.calibrate().unwrap();
        let terms = spec.privacy_terms().unwrap();
        assert_eq!((terms.attempts, terms.kind, terms.verify()), (4, Kind::Train, Ok(())));
    }

    #[test]
    fn each_broken_rule_names_its_field() {
        type Change = fn(&mut CampaignSpec, &mut Privacy);
        let cases: [(&str, Change); _] = [
            ("privacy.epsilon", |_, it| it.epsilon = 0.0),
            ("privacy.delta", |_, it| it.delta = 1.0),
            ("privacy.max_rounds", |spec, _| spec.rounds = None),
            ("privacy.max_rounds", |_, it| it.max_rounds = Some(0)),
            ("privacy.sample_rate", |_, it| it.sample_rate = 0.0),
            ("privacy.sample_rate", |_, it| (it.unit, it.sample_rate) = (Unit::Client, 0.5)),
            ("privacy.clip", |_, it| it.clip = f64::NAN),
            ("privacy.clip_quantile", |_, it| it.clip_quantile = Some(1.0)),
            ("privacy.metric_bounds", |spec, _| spec.metrics = vec!["loss".into()]),
            ("privacy.metric_bounds", |_, it| {
                it.metric_bounds = [("loss".into(), [0.0, 1.0])].into()
            }),
            ("privacy.metric_bounds", |spec, it| {
                (spec.metrics, it.metric_bounds) =
                    (vec!["loss".into()], [("loss".into(), [1.0, 1.0])].into())
            }),
            ("precision", |spec, _| spec.precision = 9),
            ("range", |spec, _| spec.range = Some(1.0)),
            ("rounds", |spec, _| spec.rounds = Some(0)),
            ("scheme", |spec, _| spec.scheme = crate::SchemeName::PUBLISHED[0]),
            ("evaluation", |spec, _| spec.evaluation = Some(EvaluationTerms::default())),
            ("evaluation.metrics", |spec, _| {
                (spec.rounds, spec.evaluation) =
                    (Some(0), Some(EvaluationTerms::new([Metric::Mse])))
            }),
        ];
        for (field, change) in cases {
            assert_eq!(private(change).validate().unwrap_err().field.unwrap(), field);
        }
    }
}
