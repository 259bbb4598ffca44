//! The rules that a campaign's terms must keep.

use std::collections::BTreeSet;

use keyfold_model::encoding::{PRECISIONS, Range};
use keyfold_protocol::{MAX_HOLDERS, MAX_ROSTER, Packing};
use serde_json::{Map, Value, json};

use super::{CampaignSpec, Membership, SCORE_PREFIX, Spoilers, Weighting};
use crate::study::MAX_REQUEST_BYTES;
use crate::{EvaluationTerms, Problem, SchemeName, check_name, check_range};

/// The highest version that any scheme has.
const LATEST_PROTOCOL: u32 = 2;
/// In version 2 a round has a capsule for each member and key holder, which a coordinator holds.
const MAX_CAPSULES: u32 = 1 << 20;
const MAX_DIGEST_CHARS: usize = 128;
const MAX_METRICS: usize = 256;
const MAX_PATTERNS: usize = 256;
const MAX_SETTINGS_BYTES: usize = 64 << 10;
/// Replies wrap a free-form object in more levels, and JSON parsers stop at some depth.
const MAX_DEPTH: usize = 32;

impl CampaignSpec {
    /// Finds the first field that breaks a rule.
    pub fn validate(&self) -> Result<(), Problem> {
        check_name("name", &self.name)?;
        check_range(
            "rounds",
            self.rounds.unwrap_or(1),
            u32::from(!self.only_evaluates())..=u32::MAX,
        )?;
        if self.membership == Membership::Unknown {
            return Err(Problem::invalid("membership", "must be open or listed"));
        }
        if self.spoilers == Spoilers::Unknown {
            return Err(Problem::invalid("spoilers", "must be search, probe or ignore"));
        }
        self.validate_scheme()?;
        self.validate_metrics()?;
        self.optimiser.algorithm()?;
        self.validate_sizes()?;
        self.validate_encoding()?;
        self.validate_sums()?;
        self.privacy.iter().try_for_each(|privacy| self.validate_privacy(privacy))?;
        check_object("settings", &self.settings, MAX_SETTINGS_BYTES)?;
        self.timeouts.validate()
    }

    fn validate_sizes(&self) -> Result<(), Problem> {
        check_range("colluders", self.colluders, 0..=MAX_HOLDERS - 2)?;
        let above_colluders = (self.colluders + 2, "colluders + 2");
        let quorum = if self.min_roster.is_some() { "min_roster" } else { "min_cohort" };
        let uploads = self.upload_quorum.unwrap_or(self.min_cohort);
        for (field, value, (least, source), most) in [
            ("min_cohort", self.min_cohort, above_colluders, MAX_ROSTER),
            ("min_roster", self.quorum(), (self.min_cohort, "min_cohort"), MAX_ROSTER),
            ("max_roster", self.max_roster, (self.quorum(), quorum), MAX_ROSTER),
            ("upload_quorum", uploads, (self.min_cohort, "min_cohort"), self.max_roster),
            ("max_key_holders", self.max_key_holders, above_colluders, MAX_HOLDERS),
        ] {
            if value < least {
                let rule =
                    format!("must be at least {source}, so raise it from {value} to {least}");
                return Err(Problem::invalid(field, rule));
            }
            check_range(field, value, least..=most)?;
        }
        Ok(())
    }

    /// The rules that come with version 2 of the protocol.
    fn validate_sums(&self) -> Result<(), Problem> {
        if self.is_version_2() && self.max_roster * self.max_key_holders > MAX_CAPSULES {
            let rule =
                format!("times max_key_holders, must be at most {MAX_CAPSULES} in version 2");
            return Err(Problem::invalid("max_roster", rule));
        }
        match self.sites {
            Some(_) if !self.has_sums() => {
                return Err(Problem::invalid("sites", "is only for a study or an evaluation"));
            }
            Some(sites) => check_range("sites", sites, self.min_cohort..=MAX_HOLDERS)?,
            None if self.has_sums()
                && (self.membership == Membership::Open || !self.has_one_list()) =>
            {
                check_range("max_roster", self.max_roster, self.quorum()..=MAX_HOLDERS)?;
            }
            None => {}
        }
        if let Some(study) = &self.study {
            if self.evaluation.is_some() || self.rounds.is_some() || self.early_stop.is_some() {
                let rule = "has no model, so leave out `rounds`, `early_stop` and `evaluation`";
                return Err(Problem::invalid("study", rule));
            }
            check_object("study", study, MAX_REQUEST_BYTES)?;
        }
        if self.evaluation.is_some() && self.share_final_model == Some(false) {
            let rule = "cannot be false in a campaign that evaluates, whose sites get that model";
            return Err(Problem::invalid("share_final_model", rule));
        }
        self.evaluation.iter().try_for_each(EvaluationTerms::validate)
    }

