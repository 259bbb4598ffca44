//! The client for administration: of tenants by the operator, and of campaigns by a tenant.

mod access;
mod campaigns;
mod invite;
mod models;
mod sign_on;
mod studies;

use std::sync::Arc;
use std::time::Duration;

use keyfold_api::{Code, IDEMPOTENCY_KEY, Secret};
use reqwest::{Method, RequestBuilder};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use uuid::Uuid;

pub use self::invite::InviteOptions;
use crate::connection::{Connection, Login};
use crate::{Result, Server};

/// A client for the administrative API. Its credential decides what it may do: it acts as the
/// operator, or as a tenant's administrator or viewer.
///
/// A request that fails for a transient reason is repeated, and a repeat never does the work twice.
/// A method that returns a list fetches all of its pages. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Admin(Arc<Connection>);

impl Admin {
    /// A client that signs in to `server` with `credential` when it makes its first request.
    pub fn new(server: Server, credential: impl Into<Secret>) -> Self {
        Self(Arc::new(Connection::new(server, Login::Credential(credential.into()))))
    }

    /// The deployment that this client talks to.
    pub fn server(&self) -> &Server {
        &self.0.server
    }

    /// Sends a request that has no body.
    async fn call<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T> {
        self.0.call(self.0.request(method, path)).await
    }

    /// Posts `body` with a new idempotency key, so that retries create only one thing.
    async fn create<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        self.0.call(self.creation(path).json(body)).await
    }

    fn creation(&self, path: &str) -> RequestBuilder {
        self.0.request(Method::POST, path).header(IDEMPOTENCY_KEY, Uuid::new_v4().to_string())
    }

    async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        self.0.list(path, None).await
    }

    /// Sends a request with a JSON body, on a route that is safe to repeat.
    async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        self.0.call(self.0.request(method, path).json(body)).await
    }

    /// Deletes something, and fails if it does not exist.
    ///
    /// A 404 from the `DELETE` may only mean that an earlier attempt succeeded and its reply was
    /// lost. So a `GET` checks for the thing first, and a later 404 counts as success.
    async fn delete(&self, path: &str) -> Result<()> {
        self.call::<IgnoredAny>(Method::GET, path).await?;
        match self.call(Method::DELETE, path).await {
            Err(error) if error.code() == Some(Code::NotFound) => Ok(()),
            result => result,
        }
    }
}

fn milliseconds(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
