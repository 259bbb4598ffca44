//! The HTTP server: accepts connections, adds the shared middleware, and shuts down gracefully.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::routing::get;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use keyfold_api::Code;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::body_timeout::MinRateBody;
use crate::drain_body::DrainOnDrop;
use crate::request_telemetry::trace_request;
use crate::{Failure, Tls, metrics};

/// The most connections that are served at once. Others wait in the kernel's accept queue.
const MAX_CONNECTIONS: usize = 50_000;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// The largest buffer of a connection. It is small because a connection keeps it until it closes.
const BUFFER_BYTES: usize = 64 << 10;
/// How long requests get to finish once shutdown begins.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

/// The detail of the 404 for an unknown path. Do not change its first words: the SDK uses them to
/// tell this from the 404 for a missing resource.
const NO_ROUTE: &str =
    "there is no such route here: check the base URL, which does not end in /v1, and the proxy";

/// The socket that a service listens on, with its TLS and timeout settings.
#[derive(Debug)]
pub struct Transport {
    /// The socket, already bound.
    pub listener: TcpListener,
    /// The certificate to serve, or `None` for plain HTTP.
    pub tls: Option<Tls>,
    /// How long a caller may take over the TLS handshake or a request's headers, or stall in a
    /// body.
    pub longest_stall: Duration,
}

/// Serves `routes` and `/healthz` until `shutdown`, then gives running requests time to finish.
pub async fn serve(transport: Transport, routes: Router, shutdown: CancellationToken) {
    let Transport { listener, mut tls, longest_stall } = transport;
    // One layer does all of this, since each layer adds to the memory that a long poll holds.
    let wrap = move |body| Body::new(DrainOnDrop(Body::new(MinRateBody::new(body, longest_stall))));
    let shared = move |request: Request, next: Next| trace_request(request.map(wrap), next);
    let app = routes
        .route("/healthz", get("alive\n"))
        .fallback(async || Failure::new(Code::NotFound, NO_ROUTE))
        .method_not_allowed_fallback(async || {
            Failure::new(Code::MethodNotAllowed, "the path does not take this method")
        })
        .layer(middleware::from_fn(shared));

    let (connections, permits) = (TaskTracker::new(), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    let next = async || (permits.clone().acquire_owned().await, listener.accept().await);
    while let Some((permit, accepted)) = shutdown.run_until_cancelled(next()).await {
        match accepted {
            Ok((stream, _)) => {
                let connection =
                    Connection { app: app.clone(), longest_stall, shutdown: shutdown.clone() };
                let tls = tls.as_mut().map(Tls::acceptor);
                connections.spawn(async move {
                    metrics::connections().inc();
                    connection.open(stream, tls).await;
                    metrics::connections().dec();
                    drop(permit);
                });
            }
            // The usual cause is running out of file descriptors, so retrying at once would spin.
            Err(error) => {
                tracing::warn!(%error, "could not accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    connections.close();
    drop(timeout(DRAIN_TIMEOUT, connections.wait()).await);
}

/// What is needed to serve one accepted TCP connection.
struct Connection {
    app: Router,
    longest_stall: Duration,
    shutdown: CancellationToken,
}

impl Connection {
    /// Does the TLS handshake, if there is one, and then serves the connection.
    async fn open(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        // A round is a chain of small messages, and Nagle's algorithm would delay each one.
        drop(stream.set_nodelay(true));
        let mut stream = Box::pin(TimeoutStream::new(stream));
        stream.as_mut().set_write_timeout_pinned(Some(self.longest_stall));
        let Some(tls) = tls else { return self.serve(stream).await };
        // These are large. Boxing them keeps them out of the memory that every connection holds.
        let handshake =
            Box::pin(timeout(self.longest_stall, tls.accept(stream)).map_ok(|it| it.map(Box::new)));
        let Some(Ok(Ok(stream))) = self.shutdown.run_until_cancelled(handshake).await else {
            return;
        };
        self.serve(stream).await;
    }

    /// Serves HTTP/1.1 until the connection closes. Errors here come from the peer, so none is
    /// logged.
    async fn serve(self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.longest_stall)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(self.app));
        let mut connection = pin!(connection);
        if self.shutdown.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            drop(connection.await);
        }
    }
}
