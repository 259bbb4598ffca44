//! A tenant's audit log.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Person;
use crate::text::words;

/// An entry in a tenant's audit log, which records one change or one download of a model.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct AuditEntry {
    /// The entry's position in the log, counted from 1 without gaps.
    pub number: u64,
    /// When the action happened.
    pub at: DateTime<Utc>,
    /// The kind of party that acted.
    pub actor: Actor,
    /// The id of the credential or the client that acted, if one did.
    pub actor_id: Option<Uuid>,
    /// Who acted, if their credential came from single sign-on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub person: Option<Person>,
    /// What was done, as a kind of resource and a verb, such as `campaign.start`.
    pub action: String,
    /// The id of the resource that was acted on.
    pub subject: Uuid,
    /// More about the action, for people. The wording may change.
    pub detail: Option<String>,
}

/// The kind of party that took an audited action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Actor {
    /// The operator of the deployment.
    Operator,
    /// A person or a program with one of the tenant's credentials.
    Credential,
    /// An enrolled client.
    Client,
    /// One of Keyfold's services, of its own accord.
    Service,
    /// A kind of party that this release does not know.
    #[serde(other)]
    Unknown,
}

words!(Actor);
