//! The registry as an OpenID Connect client, in the authorization code flow with PKCE.

use std::error::Error;

use keyfold_api::{Code, IdentityProvider, MAX_NAME_CHARS, Person, Secret};
use keyfold_service::{Failure, Result};
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreGenderClaim,
    CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm, CoreProviderMetadata,
    CoreTokenResponse,
};
use openidconnect::{
    AdditionalClaims, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken,
    DiscoveryError, EndpointMaybeSet, EndpointNotSet, EndpointSet, IdToken, IssuerUrl, Nonce,
    OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError,
    Scope, SubjectIdentifier, TokenResponse, UserInfoClaims, UserInfoError,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use url::Url;

use super::allowed::AllowedProviders;
use super::claims::Claims;
use super::ticket::TicketSecrets;
use super::{refused, tidy};

/// The longest subject that OpenID Connect allows.
const MAX_SUBJECT_BYTES: usize = 255;

/// The library's client after discovery. The parameters say which endpoints it knows.
type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// The claims that the standard does not define, among which are a person's groups.
#[derive(Debug, Serialize, Deserialize)]
struct OtherClaims(Map<String, Value>);

impl AdditionalClaims for OtherClaims {}

type IdTokenWithGroups = IdToken<
    OtherClaims,
    CoreGenderClaim,
    CoreJweContentEncryptionAlgorithm,
    CoreJwsSigningAlgorithm,
>;

/// A client of one provider, with the endpoints and the keys that it publishes now.
///
/// Nothing is cached. People sign in rarely, and a key that is withdrawn then stops working at once.
pub(super) struct RelyingParty<'a> {
    allowed: &'a AllowedProviders,
    settings: &'a IdentityProvider,
    client: Client,
}

impl<'a> RelyingParty<'a> {
    /// Reads the provider's discovery document and its keys.
    pub(super) async fn discover(
        allowed: &'a AllowedProviders,
        settings: &'a IdentityProvider,
    ) -> Result<Self> {
        let issuer = IssuerUrl::new(settings.issuer.clone()).map_err(failed("issuer"))?;
        allowed.check([issuer.url()]).map_err(failed("issuer"))?;
        let metadata = match CoreProviderMetadata::discover_async(issuer, allowed).await {
            Err(DiscoveryError::Validation(cause)) => {
                let remedy = "set the issuer to the first of those, which is the provider's own";
                return Err(provider_failed(format!("{cause}: {remedy}")));
            }
            metadata => metadata.map_err(failed("discovery document or keys"))?,
        };
        // The registry never fetches the first of these, but it does send browsers there.
        let endpoints = [
            Some(metadata.authorization_endpoint().url()),
            metadata.token_endpoint().map(|it| it.url()),
        ];
        allowed.check(endpoints.into_iter().flatten()).map_err(failed("endpoints"))?;

        let auth_type = match metadata.token_endpoint_auth_methods_supported() {
            Some(methods) if !methods.contains(&CoreClientAuthMethod::ClientSecretBasic) => {
                AuthType::RequestBody
            }
            _ => AuthType::BasicAuth,
        };
        let id = ClientId::new(settings.client_id.clone());
        let secret =
            settings.client_secret.as_ref().map(|it| ClientSecret::new(it.expose().into()));
        let client = CoreClient::from_provider_metadata(metadata, id, secret);
        Ok(Self { allowed, settings, client: client.set_auth_type(auth_type) })
    }

