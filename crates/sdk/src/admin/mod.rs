//! Administration: the operator's of tenants, and a tenant's of its own things.

mod access;
mod campaigns;
mod models;

use std::sync::Arc;

use keyfold_api::{IDEMPOTENCY_KEY, Page, Paging, Secret};
use reqwest::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use crate::connection::{Connection, Login};
use crate::{Result, Server};

/// The operator or a tenant's administrator, according to the credential.
///
/// Every call is safe against lost replies, and every list is read to its end.
#[derive(Clone, Debug)]
pub struct Admin(Arc<Connection>);

impl Admin {
    pub fn new(server: Server, credential: impl Into<Secret>) -> Self {
        Self(Arc::new(Connection::new(server, Login::Credential(credential.into()))))
    }

    async fn call<T: DeserializeOwned>(&self, method: Method, path: &str) -> Result<T> {
        self.0.call(self.0.request(method, path)).await
    }

    async fn create<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        let request =
            self.0.request(Method::POST, path).header(IDEMPOTENCY_KEY, Uuid::new_v4().to_string());
        self.0.call(request.json(body)).await
    }

    async fn list<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>> {
        let (mut items, mut paging) = (Vec::new(), Paging::default());
        loop {
            let page: Page<T> =
                self.0.call(self.0.request(Method::GET, path).query(&paging)).await?;
            items.extend(page.items);
            paging.after = page.next;
            if paging.after.is_none() {
                return Ok(items);
            }
        }
    }
}
