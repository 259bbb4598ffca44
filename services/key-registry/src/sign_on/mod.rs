//! Single sign-on through a tenant's OpenID Connect provider.
//!
//! A person who signs in is given a credential of their own, which soon expires. So tokens, roles
//! and revocation work as they do for any other credential, and only the registry meets providers.

mod allowed;
mod claims;
mod oidc;
pub(crate) mod providers;
mod ticket;

use std::num::NonZero;
use std::time::Instant;

use axum::extract::State;
use axum::http::StatusCode;
use chrono::Utc;
use keyfold_api::{
    Actor, Code, IssuedCredential, NewCredential, NewSignOn, Problem, Secret, SignOn,
    SignOnCompletion, TenantId, check_name,
};
use keyfold_protocol::{Digest, random_bytes};
use keyfold_service::auth::{Caller, forbidden};
use keyfold_service::extract::Json;
use keyfold_service::{AnonymousRoute, Failure, KeyedSemaphore, RateLimiter, Result};
use keyfold_store::catalog::{AuditContext, Creation, StoredProvider};

pub use self::allowed::{AllowedProviders, ProviderPrefix};
use self::oidc::RelyingParty;
use self::ticket::Ticket;
pub use self::ticket::code_of_sample_sign_on;
use crate::{Registry, credentials};

/// The most steps of sign-ons that a tenant may have in a second, and at once. Anyone can ask for
/// one, and each makes requests to the tenant's provider.
const STEPS_A_SECOND: NonZero<u32> = NonZero::new(10).expect("it is not zero");
const STEPS_AT_ONCE: usize = 16;
/// The most that an error repeats of what a provider has said.
const MAX_DETAIL_CHARS: usize = 600;

/// The registry's access to identity providers, within the operator's list and each tenant's limits.
pub(crate) struct ProviderAccess {
    allowed: AllowedProviders,
    rate: RateLimiter,
    steps: KeyedSemaphore,
}

impl ProviderAccess {
    pub(crate) fn new(allowed: AllowedProviders) -> Self {
        let (rate, steps) = (RateLimiter::new(STEPS_A_SECOND), KeyedSemaphore::new(STEPS_AT_ONCE));
        Self { allowed, rate, steps }
    }

    /// Takes a permit to make requests to a tenant's provider, or fails with status 429.
    fn admit(&self, tenant: TenantId) -> Result<impl Send + use<>> {
        let permit = self.steps.try_acquire(tenant.0);
        let permit = permit.filter(|_| self.rate.allows(tenant.0, Instant::now()));
        permit.ok_or_else(|| Failure::new(Code::RateLimited, "this tenant has too many sign-ons"))
    }
}

/// Start to sign in through a tenant's identity provider
///
/// Keep the ticket, and open `authorization_url` in a browser. When that comes back to
/// `return_url`, send its address to `POST /v1/sign-on-completions`.
#[utoipa::path(
    post, path = "/v1/sign-ons", tag = "sign-on", security(()),
    responses((status = OK, description = "Where to sign in", body = SignOn)),
)]
pub(crate) async fn start_sign_on(
    State(registry): State<Registry>,
    Json(request): Json<NewSignOn>,
) -> Result<Json<SignOn>> {
    check_name("tenant", &request.tenant)?;
    let provider = find_provider(&registry, &request.tenant).await?;
    // The same for a tenant that does not exist, so that names cannot be tried out.
    let provider = provider.ok_or_else(|| {
        Problem::new(Code::NotFound, "no tenant of this name has single sign-on: check the name")
    })?;
    let ticket = Ticket::new(&provider, &request.return_url, Utc::now())?;

    let _permit = registry.sign_on.admit(provider.tenant)?;
    let party = RelyingParty::discover(&registry.sign_on.allowed, &provider.settings).await?;
    let url =
        party.authorization_url(ticket.redirect_uri.clone(), ticket.secrets(&registry.issuer));
    Ok(Json(SignOn { authorization_url: url.into(), ticket: ticket.sign(&registry.issuer)? }))
}

