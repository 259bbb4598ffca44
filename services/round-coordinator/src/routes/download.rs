//! Downloads, which can carry on from where they broke off.

use std::collections::BTreeMap;
use std::convert::Infallible;

use axum::body::{Body, Bytes};
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use keyfold_service::Result;
use keyfold_service::openapi::Binary;
use keyfold_store::Blobs;
use keyfold_store::blobs::{Content, ModelBlobs, Path};
use utoipa::openapi::{self, RefOr, ResponseBuilder};
use utoipa::{IntoParams, IntoResponses, PartialSchema};

/// A request's `Range` header, with which a download that broke off is resumed.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct RangeHeader {
    /// `bytes=N-` asks for the rest from byte N. Any other range gets the whole.
    range: Option<String>,
}

/// A reply that streams a blob, whole or from some byte on.
pub(super) struct Download(Content);

impl RangeHeader {
    pub(super) async fn open(self, blobs: &Blobs, path: &Path) -> Result<Download> {
        Ok(Download(blobs.stream(path, self.start()).await?))
    }

    pub(super) async fn open_model(self, models: ModelBlobs, path: &Path) -> Result<Download> {
        Ok(Download(models.stream(path, self.start()).await?))
    }

    pub(super) fn slice(self, content: Bytes) -> Download {
        Download(Content::of(content, self.start()))
    }

    fn start(self) -> u64 {
        let start = |range: String| range.strip_prefix("bytes=")?.strip_suffix('-')?.parse().ok();
        self.range.and_then(start).unwrap_or(0)
    }
}

impl<S: Sync> FromRequestParts<S> for RangeHeader {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let range = parts.headers.get(header::RANGE).and_then(|range| range.to_str().ok());
        Ok(Self { range: range.map(String::from) })
    }
}

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        let Content { range, chunks } = self.0;
        let headers = [
            (header::CONTENT_TYPE, "application/octet-stream".into()),
            (header::CONTENT_LENGTH, (range.end - range.start).to_string()),
            (header::ACCEPT_RANGES, "bytes".into()),
        ];
        let whole = (headers, Body::from_stream(chunks));
        if range.start == 0 {
            return whole.into_response();
        }
        let rest = format!("bytes {}-{}/{}", range.start, range.end - 1, range.end);
        (StatusCode::PARTIAL_CONTENT, [(header::CONTENT_RANGE, rest)], whole).into_response()
    }
}

impl IntoResponses for Download {
    fn responses() -> BTreeMap<String, RefOr<openapi::Response>> {
        let reply = |(status, description): (&str, &str)| {
            let bytes = openapi::Content::new(Some(Binary::schema()));
            let reply = ResponseBuilder::new().description(description);
            (status.into(), reply.content("application/octet-stream", bytes).build().into())
        };
        [("200", "All of it"), ("206", "The rest of it")].map(reply).into()
    }
}
