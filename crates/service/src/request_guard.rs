//! Middleware that authenticates each request, and applies the limits on rate and concurrency.
//!
//! Limits are keyed by the caller's identity and never by IP address, because many clients may be
//! behind one proxy.

use std::num::NonZero;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use axum::response::Response;
use chrono::Utc;
use http_body_util::BodyExt;
use keyfold_api::Code;
use keyfold_store::Catalog;
use keyfold_store::catalog::AuditPosition;
use tokio::sync::OwnedSemaphorePermit;
use uuid::Uuid;

use crate::auth::{AuthOutcome, AuthenticatedClient, Caller};
use crate::rate_limiter::RateLimiter;
use crate::token_verifier::TokenVerifier;
use crate::{Failure, KeyedSemaphore, Result};

/// The most requests that one caller may have in progress.
const MAX_CALLER_REQUESTS: usize = 32;
/// The most requests that all of a tenant's callers may have in progress, since a tenant can create
/// any number of callers. It is well below the server's limit on connections.
const MAX_TENANT_REQUESTS: usize = 20_000;
/// The most revocation checks that one tenant may have running in the database. A flood from one
/// tenant then queues here, and leaves the shared database connections to the others.
const MAX_TENANT_QUERIES: usize = 3;
/// How long a request may queue for its database query before it gets status 429.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);

/// A kind of request that carries no token. Each kind has its own queue for the database, as a
/// tenant does.
#[derive(Clone, Copy, Debug)]
pub enum AnonymousRoute {
    /// Exchanging a credential for a token.
    CredentialSignIn,
    /// Exchanging a client's signed challenge for a token.
    ClientSignIn,
    /// Enrolling a client, or replacing its keys.
    Enrolment,
    /// Signing in through an identity provider.
    SignOn,
}

/// A request that has passed the guard.
struct Admitted {
    caller: Caller,
    /// For a client, the position in its tenant's audit log at which it was still valid.
    position: Option<AuditPosition>,
    /// The concurrency permits that the request holds while it runs: its caller's and its tenant's.
    permits: [OwnedSemaphorePermit; 2],
}

/// The middleware that authenticates requests and limits them. Clones share their limits.
#[derive(Clone, Debug)]
pub struct RequestGuard(Arc<GuardState>);

/// The token verifier and the limiters that all clones of a [`RequestGuard`] share.
#[derive(Debug)]
struct GuardState {
    catalog: Catalog,
    verifier: TokenVerifier,
    rate: RateLimiter,
    caller_requests: KeyedSemaphore,
    tenant_requests: KeyedSemaphore,
    tenant_queries: KeyedSemaphore,
}

impl RequestGuard {
    /// A guard that lets each caller make `rate` requests a second.
    pub fn new(catalog: Catalog, rate: NonZero<u32>) -> Self {
        Self(Arc::new(GuardState {
            verifier: TokenVerifier::new(catalog.clone()),
            catalog,
            rate: RateLimiter::new(rate),
            caller_requests: KeyedSemaphore::new(MAX_CALLER_REQUESTS),
            tenant_requests: KeyedSemaphore::new(MAX_TENANT_REQUESTS),
            tenant_queries: KeyedSemaphore::new(MAX_TENANT_QUERIES),
        }))
    }

    /// Adds this middleware to every route in `routes`.
    pub fn guard(&self, routes: Router) -> Router {
        routes.route_layer(middleware::from_fn_with_state(self.clone(), admit_request))
    }

    /// Counts a request against its caller's rate limit, and fails with status 429 if it is over.
    pub fn check_rate(&self, caller: Caller) -> Result<()> {
        let allowed = self.0.rate.allows(caller.id().unwrap_or_default(), Instant::now());
        allowed.then_some(()).ok_or_else(|| too_many("this caller is over its rate of requests"))
    }

