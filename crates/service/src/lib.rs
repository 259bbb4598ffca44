//! The HTTP layer that Keyfold's services share.
//!
//! [`serve`] accepts connections and wraps every request in tracing and timeouts. [`RequestGuard`]
//! then checks its token and applies the limits. A handler gets its caller from [`auth`] and its
//! input from [`extract`], and returns a [`Failure`] if it cannot do what was asked.

pub mod auth;
mod body_timeout;
mod drain_body;
pub mod extract;
mod failure;
mod health;
mod idempotency;
mod keyed_semaphore;
pub mod metrics;
pub mod openapi;
mod rate_limiter;
mod request_guard;
mod request_telemetry;
mod server;
mod tls;
mod token_verifier;

pub use failure::{Failure, Result};
pub use health::Health;
pub use idempotency::Idempotency;
pub use keyed_semaphore::KeyedSemaphore;
pub use rate_limiter::RateLimiter;
pub use request_guard::{AnonymousRoute, RequestGuard};
pub use server::{Transport, serve};
pub use tls::Tls;
