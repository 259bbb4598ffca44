//! Identifiers. Each kind of resource has its own type, so that they cannot be mixed up.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

/// Defines newtypes of [`Uuid`] that print and parse as the UUID does.
macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, ToSchema)]
        pub struct $name(pub Uuid);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl FromStr for $name {
            type Err = uuid::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                text.trim().parse().map(Self)
            }
        }
    )*};
}

ids! {
    /// The UUID of a tenant.
    TenantId,
    /// The UUID of a credential. It is not secret.
    CredentialId,
    /// The UUID of an invitation. It is not secret.
    InvitationId,
    /// The UUID that a client is given when it enrols.
    ClientId,
    /// The UUID of a campaign.
    CampaignId,
    /// The UUID of a question in a study.
    QuestionId,
    /// The UUID of one run of a client's process, which the process chooses at random.
    SessionId
}
