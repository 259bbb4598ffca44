//! What a tenant decides about a campaign, and the rules for it.

use std::collections::BTreeSet;

use keyfold_model::RunningStatistics;
use keyfold_model::encoding::{PRECISIONS, Range};
use keyfold_protocol::client::Policy;
use keyfold_protocol::{MAX_HOLDERS, MAX_ROSTER, Packing};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::text::words;
use crate::{EarlyStop, Optimiser, Phase, Problem, SchemeName, check_name, check_range};

/// The start of the name of every metric that comes from a scorer, and of no other.
pub const SCORE_PREFIX: &str = "held_out_";

/// The highest version that any scheme has.
const LATEST_PROTOCOL: u32 = 1;
const DEFAULT_GRACE_MS: u64 = 5000;
const MAX_DIGEST_CHARS: usize = 128;
const MAX_METRICS: usize = 256;
const MAX_PATTERNS: usize = 256;
const MAX_SETTINGS_BYTES: usize = 64 << 10;
/// Replies wrap the settings in more levels, and JSON parsers stop at some depth.
const MAX_SETTINGS_DEPTH: usize = 32;
const WEEK_MS: u64 = 7 * 24 * 3_600_000;

/// A campaign's terms. All but the name have defaults. Only those in a `CampaignChange` can change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct CampaignSpec {
    /// Unique in the tenant.
    #[schema(required, min_length = 1, max_length = 100)]
    pub name: String,
    /// The campaign is complete once it has published this many rounds. Null sets no limit.
    #[schema(minimum = 1)]
    pub rounds: Option<u32>,
    /// Completes the campaign sooner, by one of its metrics.
    pub early_stop: Option<EarlyStop>,
    /// How the server turns each round's mean change into the next model.
    pub optimiser: Optimiser,
    /// Which of the tenant's clients may take part.
    pub membership: Membership,
    /// No sum over fewer clients is ever opened. At least `colluders + 2`.
    #[schema(minimum = 2)]
    pub min_cohort: u32,
    /// How many clients may collude with a server that deviates.
    pub colluders: u32,
    /// A round opens once this many clients are online. Null means `min_cohort`.
    pub min_roster: Option<u32>,
    /// With more clients online than this, a round draws this many at random.
    pub max_roster: u32,
    /// Once this many clients have uploaded, the others have only `timeouts.grace_ms` left. Null
    /// waits for all of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upload_quorum: Option<u32>,
    /// The most clients that hold a share of each round's key. At least `colluders + 2`.
    #[schema(maximum = 1024)]
    pub max_key_holders: u32,
    /// How many key holders may drop out, as far as is safe. Null means 1, or a quarter of 16 or more.
    pub spares: Option<u16>,
    /// Bits for each value of an update.
    #[schema(minimum = 8, maximum = 24)]
    pub precision: u32,
    /// Clips changes to float tensors here, rounded up to a power of two. Null follows the updates.
    pub range: Option<f64>,
    /// No tensor's range is ever smaller than this, rounded up to a power of two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_range: Option<f64>,
    /// How much each client counts in the mean.
    pub weighting: Weighting,
    /// The largest weight that a client may declare.
    #[schema(minimum = 1)]
    pub max_weight: u32,
    /// Patterns for tensors of running statistics, which are averaged and never optimised.
    /// Those ending in `var` or `variance` stay at 0 or above.
    pub statistics: Vec<String>,
    /// Groups of tensors that are one tensor under several names.
    pub tied: Vec<Vec<String>>,
    /// A digest of the part of the model that is not trained. A client whose own differs leaves.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(min_length = 1, max_length = 128)]
    pub frozen_digest: Option<String>,
    /// Numbers that trainers report. A round publishes each one's weighted mean, if enough clients
    /// reported it.
    pub metrics: Vec<String>,
    /// One of the operator's scorers, which adds `held_out_loss` and `held_out_accuracy` to each
    /// round's metrics.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(pattern = "^[a-z0-9_-]{1,64}$")]
    pub scorer: Option<String>,
    /// Passed to every trainer.
    #[schema(value_type = Object)]
    pub settings: Map<String, Value>,
    /// How long each phase waits for clients.
    pub timeouts: Timeouts,
    /// How updates are hidden.
    #[serde(skip_serializing_if = "SchemeName::is_keyfold")]
    pub scheme: SchemeName,
    /// The version of the scheme's protocol and formats that all of the campaign's rounds use.
    #[serde(skip_serializing_if = "is_first_version")]
    #[schema(minimum = 1)]
    pub protocol: u32,
}

/// How much each client counts in the mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Weighting {
    /// By the weight that it declares, usually its number of examples.
    Declared,
    /// Every client counts the same.
    Equal,
    /// A value from a newer server.
    #[serde(other)]
    Unknown,
}

/// Which of the tenant's clients may take part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Membership {
    /// All of them.
    Open,
    /// Those that the tenant has admitted.
    Listed,
    /// A value from a newer server.
    #[serde(other)]
    Unknown,
}

words!(Weighting, Membership);

