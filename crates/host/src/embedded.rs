//! Starts all three services in one process, on SQLite, memory and a folder.

use std::fmt::Display;
use std::fs::{DirBuilder, File, TryLockError};
use std::io::Write;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keyfold_aggregator::{Aggregator, Scorers};
use keyfold_config::secrets;
use keyfold_key_registry::AllowedProviders;
use keyfold_round_coordinator::Coordinator;
use keyfold_sdk::Secret;
use keyfold_service::{Health, RequestGuard};
use keyfold_store::{Blobs, Catalog, Live, Stores};
use tokio_util::sync::CancellationToken;

use crate::paper::opt_in_coordinator;
use crate::service::{Service, openapi};

/// The usual value of [`EmbeddedSettings::round_memory`], in MiB.
pub const ROUND_MEMORY_MIB: u32 = 512;
const DATABASE: &str = "catalog.sqlite";
/// How long a worker holds a job. With no other replica, it only sets how long the work that a
/// restart interrupted waits to be taken up again.
const LEASE: Duration = Duration::from_secs(15);

/// The operator's settings for an embedded deployment.
#[derive(Debug)]
pub struct EmbeddedSettings {
    /// The requests a second that each credential or client may make.
    pub rate_limit: NonZero<u32>,
    /// How long an access token is valid.
    pub token_lifetime: Duration,
    /// The identity providers that tenants may use for single sign-on.
    pub identity_providers: AllowedProviders,
    /// How many bytes of uploads and seals may be kept in memory. The rest go to the disk.
    pub round_memory: u64,
    /// What the aggregator scores new models with.
    pub scorers: Arc<dyn Scorers>,
    /// Whether campaigns may use the paper's insecure scheme.
    pub allow_paper_scheme: bool,
}

/// A deployment whose three services share one process and one data folder.
#[expect(missing_debug_implementations, reason = "a service has nothing to show")]
pub struct Embedded {
    /// All three services, as one.
    pub service: Service,
    /// The credential that creates tenants.
    pub operator_credential: Secret,
    /// The file in which the operator's credential is kept.
    pub credential_file: PathBuf,
    /// Whether the folder held no deployment before.
    pub is_new: bool,
}

impl Embedded {
    /// Opens the deployment in `folder`, or creates it.
    pub fn open<'a>(
        folder: &'a Path,
        settings: EmbeddedSettings,
        shutdown: &'a CancellationToken,
    ) -> BoxFuture<'a, Result<Self>> {
        Self::start_services(folder, settings, shutdown).boxed()
    }

    async fn start_services(
        folder: &Path,
        settings: EmbeddedSettings,
        shutdown: &CancellationToken,
    ) -> Result<Self> {
        let EmbeddedSettings {
            rate_limit,
            token_lifetime,
            identity_providers,
            round_memory,
            scorers,
            allow_paper_scheme,
        } = settings;
        let lock = lock_folder(folder).with_context(|| folder.display().to_string())?;
        // Only a new deployment gets new master keys: they could not decrypt an old one's data.
        let is_new = !folder.join(DATABASE).exists();
        let master_key = |service| secret(&folder.join(format!("{service}.master-key")), is_new);
        let [registry_key, coordinator_key, aggregator_key] =
            ["key-registry", "round-coordinator", "aggregator"].map(master_key);
        let credential_file = folder.join("operator-credential");
        let operator_credential: Secret = secret(&credential_file, true)?;

        let registry = keyfold_key_registry::Settings {
            master_keys: registry_key?,
            operator_credential: operator_credential.clone(),
            token_lifetime,
            identity_providers,
        };
        let coordinator =
            keyfold_round_coordinator::Settings { master_keys: coordinator_key?, lease: LEASE };
        let aggregator =
            keyfold_aggregator::Settings { master_keys: aggregator_key?, scorers, lease: LEASE };
        let catalog = Catalog::in_file(&folder.join(DATABASE)).await?;
        let stores = Stores {
            catalog: catalog.clone(),
            live: Live::in_memory(),
            blobs: Blobs::in_folder(&folder.join("blobs"))?.with_rounds_in_memory(round_memory),
        };
        let guard = RequestGuard::new(catalog.clone(), rate_limit);
        let registry = keyfold_key_registry::router(catalog, guard.clone(), registry).await?;
        let coordinator = Coordinator::new(stores.clone(), coordinator, shutdown.clone()).await?;
        let coordinator = opt_in_coordinator(coordinator, allow_paper_scheme)?;
        let aggregator = Aggregator::new(stores.clone(), aggregator).await?;

        let routes = registry.merge(coordinator.router(&guard)).merge(openapi());
        let shutdown = shutdown.clone();
        let work = async move {
            tokio::join!(coordinator.run(), aggregator.run(shutdown));
            drop(lock);
        };
        Ok(Self {
            service: Service { routes, health: Health::of(stores), work: work.boxed() },
            operator_credential,
            credential_file,
            is_new,
        })
    }
}

/// Creates the folder, and keeps other servers out of it until the returned file is closed.
fn lock_folder(folder: &Path) -> Result<File> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;

    let lock = File::create(folder.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!("another `keyfold serve` is using this folder"),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Reads a secret's file. With `create`, a missing one is first filled with 256 random bits.
fn secret<T: FromStr<Err: Display>>(path: &Path, create: bool) -> Result<T> {
    if create && !path.exists() {
        let mut file = keyfold_model::atomic::AtomicFile::private(path)?;
        writeln!(file, "{}", hex::encode(keyfold_protocol::random_bytes::<32>()))?;
        file.commit()?;
    }
    secrets::from_file(path)
}
