//! What Keyfold's services share: tokens, errors, the reading of requests, and serving.

pub mod auth;
pub mod extract;
mod failure;
mod idempotency;
mod linger;
pub mod openapi;
mod server;

pub use failure::{Failure, Result};
pub use idempotency::Idempotency;
pub use server::{readiness, serve};