    fn validate_ranges(&self) -> Result<(), Problem> {
        for (field, size) in [("range", self.range), ("min_range", self.min_range)] {
            if let Some(size) = size.filter(|&size| Range::holding(size).is_none()) {
                let rule = format!("must be above 0 and at most 2^31, not {size}");
                return Err(Problem::invalid(field, rule));
            }
        }
        match self.range.zip(self.min_range) {
            Some((range, least)) if Range::holding(range) < Range::holding(least) => Err(
                Problem::invalid("range", format!("must be at least min_range, which is {least}")),
            ),
            _ => Ok(()),
        }
    }

    fn validate_encoding(&self) -> Result<(), Problem> {
        check_range("precision", self.precision, PRECISIONS)?;
        if Packing::new(self.precision, self.max_roster).is_none() {
            let rule =
                format!("is too large for a precision of {} bits: lower either", self.precision);
            return Err(Problem::invalid("max_roster", rule));
        }
        self.validate_ranges()?;
        if let Some(digest) = &self.frozen_digest
            && !((1..=MAX_DIGEST_CHARS).contains(&digest.len())
                && digest.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            let rule = format!("must be 1 to {MAX_DIGEST_CHARS} ASCII characters, without spaces");
            return Err(Problem::invalid("frozen_digest", rule));
        }
        if self.weighting == Weighting::Unknown {
            return Err(Problem::invalid("weighting", "must be declared or equal"));
        }
        check_range("max_weight", self.max_weight, 1..=u32::MAX)?;
        if self.statistics.len() > MAX_PATTERNS {
            return Err(Problem::invalid(
                "statistics",
                format!("must have at most {MAX_PATTERNS} patterns"),
            ));
        }
        if self.tied.iter().any(|group| group.len() < 2) {
            return Err(Problem::invalid("tied", "each group must name at least two tensors"));
        }
        Ok(())
    }

    fn validate_scheme(&self) -> Result<(), Problem> {
        check_range("protocol", self.protocol, 1..=LATEST_PROTOCOL)?;
        match self.scheme {
            SchemeName::Unknown => {
                let [small, large] = SchemeName::PUBLISHED;
                Err(Problem::invalid("scheme", format!("must be keyfold, {small} or {large}")))
            }
            SchemeName::Keyfold => Ok(()),
            _ if self.is_version_2() => Err(Problem::invalid(
                "scheme",
                "the published scheme has no version 2, and no sums",
            )),
            _ if self.spares > Some(0) => {
                Err(Problem::invalid("spares", "the published scheme has none"))
            }
            _ => Ok(()),
        }
    }

    fn validate_metrics(&self) -> Result<(), Problem> {
        self.metrics.iter().try_for_each(|name| check_name("metrics", name))?;
        let distinct = BTreeSet::from_iter(&self.metrics).len();
        if distinct != self.metrics.len() || distinct > MAX_METRICS {
            return Err(Problem::invalid(
                "metrics",
                format!("must be at most {MAX_METRICS} distinct names"),
            ));
        }
        if self.metrics.iter().any(|name| name.starts_with(SCORE_PREFIX)) {
            let rule = format!("names that start with {SCORE_PREFIX} are kept for scorers");
            return Err(Problem::invalid("metrics", rule));
        }

        let mut known = self.metrics.clone();
        known.extend(self.evaluation.iter().flat_map(EvaluationTerms::names));
        if let Some(scorer) = &self.scorer {
            // It names a file on the aggregator.
            let plain = |c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
            if !(1..=64).contains(&scorer.len()) || !scorer.bytes().all(plain) {
                return Err(Problem::invalid("scorer", "must be 1 to 64 of a-z, 0-9, _ and -"));
            }
            known.extend(["loss", "accuracy"].map(|score| format!("{SCORE_PREFIX}{score}")));
        }
        self.early_stop.iter().try_for_each(|stop| stop.validate(&known))
    }
}

/// Checks the size and the depth of a free-form object.
pub(crate) fn check_object(
    field: &str,
    object: &Map<String, Value>,
    max_bytes: usize,
) -> Result<(), Problem> {
    let object = json!(object);
    if object.to_string().len() > max_bytes || depth(&object) > MAX_DEPTH {
        let rule = format!("must fit in {max_bytes} bytes and {MAX_DEPTH} levels");
        return Err(Problem::invalid(field, rule));
    }
    Ok(())
}

