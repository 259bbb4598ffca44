//! Why clients are not taking part in a campaign.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ClientId;
use crate::text::words;

/// The largest number of characters in the `detail` of an [`AbsenceReport`].
pub const MAX_ABSENCE_CHARS: usize = 500;

/// A client that is missing from a campaign, or that missed the last round for which it was drawn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Absence {
    /// The client's id. Null for an identity that has been admitted, but has not enrolled.
    pub client: Option<ClientId>,
    /// The client's name, if it has one.
    pub name: Option<String>,
    /// The kind of absence, for programs.
    pub reason: AbsenceReason,
    /// An explanation for people. For `refused` and `sat_out`, the client itself wrote it.
    pub detail: String,
    /// When the absence began, if that is known.
    pub since: Option<DateTime<Utc>>,
}

/// Why a client is not taking part in a campaign.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AbsenceReason {
    /// It has never been online in this campaign.
    NotJoined,
    /// It is waiting for the tenant to admit it.
    NotAdmitted,
    /// It has left, or its heartbeats have stopped.
    Offline,
    /// It missed a phase's timeout.
    Late,
    /// It skipped a round, and stays for the next.
    SatOut,
    /// It does not accept the campaign's terms or model, and has left.
    Refused,
    /// It has used all of its attempts in a private campaign, and has left.
    OutOfAttempts,
    /// It has been found to spoil sums, and is kept out until an administrator readmits it.
    Suspended,
    /// A reason that this release does not know.
    #[serde(other)]
    Unknown,
}

/// A client's own report of why it is not taking part. The tenant can read it, so it must not
/// depend on the client's data.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct AbsenceReport {
    /// One of `not_admitted`, `sat_out`, `refused` and `out_of_attempts`.
    pub reason: AbsenceReason,
    /// An explanation for people.
    #[schema(max_length = 500)]
    pub detail: String,
}

/// A client that the coordinator keeps out of a campaign, because it has spoiled sums.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Suspension {
    /// The client's id.
    pub client: ClientId,
    /// The evidence against it, for people.
    pub detail: String,
    /// When it was suspended.
    pub created_at: DateTime<Utc>,
}

words!(AbsenceReason);