/// Complete a sign-on
///
/// The reply is a credential for this person, in the role that their groups give them. Exchange it
/// for tokens like any other. This request works only once, so start again if its reply is lost.
#[utoipa::path(
    post, path = "/v1/sign-on-completions", tag = "sign-on", security(()),
    responses((
        status = CREATED, description = "The credential, with its secret", body = IssuedCredential,
    )),
)]
pub(crate) async fn complete_sign_on(
    State(registry): State<Registry>,
    Json(request): Json<SignOnCompletion>,
) -> Result<(StatusCode, Json<IssuedCredential>)> {
    let ticket = Ticket::verify(&request.ticket, &registry.issuer)?;
    let Ticket { id, tenant, revision, .. } = ticket;
    let provider = find_provider(&registry, &tenant.to_string()).await?;
    let provider = provider
        .filter(|provider| provider.revision == revision)
        .ok_or_else(|| refused("the tenant's identity provider has been changed: start again"))?;
    let settings = providers::with_secret(&registry.issuer, &provider)?;
    let secrets = ticket.secrets(&registry.issuer);
    let code = ticket.code(&request.response_url, &secrets.state, &settings.issuer)?;

    let _permit = registry.sign_on.admit(tenant)?;
    let party = RelyingParty::discover(&registry.sign_on.allowed, &settings).await?;
    let (person, groups) = party.identify(code, ticket.redirect_uri, secrets).await?;
    let role = settings.role_of(&groups).ok_or_else(|| {
        refused(format!(
            "{} is in none of this tenant's groups: ask an administrator. The claim {:?} has {groups:?}",
            person.name, settings.groups_claim
        ))
    })?;

    let mut wanted = NewCredential::from(&*person.name);
    (wanted.role, wanted.lifetime_ms) = (role, Some(settings.lifetime_ms));
    let secret =
        Secret::from(format!("{}{}", credentials::PREFIX, hex::encode(random_bytes::<32>())));
    let audit =
        AuditContext { tenant, actor: Actor::Credential, actor_id: Some(id), at: Utc::now() };
    let creation = Creation { id, fingerprint: Digest::of(person.subject.as_bytes()), audit };
    let credential =
        registry.catalog.create_sign_on(creation, revision, &person, &wanted, &secret).await?;
    Ok((StatusCode::CREATED, Json(IssuedCredential { credential, secret })))
}

/// Sign out
///
/// If the caller's credential came from single sign-on, it is revoked. Any other stays valid.
#[utoipa::path(
    post, path = "/v1/sign-outs", tag = "sign-on",
    responses((status = NO_CONTENT, description = "The caller has no sign-on any longer")),
)]
pub(crate) async fn sign_out(
    caller: Caller,
    State(registry): State<Registry>,
) -> Result<StatusCode> {
    let (Caller::Admin(holder) | Caller::Viewer(holder)) = caller else {
        return Err(forbidden("a tenant's administrator or viewer"));
    };
    if registry.catalog.is_sign_on(holder.tenant, holder.credential).await? {
        registry.catalog.sign_out(caller.audit_context(holder.tenant), holder.credential).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn find_provider(registry: &Registry, tenant: &str) -> Result<Option<StoredProvider>> {
    let _permit = registry.guard.queue_anonymous(AnonymousRoute::SignOn).await?;
    Ok(registry.catalog.identity_provider(tenant).await?)
}

fn refused(detail: impl AsRef<str>) -> Failure {
    Failure::new(Code::SignOnRefused, tidy(detail.as_ref(), MAX_DETAIL_CHARS))
}

/// Makes a provider's text safe to store and to print: no control characters, and a limited length.
fn tidy(text: &str, max_chars: usize) -> String {
    let changes_direction = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let printable = text.chars().filter(|&c| !c.is_control() && !changes_direction(c));
    String::from_iter(printable.take(max_chars)).trim().into()
}
