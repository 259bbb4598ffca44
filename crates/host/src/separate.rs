//! Starts one service for a process of its own, on the production stores.
//!
//! The stores' URLs and the secrets are read from the environment.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keyfold_aggregator::{Aggregator, Scorers};
use keyfold_config::secrets::{from_env, optional_from_env};
use keyfold_key_registry::AllowedProviders;
use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};
use keyfold_round_coordinator::Coordinator;
use keyfold_sdk::Secret;
use keyfold_service::{Health, RequestGuard};
use keyfold_store::catalog::ServiceRole;
use keyfold_store::{Blobs, Catalog, Live, Purpose, Stores};
use tokio_util::sync::CancellationToken;

use crate::paper::opt_in_coordinator;
use crate::service::{Service, openapi};

const DATABASE_URL: &str = "KEYFOLD_DATABASE_URL";
const SERVICE_DATABASE_URLS: [(&str, Purpose); 3] = [
    ("KEYFOLD_KEY_REGISTRY_DATABASE_URL", Purpose::Token),
    ("KEYFOLD_ROUND_COORDINATOR_DATABASE_URL", Purpose::Model),
    ("KEYFOLD_AGGREGATOR_DATABASE_URL", Purpose::Opening),
];
const REDIS_URL: &str = "KEYFOLD_REDIS_URL";
const REDIS_CA_FILE: &str = "KEYFOLD_REDIS_CA_FILE";
const BLOB_URL: &str = "KEYFOLD_BLOB_URL";
const MASTER_KEY: &str = "KEYFOLD_MASTER_KEY";
const OPERATOR_CREDENTIAL: &str = "KEYFOLD_OPERATOR_CREDENTIAL";
const SHORTEST_CREDENTIAL: usize = 32;

/// The key registry, which enrols clients and signs them in.
pub fn key_registry(
    rate_limit: NonZero<u32>,
    token_lifetime: Duration,
    identity_providers: AllowedProviders,
) -> BoxFuture<'static, Result<Service>> {
    Box::pin(async move {
        let master_keys = from_env(MASTER_KEY)?;
        let operator_credential: Secret = from_env(OPERATOR_CREDENTIAL)?;
        let long_enough = operator_credential.expose().len() >= SHORTEST_CREDENTIAL;
        ensure!(
            long_enough,
            "{OPERATOR_CREDENTIAL} needs at least {SHORTEST_CREDENTIAL} characters"
        );

        let catalog = catalog().await?;
        let settings = keyfold_key_registry::Settings {
            master_keys,
            operator_credential,
            token_lifetime,
            identity_providers,
        };
        let guard = RequestGuard::new(catalog.clone(), rate_limit);
        let routes = keyfold_key_registry::router(catalog.clone(), guard, settings).await?;
        let (routes, health) = (routes.merge(openapi()), Health::of_catalog(catalog));
        Ok(Service { routes, health, work: async {}.boxed() })
    })
}

/// The round coordinator. If it dies, another replica takes over its campaigns after `lease`.
pub fn round_coordinator(
    rate_limit: NonZero<u32>,
    lease: Duration,
    allow_paper_scheme: bool,
    shutdown: CancellationToken,
) -> BoxFuture<'static, Result<Service>> {
    Box::pin(async move {
        let (master_keys, stores) = (from_env(MASTER_KEY)?, stores().await?);
        let settings = keyfold_round_coordinator::Settings { master_keys, lease };
        let coordinator = Coordinator::new(stores.clone(), settings, shutdown).await?;
        let coordinator = opt_in_coordinator(coordinator, allow_paper_scheme)?;
        let guard = RequestGuard::new(stores.catalog.clone(), rate_limit);
        let routes = coordinator.router(&guard).merge(openapi());
        Ok(Service { routes, health: Health::of(stores), work: coordinator.run().boxed() })
    })
}

/// The aggregator. If it dies, another replica takes over its jobs after `lease`.
pub fn aggregator(
    scorers: Arc<dyn Scorers>,
    lease: Duration,
    shutdown: CancellationToken,
) -> BoxFuture<'static, Result<Service>> {
    Box::pin(async move {
        let (master_keys, stores) = (from_env(MASTER_KEY)?, stores().await?);
        let settings = keyfold_aggregator::Settings { master_keys, scorers, lease };
        let work = Aggregator::new(stores.clone(), settings).await?.run(shutdown).boxed();
        Ok(Service { routes: axum::Router::new(), health: Health::of(stores), work })
    })
}

async fn stores() -> Result<Stores> {
    let (redis_url, blob_url): (String, _) = (from_env(REDIS_URL)?, from_env(BLOB_URL)?);
    let authority = std::env::var_os(REDIS_CA_FILE).filter(|path| !path.is_empty());
    let authority = authority.map(|path| bounded::read(path, MAX_SETTINGS_BYTES));
    let authority = authority.transpose().context(REDIS_CA_FILE)?;
    let blobs = Blobs::open(&blob_url).context(BLOB_URL)?;
    blobs.probe().await.context(BLOB_URL)?;
    Ok(Stores {
        catalog: catalog().await?,
        live: Live::connect(&redis_url, authority).await.context(REDIS_URL)?,
        blobs,
    })
}

/// Brings the schema up to date, and the rights of each service that has a role of its own.
pub fn migrate() -> BoxFuture<'static, Result<()>> {
    Box::pin(async {
        let mut roles = Vec::new();
        for (variable, purpose) in SERVICE_DATABASE_URLS {
            if let Some(url) = optional_from_env::<String>(variable)? {
                roles.push(ServiceRole::from_url(purpose, &url).context(variable)?);
            }
        }
        Ok(catalog().await?.set_up_roles(&roles).await?)
    })
}

/// Connects to the Postgres catalog, and brings its schema up to date.
async fn catalog() -> Result<Catalog> {
    Catalog::connect(&from_env::<String>(DATABASE_URL)?).await.context(DATABASE_URL)
}
