//! Serves a service over HTTP until shutdown.

use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use futures_util::future::{BoxFuture, OptionFuture};
use keyfold_service::{Health, Tls, Transport, serve};
use tokio::net::TcpListener;
use tokio::task::JoinError;
use tokio_util::sync::CancellationToken;

/// A service that is ready to run: its HTTP routes, its health checks and its background work.
#[expect(missing_debug_implementations, reason = "a future has nothing to show")]
pub struct Service {
    pub(crate) routes: Router,
    pub(crate) health: Health,
    pub(crate) work: BoxFuture<'static, ()>,
}

impl Service {
    /// Serves the routes on `api` and the Prometheus metrics on `metrics`, until `stop`.
    pub fn run(
        self,
        api: Transport,
        metrics: Option<Transport>,
        stop: CancellationToken,
    ) -> BoxFuture<'static, ()> {
        let metrics = metrics.map(|it| serve(it, self.health.metrics(), stop.clone()));
        let routes = self.routes.merge(self.health.readiness());
        // One join, so that the work's resources outlive the last request.
        let all = async {
            tokio::join!(serve(api, routes, stop), self.work, OptionFuture::from(metrics));
        };
        // On the runtime's own threads, the work needs no other thread woken for each of its steps.
        Box::pin(async {
            if let Err(Ok(panic)) = tokio::spawn(all).await.map_err(JoinError::try_into_panic) {
                std::panic::resume_unwind(panic);
            }
        })
    }
}

/// Listens on `address`, and returns the listener with its URL. It closes a connection that is idle
/// or stalls for longer than `stall`.
pub async fn bind(address: &str, tls: Option<Tls>, stall: Duration) -> Result<(Transport, String)> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}", listener.local_addr()?);
    Ok((Transport { listener, tls, longest_stall: stall }, url))
}

/// The route to the OpenAPI document. Both HTTP services serve the document of the whole API.
pub(crate) fn openapi() -> Router {
    let document = keyfold_service::openapi::document([
        keyfold_key_registry::openapi(),
        keyfold_round_coordinator::openapi(),
    ]);
    Router::new().route("/openapi.json", axum::routing::get(axum::Json(document)))
}
