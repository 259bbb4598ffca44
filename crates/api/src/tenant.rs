//! Tenants, and how much each may use.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::TenantId;

/// An organisation with its own campaigns, clients and credentials, which no other tenant can see.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Tenant {
    /// The id by which routes refer to it.
    pub id: TenantId,
    /// The name that the operator gave it.
    pub name: String,
    /// The most that it may use.
    pub quotas: Amounts,
    /// When it was created.
    pub created_at: DateTime<Utc>,
}

/// A request to create a tenant.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NewTenant {
    /// A name that no other tenant has.
    #[schema(min_length = 1, max_length = 100)]
    pub name: String,
}

/// A tenant's quotas, or how much of each it uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Amounts {
    /// The number of campaigns. One in any state counts, until it is deleted.
    pub campaigns: u64,
    /// The number of clients that are enrolled and not revoked.
    pub clients: u64,
    /// The size of all model versions, plus the most that the rounds in progress can store.
    pub stored_bytes: u64,
}

impl Amounts {
    /// The quotas of a new tenant.
    pub const DEFAULT_QUOTAS: Self =
        Self { campaigns: 100, clients: 100_000, stored_bytes: 1 << 40 };
}

/// Whether a deployment encrypts the models that it stores.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct ModelEncryption {
    /// True in a new deployment, and in an older one once its operator has started it.
    pub enabled: bool,
}
