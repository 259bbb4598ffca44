//! The HTTP client for identity providers, which reaches only the URLs that the operator allows.
//!
//! A tenant chooses its issuer, and the issuer's document names further URLs. Without this list, a
//! tenant could make the registry send requests into the operator's own network.

use std::pin::Pin;
use std::str::FromStr;
use std::time::Duration;

use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use url::{Host, Url};

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// A URL under which the key registry may reach identity providers.
#[derive(Clone, Debug)]
pub struct ProviderPrefix(Url);

impl FromStr for ProviderPrefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text.trim()).map_err(|_| "write a URL that starts with https://")?;
        if url.scheme() != "https" && !(url.scheme() == "http" && is_loopback(&url)) {
            return Err("an identity provider needs https://, unless it is on this machine");
        }
        if !is_plain(&url) || url.query().is_some() || url.as_str().contains('*') {
            return Err("the URL must have no user, query, fragment or wildcard");
        }
        Ok(Self(url))
    }
}

impl ProviderPrefix {
    /// Whether the registry may reach `url` under this prefix.
    pub fn covers(&self, url: &Url) -> bool {
        let rest = url.path().strip_prefix(self.0.path().trim_end_matches('/'));
        // Some servers read `..%2f` or `..;` as a step up, which would leave the prefix.
        let is_below = |rest: &str| rest.starts_with('/') && !rest.contains(['%', ';']);
        url.origin() == self.0.origin()
            && is_plain(url)
            && rest.is_some_and(|rest| rest.is_empty() || is_below(rest))
    }
}

/// Whether a URL is for HTTP or HTTPS, and has no user, password or fragment.
pub(super) fn is_plain(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none()
        && url.fragment().is_none()
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

/// The reason why a request to an identity provider got no usable reply.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    /// These URLs are under none of the operator's prefixes.
    #[error("the operator has not allowed {0}: ask for a place in KEYFOLD_IDENTITY_PROVIDERS")]
    NotAllowed(String),
    /// The reply is too large.
    #[error("the reply is over the limit of {MAX_REPLY_BYTES} bytes")]
    TooLarge,
    /// The connection failed, or timed out.
    #[error(transparent)]
    Http(#[from] reqwest::Error),
}

/// The identity providers that the operator allows, with the HTTP client that reaches them.
#[derive(Clone, Debug)]
pub struct AllowedProviders {
    prefixes: Vec<ProviderPrefix>,
    http: reqwest::Client,
}

impl AllowedProviders {
    /// Allows the URLs under `prefixes`. The certificates in `authorities`, which is PEM or empty,
    /// are trusted beside the system's.
    pub fn new(prefixes: Vec<ProviderPrefix>, authorities: &[u8]) -> reqwest::Result<Self> {
        let authorities = reqwest::Certificate::from_pem_bundle(authorities)?;
        // A redirect could lead anywhere.
        let builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
        let builder = if prefixes.iter().any(|prefix| prefix.0.scheme() == "https") {
            builder.tls_certs_merge(authorities)
        } else {
            // A bare container has no certificates to load, and a proxy cannot reach this machine.
            builder.tls_certs_only([]).no_proxy()
        };
        Ok(Self { prefixes, http: builder.timeout(TIMEOUT).build()? })
    }

    /// Fails with all of these URLs that are not allowed.
    pub(super) fn check<'a>(
        &self,
        urls: impl IntoIterator<Item = &'a Url>,
    ) -> Result<(), RequestError> {
        let is_allowed = |url| self.prefixes.iter().any(|prefix| prefix.covers(url));
        let others = urls.into_iter().filter(|url| !is_allowed(url));
        let others = Vec::from_iter(others.map(Url::as_str)).join(" and ");
        if others.is_empty() { Ok(()) } else { Err(RequestError::NotAllowed(others)) }
    }

    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, RequestError> {
        let request = reqwest::Request::try_from(request)?;
        self.check([request.url()])?;
        let mut reply = self.http.execute(request).await?;
        let mut response = HttpResponse::default();
        *response.status_mut() = reply.status();
        *response.headers_mut() = reply.headers().clone();
        while let Some(chunk) = reply.chunk().await? {
            if response.body().len() + chunk.len() > MAX_REPLY_BYTES {
                return Err(RequestError::TooLarge);
            }
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }
}

impl<'c> AsyncHttpClient<'c> for AllowedProviders {
    type Error = RequestError;
    type Future = Pin<Box<dyn Future<Output = Result<HttpResponse, RequestError>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_covers_only_what_is_under_it() {
        let prefix: ProviderPrefix = "https://id.example/realms/a/".parse().unwrap();
        let covers = |url: &str| prefix.covers(&url.parse().unwrap());
        for url in ["https://id.example/realms/a", "https://ID.example:443/realms/a/keys?p=1"] {
            assert!(covers(url), "{url}");
        }
        for url in [
            "https://id.example/realms/ab",
            "https://id.example/realms/a/../b",
            "https://id.example/realms/a/%2e%2e/b",
            "https://id.example/realms/a/..%2fb",
            "https://id.example/realms/a/..;/b",
            "https://id.example:8443/realms/a",
            "https://id.example.example/realms/a",
            "https://id.example@other.example/realms/a",
            "http://id.example/realms/a",
        ] {
            assert!(!covers(url), "{url}");
        }
    }

    #[test]
    fn a_prefix_needs_tls_unless_it_is_on_this_machine() {
        let parses = |text: &str| text.parse::<ProviderPrefix>().is_ok();
        assert!(
            [" https://id.example ", "http://[::1]:1/a", "http://localhost"].map(parses)
                == [true; 3]
        );
        let refused =
            ["id.example", "http://id.example", "https://*.example", "https://a:b@c", "file:///"];
        assert!(refused.map(parses) == [false; 5]);
    }
}
