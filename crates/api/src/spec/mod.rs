//! What a tenant decides about a campaign.

mod private;
mod rules;
mod timeouts;

use keyfold_model::RunningStatistics;
use keyfold_protocol::client::Policy;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

pub(crate) use self::rules::check_object;
pub use self::timeouts::Timeouts;
pub(crate) use self::timeouts::WEEK_MS;
use crate::text::words;
use crate::{EarlyStop, EvaluationTerms, Optimiser, Privacy, SchemeName};

/// The start of the name of every metric that comes from a scorer, and of no other.
pub const SCORE_PREFIX: &str = "held_out_";

/// A campaign's terms. All but the name have defaults. Only those in a `CampaignChange` can change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct CampaignSpec {
    /// Unique in the tenant.
    #[schema(required, min_length = 1, max_length = 100)]
    pub name: String,
    /// The campaign is complete once it has published this many rounds. Null sets no limit. It is 0 in
    /// a private evaluation, and otherwise at least 1.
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
    /// `evaluation`, `study` and `privacy` raise it to 2.
    #[serde(skip_serializing_if = "is_first_version")]
    #[schema(minimum = 1)]
    pub protocol: u32,
    /// Evaluates the model on the sites' own test data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evaluation: Option<EvaluationTerms>,
    /// Makes the campaign a study, which has no model and answers questions. Its sites are shown
    /// this object before they join.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub study: Option<Map<String, Value>>,
    /// How many sites a study or an evaluation waits for before it fixes its list. Null takes the
    /// listed members, or else the first roster.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 2, maximum = 1024)]
    pub sites: Option<u32>,
    /// Whether the members may fetch the model once the campaign has ended. Null means no in
    /// version 1 of the protocol, and yes in version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_final_model: Option<bool>,
    /// Gives differential privacy. All clients then weigh the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub privacy: Option<Privacy>,
    /// What the coordinator does about a client that keeps making sums invalid.
    #[serde(skip_serializing_if = "Spoilers::is_default")]
    pub spoilers: Spoilers,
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

/// What the coordinator does about a client that keeps making sums invalid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Spoilers {
    /// It leaves suspects out of rosters until it can suspend one. Where it cannot, it probes.
    #[default]
    Search,
    /// It only probes. That exposes nothing, but finds only a client that is broken.
    Probe,
    /// It does nothing.
    Ignore,
    /// A value from a newer server.
    #[serde(other)]
    Unknown,
}

impl Spoilers {
    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

words!(Weighting, Membership, Spoilers);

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
            evaluation: None,
            study: None,
            sites: None,
            share_final_model: None,
            privacy: None,
            spoilers: Spoilers::Search,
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

    /// The quorum once this many clients have been suspended. Rounds do not wait for those.
    #[doc(hidden)]
    pub fn quorum_without(&self, suspended: usize) -> u32 {
        let suspended = suspended.try_into().unwrap_or(u32::MAX);
        self.quorum().saturating_sub(suspended).max(self.min_cohort)
    }

    /// Whether a round can go on before all of its roster has uploaded or timed out.
    #[doc(hidden)]
    pub fn has_upload_quorum(&self) -> bool {
        self.upload_quorum.is_some_and(|quorum| quorum < self.max_roster)
    }

    /// Whether the campaign has `sum` rounds.
    #[doc(hidden)]
    pub fn has_sums(&self) -> bool {
        self.evaluation.is_some() || self.study.is_some()
    }

    /// Sets the terms of a new campaign that follow from its others, but for the noise.
    #[doc(hidden)]
    pub fn settle(&mut self) {
        if self.is_version_2() && self.protocol == 1 {
            self.protocol = 2;
        }
        let attempts = self.privacy.as_ref().and_then(|privacy| self.attempts(privacy));
        if let Some(privacy) = &mut self.privacy {
            (privacy.max_rounds, privacy.noise_multiplier) = (attempts, None);
            self.weighting = Weighting::Equal;
        }
    }

    /// Whether the members may fetch the model once the campaign has ended.
    pub fn shares_final_model(&self) -> bool {
        self.study.is_none() && self.share_final_model.unwrap_or(self.is_version_2())
    }

    /// Whether the early stop watches a figure of the evaluation. That comes before a metric of the
    /// same name that trainers report.
    #[doc(hidden)]
    pub fn stops_on_evaluation(&self) -> bool {
        let both = self.early_stop.as_ref().zip(self.evaluation.as_ref());
        both.is_some_and(|(stop, terms)| terms.names().any(|name| name == stop.metric))
    }

    fn is_version_2(&self) -> bool {
        self.protocol == 2 || self.has_sums() || self.privacy.is_some()
    }

    /// Raises each term that is below what clients with [`Policy::strict`] ask for, lists the
    /// members, and turns off the search for spoilers.
    pub fn make_strict(&mut self) {
        (self.membership, self.weighting) = (Membership::Listed, Weighting::Equal);
        self.colluders = self.colluders.max(1);
        if self.spoilers == Spoilers::Search {
            self.spoilers = Spoilers::Probe;
        }
        self.min_cohort = self.min_cohort.max(self.colluders.saturating_add(2));
        self.precision = self.precision.max(Policy::STRICT_PRECISION);
        self.min_range = Some(self.min_range.unwrap_or(0.0).max(Policy::STRICT_RANGE));
        let holders = self.min_cohort.min(Policy::STRICT_KEY_HOLDERS);
        self.max_key_holders = self.max_key_holders.max(holders);
    }
}

/// Servers from before the field refuse a request that has it.
fn is_first_version(version: &u32) -> bool {
    *version == 1
}
