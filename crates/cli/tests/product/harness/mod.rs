//! Real deployments, and the parties that use them.

mod command;
mod deployment;
mod gateway;
mod http;
mod puppet;
mod servers;
mod study;
mod tenant;

use std::time::Duration;

pub(crate) use command::{Finished, keyfold};
pub(crate) use deployment::{Deployment, Kind, Process};
pub(crate) use gateway::{Gateway, Ranges, Tasks};
pub(crate) use http::{Http, Reply};
pub(crate) use puppet::Puppet;
pub(crate) use servers::{Postgres, Redis, free_port, succeed};
pub(crate) use study::{Count, answering, question, study, while_running};
pub(crate) use tenant::{Log, Running, Shift, assert_near, flat, scripted, spec};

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

/// Only there to end a test that hangs.
const PATIENCE: Duration = Duration::from_secs(180);

/// Runs a test against a deployment of its own, and then checks that deployment's logs.
pub(crate) async fn run(kind: Kind, test: impl AsyncFnOnce(&Deployment)) {
    let deployment = Deployment::start(kind).await;
    tokio::time::timeout(PATIENCE, test(&deployment)).await.expect("the test hangs");
    deployment.check_logs();
}

/// Asks until there is an answer.
pub(crate) async fn eventually<T>(mut ask: impl AsyncFnMut() -> Option<T>) -> T {
    loop {
        if let Some(answer) = ask().await {
            return answer;
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
