//! A deployment's address, and the HTTP client and TLS settings for reaching it.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};
use reqwest::{Certificate, Method, Request, RequestBuilder, Response, header};
use url::{Host, Url};

use crate::error::causes;
use crate::outage::OutageLog;
use crate::reply::{Attempt, AttemptError, check, has_type};
use crate::{Error, Result, diagnosis};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long an idle connection is kept. It is shorter than the services' own limit, so a request is
/// not sent on a connection that the server is closing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// The address of a Keyfold deployment, with the settings for reaching it. Clones share their
/// connections.
#[derive(Clone, Debug)]
pub struct Server {
    url: Url,
    http: reqwest::Client,
    /// The certificates that it trusts in place of the system's, in PEM.
    authorities: Option<Arc<str>>,
    pub(crate) patience: Option<Duration>,
    pub(crate) outages: Arc<OutageLog>,
}

impl Server {
    /// The deployment at an `https://` URL, or at an `http://` URL on this machine. It does not
    /// connect yet.
    pub fn new(url: &str) -> Result<Self> {
        let url = parse(url)?;
        if url.scheme() == "http" && !is_loopback(&url) {
            let cause = "plain HTTP to another machine exposes tokens: \
                         use https://, or allow insecure HTTP";
            return Err(Error::Url(cause.into()));
        }
        Self::connect(url, None)
    }

    /// As [`Self::new`], but also allows plain HTTP to another machine, which exposes tokens. Use
    /// it only on a network that is private by other means.
    pub fn allowing_insecure_http(url: &str) -> Result<Self> {
        Self::connect(parse(url)?, None)
    }

    /// Sets how long a failing request is retried, with growing pauses.
    ///
    /// The default is ten minutes, or 20 seconds until the server has first answered, since the URL
    /// may be wrong.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }

    /// Trusts the certificate authorities in this PEM file, in place of the system's.
    pub fn trusting(self, authorities: impl AsRef<Path>) -> Result<Self> {
        let path = authorities.as_ref();
        let pem =
            bounded::read(path, MAX_SETTINGS_BYTES).map_err(|error| Error::file(path, error))?;
        self.trusting_pem(&String::from_utf8_lossy(&pem))
            .ok_or_else(|| Error::file(path, "it is not a certificate in PEM"))
    }

    /// The base URL, without a slash at its end.
    pub fn url(&self) -> &str {
        self.url.as_str().trim_end_matches('/')
    }

    /// Whether the URL is a loopback address, which clients on other machines cannot use.
    pub fn is_local(&self) -> bool {
        is_loopback(&self.url)
    }

    /// Asks once whether the service at this URL can reach its stores.
    pub async fn check_ready(&self) -> Result<()> {
        let request = self.http.get(format!("{}/readyz", self.url())).timeout(CONNECT_TIMEOUT);
        let checked = match self.execute(request).await {
            // `/readyz` answers in plain text, which `check` would take for a proxy's page.
            Ok(reply) if reply.status().is_success() && !has_type(&reply, "text/html") => Ok(reply),
            Ok(reply) => check(reply).await,
            failed => failed,
        };
        Ok(checked.map(drop)?)
    }

    pub(crate) fn parsed_url(&self) -> &Url {
        &self.url
    }

    pub(crate) fn bypasses_proxy(&self) -> bool {
        bypasses_proxy(&self.url)
    }

    pub(crate) fn trusting_pem(self, pem: &str) -> Option<Self> {
        let pem = certificates(pem);
        let roots =
            Certificate::from_pem_bundle(pem.as_bytes()).ok().filter(|it| !it.is_empty())?;
        let connected = Self::connect(self.url, Some(roots)).ok()?;
        Some(Self { authorities: Some(pem.into()), patience: self.patience, ..connected })
    }

    pub(crate) fn authorities(&self) -> Option<String> {
        self.authorities.as_deref().map(String::from)
    }

    fn connect(url: Url, roots: Option<Vec<Certificate>>) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("keyfold-sdk/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            // Over HTTP/2, an nginx that streams bodies takes only 64 KiB in each round trip.
            .http1_only()
            .redirect(reqwest::redirect::Policy::none());
        if bypasses_proxy(&url) {
            builder = builder.no_proxy();
        }
        // For plain HTTP, skip loading the system's certificates, which a bare container lacks.
        if roots.is_some() || url.scheme() == "http" {
            builder = builder.tls_certs_only(roots.unwrap_or_default());
        }
        let http = builder.build().map_err(|error| Error::Unreachable(causes(&error)))?;
        Ok(Self { url, http, authorities: None, patience: None, outages: Arc::default() })
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/v1/{path}", self.url()))
    }