    /// The provider's page at which a person signs in.
    pub(super) fn authorization_url(self, redirect_uri: Url, secrets: TicketSecrets) -> Url {
        let TicketSecrets { state, nonce, pkce_verifier } = secrets;
        let verifier = PkceCodeVerifier::new(pkce_verifier);
        let client = self.client.set_redirect_uri(RedirectUrl::from_url(redirect_uri));
        let flow = CoreAuthenticationFlow::AuthorizationCode;
        let (url, ..) = client
            .authorize_url(flow, || CsrfToken::new(state), || Nonce::new(nonce))
            .add_scopes(self.settings.scopes.iter().cloned().map(Scope::new))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier))
            .url();
        url
    }

    /// Exchanges a code for an ID token, and returns whose that is, with their groups.
    pub(super) async fn identify(
        mut self,
        code: String,
        redirect_uri: Url,
        secrets: TicketSecrets,
    ) -> Result<(Person, Vec<String>)> {
        self.client = self.client.set_redirect_uri(RedirectUrl::from_url(redirect_uri));
        let tokens = self.exchange(code, secrets.pkce_verifier).await?;
        let (subject, claims) = self.verify(&tokens, secrets.nonce)?;

        let claim = &self.settings.groups_claim;
        let (mut name, mut groups) = (claims.name(), claims.groups(claim));
        if groups.is_none() && claims.points_elsewhere(claim) {
            let remedy = "have the provider send only those that Keyfold uses";
            return Err(refused(format!("you have too many groups for an ID token: {remedy}")));
        }
        // Some providers keep their ID tokens small, and tell the rest only when they are asked.
        if groups.is_none() || name.is_none() {
            match self.user_info(&tokens, &subject).await {
                Ok(info) => (name, groups) = (name.or(info.name()), groups.or(info.groups(claim))),
                Err(cause) if groups.is_none() => {
                    return Err(refused(format!(
                        "the ID token has no claim {claim:?}: join a group, or have the claim or \
                         its scope added. The user info did not help: {cause}"
                    )));
                }
                Err(_) => {}
            }
        }
        let person = Person {
            name: name.unwrap_or_else(|| tidy(&subject, MAX_NAME_CHARS)),
            issuer: self.settings.issuer.clone(),
            subject: subject.to_string(),
        };
        Ok((person, groups.unwrap_or_default()))
    }

    async fn exchange(&self, code: String, pkce_verifier: String) -> Result<CoreTokenResponse> {
        let request = self.client.exchange_code(AuthorizationCode::new(code));
        let request = request.map_err(failed("discovery document"))?;
        let request = request.set_pkce_verifier(PkceCodeVerifier::new(pkce_verifier));
        request.request_async(self.allowed).await.map_err(|error| match error {
            RequestTokenError::ServerResponse(reply) => {
                // A provider may quote what it was sent.
                let secret = self.settings.client_secret.iter().map(Secret::expose);
                let reason = secret.fold(reply.to_string(), |text, it| text.replace(it, "…"));
                refused(format!(
                    "the identity provider refused the code or the client's secret: {reason}"
                ))
            }
            // The parser's own message may quote a token.
            RequestTokenError::Parse(error, _) => provider_failed(format!(
                "the identity provider's token endpoint gave a malformed reply, at `{}`",
                error.path()
            )),
            error => failed("token endpoint")(error),
        })
    }

    /// Returns the ID token's subject and claims. The library checks its signature, issuer,
    /// audience, expiry and nonce.
    fn verify(
        &self,
        tokens: &CoreTokenResponse,
        nonce: String,
    ) -> Result<(SubjectIdentifier, Claims)> {
        let token = tokens.id_token().ok_or_else(|| refused("the provider sent no ID token"))?;
        let token: IdTokenWithGroups = token.to_string().parse().map_err(failed("ID token"))?;
        let verifier = self.client.id_token_verifier().set_other_audience_verifier_fn(|_| true);
        let claims = token.into_claims(&verifier, &Nonce::new(nonce));
        let claims = claims
            .map_err(|error| refused(format!("the ID token is not valid: {}", causes(&error))))?;
        // A token may have other audiences too, if it says that it was issued to this one.
        let is_for_this_client = match claims.authorized_party() {
            Some(party) => **party == self.settings.client_id,
            None => claims.audiences().len() == 1,
        };
        if !is_for_this_client {
            return Err(refused("the ID token was issued to another client"));
        }
        let subject = claims.subject();
        if subject.len() > MAX_SUBJECT_BYTES || tidy(subject, MAX_SUBJECT_BYTES) != **subject {
            return Err(refused("the ID token's subject is too long, or is not plain text"));
        }
        Ok((subject.clone(), Claims::of(&claims)))
    }

    async fn user_info(
        &self,
        tokens: &CoreTokenResponse,
        subject: &SubjectIdentifier,
    ) -> Result<Claims, String> {
        let request = self.client.user_info(tokens.access_token().clone(), Some(subject.clone()));
        let request = request.map_err(|_| "the provider has no such endpoint")?;
        let info: Result<UserInfoClaims<OtherClaims, CoreGenderClaim>, _> =
            request.request_async(self.allowed).await;
        info.map(|info| Claims::of(&info)).map_err(|error| match error {
            UserInfoError::Response(status, ..) => format!("it answered with status {status}"),
            UserInfoError::Parse(error) => format!("its reply is malformed, at `{}`", error.path()),
            error => causes(&error),
        })
    }
}

/// Makes the failure for a `part` of the provider that could not be used.
fn failed<E: Error>(part: &'static str) -> impl Fn(E) -> Failure {
    move |error| provider_failed(format!("the identity provider's {part}: {}", causes(&error)))
}

fn provider_failed(detail: String) -> Failure {
    Failure::new(Code::ProviderFailed, tidy(&detail, super::MAX_DETAIL_CHARS))
}

fn causes(error: &dyn Error) -> String {
    let sources = std::iter::successors(error.source(), |&cause| cause.source());
    sources.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
