//! Who is calling. A handler states the role that it needs by the type of an argument.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};

use axum::extract::{FromRef, FromRequestParts};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use keyfold_api::{ClientId, Code, CredentialId, TenantId};
use keyfold_store::{Catalog, Purpose};
use serde::{Deserialize, Serialize};

use crate::{Failure, Result};

/// The algorithm of every token. With a signature, only the key registry can issue one.
pub const ALGORITHM: Algorithm = Algorithm::EdDSA;

/// The content of a token.
#[derive(Debug, Serialize, Deserialize)]
pub struct Claims {
    #[serde(flatten)]
    pub caller: Caller,
    /// Seconds since 1970.
    pub exp: i64,
}

/// Anyone with a valid token.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "role", rename_all = "snake_case")]
pub enum Caller {
    Operator,
    Admin(Admin),
    Client(Member),
}

/// Whoever runs the deployment.
#[derive(Clone, Copy, Debug)]
pub struct Operator;

/// A tenant's administrator.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Admin {
    pub tenant: TenantId,
    #[serde(rename = "sub")]
    pub credential: CredentialId,
}

/// One of a tenant's clients.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Member {
    pub tenant: TenantId,
    #[serde(rename = "sub")]
    pub client: ClientId,
}

impl Caller {
    pub fn tenant(self) -> Option<TenantId> {
        match self {
            Self::Operator => None,
            Self::Admin(Admin { tenant, .. }) | Self::Client(Member { tenant, .. }) => Some(tenant),
        }
    }
}

/// Checks tokens against the key registry's public keys.
#[derive(Clone, Debug)]
pub struct Verifier {
    catalog: Catalog,
    keys: Arc<RwLock<HashMap<String, [u8; 32]>>>,
}

impl Verifier {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, keys: Arc::default() }
    }

    async fn verify(&self, token: &str) -> Result<Caller> {
        let invalid = || {
            Failure::new(
                Code::Unauthenticated,
                "the token is not valid: get one from POST /v1/tokens",
            )
        };
        let key_id = jsonwebtoken::decode_header(token).ok().and_then(|header| header.kid);
        let key_id = key_id
            .filter(|id| id.bytes().all(|byte| byte.is_ascii_alphanumeric()))
            .ok_or_else(invalid)?;
        let key = self.key(key_id).await?.ok_or_else(invalid)?;

        let mut validation = Validation::new(ALGORITHM);
        validation.leeway = 0;
        let caller = match jsonwebtoken::decode::<Claims>(
            token,
            &DecodingKey::from_ed_der(&key),
            &validation,
        ) {
            Ok(token) => token.claims.caller,
            Err(error) if *error.kind() == ErrorKind::ExpiredSignature => {
                return Err(Failure::new(Code::TokenExpired, "the token has expired: get another"));
            }
            Err(_) => return Err(invalid()),
        };
        // Otherwise a token could outlive its credential long enough to create a new one.
        if let Caller::Admin(admin) = caller
            && !self.catalog.credential_is_valid(admin.credential).await?
        {
            return Err(Failure::new(
                Code::Unauthenticated,
                "the token's credential has been revoked",
            ));
        }
        Ok(caller)
    }

    async fn key(&self, id: String) -> Result<Option<[u8; 32]>> {
        if let Some(&key) = self.keys.read().unwrap_or_else(PoisonError::into_inner).get(&id) {
            return Ok(Some(key));
        }
        let key = self.catalog.public_key(Purpose::Token, &id).await?;
        self.keys.write().unwrap_or_else(PoisonError::into_inner).extend(key.map(|key| (id, key)));
        Ok(key)
    }
}

impl<S: Sync> FromRequestParts<S> for Caller
where
    Verifier: FromRef<S>,
{
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let header =
            parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        match header {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                Verifier::from_ref(state).verify(token.trim()).await
            }
            _ => Err(Failure::new(
                Code::Unauthenticated,
                "send a token as `Authorization: Bearer TOKEN`",
            )),
        }
    }
}

fn forbidden(role: &str) -> Failure {
    let detail = format!("only {role} may do this, and the token is for another role");
    Failure::new(Code::Forbidden, detail)
}

macro_rules! roles {
    ($($role:ident, $name:literal, $pattern:pat => $value:expr;)*) => {$(
        impl<S: Sync> FromRequestParts<S> for $role
        where
            Verifier: FromRef<S>,
        {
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
    Admin, "a tenant's administrator", Caller::Admin(admin) => admin;
    Member, "an enrolled client", Caller::Client(member) => member;
}
