//! The round coordinator: campaigns, online sets and rounds.
//!
//! - `routes` takes requests, and records what clients send in the `live_round`.
//! - `round` is the state machine that decides when a phase closes and what follows.
//! - `driver` starts each round, applies those decisions, and hands the round to an aggregator.
//! - `model_delivery` encrypts a round's model, and `message_rules` says what its messages must be.
//! - `roster` finds the clients for a new round: a random draw, or for a sum the campaign's list.
//! - `online` tracks heartbeats. `absences` and `warnings` hold what the tenant should know.
//! - `accounting` works out a private campaign's noise and ε, and `attempts` ends it in time.
//! - `dashboard` serves the pages, which use only the public routes.
//! - `garbage_collector` removes the blobs of what has been deleted.
//!
//! Nothing here looks inside a message: the campaign's scheme does, from `keyfold-schemes`.
//! A replica holds only caches, such as `encrypted_models`, so any number of them can run.

mod absences;
mod accounting;
mod attempts;
mod campaign_keys;
mod dashboard;
mod driver;
mod encrypted_models;
mod garbage_collector;
mod live_round;
mod message_rules;
mod model_delivery;
mod online;
mod roster;
mod round;
mod routes;
#[cfg(test)]
mod simulation;
mod spoilers;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use keyfold_api::{CampaignSpec, Problem};
use keyfold_schemes::Scheme;
use keyfold_service::{KeyedSemaphore, RequestGuard};
use keyfold_store::{Blobs, Catalog, Live, MasterKeys, MemoryBudget, Purpose, Stores, Vault};
use tokio_util::sync::CancellationToken;

use crate::accounting::Accounting;
use crate::encrypted_models::EncryptedModels;

/// How long a request waits for a permit from [`Limits`] before it is refused.
const LONGEST_QUEUE: Duration = Duration::from_secs(20);

/// What an operator configures for a coordinator.
#[derive(Debug)]
pub struct Settings {
    /// They encrypt the keys under which models are sent, in the catalog.
    pub master_keys: MasterKeys,
    /// How long a round with a small model may take to start before its replica is taken for dead.
    pub lease: Duration,
}

/// One coordinator process. Clones share its connections to the stores, and its limits.
#[derive(Clone, Debug)]
pub struct Coordinator {
    catalog: Catalog,
    live: Live,
    blobs: Blobs,
    model_keys: Arc<Vault>,
    lease: Duration,
    limits: Arc<Limits>,
    encrypted_models: EncryptedModels,
    accounting: Accounting,
    /// Whether the operator allows schemes that do not hide updates.
    allows_insecure_schemes: bool,
    shutdown: CancellationToken,
}

/// Limits on how many costly requests run at once, so that no one party can starve the others.
#[derive(Debug)]
struct Limits {
    /// For each tenant: initial models, or parts of them, that are arriving.
    model_uploads: KeyedSemaphore,
    /// For each campaign: initial models that are being put together from their parts.
    assemblies: KeyedSemaphore,
    /// For each tenant: long polls that have been woken and are checking their clients' membership.
    /// One signal can wake them all, and they share the database's connections.
    task_lookups: KeyedSemaphore,
    /// For each client in a campaign: messages that are arriving. That is a part, the next one,
    /// and an attempt that has stalled.
    messages: KeyedSemaphore,
    /// For each campaign: parts of uploads that are arriving. Each holds a buffer and a file.
    campaign_uploads: KeyedSemaphore,
    /// The same for each tenant.
    tenant_uploads: KeyedSemaphore,
    /// For all of those together. A part that finds no room goes to the disk as it arrives.
    upload_buffers: MemoryBudget,
    /// For each invitation or client: requests with which sites test their networks.
    caller_site_checks: KeyedSemaphore,
    /// The same for each tenant.
    tenant_site_checks: KeyedSemaphore,
    /// For all callers together, since they are not yet known: queries for those sites' invitations.
    invitation_lookups: KeyedSemaphore,
}

impl Coordinator {
    /// Fails if the master keys cannot decrypt the model keys that are stored.
    pub async fn new(
        stores: Stores,
        Settings { master_keys, lease }: Settings,
        shutdown: CancellationToken,
    ) -> keyfold_store::Result<Self> {
        let Stores { catalog, live, blobs } = stores;
        let model_keys = Vault::open(catalog.clone(), master_keys, Purpose::Model).await?;
        if !catalog.encrypts_models().await? {
            tracing::warn!(
                "models are stored unencrypted. Once no replica of an earlier release is left, \
                 run `keyfold model-encryption start` as the operator"
            );
        }
        let limits = Limits {
            model_uploads: KeyedSemaphore::new(4),
            assemblies: KeyedSemaphore::new(1),
            task_lookups: KeyedSemaphore::new(4),
            messages: KeyedSemaphore::new(3),
            campaign_uploads: KeyedSemaphore::new(256),
            tenant_uploads: KeyedSemaphore::new(1024),
            upload_buffers: MemoryBudget::new(128 << 20),
            caller_site_checks: KeyedSemaphore::new(16),
            tenant_site_checks: KeyedSemaphore::new(64),
            invitation_lookups: KeyedSemaphore::new(3),
        };
        let allows_insecure_schemes = false;
        Ok(Self {
            catalog,
            live,
            blobs,
            model_keys: Arc::new(model_keys),
            lease,
            limits: Arc::new(limits),
            encrypted_models: EncryptedModels::new(),
            accounting: Accounting::new(),
            allows_insecure_schemes,
            shutdown,
        })
    }

    /// Lets tenants run campaigns under the paper's scheme, in which **anyone who sees an upload
    /// can read it**. It has no effect in a build without that scheme.
    #[must_use]
    pub fn allow_insecure_published_scheme(self) -> Self {
        Self { allows_insecure_schemes: true, ..self }
    }

    /// The routes under `/v1/campaigns`, behind `guard`, and the dashboard.
    pub fn router(&self, guard: &RequestGuard) -> Router {
        guard.guard(routes::all().with_state(self.clone()).into()).merge(dashboard::routes())
    }

    /// Moves every campaign's rounds along until shutdown.
    pub async fn run(self) {
        tokio::join!(driver::supervise(self.clone()), self.collect_garbage());
    }

    /// A campaign's scheme, if this build has it and the operator allows it.
    fn scheme(&self, spec: &CampaignSpec) -> Result<&'static dyn Scheme, Problem> {
        let scheme = keyfold_schemes::of_campaign(spec);
        scheme.filter(|it| it.hides_updates() || self.allows_insecure_schemes).ok_or_else(|| {
            let rule = format!("this deployment's operator has not allowed {}", spec.scheme);
            Problem::invalid("scheme", rule)
        })
    }
}

/// The coordinator's part of the OpenAPI document.
pub fn openapi() -> utoipa::openapi::OpenApi {
    routes::all().into_openapi()
}
