//! Where a deployment is, and how long to keep trying it.

use std::time::Duration;

use reqwest::{Method, RequestBuilder};
use url::{Host, Url};

use crate::error::causes;
use crate::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A deployment of Keyfold. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Server {
    base: String,
    http: reqwest::Client,
    pub(crate) patience: Option<Duration>,
}

impl Server {
    /// Takes an `https://` URL, or an `http://` one on this machine.
    pub fn new(url: &str) -> Result<Self> {
        let url = parse(url)?;
        if url.scheme() == "http" && !is_loopback(&url) {
            let cause = "plain HTTP to another machine exposes tokens: \
                         use https://, or allow insecure HTTP";
            return Err(Error::Url(cause.into()));
        }
        Self::connect(&url)
    }

    /// Also takes plain HTTP to another machine, for a network that is private by other means.
    pub fn allowing_insecure_http(url: &str) -> Result<Self> {
        Self::connect(&parse(url)?)
    }

    /// How long a failing request is repeated, with growing pauses. The default is ten minutes,
    /// or 20 seconds until the server has first answered, since the URL may be wrong.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }

    fn connect(url: &Url) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("keyfold-sdk/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none());
        if is_loopback(url) {
            builder = builder.no_proxy();
        }
        if url.scheme() == "http" {
            // Spares loading the system's certificates, which a bare container does not have.
            builder = builder.tls_certs_only([]);
        }
        let http = builder.build().map_err(|error| Error::Unreachable(causes(&error)))?;
        Ok(Self { base: url.as_str().trim_end_matches('/').into(), http, patience: None })
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/v1/{path}", self.base))
    }
}

fn parse(text: &str) -> Result<Url> {
    let invalid = |cause: &str| Err(Error::Url(cause.into()));
    match Url::parse(text.trim()) {
        Ok(url) if !matches!(url.scheme(), "http" | "https") => {
            invalid("it must start with https:// or http://")
        }
        Ok(url) if url.password().is_some() || !url.username().is_empty() => {
            invalid("it must not hold a user or password")
        }
        Ok(url) if url.query().is_some() || url.fragment().is_some() => {
            invalid("it must not have a query or fragment")
        }
        Ok(url) => Ok(url),
        Err(url::ParseError::RelativeUrlWithoutBase) => {
            invalid("it must start with https:// or http://")
        }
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
