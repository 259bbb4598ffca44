//! The key registry's types: tenants, credentials, invitations, clients and tokens.

use chrono::{DateTime, Utc};
use keyfold_protocol::{ExchangeKey, Identity, Signature};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{ClientId, CredentialId, InvitationId, Secret, TenantId};

/// An organisation. Nothing of one tenant is visible to another.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Tenant {
    pub id: TenantId,
    pub name: String,
    pub created_at: DateTime<Utc>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NewTenant {
    #[schema(min_length = 1, max_length = 100)]
    pub name: String,
}

/// A long-lived secret with which a tenant's administrator gets tokens.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Credential {
    pub id: CredentialId,
    pub tenant: TenantId,
    pub name: String,
    pub created_at: DateTime<Utc>,
    pub revoked_at: Option<DateTime<Utc>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NewCredential {
    /// Who or what will use it.
    #[schema(min_length = 1, max_length = 100)]
    pub name: String,
}

/// A new credential. Only a hash of its secret is stored.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct IssuedCredential {
    #[serde(flatten)]
    pub credential: Credential,
    pub secret: Secret,
}

/// A secret with which clients enrol in a tenant.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Invitation {
    pub id: InvitationId,
    /// How many clients may enrol with it.
    pub uses: u32,
    pub used: u32,
    pub created_at: DateTime<Utc>,
    pub expires_at: DateTime<Utc>,
    pub revoked_at: Option<DateTime<Utc>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct NewInvitation {
    #[schema(minimum = 1, maximum = 1_000_000)]
    pub uses: u32,
    /// At most a year.
    #[schema(minimum = 1, maximum = 31_536_000_000u64)]
    pub lifetime_ms: u64,
}

impl Default for NewInvitation {
    fn default() -> Self {
        Self { uses: 1, lifetime_ms: 7 * 24 * 3_600_000 }
    }
}

/// A new invitation. Only a hash of its secret is stored.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct IssuedInvitation {
    #[serde(flatten)]
    pub invitation: Invitation,
    pub secret: Secret,
}

/// A client's public keys, signed by its identity for this invitation.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Enrolment {
    pub invitation: Secret,
    #[schema(min_length = 1, max_length = 100)]
    pub name: Option<String>,
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub identity: Identity,
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub exchange_key: ExchangeKey,
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{128}$")]
    pub signature: Signature,
}

/// An enrolled client.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Client {
    pub id: ClientId,
    pub tenant: TenantId,
    pub name: Option<String>,
    /// Its Ed25519 key, in hexadecimal.
    #[schema(value_type = String)]
    pub identity: Identity,
    /// Its X25519 key, in hexadecimal.
    #[schema(value_type = String)]
    pub exchange_key: ExchangeKey,
    pub created_at: DateTime<Utc>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ChallengeRequest {
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub identity: Identity,
}

/// Text for a client to sign. It lasts a minute by the server's clock, so the client needs none.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TokenChallenge {
    pub challenge: String,
}

/// Proof of who is asking for a token.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    /// The operator's credential, or a tenant's.
    Credential(Secret),
    /// A client's signature on a challenge.
    SignedChallenge {
        #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
        identity: Identity,
        challenge: String,
        #[schema(value_type = String, pattern = "^[0-9a-fA-F]{128}$")]
        signature: Signature,
    },
}

/// A short-lived JWT, to send as `Authorization: Bearer`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Token {
    pub token: Secret,
    pub expires_in_ms: u64,
    /// Null for the operator.
    pub tenant: Option<TenantId>,
}
