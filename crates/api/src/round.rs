//! The history of a campaign's rounds.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::words;
use crate::{ClientId, Clipping};

/// A step of a round in which clients send a message. The phases are listed in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    /// Each client trains, and sends its masked update.
    Upload,
    /// Each client that is still online sends a signed key for this round.
    RollCall,
    /// Each client sends the key of its mask, hidden so that only the sum of the keys can be found.
    Seal,
    /// The key holders send what the server needs to recover the sum of the keys.
    Response,
}

/// What a round is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RoundKind {
    /// Clients train the model, and the round publishes the next version.
    #[default]
    Train,
    /// Sites answer a question or evaluate a model, and the round publishes sums. It has no upload.
    Sum,
    /// Some clients mask and seal zeros, to find one that is broken. It publishes nothing, and is
    /// void if the zeros do not add up.
    Probe,
    /// A kind that this release does not know.
    #[serde(other)]
    Unknown,
}

impl RoundKind {
    /// The phases in which a round of this kind takes messages, in order.
    #[doc(hidden)]
    pub fn phases(self) -> &'static [Phase] {
        const ALL: &[Phase] = &[Phase::Upload, Phase::RollCall, Phase::Seal, Phase::Response];
        if self == Self::Sum { &ALL[1..] } else { ALL }
    }
}

/// The record of one round of a campaign, in progress or ended.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Round {
    /// The round's number in its campaign, counted from 1. Void rounds count too.
    pub number: u64,
    /// What the round is for.
    #[serde(default)]
    pub kind: RoundKind,
    /// How far the round has got, or how it ended.
    pub status: RoundStatus,
    /// The version of the model that the round trains or evaluates. It is 0 in a study.
    pub base_version: u64,
    /// When the round started.
    pub opened_at: DateTime<Utc>,
    /// When the round was published or became void. Null while it is in progress.
    pub ended_at: Option<DateTime<Utc>>,
    /// The number of bits for each value of an update.
    pub precision: u32,
    /// The size of each client's upload.
    pub upload_bytes: u64,
    /// How many clients reached each step.
    pub participation: Participation,
    /// The round's results. Null unless it has published a model or finished an evaluation.
    pub outcome: Option<Outcome>,
    /// Why the round failed. Null unless it is void.
    pub void: Option<Void>,
}

/// The record of one round, with the clients whose updates are in its sum.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct RoundDetail {
    /// The fields that a list of rounds also has.
    #[serde(flatten)]
    pub round: Round,
    /// The clients in the sum. It is empty until the seal phase has ended and fixed the cohort.
    pub cohort: Vec<ClientId>,
}

/// How far a round has got, or how it ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RoundStatus {
    /// The model is being encrypted for the roster.
    Opening,
    /// The round is taking messages from its clients.
    Open,
    /// An aggregator is adding up the uploads, and unmasking their sum.
    Aggregating,
    /// The round has ended with a new version of the model, or with its sums.
    Published,
    /// The round has ended without changing the model.
    Void,
    /// A status that this release does not know.
    #[serde(other)]
    Unknown,
}

impl RoundStatus {
    /// Whether the round is published or void.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Published | Self::Void)
    }
}

/// How many clients reached each step of a round. All counts but `roster` are filled in when the
/// round's last phase ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Participation {
    /// The clients that were drawn for the round.
    pub roster: u32,
    /// The clients that sent a complete upload.
    pub uploaded: u32,
    /// The clients that answered the roll call.
    pub answered: u32,
    /// The clients that were chosen as key holders.
    pub key_holders: u32,
    /// The clients that sent a seal in time.
    pub sealed: u32,
    /// The key holders that responded. A round goes on as soon as enough have, so this can be below
    /// `key_holders` although none dropped out.
    pub responded: u32,
}

/// The results of a published round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Outcome {
    /// The version of the model that the round published or evaluated.
    pub model_version: u64,
    /// For each tensor whose range was too small, the number of clients that it clipped.
    pub clipped: BTreeMap<String, u32>,
    /// The weighted mean of each metric that enough clients reported, and the scorer's figures.
    /// After an evaluation, its metrics.
    pub metrics: BTreeMap<String, f64>,
    /// The metrics that are left out, since fewer clients than the minimum cohort may have
    /// reported them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<String>,
    /// Whether every client sent the model back as it had received it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unchanged: bool,
    /// Why the campaign's scorer gave no figures, if it has one and did not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unscored: Option<String>,
    /// In a private campaign, the standard deviation of the noise in each metric.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub noise: BTreeMap<String, f64>,
    /// In a private `train` round, the clip and how many units it reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub clipping: Option<Clipping>,
}

/// Why a round did not change the model.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Void {
    /// The kind of failure, for programs.
    pub reason: VoidReason,
    /// An explanation for people.
    pub detail: String,
}

impl Void {
    /// Pairs a reason with its explanation.
    pub fn new(reason: VoidReason, detail: impl fmt::Display) -> Self {
        Self { reason, detail: detail.to_string() }
    }
}

impl fmt::Display for Void {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

/// The kind of failure that made a round void.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VoidReason {
    /// Fewer clients than the minimum cohort were left.
    TooFewClients,
    /// More key holders dropped out than the round's spares allow.
    TooFewKeyHolders,
    /// The clients with the largest weights left, and the others' mean would be mostly rounding.
    TooLittleWeight,
    /// The sum failed a check, so some client's message was not made as the protocol says.
    InvalidSum,
    /// A service or a store failed.
    Interrupted,
    /// The campaign was stopped.
    Stopped,
    /// A reason that this release does not know.
    #[serde(other)]
    Unknown,
}

words!(Phase, RoundKind, RoundStatus, VoidReason);
