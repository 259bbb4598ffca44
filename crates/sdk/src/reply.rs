//! Classifies HTTP replies: Keyfold's or a proxy's, and a transient failure or a permanent one.

use std::time::Duration;

use keyfold_api::{Code, Problem};
use reqwest::{Response, StatusCode, header};
use serde::de::DeserializeOwned;

use crate::{Error, diagnosis};

/// The limit on a reply that is read into memory. The largest real ones are the challenge of the
/// largest cohort, and a page of campaigns.
pub(crate) const MAX_REPLY_BYTES: usize = 512 << 20;
/// The start of the detail in a service's 404 for an unknown path. Only this tells it from the 404
/// for a missing resource.
const UNKNOWN_ROUTE: &str = "there is no such route";

/// The failure of one attempt at a request, with whether it is worth retrying.
pub(crate) enum AttemptError {
    /// A retry may succeed. The duration is the least time to wait, from `Retry-After`.
    Transient(Error, Duration),
    /// A retry would fail in the same way.
    Permanent(Error),
}

/// The result of one attempt at a request.
pub(crate) type Attempt<T> = Result<T, AttemptError>;

impl AttemptError {
    /// A transient failure caused by a network error or a timeout.
    pub(crate) fn network(error: impl std::error::Error + 'static) -> Self {
        Self::transient(Error::Unreachable(diagnosis::root_cause(&error)))
    }

    pub(crate) fn transient(error: Error) -> Self {
        Self::Transient(error, Duration::ZERO)
    }

    pub(crate) fn error(&self) -> &Error {
        let (Self::Transient(error, _) | Self::Permanent(error)) = self;
        error
    }
}

impl From<Error> for AttemptError {
    fn from(error: Error) -> Self {
        Self::Permanent(error)
    }
}

/// For a request that is made only once.
impl From<AttemptError> for Error {
    fn from(failure: AttemptError) -> Self {
        let (AttemptError::Transient(error, _) | AttemptError::Permanent(error)) = failure;
        error
    }
}

/// Returns a reply if it is a success from Keyfold, and turns any other into an error.
pub(crate) async fn check(response: Response) -> Attempt<Response> {
    let status = response.status();
    // The API never answers in text, so a text reply is a proxy's login or maintenance page.
    let is_page = status != StatusCode::NO_CONTENT && has_type(&response, "text/");
    if status.is_success() && !is_page {
        return Ok(response);
    }
    let retry_after = header_text(&response, header::RETRY_AFTER).and_then(|it| it.parse().ok());
    let is_busy = status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    let page = diagnosis::page(status, response.url(), header_text(&response, header::LOCATION));

    let (error, is_transient) = match problem(response).await? {
        Some(problem) => {
            let is_transient =
                is_busy || problem.code == Code::TokenExpired || is_unknown_route(&problem);
            (problem.into(), is_transient)
        }
        None if is_busy => (Error::Unreachable(format!("a proxy answered {status}")), true),
        None => (Error::Reply(page), status != StatusCode::PAYLOAD_TOO_LARGE),
    };
    let wait = Duration::from_secs(retry_after.unwrap_or(0));
    Err(if is_transient { AttemptError::Transient(error, wait) } else { error.into() })
}

/// Reads a JSON reply. An empty one reads as `()`.
pub(crate) async fn read<T: DeserializeOwned>(response: Response) -> Attempt<T> {
    let body = body(response).await?;
    serde_json::from_slice(if body.is_empty() { b"null" } else { &body }).map_err(|error| {
        // The parser's message is not passed on, because it may quote a secret.
        let column = error.column();
        let cause = format!("it is not the expected JSON, at column {column}: check the URL");
        // JSON of the wrong shape will not change, but a proxy may have cut or replaced the body.
        let (is_permanent, error) = (error.is_data() && !body.is_empty(), Error::Reply(cause));
        if is_permanent { error.into() } else { AttemptError::transient(error) }
    })
}

/// Whether the service that was reached does not have the path at all.
pub(crate) fn is_unknown_route(problem: &Problem) -> bool {
    problem.code == Code::NotFound && problem.detail.starts_with(UNKNOWN_ROUTE)
}

/// Whether the reply's `Content-Type` starts with `prefix`.
pub(crate) fn has_type(response: &Response, prefix: &str) -> bool {
    header_text(response, header::CONTENT_TYPE)
        .is_some_and(|kind| kind.to_ascii_lowercase().starts_with(prefix))
}

/// The reply's problem document, if it is Keyfold's. Some gateways send their own.
async fn problem(response: Response) -> Attempt<Option<Problem>> {
    // Do not read an HTML page: a proxy that refuses an upload may reset the connection first.
    if has_type(&response, "text/html") {
        return Ok(None);
    }
    let problem = serde_json::from_slice::<Problem>(&body(response).await?).ok();
    Ok(problem.filter(|problem| problem.kind.starts_with("urn:keyfold:")))
}

async fn body(mut response: Response) -> Attempt<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(AttemptError::network)? {
        body.extend(chunk);
        if body.len() > MAX_REPLY_BYTES {
            return Err(Error::Reply(format!("it is over {MAX_REPLY_BYTES} bytes")).into());
        }
    }
    Ok(body)
}

fn header_text(response: &Response, name: header::HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}
