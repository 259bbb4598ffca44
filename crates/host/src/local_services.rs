//! Runs a temporary embedded deployment for callers in the same process.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use keyfold_key_registry::AllowedProviders;
use keyfold_sdk::{Secret, Server};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::embedded::{Embedded, EmbeddedSettings, ROUND_MEMORY_MIB};
use crate::scoring::NoScorers;
use crate::service::bind;

/// A timeout that never fires, however slow the machine. Local clients say when they leave.
pub(crate) const NEVER: Duration = Duration::from_secs(86_400);

/// A running deployment on a loopback port, whose data is deleted when this is dropped.
#[derive(Debug)]
pub struct LocalServices {
    /// The address for the SDK to connect to.
    pub server: Server,
    /// The operator's credential.
    pub credential: Secret,
    shutdown: CancellationToken,
    serving: JoinHandle<()>,
    _runtime: ServiceRuntime,
    _folder: TempDir,
}

/// A Tokio runtime for the services alone. On a shared one, clients that wait for the services
/// could use up the blocking threads that the services need.
#[derive(Debug)]
struct ServiceRuntime(Option<Runtime>);

impl LocalServices {
    /// Starts the services, with no rate limit and no scorers.
    pub async fn start(allow_paper_scheme: bool) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("keyfold-").tempdir()?;
        let (runtime, shutdown) = (Runtime::new()?, CancellationToken::new());
        let (path, signal) = (folder.path().to_owned(), shutdown.clone());
        let opening = runtime.spawn(async move {
            let settings = EmbeddedSettings {
                rate_limit: NonZero::<u32>::MAX,
                token_lifetime: NEVER,
                identity_providers: AllowedProviders::new(Vec::new(), &[])?,
                round_memory: u64::from(ROUND_MEMORY_MIB) << 20,
                scorers: Arc::new(NoScorers::NoLibtorch),
                allow_paper_scheme,
            };
            let embedded = Embedded::open(&path, settings, &signal).await?;
            let (transport, url) = bind("127.0.0.1:0", None, NEVER).await?;
            let serving = tokio::spawn(embedded.service.run(transport, None, signal));
            anyhow::Ok((Server::new(&url)?, embedded.operator_credential, serving))
        });
        let _runtime = ServiceRuntime(Some(runtime));
        let (server, credential, serving) = opening.await??;
        Ok(Self { server, credential, shutdown, serving, _runtime, _folder: folder })
    }

    /// Stops the services, and waits until they have finished.
    pub async fn close(self) -> Result<()> {
        self.shutdown.cancel();
        Ok(self.serving.await?)
    }
}

impl Drop for ServiceRuntime {
    fn drop(&mut self) {
        // Dropping a runtime blocks, which Tokio forbids in async code.
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
