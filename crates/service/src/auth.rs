//! Identifies the caller of a request.
//!
//! A handler states the role that it needs by taking an extractor as an argument: [`Operator`],
//! [`Admin`], [`Viewer`] or [`AuthenticatedClient`]. A caller in another role gets status 403.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use chrono::Utc;
use jsonwebtoken::Algorithm;
use keyfold_api::{Actor, ClientId, Code, CredentialId, Problem, Role, TenantId};
use keyfold_protocol::Identity;
use keyfold_store::catalog::AuditContext;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Failure, Result};

/// The signature algorithm of every token. It is asymmetric, so any service can verify a token
/// while only the key registry can issue one.
pub const ALGORITHM: Algorithm = Algorithm::EdDSA;

/// The payload of a token, which is a JWT.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Claims {
    /// Whom the token was issued to.
    #[serde(flatten)]
    pub caller: Caller,
    /// When the token expires, in seconds since 1970.
    pub exp: i64,
}

/// The authenticated sender of a request. As an extractor, it accepts any valid token.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "snake_case")]
pub enum Caller {
    /// Whoever runs the deployment. The operator belongs to no tenant.
    Operator,
    /// A tenant's administrator, who may change the tenant's resources.
    Admin(CredentialHolder),
    /// A tenant's viewer, who may only read.
    Viewer(CredentialHolder),
    /// An enrolled client, which takes part in campaigns.
    Client(AuthenticatedClient),
}

/// A person or program that signed in with one of a tenant's credentials.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CredentialHolder {
    /// The tenant that owns the credential.
    pub tenant: TenantId,
    /// The credential that was used. The token stops working when that expires or is revoked.
    #[serde(rename = "sub")]
    pub credential: CredentialId,
}

/// An extractor that accepts only the operator, who runs the deployment.
#[derive(Clone, Copy, Debug)]
pub struct Operator;

/// An extractor that accepts only a tenant's administrator, and gives its [`AuditContext`].
#[derive(Clone, Copy, Debug)]
pub struct Admin(pub AuditContext);

/// An extractor that accepts a tenant's viewer or administrator, and gives the tenant's id.
#[derive(Clone, Copy, Debug)]
pub struct Viewer(pub TenantId);

/// An authenticated client of a tenant. As an extractor, it accepts only clients.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AuthenticatedClient {
    /// The tenant in which the client enrolled.
    pub tenant: TenantId,
    /// The client's id, which stays the same when it changes its keys.
    #[serde(rename = "sub")]
    pub client: ClientId,
    /// The public key that the client signed in with. The token stops working when that is
    /// replaced.
    pub identity: Identity,
}

impl Caller {
    /// The caller's tenant, or `None` for the operator.
    pub fn tenant(self) -> Option<TenantId> {
        match self {
            Self::Operator => None,
            Self::Admin(holder) | Self::Viewer(holder) => Some(holder.tenant),
            Self::Client(member) => Some(member.tenant),
        }
    }

    /// The role of the caller's credential, or `None` for the operator and for clients.
    pub fn role(self) -> Option<Role> {
        match self {
            Self::Admin(_) => Some(Role::Admin),
            Self::Viewer(_) => Some(Role::Viewer),
            Self::Operator | Self::Client(_) => None,
        }
    }

    /// The audit context for a change that this caller makes to `tenant` now.
    pub fn audit_context(self, tenant: TenantId) -> AuditContext {
        let actor = match self {
            Self::Operator => Actor::Operator,
            Self::Admin(_) | Self::Viewer(_) => Actor::Credential,
            Self::Client(_) => Actor::Client,
        };
        AuditContext { tenant, actor, actor_id: self.id(), at: Utc::now() }
    }

    /// The id of the caller's credential or client. The operator has none.
    pub(crate) fn id(self) -> Option<Uuid> {
        match self {
            Self::Operator => None,
            Self::Admin(holder) | Self::Viewer(holder) => Some(holder.credential.0),
            Self::Client(member) => Some(member.client.0),
        }
    }
}

/// The result of authenticating a request, which the request guard leaves for the extractors.
///
/// A failure is reported only if the handler asks for its caller, so sign-in routes need no token.
#[derive(Clone)]
pub(crate) struct AuthOutcome(pub Result<Caller, Problem>);

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        match parts.extensions.get() {
            Some(AuthOutcome(outcome)) => Ok(outcome.clone()?),
            None => Err(Failure::new(Code::Internal, "the route is not behind the request guard")),
        }
    }
}

/// The error for a caller in the wrong role. `role` names, in words, who is allowed.
pub fn forbidden(role: &str) -> Failure {
    let detail = format!("only {role} may do this, and the token is for another role");
    Failure::new(Code::Forbidden, detail)
}

/// Implements the extractor of each role, from the pattern of callers that it accepts.
macro_rules! roles {
    ($($role:ident, $name:literal, $pattern:pat => $value:expr;)*) => {$(
        impl<S: Sync> FromRequestParts<S> for $role {
            type Rejection = Failure;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
                match Caller::from_request_parts(parts, state).await? {
                    $pattern => Ok($value),
                    _ => Err(forbidden($name)),
                }
            }
        }
    )*};
}

roles! {
    Operator, "the operator", Caller::Operator => Operator;
    Admin, "a tenant's administrator",
        caller @ Caller::Admin(holder) => Admin(caller.audit_context(holder.tenant));
    Viewer, "a tenant's administrator or viewer",
        Caller::Admin(holder) | Caller::Viewer(holder) => Viewer(holder.tenant);
    AuthenticatedClient, "an enrolled client", Caller::Client(member) => member;
}
