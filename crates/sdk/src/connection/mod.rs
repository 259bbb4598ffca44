//! Sends authenticated requests: signs in, renews the token, and retries what fails.

mod retry;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use keyfold_api::{
    BOUND_SIGNATURE_HEADER, ChallengeRequest, Code, Grant, Page, Paging, Secret, Token,
    TokenChallenge, URL_HEADER,
};
use keyfold_protocol::ClientKeys;
use reqwest::{Method, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

pub(crate) use self::retry::KeepTrying;
use self::retry::LONGEST_PAUSE;
use crate::reply::is_unknown_route;
pub(crate) use crate::reply::{Attempt, AttemptError, read};
use crate::{Error, Result, Server};

/// The timeout of one attempt at an ordinary request. It is longer than the server's default wait
/// in a long poll.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(45);
/// The timeout of a request that takes no token. It is short because heartbeats wait for a sign-in.
const SIGN_IN_TIMEOUT: Duration = Duration::from_secs(10);

/// The secret with which a connection signs in: a credential, or a client's keys.
#[derive(Debug)]
pub(crate) enum Login {
    Credential(Secret),
    Keys(Arc<ClientKeys>),
}

/// An authenticated HTTP client for one caller, which keeps its token fresh and retries requests.
#[derive(Debug)]
pub(crate) struct Connection {
    pub server: Server,
    login: Login,
    /// Whether the server has ever answered. Until then, a failure more likely means a wrong URL
    /// than an outage.
    reached: AtomicBool,
    token: Mutex<Option<CachedToken>>,
}

/// A bearer token, with the times at which to renew it and at which it expires.
///
/// The times are on the monotonic clock, so this machine's date may be wrong.
#[derive(Debug)]
struct CachedToken {
    token: Token,
    replace_at: Instant,
    expires_at: Instant,
}

impl Connection {
    pub(crate) fn new(server: Server, login: Login) -> Self {
        Self { server, login, reached: false.into(), token: Mutex::default() }
    }

    /// Starts a request to `path`, which is relative to `/v1/`.
    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.server.request(method, path)
    }

    /// Sends a request, with retries, and reads its JSON reply. Each retry has the same headers and
    /// body.
    pub(crate) async fn call<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        self.call_within(REQUEST_TIMEOUT, request).await
    }

    /// As [`Self::call`], with `limit` as the timeout of each attempt.
    pub(crate) async fn call_within<T: DeserializeOwned>(
        &self,
        limit: Duration,
        request: RequestBuilder,
    ) -> Result<T> {
        self.retry(|| self.call_once(limit, &request)).await
    }

    /// Makes one attempt that ends within `limit`, signing in included, and reads its JSON reply.
    pub(crate) async fn call_once<T: DeserializeOwned>(
        &self,
        limit: Duration,
        request: &RequestBuilder,
    ) -> Attempt<T> {
        let attempt = async { read(self.send(copy(request)?).await?).await };
        timeout(limit, attempt).await.map_err(AttemptError::network)?
    }

    /// As [`Self::call`], but `accept` takes the reply, and need not read all of it.
    pub(crate) async fn call_with<T, F: Future<Output = Attempt<T>>>(
        &self,
        request: RequestBuilder,
        accept: impl Fn(Response) -> F,
    ) -> Result<T> {
        self.retry_timed(|| async { accept(self.send(copy(&request)?).await?).await }).await
    }

    /// As [`Self::call`], but returns `None` if the server lacks the route, as an older release
    /// may.
    ///
    /// Do not cache a `None`: a proxy that briefly routes to the wrong service gives one too.
    pub(crate) async fn optional<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<Option<T>> {
        let attempt = || async {
            match self.send_with_token(self.token().await?, copy(&request)?).await {
                Err(failure) if lacks_route(failure.error()) => Ok(None),
                response => read(response?).await.map(Some),
            }
        };
        self.retry_timed(attempt).await
    }

    /// Retries `attempt`, and gives each try the usual timeout.
    async fn retry_timed<T, F: Future<Output = Attempt<T>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Result<T> {
        self.retry(|| async {
            timeout(REQUEST_TIMEOUT, attempt()).await.map_err(AttemptError::network)?
        })
        .await
    }

    /// One attempt that ends within `limit`, signing in included. Any failure gives `None`.
    pub(crate) async fn best_effort<T: DeserializeOwned>(
        &self,
        limit: Duration,
        request: RequestBuilder,
    ) -> Option<T> {
        self.call_once(limit, &request).await.ok()
    }

    /// Posts `body`, with retries, to a route that takes no token.
    pub(crate) async fn call_anonymously<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        self.retry(|| self.send_anonymously(self.post(path, body))).await
    }

    /// Fetches every page of a list, starting after the cursor `after`.
    pub(crate) async fn list<T: DeserializeOwned>(
        &self,
        path: &str,
        after: Option<String>,
    ) -> Result<Vec<T>> {
        let (mut items, mut paging) = (Vec::new(), Paging { after, ..Paging::default() });
        loop {
            let page: Page<T> = self.call(self.request(Method::GET, path).query(&paging)).await?;
            items.extend(page.items);
            paging.after = page.next;
            if paging.after.is_none() {
                return Ok(items);
            }
        }
    }

    /// Sends a request once with a token, signing in first if need be.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Attempt<Response> {
        self.send_with_token(self.token().await?, request).await
    }

    async fn send_with_token(&self, token: Token, request: RequestBuilder) -> Attempt<Response> {
        match self.server.send(request.bearer_auth(token.token.expose())).await {
            // Retry with a new token. If the login itself is bad, signing in fails permanently.
            Err(AttemptError::Permanent(error) | AttemptError::Transient(error, _))
                if matches!(error.code(), Some(Code::Unauthenticated | Code::TokenExpired)) =>
            {
                *self.token.lock().await = None;
                Err(AttemptError::transient(error))
            }
            result => result,
        }
    }

    /// The cached token, or a new one once three quarters of its lifetime have passed.
    pub(crate) async fn token(&self) -> Attempt<Token> {
        let mut cached = self.token.lock().await;
        if let Some(cached) = cached.as_ref().filter(|cached| Instant::now() < cached.replace_at) {
            return Ok(cached.token.clone());
        }
        match (self.sign_in().await, cached.as_mut()) {
            (Ok(new), _) => Ok(cached.insert(new).token.clone()),
            // Use the old token while it lasts, so that a registry outage does not stall a round.
            (Err(AttemptError::Transient(..)), Some(old)) if Instant::now() < old.expires_at => {
                old.replace_at = old.expires_at.min(Instant::now() + LONGEST_PAUSE);
                Ok(old.token.clone())
            }
            (Err(failure), _) => Err(failure),
        }
    }

    async fn sign_in(&self) -> Attempt<CachedToken> {
        let asked = Instant::now();
        let token: Token = self.send_anonymously(self.token_request().await?).await?;
        let lifetime = Duration::from_millis(token.expires_in_ms.min(u32::MAX.into()));
        Ok(CachedToken {
            token,
            replace_at: asked + lifetime * 3 / 4,
            expires_at: asked + lifetime,
        })
    }

    /// The request for a token, with the credential or with a newly fetched and signed challenge.
    async fn token_request(&self) -> Attempt<RequestBuilder> {
        let keys = match &self.login {
            Login::Credential(it) => return Ok(self.post("tokens", &Grant::Credential(it.clone()))),
            Login::Keys(keys) => keys,
        };
        let identity = keys.identity();
        let request = self.post("token-challenges", &ChallengeRequest { identity });
        let TokenChallenge { challenge } = self.send_anonymously(request).await?;
        // An earlier release needs the unbound signature, and may answer even during an upgrade. It
        // is of no use at a deployment where this client enrolled bound.
        let (signature, bound) =
            (keys.sign_in(&challenge), keys.sign_in_at(self.server.url(), &challenge));
        let request =
            self.post("tokens", &Grant::SignedChallenge { identity, signature, challenge });
        Ok(request.header(BOUND_SIGNATURE_HEADER, bound.to_string()))
    }

    /// Starts a request to a route that takes no token. It names the URL, to which sign-in is bound.
    fn post(&self, path: &str, body: &impl Serialize) -> RequestBuilder {
        let request = self.request(Method::POST, path).header(URL_HEADER, self.server.url());
        request.json(body).timeout(SIGN_IN_TIMEOUT)
    }

    /// Sends a request once, without a token.
    async fn send_anonymously<T: DeserializeOwned>(&self, request: RequestBuilder) -> Attempt<T> {
        let reply = read(self.server.send(request).await?).await?;
        self.reached.store(true, Ordering::Relaxed);
        Ok(reply)
    }
}

/// Clones a request for another attempt.
pub(crate) fn copy(request: &RequestBuilder) -> Result<RequestBuilder> {
    request.try_clone().ok_or_else(|| Error::Url("no request can be made to it".into()))
}

/// Whether the error says that the server does not have this path, or not for this method.
fn lacks_route(error: &Error) -> bool {
    matches!(error, Error::Problem(it) if is_unknown_route(it) || it.code == Code::MethodNotAllowed)
}

#[cfg(test)]
mod tests;