    /// Sends a request once, and passes on its reply if that is Keyfold's and a success.
    pub(crate) async fn send(&self, request: RequestBuilder) -> Attempt<Response> {
        check(self.execute(request).await?).await
    }

    async fn execute(&self, request: RequestBuilder) -> Attempt<Response> {
        let request = request.build().map_err(AttemptError::network)?;
        let body_bytes = body_bytes(&request).unwrap_or(0);
        self.http.execute(request).await.map_err(|error| {
            let has_authorities = self.authorities.is_some();
            AttemptError::transient(diagnosis::no_reply(&error, body_bytes, has_authorities))
        })
    }
}

/// The length of a request's body. For a streamed body, it is read from `Content-Length`.
fn body_bytes(request: &Request) -> Option<u64> {
    match request.body()?.as_bytes() {
        Some(bytes) => Some(bytes.len() as u64),
        None => request.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok(),
    }
}

/// Extracts the certificates from a PEM file. Any private key in the file must be left out, because
/// the result goes into invitations.
fn certificates(pem: &str) -> String {
    const BEGIN: &str = "-----BEGIN CERTIFICATE-----";
    const END: &str = "-----END CERTIFICATE-----";
    let bodies = pem.split(BEGIN).skip(1).filter_map(|rest| Some(rest.split_once(END)?.0));
    bodies.filter(|body| !body.contains('-')).map(|body| format!("{BEGIN}{body}{END}\n")).collect()
}

fn parse(text: &str) -> Result<Url> {
    const WRONG_SCHEME: &str = "it must start with https:// or http://";
    let invalid = |cause: &str| Err(Error::Url(cause.into()));
    match Url::parse(text.trim()) {
        Ok(url) if !matches!(url.scheme(), "http" | "https") => invalid(WRONG_SCHEME),
        Ok(url) if url.password().is_some() || !url.username().is_empty() => {
            invalid("it must not hold a user or password")
        }
        Ok(url) if url.query().is_some() || url.fragment().is_some() => {
            invalid("it must not have a query or fragment")
        }
        Ok(url) => Ok(url),
        Err(url::ParseError::RelativeUrlWithoutBase) => invalid(WRONG_SCHEME),
        Err(error) => invalid(&error.to_string()),
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Whether the URL means this machine. A proxy would take it to mean the proxy's own machine.
fn bypasses_proxy(url: &Url) -> bool {
    let is_here = |address: IpAddr| address.is_loopback() || address.is_unspecified();
    match url.host() {
        Some(Host::Domain(name)) => {
            name.trim_end_matches('.').rsplit('.').next() == Some("localhost")
        }
        Some(Host::Ipv4(address)) => is_here(address.into()),
        Some(Host::Ipv6(address)) => is_here(address.to_canonical()),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_http_needs_this_machine_or_an_opt_in() {
        for url in ["http://localhost:8750", " http://127.0.0.1/ ", "http://[::1]:1/keyfold/"] {
            assert!(Server::new(url).is_ok(), "{url}");
        }
        for url in ["http://keyfold.example", "http://localhost.example"] {
            assert!(Server::new(url).unwrap_err().to_string().contains("https://"));
            assert!(Server::allowing_insecure_http(url).is_ok());
        }
    }

    #[test]
    fn only_this_machine_bypasses_the_proxy() {
        let bypasses = |host: &str| bypasses_proxy(&parse(&format!("https://{host}")).unwrap());
        for host in ["LOCALHOST.", "a.localhost", "127.0.0.2", "[::]", "[::ffff:127.0.0.1]"] {
            assert!(bypasses(host), "{host}");
        }
        for host in ["localhost.example", "notlocalhost", "192.0.2.1", "[2001:db8::1]"] {
            assert!(!bypasses(host), "{host}");
        }
    }

    #[test]
    fn only_certificates_are_kept_from_a_pem_file() {
        let block = |kind, body| format!("-----BEGIN {kind}-----\n{body}\n-----END {kind}-----\n");
        let [a, b] = ["a", "b"].map(|body| block("CERTIFICATE", body));
        assert_eq!(certificates(&format!("{a}{}{b}", block("PRIVATE KEY", "k"))), a + &b);
    }

    #[test]
    fn a_bad_url_is_explained_without_being_repeated() {
        for url in [
            "localhost:8750",
            "127.0.0.1:8750",
            "ftp://host",
            "https://user:hunter2@host",
            "https://host?hunter2",
        ] {
            let message = Server::new(url).unwrap_err().to_string();
            assert!(message.contains("it must") && !message.contains("hunter2"), "{message}");
        }
    }
}
