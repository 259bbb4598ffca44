//! The ticket that ties the end of a sign-on to its start.
//!
//! Whoever starts a sign-on keeps its ticket, so the registry stores nothing for a caller that has
//! not signed in, and any replica can complete it.

use chrono::TimeDelta;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, EncodingKey, Header, Validation};
use keyfold_api::{Code, Problem, Secret, TenantId, Time};
use keyfold_service::{Failure, Result};
use keyfold_store::catalog::StoredProvider;
use serde::{Deserialize, Serialize};
use url::{Position, Url};
use uuid::Uuid;

use super::allowed::is_plain;
use super::refused;
use crate::issuer::Issuer;

const LIFETIME: TimeDelta = TimeDelta::minutes(10);
const MAX_URL_BYTES: usize = 1000;
const SIGNING_KEY: &str = "keyfold 1 sign-on tickets";

/// The content of a ticket, which is a JWT under a key that only the registry has.
#[derive(Serialize, Deserialize)]
pub(super) struct Ticket {
    /// The sign-on's id, which becomes that of its credential.
    pub id: Uuid,
    pub tenant: TenantId,
    /// The revision of the provider that the browser was sent to. No other is given the code.
    pub revision: Uuid,
    pub redirect_uri: Url,
    exp: i64,
}

/// The values that OpenID Connect has a client remember between the two steps.
pub(super) struct TicketSecrets {
    pub state: String,
    pub nonce: String,
    pub pkce_verifier: String,
}

impl Ticket {
    pub(super) fn new(provider: &StoredProvider, return_url: &str, now: Time) -> Result<Self> {
        let url = Url::parse(return_url).ok().filter(|url| {
            is_plain(url) && url.query().is_none() && url.as_str().len() <= MAX_URL_BYTES
        });
        let rule = format!("must be an HTTP URL of up to {MAX_URL_BYTES} bytes, with no query");
        let mut redirect_uri = url.ok_or_else(|| Problem::invalid("return_url", rule))?;
        // Each tenant has its own redirect URI. Otherwise one tenant's provider could pass the
        // browser on to another's, and be handed the code from there: a mix-up attack (RFC 9700).
        redirect_uri.set_query(Some(&format!("tenant={}", provider.tenant)));
        let (tenant, revision) = (provider.tenant, provider.revision);
        let exp = (now + LIFETIME).timestamp();
        Ok(Self { id: Uuid::new_v4(), tenant, revision, redirect_uri, exp })
    }

    pub(super) fn sign(&self, issuer: &Issuer) -> Result<Secret> {
        let key = EncodingKey::from_secret(&*issuer.derive(SIGNING_KEY));
        let signed = key.and_then(|key| jsonwebtoken::encode(&Header::default(), self, &key));
        Ok(signed.map_err(|_| Failure::new(Code::Internal, "the ticket was not signed"))?.into())
    }

    pub(super) fn verify(signed: &Secret, issuer: &Issuer) -> Result<Self> {
        let key = DecodingKey::from_secret(&*issuer.derive(SIGNING_KEY));
        match key
            .and_then(|key| jsonwebtoken::decode(signed.expose(), &key, &Validation::default()))
        {
            Ok(decoded) => Ok(decoded.claims),
            Err(error) if *error.kind() == ErrorKind::ExpiredSignature => {
                Err(refused("the sign-on took more than ten minutes: start again"))
            }
            Err(_) => Err(refused("the ticket was not issued here")),
        }
    }

    pub(super) fn secrets(&self, issuer: &Issuer) -> TicketSecrets {
        let derive =
            |context| blake3::keyed_hash(&issuer.derive(context), self.id.as_bytes()).to_string();
        TicketSecrets {
            state: derive("keyfold 1 sign-on states"),
            nonce: derive("keyfold 1 sign-on nonces"),
            pkce_verifier: derive("keyfold 1 sign-on verifiers"),
        }
    }

    /// Takes the authorization code from the address that the browser came back to, once that is
    /// known to be this provider's answer to this sign-on.
    pub(super) fn code(&self, response: &Secret, state: &str, provider: &str) -> Result<String> {
        let url = Url::parse(response.expose());
        let url = url.map_err(|_| Problem::invalid("response_url", "must be a whole URL"))?;
        let all = |name: &str| -> Vec<String> {
            url.query_pairs().filter(|(key, _)| key == name).map(|(_, it)| it.into()).collect()
        };
        if url[..Position::AfterPath] != self.redirect_uri[..Position::AfterPath]
            || all("tenant") != [self.tenant.to_string()]
            || all("state") != [state]
            || all("iss").iter().any(|issuer| issuer != provider)
        {
            return Err(refused("the browser came back from another sign-on: start again"));
        }
        let reason = [all("error"), all("error_description")].concat().join(": ");
        match &all("code")[..] {
            [code] if reason.is_empty() => Ok(code.clone()),
            _ => Err(refused(format!("the identity provider did not sign you in: {reason}"))),
        }
    }
}

/// For fuzzing: the code in a browser's return to `https://keyfold.example/`, in a sign-on of the nil
/// tenant with the state `state`, whose provider is `https://id.example`.
#[doc(hidden)]
pub fn code_of_sample_sign_on(response: &str) -> Option<String> {
    let (nil, redirect_uri) = (Uuid::nil(), Url::parse("https://keyfold.example/").ok()?);
    let ticket = Ticket { id: nil, tenant: TenantId(nil), revision: nil, redirect_uri, exp: 0 };
    ticket.code(&response.into(), "state", "https://id.example").ok()
}
