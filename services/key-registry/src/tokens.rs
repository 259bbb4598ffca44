//! Signing in.

use axum::extract::State;
use chrono::Utc;
use keyfold_api::{ChallengeRequest, Code, Grant, Token, TokenChallenge};
use keyfold_service::auth::{Admin, Caller, Member};
use keyfold_service::extract::Json;
use keyfold_service::{Failure, Result};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::Registry;

pub(crate) fn routes() -> OpenApiRouter<Registry> {
    OpenApiRouter::new().routes(routes!(create_token)).routes(routes!(create_challenge))
}

/// Exchange a credential or a signed challenge for a token
#[utoipa::path(
    post, path = "/v1/tokens", tag = "tokens", security(()),
    responses((status = OK, description = "The token", body = Token)),
)]
async fn create_token(
    State(registry): State<Registry>,
    Json(grant): Json<Grant>,
) -> Result<Json<Token>> {
    let now = Utc::now();
    let caller = match grant {
        Grant::Credential(secret) if registry.issuer.is_operator(&secret) => Caller::Operator,
        Grant::Credential(secret) => {
            let credential = registry.catalog.credential_by_secret(&secret).await?;
            let unknown =
                || Failure::new(Code::Unauthenticated, "the credential is unknown or revoked");
            let credential = credential.ok_or_else(unknown)?;
            Caller::Admin(Admin { tenant: credential.tenant, credential: credential.id })
        }
        Grant::SignedChallenge { identity, challenge, signature } => {
            registry.issuer.check_challenge(identity, &challenge, now)?;
            // The signature comes first, so that only its holder learns whether an identity is known.
            let signed = identity.verify_sign_in(&challenge, &signature);
            signed.map_err(|error| Failure::new(Code::Unauthenticated, error))?;
            let unknown = || {
                Failure::new(
                    Code::UnknownIdentity,
                    "this key is not enrolled: it needs an invitation",
                )
            };
            let client =
                registry.catalog.client_by_identity(identity).await?.ok_or_else(unknown)?;
            Caller::Client(Member { tenant: client.tenant, client: client.id })
        }
    };
    Ok(Json(registry.issuer.token(caller, now)?))
}

/// Get a challenge for a client to sign
#[utoipa::path(
    post, path = "/v1/token-challenges", tag = "tokens", security(()),
    responses((status = OK, description = "The challenge", body = TokenChallenge)),
)]
async fn create_challenge(
    State(registry): State<Registry>,
    Json(request): Json<ChallengeRequest>,
) -> Json<TokenChallenge> {
    Json(TokenChallenge { challenge: registry.issuer.challenge(request.identity, Utc::now()) })
}