/// How long each phase of a round waits for clients. A phase ends sooner once everyone has answered or gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeouts {
    /// To download the model, train and upload.
    pub upload_ms: u64,
    /// To finish that, once `upload_quorum` clients have. It is left out at its default, 5,000.
    #[serde(skip_serializing_if = "is_default_grace")]
    pub grace_ms: u64,
    /// To answer the roll call.
    pub roll_call_ms: u64,
    /// To send a seal.
    pub seal_ms: u64,
    /// For a key holder to answer the challenge.
    pub response_ms: u64,
    /// A client counts as gone after this long without a heartbeat.
    pub presence_ms: u64,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            upload_ms: 3_600_000,
            grace_ms: DEFAULT_GRACE_MS,
            roll_call_ms: 30_000,
            seal_ms: 30_000,
            response_ms: 30_000,
            presence_ms: 30_000,
        }
    }
}

impl Timeouts {
    /// The timeout of one phase, in milliseconds.
    pub fn of(&self, phase: Phase) -> u64 {
        match phase {
            Phase::Upload => self.upload_ms,
            Phase::RollCall => self.roll_call_ms,
            Phase::Seal => self.seal_ms,
            Phase::Response => self.response_ms,
        }
    }

    fn validate(&self) -> Result<(), Problem> {
        check_range("timeouts.upload_ms", self.upload_ms, 100..=WEEK_MS)?;
        check_range("timeouts.grace_ms", self.grace_ms, 0..=WEEK_MS)?;
        check_range("timeouts.roll_call_ms", self.roll_call_ms, 100..=WEEK_MS)?;
        check_range("timeouts.seal_ms", self.seal_ms, 100..=WEEK_MS)?;
        check_range("timeouts.response_ms", self.response_ms, 100..=WEEK_MS)?;
        check_range("timeouts.presence_ms", self.presence_ms, 500..=WEEK_MS)
    }
}

impl Default for CampaignSpec {
    fn default() -> Self {
        Self {
            name: String::new(),
            rounds: None,
            early_stop: None,
            optimiser: Optimiser::default(),
            membership: Membership::Open,
            min_cohort: 3,
            colluders: 0,
            min_roster: None,
            max_roster: 1000,
            upload_quorum: None,
            max_key_holders: 64,
            spares: None,
            precision: 16,
            range: None,
            min_range: None,
            weighting: Weighting::Declared,
            max_weight: 1_000_000_000,
            statistics: RunningStatistics::default().0,
            tied: Vec::new(),
            frozen_digest: None,
            metrics: Vec::new(),
            scorer: None,
            settings: Map::new(),
            timeouts: Timeouts::default(),
            scheme: SchemeName::Keyfold,
            protocol: 1,
        }
    }
}

impl CampaignSpec {
    /// A campaign of this name, with every other term at its default.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// How many clients must be online for a round to open.
    pub fn quorum(&self) -> u32 {
        self.min_roster.unwrap_or(self.min_cohort)
    }

    /// Whether a round can go on before all of its roster has uploaded or timed out.
    #[doc(hidden)]
    pub fn has_upload_quorum(&self) -> bool {
        self.upload_quorum.is_some_and(|quorum| quorum < self.max_roster)
    }

    /// Raises each term that is below what clients with [`Policy::strict`] ask for, and lists the
    /// members.
    pub fn make_strict(&mut self) {
        (self.membership, self.weighting) = (Membership::Listed, Weighting::Equal);
        self.colluders = self.colluders.max(1);
        self.min_cohort = self.min_cohort.max(self.colluders.saturating_add(2));
        self.precision = self.precision.max(Policy::STRICT_PRECISION);
        self.min_range = Some(self.min_range.unwrap_or(0.0).max(Policy::STRICT_RANGE));
        let holders = self.min_cohort.min(Policy::STRICT_KEY_HOLDERS);
        self.max_key_holders = self.max_key_holders.max(holders);
    }

    /// Finds the first field that breaks a rule.
    pub fn validate(&self) -> Result<(), Problem> {
        check_name("name", &self.name)?;
        check_range("rounds", self.rounds.unwrap_or(1), 1..=u32::MAX)?;
        if self.membership == Membership::Unknown {
            return Err(Problem::invalid("membership", "must be open or listed"));
        }
        self.validate_scheme()?;
        self.validate_metrics()?;
        self.optimiser.algorithm()?;
        self.validate_sizes()?;
        self.validate_encoding()?;
        let settings = json!(self.settings);
        if settings.to_string().len() > MAX_SETTINGS_BYTES || depth(&settings) > MAX_SETTINGS_DEPTH
        {
            let rule =
                format!("must fit in {MAX_SETTINGS_BYTES} bytes and {MAX_SETTINGS_DEPTH} levels");
            return Err(Problem::invalid("settings", rule));
        }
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

/// Servers from before the field refuse a request that has it.
fn is_first_version(version: &u32) -> bool {
    *version == 1
}

/// Servers from before the field refuse a request that has it.
fn is_default_grace(grace_ms: &u64) -> bool {
    *grace_ms == DEFAULT_GRACE_MS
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
            ("protocol", |spec| spec.protocol = 2),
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
