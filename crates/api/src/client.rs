//! Invitations, and the clients that enrol with them.

use chrono::{DateTime, Utc};
use keyfold_protocol::{ExchangeKey, Identity, Signature};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{CampaignId, ClientId, InvitationId, Secret, TenantId};

/// An invitation, with which clients enrol in a tenant. Its secret is shown only when it is
/// created.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Invitation {
    /// The id by which it is revoked.
    pub id: InvitationId,
    /// How many clients may enrol with it.
    pub uses: u32,
    /// How many clients have enrolled with it.
    pub used: u32,
    /// The one campaign that it admits to. Null if it is for the whole tenant.
    pub campaign: Option<CampaignId>,
    /// When it was created.
    pub created_at: DateTime<Utc>,
    /// When it stops accepting enrolments.
    pub expires_at: DateTime<Utc>,
    /// When it was revoked. Null if it has not been.
    pub revoked_at: Option<DateTime<Utc>>,
}

/// A request to create an invitation.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct NewInvitation {
    /// How many clients may enrol with it. The default is 1.
    #[schema(minimum = 1, maximum = 1_000_000)]
    pub uses: u32,
    /// How long it accepts enrolments: a week by default, and at most a year.
    #[schema(minimum = 1, maximum = 31_622_400_000u64)]
    pub lifetime_ms: u64,
    /// If given, its clients can join this campaign, and no other that is open to the tenant's clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub campaign: Option<CampaignId>,
}

impl Default for NewInvitation {
    fn default() -> Self {
        Self { uses: 1, lifetime_ms: 7 * 24 * 3_600_000, campaign: None }
    }
}

/// A newly created invitation, with its secret.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct IssuedInvitation {
    /// The fields that a list of invitations also has.
    #[serde(flatten)]
    pub invitation: Invitation,
    /// The secret that clients enrol with. Keep it, since the server stores only its hash.
    pub secret: Secret,
}

/// A request to enrol a client: its public keys, signed by its identity for one invitation.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Enrolment {
    /// The invitation's secret.
    pub invitation: Secret,
    /// A name by which people can recognise the client.
    #[schema(min_length = 1, max_length = 100)]
    pub name: Option<String>,
    /// The client's Ed25519 public key, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub identity: Identity,
    /// The client's X25519 public key, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub exchange_key: ExchangeKey,
    /// The identity's signature on both keys and on the invitation's secret, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{128}$")]
    pub signature: Signature,
}

/// An enrolled client.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Client {
    /// The client's id, which stays the same when it changes its keys.
    pub id: ClientId,
    /// The tenant that it is enrolled in.
    pub tenant: TenantId,
    /// The name that it enrolled under, if it gave one.
    pub name: Option<String>,
    /// Its Ed25519 public key, in hexadecimal. Its peers know it by this.
    #[schema(value_type = String)]
    pub identity: Identity,
    /// Its X25519 public key, in hexadecimal. It receives each round's model with this.
    #[schema(value_type = String)]
    pub exchange_key: ExchangeKey,
    /// When it enrolled.
    pub created_at: DateTime<Utc>,
    /// When it was revoked. Null if it has not been.
    pub revoked_at: Option<DateTime<Utc>>,
}

/// A request to replace a client's keys, signed by both its previous identity and its new one.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct KeyRotation {
    /// The Ed25519 public key that is being replaced, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub previous_identity: Identity,
    /// The previous identity's signature on all three keys, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{128}$")]
    pub previous_signature: Signature,
    /// The new Ed25519 public key, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub identity: Identity,
    /// The new X25519 public key, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{64}$")]
    pub exchange_key: ExchangeKey,
    /// The new identity's signature on all three keys, in hexadecimal.
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{128}$")]
    pub signature: Signature,
}

/// A client of a campaign, as the other clients see it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[cfg_attr(not(feature = "server"), non_exhaustive)]
pub struct Peer {
    /// Its Ed25519 public key, in hexadecimal.
    #[schema(value_type = String)]
    pub identity: Identity,
    /// Its name, if it has one. No signature covers this, so rely only on the identity.
    pub name: Option<String>,
}

/// A request to admit an identity to a campaign. Its owner need not have enrolled yet.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Admission {
    /// The name to show for the identity until its owner enrols.
    #[schema(min_length = 1, max_length = 100)]
    pub name: Option<String>,
}
