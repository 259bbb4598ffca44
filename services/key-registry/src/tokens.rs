//! The routes for signing in, and for replacing the key that signs tokens.

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{
    ChallengeRequest, Client, Code, Credential, Grant, Role, Rotation, Token, TokenChallenge,
};
use keyfold_protocol::Signature;
use keyfold_service::auth::{AuthenticatedClient, Caller, CredentialHolder, Operator};
use keyfold_service::extract::Json;
use keyfold_service::{AnonymousRoute, Failure, Result};

use crate::Registry;
use crate::binding::{self, BoundSignature, CallerUrl};

/// Exchange a credential or a signed challenge for a token
///
/// The operator, administrators and viewers send a credential. A client signs a challenge from
/// `POST /v1/token-challenges`. Send the token in later requests as `Authorization: Bearer TOKEN`.
#[utoipa::path(
    post, path = "/v1/tokens", tag = "tokens", security(()),
    params(CallerUrl, BoundSignature),
    responses((status = OK, description = "The token", body = Token)),
)]
pub(crate) async fn create_token(
    State(registry): State<Registry>,
    CallerUrl { url }: CallerUrl,
    BoundSignature { signature }: BoundSignature,
    Json(grant): Json<Grant>,
) -> Result<Json<Token>> {
    let route = match grant {
        Grant::Credential(_) => AnonymousRoute::CredentialSignIn,
        Grant::SignedChallenge { .. } => AnonymousRoute::ClientSignIn,
    };
    let permit = registry.guard.queue_anonymous(route).await?;
    let caller = identify(&registry, grant, url.as_deref().zip(signature)).await?;
    drop(permit);
    registry.guard.check_rate(caller)?;
    // An administrator has given its credential to whatever is at that URL, and so trusts it.
    if let (Caller::Admin(holder), Some(url)) = (caller, url) {
        registry.catalog.add_tenants_url(holder.tenant, &url, Utc::now()).await?;
    }
    Ok(Json(registry.issuer.token(caller, Utc::now()).await?))
}

/// Checks a credential or a signed challenge, and returns whose it is.
async fn identify(
    Registry { catalog, issuer, .. }: &Registry,
    grant: Grant,
    binding: Option<(&str, Signature)>,
) -> Result<Caller> {
    let refuse = |detail: &str| Failure::new(Code::Unauthenticated, detail);
    match grant {
        Grant::Credential(secret) if issuer.is_operator(&secret) => Ok(Caller::Operator),
        Grant::Credential(secret) => {
            let credential = catalog.credential_by_secret(&secret, Utc::now()).await?;
            let Credential { id, tenant, role, .. } = credential
                .ok_or_else(|| refuse("the credential is unknown, expired or revoked"))?;
            let holder = CredentialHolder { tenant, credential: id };
            match role {
                Role::Admin => Ok(Caller::Admin(holder)),
                Role::Viewer => Ok(Caller::Viewer(holder)),
                _ => Err(refuse("the credential's role is from a newer release")),
            }
        }
        Grant::SignedChallenge { identity, challenge, signature } => {
            issuer.check_challenge(identity, &challenge, Utc::now())?;
            // Checked before the look-up, so that only a key's owner learns whether it is enrolled.
            let signed = identity.verify_sign_in(&challenge, &signature);
            signed.map_err(|error| refuse(&error.to_string()))?;
            match catalog.client_by_identity(identity).await? {
                Some(client @ Client { id, tenant, revoked_at: None, .. }) => {
                    binding::check(catalog, &client, &challenge, binding).await?;
                    Ok(Caller::Client(AuthenticatedClient { tenant, client: id, identity }))
                }
                Some(_) => Err(refuse("this client has been revoked")),
                None => Err(Failure::new(
                    Code::UnknownIdentity,
                    "this key is not enrolled, or has been replaced: it needs an invitation",
                )),
            }
        }
    }
}

/// Replace the key that signs tokens
///
/// Only the operator may do this. Existing tokens keep working for at most `overlap_ms`. Their
/// holders then sign in again, as they do when a token expires.
#[utoipa::path(
    post, path = "/v1/token-keys", tag = "tokens",
    responses((status = NO_CONTENT, description = "New tokens have a new key")),
)]
pub(crate) async fn rotate_token_key(
    _: Operator,
    State(registry): State<Registry>,
    Json(rotation): Json<Rotation>,
) -> Result<StatusCode> {
    let now = Utc::now();
    registry.issuer.rotate(now, rotation.end(now)?).await?;
    tracing::info!(rotation.overlap_ms, "the operator has replaced the token key");
    Ok(StatusCode::NO_CONTENT)
}

/// Get a challenge for a client to sign
///
/// The client has one minute to sign it and exchange it for a token at `POST /v1/tokens`.
#[utoipa::path(
    post, path = "/v1/token-challenges", tag = "tokens", security(()),
    responses((status = OK, description = "The challenge", body = TokenChallenge)),
)]
pub(crate) async fn create_challenge(
    State(registry): State<Registry>,
    Json(request): Json<ChallengeRequest>,
) -> Json<TokenChallenge> {
    Json(TokenChallenge { challenge: registry.issuer.challenge(request.identity, Utc::now()) })
}
