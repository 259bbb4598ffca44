//! The product from outside: the `keyfold` binary, the SDK, and HTTP.
//!
//! Most tests run twice, against `keyfold serve` and against three processes on Postgres and Redis.

#![allow(clippy::unwrap_used)]

/// Declares each listed function as a test of both deployments.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {
        mod embedded {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $test() {
                crate::harness::run(crate::harness::Kind::Embedded, super::$test).await;
            }
        )*}
        mod separate {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs Postgres and Redis, which scripts/test starts"]
            async fn $test() {
                crate::harness::run(crate::harness::Kind::Separate, super::$test).await;
            }
        )*}
    };
}

mod access;
mod administration;
mod demo;
mod dropouts;
mod dry_run;
mod harness;
mod hosting;
mod learning;
mod lifecycle;
mod messages;
mod numbers;
mod requests;
mod stores;
mod tenancy;
mod training;
