//! Extractors for paths, queries and bodies. Unlike axum's, they fail with a [`Problem`].

use axum::body::{Body, Bytes};
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, TryStreamExt};
use keyfold_api::{Code, Problem};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Failure, Result};

const MAX_JSON_BYTES: u64 = 1 << 20;

/// Wraps axum's extractors of the same names, and turns their rejections into problems.
macro_rules! from_axum {
    ($($name:ident),*) => {$(
        /// Parameters from the URL, parsed as by axum's extractor of the same name.
        #[derive(Debug)]
        pub struct $name<T>(pub T);

        impl<T: DeserializeOwned + Send, S: Sync + Send> FromRequestParts<S> for $name<T> {
            type Rejection = Failure;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
                match axum::extract::$name::from_request_parts(parts, state).await {
                    Ok(axum::extract::$name(value)) => Ok(Self(value)),
                    Err(rejection) => Err(Failure::new(Code::InvalidRequest, rejection.body_text())),
                }
            }
        }
    )*};
}
from_axum!(Path, Query);

/// A JSON body of a request or a reply.
///
/// In a request, an unknown field is refused, so that a misspelt field is not silently ignored.
#[derive(Debug)]
pub struct Json<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        Ok(Self(parse(&read_body(request.into_body(), MAX_JSON_BYTES).await?)?))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

/// Parses a JSON body. The error names the field that is wrong or unknown.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let malformed =
        |error| Problem::new(Code::InvalidRequest, format!("the JSON body is not valid: {error}"));
    // Some editors and shells on Windows start every file with a byte-order mark.
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let mut json = serde_json::Deserializer::from_slice(bytes);
    let mut unknown = None;
    let mut note = |path: serde_ignored::Path<'_>| unknown = Some(path.to_string());
    let value =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(&mut json, &mut note));
    let value = value.map_err(|error| match error.path().to_string().as_str() {
        "." | "?" => malformed(error.into_inner()),
        field => Problem::invalid(field, error.inner()),
    })?;
    json.end().map_err(malformed)?;
    unknown.map_or(Ok(value), |field| Err(Problem::invalid(&field, "is not a known field")))
}

/// Streams a request's body, and fails as soon as it is known to be over `limit` bytes.
pub fn chunks(body: Body, limit: u64) -> impl Stream<Item = Result<Bytes>> + Send + Unpin {
    let declared = axum::body::HttpBody::size_hint(&body).lower();
    let mut seen = 0;
    body.into_data_stream().map(move |chunk| {
        let chunk = chunk.map_err(|error| {
            Failure::new(Code::IncompleteBody, format!("the body broke off: {error}"))
        })?;
        seen += chunk.len() as u64;
        if declared.max(seen) > limit {
            let detail = format!("the body is over its limit of {limit} bytes");
            return Err(Failure::new(Code::TooLarge, detail));
        }
        Ok(chunk)
    })
}

/// Reads a request's body into memory, unless it is over `limit` bytes.
pub async fn read_body(body: Body, limit: u64) -> Result<Vec<u8>> {
    // Room that is never written to takes no memory, so a false length costs nothing.
    let declared = axum::body::HttpBody::size_hint(&body).lower();
    let mut bytes = Vec::with_capacity(if declared <= limit { declared as usize } else { 0 });
    let mut chunks = chunks(body, limit);
    while let Some(chunk) = chunks.try_next().await? {
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}