/// How many levels of arrays and objects a JSON value has.
fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::EarlyStop;

    fn faulty_field(change: impl FnOnce(&mut CampaignSpec)) -> Option<String> {
        let mut spec = CampaignSpec::new("digits");
        change(&mut spec);
        spec.validate().err().and_then(|problem| problem.field)
    }

    #[test]
    fn a_range_of_zero_or_less_or_not_a_number_is_refused() {
        for range in [0.0, -1.0, f64::NAN, f64::INFINITY, 3e9] {
            assert_eq!(faulty_field(|spec| spec.range = Some(range)).unwrap(), "range");
        }
        assert_eq!(faulty_field(|spec| spec.range = Some(0.1)), None);
    }

    #[test]
    fn each_broken_rule_names_its_field() {
        type Change = fn(&mut CampaignSpec);
        let cases: [(&str, Change); _] = [
            ("name", |spec| spec.name.clear()),
            ("name", |spec| spec.name.push_str("\u{1b}[2J")),
            ("rounds", |spec| spec.rounds = Some(0)),
            ("colluders", |spec| spec.colluders = u32::MAX),
            ("min_cohort", |spec| spec.min_cohort = 1),
            ("min_cohort", |spec| spec.colluders = 2),
            ("min_roster", |spec| spec.min_roster = Some(2)),
            ("max_roster", |spec| spec.max_roster = 2),
            ("max_roster", |spec| spec.max_roster = 58_027),
            ("max_key_holders", |spec| (spec.colluders, spec.max_key_holders) = (1, 2)),
            ("precision", |spec| spec.precision = 25),
            ("min_range", |spec| spec.min_range = Some(0.0)),
            ("range", |spec| (spec.range, spec.min_range) = (Some(0.1), Some(0.3))),
            ("frozen_digest", |spec| spec.frozen_digest = Some("two words".into())),
            ("weighting", |spec| spec.weighting = "eqal".parse().unwrap()),
            ("settings", |spec| {
                spec.settings
                    .extend([("deep".into(), (0..32).fold(json!(0), |inner, _| json!([inner])))])
            }),
            ("optimiser.name", |spec| spec.optimiser.name = "adam".parse().unwrap()),
            ("optimiser.learning_rate", |spec| spec.optimiser.learning_rate = Some(f64::NAN)),
            ("optimiser.beta2", |spec| spec.optimiser.beta2 = 1.0),
            ("optimiser.tau", |spec| spec.optimiser.tau = 0.0),
            ("early_stop.metric", |spec| {
                spec.early_stop = Some(EarlyStop::new("loss", crate::Goal::Minimise))
            }),
            ("early_stop.metric", |spec| {
                spec.early_stop = Some(EarlyStop::new("held_out_loss", crate::Goal::Minimise))
            }),
            ("scorer", |spec| spec.scorer = Some("../other/digits".into())),
            ("scorer", |spec| spec.scorer = Some(String::new())),
            ("metrics", |spec| spec.metrics = vec!["held_out_loss".into()]),
            ("scheme", |spec| spec.scheme = "published".parse().unwrap()),
            ("spares", |spec| (spec.scheme, spec.spares) = (SchemeName::PUBLISHED[0], Some(1))),
            ("protocol", |spec| spec.protocol = 3),
            ("scheme", |spec| (spec.scheme, spec.protocol) = (SchemeName::PUBLISHED[0], 2)),
            ("max_roster", |spec| (spec.protocol, spec.max_roster) = (2, 16_385)),
            ("max_roster", |spec| (spec.study, spec.max_roster) = (Some(Map::new()), 1025)),
            ("sites", |spec| spec.sites = Some(3)),
            ("sites", |spec| (spec.study, spec.sites) = (Some(Map::new()), Some(2))),
            ("study", |spec| (spec.study, spec.rounds) = (Some(Map::new()), Some(1))),
            ("evaluation", |spec| spec.evaluation = Some(EvaluationTerms::new([]))),
            ("spoilers", |spec| spec.spoilers = "off".parse().unwrap()),
            ("membership", |spec| spec.membership = "closed".parse().unwrap()),
            ("max_weight", |spec| spec.max_weight = 0),
            ("tied", |spec| spec.tied = vec![vec!["alone".into()]]),
            ("metrics", |spec| spec.metrics = vec!["loss".into(); 2]),
            ("timeouts.seal_ms", |spec| spec.timeouts.seal_ms = 0),
        ];
        for (field, change) in cases {
            assert_eq!(faulty_field(change).unwrap(), field);
        }
        assert_eq!(faulty_field(|spec| spec.max_roster = 58_026), None);
    }
}
