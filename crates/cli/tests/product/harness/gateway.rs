//! The reverse proxy that gives a deployment its one URL. It can also lose replies and cut uploads.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use keyfold_api::Code;
use keyfold_service::Failure;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

pub(crate) struct Gateway {
    pub url: String,
    routes: Arc<Mutex<Routes>>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Routes {
    registry: String,
    coordinator: String,
    /// The writes whose first reply has been lost, once that is switched on.
    lost: Option<HashSet<String>>,
    /// How many more uploads to cut short.
    cuts: usize,
}

impl Gateway {
    pub(super) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
        let routes = Arc::<Mutex<Routes>>::default();
        let app =
            Router::new().fallback(forward).with_state((super::http::client(), routes.clone()));
        let server = tokio::spawn(async { axum::serve(listener, app).await.unwrap() });
        Self { url, routes, _server: AbortOnDropHandle::new(server) }
    }

    pub(super) fn route(&self, registry: &str, coordinator: &str) {
        let mut routes = self.routes.lock().unwrap();
        (routes.registry, routes.coordinator) = (registry.into(), coordinator.into());
    }

    /// From now on each write takes effect, but its first reply is replaced by a 502.
    pub(crate) fn lose_first_replies(&self) {
        self.routes.lock().unwrap().lost = Some(HashSet::new());
    }

    /// Answers the next `count` uploads as the coordinator does when a body stalls.
    pub(crate) fn cut_uploads(&self, count: usize) {
        self.routes.lock().unwrap().cuts = count;
    }

    pub(crate) fn lost_replies(&self) -> Vec<String> {
        self.routes.lock().unwrap().lost.iter().flatten().cloned().collect()
    }
}

async fn forward(
    State((client, routes)): State<(reqwest::Client, Arc<Mutex<Routes>>)>,
    request: Request,
) -> Response {
    let (parts, body) = request.into_parts();
    let (service, lose) = {
        let mut routes = routes.lock().unwrap();
        if routes.cuts > 0 && parts.uri.path().ends_with("messages/upload") {
            routes.cuts -= 1;
            return Failure::new(Code::IncompleteBody, "the body broke off").into_response();
        }
        let write =
            format!("{} {} {:?}", parts.method, parts.uri, parts.headers.get("idempotency-key"));
        let lose = parts.method != Method::GET
            && routes.lost.as_mut().is_some_and(|lost| lost.insert(write));
        let service = if parts.uri.path().starts_with("/v1/campaigns") {
            &routes.coordinator
        } else {
            &routes.registry
        };
        (service.clone(), lose)
    };
    let request =
        client.request(parts.method, format!("{service}{}", parts.uri)).headers(parts.headers);
    match request.body(reqwest::Body::wrap_stream(body.into_data_stream())).send().await {
        Ok(reply) if !lose => axum::http::Response::from(reply).map(Body::new),
        _ => StatusCode::BAD_GATEWAY.into_response(),
    }
}
