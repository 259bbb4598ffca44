//! Starts Keyfold's services, for the command, the Python package and the tools.
//!
//! | to run | use |
//! | --- | --- |
//! | one service, on Postgres, Redis and an object store | [`separate`] |
//! | all three in one process, on a folder | [`Embedded`] |
//! | the same on a temporary folder, for callers in this process | [`LocalServices`] |
//! | a campaign on such services | [`Sandbox`], or [`simulate()`] from start to end |
//!
//! Whatever starts or runs a service returns a boxed future. An `async fn` would be compiled in the
//! crate that awaits it, with all the tasks that it spawns, and the command's crate is not optimised.

mod dry_run;
mod embedded;
pub mod kubernetes;
mod local_profile;
mod local_services;
pub mod paper;
mod sandbox;
mod scoring;
pub mod separate;
mod service;
mod simulate;
pub mod telemetry;

pub use dry_run::CheckpointClient;
pub use embedded::{Embedded, EmbeddedSettings, ROUND_MEMORY_MIB};
pub use local_profile::{ProfileSwitch, switch_to_tenant};
pub use local_services::LocalServices;
pub use sandbox::Sandbox;
pub use scoring::NoScorers;
pub use service::{Service, bind};
pub use simulate::{simulate, simulate_records};
