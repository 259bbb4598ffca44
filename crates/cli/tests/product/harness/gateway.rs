//! The reverse proxy that gives a deployment its one URL. It can also lose replies, cut transfers,
//! hold messages back and answer in a service's place.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use futures_util::{StreamExt, TryStreamExt, stream};
use keyfold_api::{Code, Phase};
use keyfold_service::Failure;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::eventually;

pub(crate) struct Gateway {
    pub url: String,
    routes: Arc<Mutex<Routes>>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct Routes {
    registries: Vec<String>,
    coordinators: Vec<String>,
    /// Replicas take turns.
    forwarded: usize,
    /// The phase whose messages wait here, and how many have come.
    held: Option<(Phase, usize)>,
    /// The writes whose first reply has been lost, once that is switched on.
    lost: Option<HashSet<String>>,
    /// How many more uploads to cut short.
    cuts: usize,
    /// Whether each download breaks off, and whether ranges are then passed on.
    breaks: Option<Ranges>,
    /// The bytes of models that have gone to callers.
    downloaded: Arc<AtomicUsize>,
    /// What is done to the tasks in the replies to messages.
    tasks: Option<Tasks>,
    /// The path and query of every request.
    seen: Vec<String>,
    /// Each befalls the next request with the text in its method, path or query.
    faults: Vec<(&'static str, Fault)>,
}

enum Fault {
    Page(Response),
    Misroute,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ranges {
    Kept,
    /// Then only the first attempt at a download breaks.
    Dropped,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tasks {
    /// As by a server of the last release, which knows nothing of them.
    NotAskedFor,
    /// Each reply ends after this many bytes.
    CutAt(usize),
}

impl Gateway {
    pub(crate) async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
        let routes = Arc::<Mutex<Routes>>::default();
        let app =
            Router::new().fallback(forward).with_state((super::http::client(), routes.clone()));
        let server = tokio::spawn(async { axum::serve(listener, app).await.unwrap() });
        Self { url, routes, _server: AbortOnDropHandle::new(server) }
    }

    pub(crate) fn route(&self, registries: Vec<String>, coordinators: Vec<String>) {
        let mut routes = self.routes.lock().unwrap();
        (routes.registries, routes.coordinators) = (registries, coordinators);
    }

    /// Lets one message of `phase` through, holds back the others, and returns once it holds one.
    pub(crate) async fn hold(&self, phase: Phase) {
        self.routes.lock().unwrap().held = Some((phase, 0));
        let holds_one = || self.routes.lock().unwrap().held.filter(|(_, seen)| *seen > 1);
        eventually(async || holds_one()).await;
    }

    pub(crate) fn release(&self) {
        self.routes.lock().unwrap().held = None;
    }

    /// From now on each write takes effect, but its first reply is replaced by a 502.
    pub(crate) fn lose_first_replies(&self) {
        self.routes.lock().unwrap().lost = Some(HashSet::new());
    }

    /// Answers the next `count` uploads as the coordinator does when a body stalls.
    pub(crate) fn cut_uploads(&self, count: usize) {
        self.routes.lock().unwrap().cuts = count;
    }

    /// From now on each download of a model breaks off after a megabyte.
    pub(crate) fn break_downloads(&self, ranges: Ranges) {
        self.routes.lock().unwrap().breaks = Some(ranges);
    }

    pub(crate) fn spoil_tasks(&self, tasks: Tasks) {
        self.routes.lock().unwrap().tasks = Some(tasks);
    }

    /// Answers the next request that has `text` with `page`, and does not pass it on.
    pub(crate) fn answer(&self, text: &'static str, page: Response) {
        self.routes.lock().unwrap().faults.push((text, Fault::Page(page)));
    }

    /// Passes the next request that has `text` on under a path that the service does not have.
    pub(crate) fn misroute(&self, text: &'static str) {
        self.routes.lock().unwrap().faults.push((text, Fault::Misroute));
    }

    pub(crate) fn unused_faults(&self) -> usize {
        self.routes.lock().unwrap().faults.len()
    }

    pub(crate) fn downloaded(&self) -> usize {
        self.routes.lock().unwrap().downloaded.load(Ordering::Relaxed)
    }

    /// How many requests had `text` in their path or query.
    pub(crate) fn count(&self, text: &str) -> usize {
        self.routes.lock().unwrap().seen.iter().filter(|uri| uri.contains(text)).count()
    }

    pub(crate) fn lost_replies(&self) -> Vec<String> {
        self.routes.lock().unwrap().lost.iter().flatten().cloned().collect()
    }
}

async fn forward(
    State((client, routes)): State<(reqwest::Client, Arc<Mutex<Routes>>)>,
    request: Request,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let is_held = |(phase, seen): &mut (Phase, usize)| {
        parts.uri.path().ends_with(&format!("messages/{phase}"))
            && std::mem::replace(seen, *seen + 1) > 0
    };
    let waits = routes.lock().unwrap().held.as_mut().is_some_and(is_held);
    while waits && routes.lock().unwrap().held.is_some() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let (service, lose) = {
        let mut routes = routes.lock().unwrap();
        routes.seen.push(parts.uri.to_string());
        if routes.cuts > 0 && parts.uri.path().ends_with("messages/upload") {
            routes.cuts -= 1;
            return Failure::new(Code::IncompleteBody, "the body broke off").into_response();
        }
        let line = format!("{} {}", parts.method, parts.uri);
        let fault = routes.faults.iter().position(|(text, _)| line.contains(text));
        match fault.map(|index| routes.faults.remove(index).1) {
            Some(Fault::Page(page)) => return page,
            Some(Fault::Misroute) => parts.uri = format!("/wrong{}", parts.uri).parse().unwrap(),
            None => {}
        }
        let write =
            format!("{} {} {:?}", parts.method, parts.uri, parts.headers.get("idempotency-key"));
        let lose = parts.method != Method::GET
            && routes.lost.as_mut().is_some_and(|lost| lost.insert(write));
        routes.forwarded += 1;
        let is_coordinators =
            parts.uri.path().strip_prefix("/v1/").is_none_or(|rest| rest.starts_with("campaigns"));
        let replicas = if is_coordinators { &routes.coordinators } else { &routes.registries };
        (replicas[routes.forwarded % replicas.len()].clone(), lose)
    };
    let tasks = routes.lock().unwrap().tasks.filter(|_| parts.uri.path().contains("/messages/"));
    if tasks == Some(Tasks::NotAskedFor) {
        parts.uri = parts
            .uri
            .to_string()
            .replace("&tasks=1", "")
            .replace("&ahead=true", "")
            .parse()
            .unwrap();
    }
    let is_download = ["/model", "/file"].iter().any(|end| parts.uri.path().ends_with(end));
    let breaks = routes.lock().unwrap().breaks.filter(|_| is_download);
    let lost_range =
        breaks == Some(Ranges::Dropped) && parts.headers.remove(header::RANGE).is_some();
    let request =
        client.request(parts.method, format!("{service}{}", parts.uri)).headers(parts.headers);
    match request.body(reqwest::Body::wrap_stream(body.into_data_stream())).send().await {
        Ok(reply) if breaks.is_some() && !lost_range => {
            let downloaded = routes.lock().unwrap().downloaded.clone();
            break_off(reply, downloaded).await
        }
        Ok(reply)
            if let Some(Tasks::CutAt(len)) = tasks
                && reply.status() == StatusCode::OK =>
        {
            let kind = [(header::CONTENT_TYPE, keyfold_api::TASKS_TYPE)];
            let body = stream::once(reply.bytes()).map_ok(move |it| it.slice(..len.min(it.len())));
            (kind, Body::from_stream(body)).into_response()
        }
        Ok(reply) if !lose => axum::http::Response::from(reply).map(Body::new),
        _ => StatusCode::BAD_GATEWAY.into_response(),
    }
}

async fn break_off(reply: reqwest::Response, downloaded: Arc<AtomicUsize>) -> Response {
    let (status, headers) = (reply.status(), reply.headers().clone());
    let mut bytes = reply.bytes().await.unwrap();
    let is_cut = bytes.len() > 1_000_000;
    bytes.truncate(1_000_000);
    downloaded.fetch_add(bytes.len(), Ordering::Relaxed);
    // A pause first, so that what was sent is not lost with the connection.
    let end = stream::iter(is_cut.then_some(())).then(async |()| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Err(std::io::Error::other("the cable"))
    });
    (status, headers, Body::from_stream(stream::iter([Ok(bytes)]).chain(end))).into_response()
}