    /// Waits until a request without a token may query the database. Hold the permit until the
    /// query is done.
    pub async fn queue_anonymous(&self, route: AnonymousRoute) -> Result<OwnedSemaphorePermit> {
        self.queue(Uuid::from_u128(route as u128)).await
    }

    /// Waits for one of a tenant's permits to query the database.
    async fn queue(&self, tenant: Uuid) -> Result<OwnedSemaphorePermit> {
        let permit =
            tokio::time::timeout(QUEUE_TIMEOUT, self.0.tenant_queries.acquire(tenant)).await;
        permit.map_err(|_| too_many("too many requests of this kind are waiting"))
    }

    /// Authenticates a request from its `Authorization` header, and takes its concurrency permits.
    async fn admit(&self, header: Option<&str>) -> Result<Admitted> {
        let token = match header.and_then(|header| header.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.trim(),
            _ => {
                let detail = "send a token as `Authorization: Bearer TOKEN`";
                return Err(Failure::new(Code::Unauthenticated, detail));
            }
        };
        let caller = self.0.verifier.verify(token).await?;
        if let Some(tenant) = caller.tenant() {
            tracing::Span::current().record("tenant", tracing::field::display(tenant));
        }
        self.check_rate(caller)?;
        let own = self.0.caller_requests.try_acquire(caller.id().unwrap_or_default());
        let own = own.ok_or_else(|| too_many("this caller has too many requests under way"))?;
        let tenant = caller.tenant().map_or(Uuid::nil(), |id| id.0);
        let shared = self.0.tenant_requests.try_acquire(tenant);
        let shared =
            shared.ok_or_else(|| too_many("this tenant has too many requests under way"))?;
        Ok(Admitted {
            caller,
            position: self.check_revocation(caller).await?,
            permits: [own, shared],
        })
    }

    /// Fails if a token that is signed and has not expired belongs to a revoked caller. For a
    /// client, it returns the position in the audit log at which that was checked.
    async fn check_revocation(&self, caller: Caller) -> Result<Option<AuditPosition>> {
        let (catalog, revoked) = (&self.0.catalog, |why| Failure::new(Code::Unauthenticated, why));
        match caller {
            Caller::Operator => return Ok(None),
            Caller::Admin(holder) | Caller::Viewer(holder) => {
                let _permit = self.queue(holder.tenant.0).await?;
                let is_valid = Box::pin(catalog.credential_is_valid(holder.credential, Utc::now()));
                let detail = "the token's credential has expired or been revoked";
                return is_valid.await?.then_some(None).ok_or_else(|| revoked(detail));
            }
            Caller::Client(AuthenticatedClient { tenant, client, identity }) => {
                if let Some(position) = catalog.audit_position(tenant).await? {
                    let _permit = self.queue(tenant.0).await?;
                    if catalog.client_is_valid(position, client, identity).await? {
                        return Ok(Some(position));
                    }
                }
            }
        }
        Err(revoked("the token's client has been revoked, or has changed its keys"))
    }
}

/// The middleware itself. It passes on every request, with its [`AuthOutcome`] attached, and for a
/// client its [`AuditPosition`].
async fn admit_request(
    State(guard): State<RequestGuard>,
    mut request: Request,
    next: Next,
) -> Response {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    // Boxed, so that the large future of the queries is freed before a long poll starts to wait.
    let (outcome, permits) = match Box::pin(guard.admit(header)).await {
        Ok(Admitted { caller, position, permits }) => {
            position.map(|position| request.extensions_mut().insert(position));
            (Ok(caller), Some(permits))
        }
        Err(Failure(problem)) => (Err(problem), None),
    };
    request.extensions_mut().insert(AuthOutcome(outcome));
    // The reply's body owns the permits, so a download counts until it has been sent.
    let hold = move |error| {
        let _held = &permits;
        error
    };
    next.run(request).await.map(|body| Body::new(body.map_err(hold)))
}

fn too_many(detail: &str) -> Failure {
    Failure::new(Code::RateLimited, detail)
}
