//! The dashboard and the API reference: static files, built into the binary.

use axum::Router;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use keyfold_protocol::Digest;

/// The content security policy: no inline code, nothing from another origin, and no way for a
/// script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'; \
                      trusted-types 'none'";

/// One of the dashboard's static files.
#[derive(Clone, Copy)]
struct File {
    name: &'static str,
    content: &'static str,
}

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        [$(File { name: $name, content: include_str!(concat!("../dashboard/", $name)) }),*]
    };
}

const FILES: &[File] = &files![
    "index.html",
    "docs.html",
    "icon.svg",
    "style.css",
    "api.js",
    "blake3.js",
    "chart.js",
    "csv.js",
    "dialog.js",
    "dom.js",
    "format.js",
    "main.js",
    "plots/axes.js",
    "plots/bars.js",
    "plots/cells.js",
    "plots/classifier.js",
    "plots/intervals.js",
    "plots/steps.js",
    "reference.js",
    "sign-on.js",
    "table.js",
    "theme.js",
    "views/audit.js",
    "views/campaign.js",
    "views/campaigns.js",
    "views/clients.js",
    "views/create.js",
    "views/evaluations.js",
    "views/invite.js",
    "views/models.js",
    "views/privacy.js",
    "views/results.js",
    "views/rounds.js",
    "views/sign-in.js",
    "views/status.js",
    "views/terms.js",
];

pub(crate) fn routes() -> Router {
    FILES.iter().fold(Router::new(), |routes, &file| {
        let path = match file.name {
            "index.html" => "/".into(),
            "docs.html" => "/docs".into(),
            name => format!("/assets/{name}"),
        };
        let tag = format!("\"{}\"", Digest::of(file.content.as_bytes()));
        routes.route(&path, get(async move |request: HeaderMap| file.reply(tag, &request)))
    })
}

impl File {
    fn reply(self, tag: String, request: &HeaderMap) -> Response {
        let is_cached = request.get(header::IF_NONE_MATCH).is_some_and(|cached| *cached == tag);
        let content_type = match self.name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        let headers = [
            (header::CONTENT_TYPE, content_type),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "no-referrer"),
            // The browser revalidates on each load, so that an upgrade shows at once.
            (header::CACHE_CONTROL, "no-cache"),
            (header::ETAG, &tag),
        ];
        if is_cached {
            return (StatusCode::NOT_MODIFIED, headers).into_response();
        }
        (headers, self.content).into_response()
    }
}
