//! The wire types and error codes of Keyfold's REST interface, shared by the services and the SDK.
//!
//! Replies may gain fields, and an enum that has `Unknown` may gain values. A new field in a
//! request must be left out while it has its default value, because older servers refuse unknown
//! fields.
//!
//! The doc comments on these types are also their descriptions in the OpenAPI document.

mod absence;
mod access;
mod audit;
mod campaign;
mod change;
mod client;
mod evaluation;
mod ids;
mod optimiser;
mod page;
mod privacy;
mod problem;
mod progress;
mod round;
mod scheme;
mod sign_on;
mod site_check;
mod spec;
mod study;
mod task;
mod tenant;
mod terms;
mod text;

pub use absence::*;
pub use access::*;
pub use audit::*;
pub use campaign::*;
pub use change::*;
pub use client::*;
pub use evaluation::*;
pub use ids::*;
pub use optimiser::*;
pub use page::*;
pub use privacy::*;
pub use problem::*;
pub use progress::*;
pub use round::*;
pub use scheme::*;
pub use sign_on::*;
pub use site_check::*;
pub use spec::*;
pub use study::*;
pub use task::*;
pub use tenant::*;
pub use terms::*;
pub use text::*;

/// The request header that makes a `POST` safe to repeat.
pub const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// The header with the base URL at which a caller reaches the deployment.
pub const URL_HEADER: &str = "keyfold-url";
/// The header with a client's signature on its sign-in challenge and that URL.
pub const BOUND_SIGNATURE_HEADER: &str = "keyfold-bound-signature";

/// A point in time, written as RFC 3339.
pub type Time = chrono::DateTime<chrono::Utc>;
