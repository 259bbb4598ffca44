//! Serving a router: probes, logs, and a shutdown that lets requests finish.

use std::io;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{MatchedPath, Request};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::serve::ListenerExt;
use keyfold_api::Code;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_http::timeout::RequestBodyTimeoutLayer;
use tracing::Instrument;

use crate::Failure;
use crate::linger::linger;

/// How long a request's body may stall.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// How long requests get to finish once shutdown begins.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

const NO_ROUTE: &str =
    "there is no such route here: check the base URL, which does not end in /v1, and the proxy";

/// `/readyz`, which succeeds while `check` does.
pub fn readiness<F>(check: impl Fn() -> F + Clone + Send + Sync + 'static) -> Router
where
    F: Future<Output = keyfold_store::Result<()>> + Send,
{
    let ready = move || {
        let check = check.clone();
        async move { check().await.map(|()| "ready\n").map_err(Failure::from) }
    };
    Router::new().route("/readyz", get(ready))
}

/// Serves `routes` and `/healthz` until `shutdown`.
pub async fn serve(
    listener: TcpListener,
    routes: Router,
    shutdown: CancellationToken,
) -> io::Result<()> {
    let app = routes
        .route("/healthz", get("alive\n"))
        .fallback(async || Failure::new(Code::NotFound, NO_ROUTE))
        .method_not_allowed_fallback(async || {
            Failure::new(Code::MethodNotAllowed, "the path does not take this method")
        })
        .layer(RequestBodyTimeoutLayer::new(BODY_TIMEOUT))
        .layer(middleware::map_request(linger))
        .layer(middleware::from_fn(log));
    // A round is a chain of small messages, and Nagle's algorithm would delay each one.
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let server =
        axum::serve(listener, app).with_graceful_shutdown(shutdown.clone().cancelled_owned());
    tokio::select! {
        result = server => result,
        () = async { shutdown.cancelled().await; tokio::time::sleep(DRAIN_TIMEOUT).await } => Ok(()),
    }
}

/// Logs the route's pattern rather than the path, which is the caller's text.
async fn log(request: Request, next: Next) -> Response {
    let route = request.extensions().get::<MatchedPath>().map_or("", MatchedPath::as_str);
    let span = tracing::info_span!("request", method = %request.method(), route);
    let started = Instant::now();
    let response = next.run(request).instrument(span.clone()).await;
    tracing::debug!(parent: &span, status = response.status().as_u16(), elapsed = ?started.elapsed());
    response
}
