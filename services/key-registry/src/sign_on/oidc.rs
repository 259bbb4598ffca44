//! The registry as an OpenID Connect client, in the authorization code flow with PKCE.

use std::error::Error;

use keyfold_api::{Code, IdentityProvider, MAX_NAME_CHARS, Person};
use keyfold_service::{Failure, Result};
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreGenderClaim,
    CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm, CoreProviderMetadata,
    CoreTokenResponse,
};
use openidconnect::{
    AdditionalClaims, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken,
    EndpointMaybeSet, EndpointNotSet, EndpointSet, IdToken, IssuerUrl, Nonce, OAuth2TokenResponse,
    PkceCodeChallenge, PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope, TokenResponse,
    UserInfoClaims,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use url::Url;

use super::allowed::AllowedProviders;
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
        allowed.check(issuer.url()).map_err(failed("issuer"))?;
        let metadata = CoreProviderMetadata::discover_async(issuer, allowed).await;
        let metadata = metadata.map_err(failed("discovery document or keys"))?;
        // The registry never fetches the first of these, but it does send browsers there.
        allowed.check(metadata.authorization_endpoint().url()).map_err(failed("sign-in page"))?;
        if let Some(endpoint) = metadata.token_endpoint() {
            allowed.check(endpoint.url()).map_err(failed("token endpoint"))?;
        }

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
    ///
    /// The library checks the token's signature, issuer, audience, expiry and nonce.
    pub(super) async fn identify(
        mut self,
        code: String,
        redirect_uri: Url,
        secrets: TicketSecrets,
    ) -> Result<(Person, Vec<String>)> {
        self.client = self.client.set_redirect_uri(RedirectUrl::from_url(redirect_uri));
        let tokens = self.exchange(code, secrets.pkce_verifier).await?;
        let id_token = tokens.id_token().ok_or_else(|| refused("the provider sent no ID token"))?;
        let id_token: IdTokenWithGroups =
            id_token.to_string().parse().map_err(failed("ID token"))?;
        let claims = id_token
            .into_claims(&self.client.id_token_verifier(), &Nonce::new(secrets.nonce))
            .map_err(|error| refused(format!("the ID token is not valid: {}", causes(&error))))?;
        let subject = claims.subject();
        if subject.len() > MAX_SUBJECT_BYTES || tidy(subject, MAX_SUBJECT_BYTES) != **subject {
            return Err(refused("the ID token's subject is too long, or is not plain text"));
        }

        macro_rules! name {
            ($claims:expr) => {
                [
                    $claims
                        .email()
                        .filter(|_| $claims.email_verified() == Some(true))
                        .map(|it| it.as_str()),
                    $claims.preferred_username().map(|it| it.as_str()),
                    $claims.name().and_then(|it| it.get(None)).map(|it| it.as_str()),
                ]
                .into_iter()
                .flatten()
                .map(|name| tidy(name, MAX_NAME_CHARS))
                .find(|name| !name.is_empty())
            };
        }
        let (mut name, mut groups) = (name!(claims), self.groups(claims.additional_claims()));
        // Some providers keep their ID tokens small, and tell the rest only when they are asked.
        let ask = self.client.user_info(tokens.access_token().clone(), Some(subject.clone()));
        if let (None, Ok(ask)) = (&groups, ask) {
            let info: UserInfoClaims<OtherClaims, CoreGenderClaim> =
                ask.request_async(self.allowed).await.map_err(failed("user info"))?;
            (name, groups) = (name.or(name!(info)), self.groups(info.additional_claims()));
        }
        let person = Person {
            name: name.unwrap_or_else(|| tidy(subject, MAX_NAME_CHARS)),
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
            RequestTokenError::ServerResponse(reply) => refused(format!(
                "the identity provider refused the code or the client's secret: {}",
                reply.error()
            )),
            error => failed("token endpoint")(error),
        })
    }

    /// The groups in the tenant's chosen claim. Some providers send a single one without a list.
    fn groups(&self, claims: &OtherClaims) -> Option<Vec<String>> {
        let claim = claims.0.get(&self.settings.groups_claim)?;
        let items = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
        Some(items.iter().filter_map(Value::as_str).map(String::from).collect())
    }
}

/// Makes the failure for a `part` of the provider that could not be used.
fn failed<E: Error>(part: &'static str) -> impl Fn(E) -> Failure {
    move |error| {
        let detail = format!("the identity provider's {part}: {}", causes(&error));
        Failure::new(Code::ProviderFailed, tidy(&detail, super::MAX_DETAIL_CHARS))
    }
}

fn causes(error: &dyn Error) -> String {
    let sources = std::iter::successors(error.source(), |&cause| cause.source());
    sources.fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}
