//! The measurements behind `keyfold bench`, `keyfold loadtest` and `keyfold demo`.
//!
//! [`bench()`] times one round in memory, and [`LoadTest`] runs many clients against a deployment.
//! Both use synthetic updates whose mean is known, and check the result. [`Comparison`] trains on
//! digits with and without secure aggregation, and [`PrivateComparison`] with differential privacy.
//! Nothing here prints: see [`Progress`].

mod bench;
mod campaign;
mod comparison;
mod fleet;
mod loadtest;
mod meter;
mod private_comparison;
mod progress;
mod report;
mod spoiler;
mod updates;

pub use bench::{Costs, Variant, bench};
pub use comparison::Comparison;
pub use fleet::Dropouts;
pub use loadtest::{InitialModel, LoadTest};
pub use meter::CpuMeter;
pub use private_comparison::PrivateComparison;
pub use progress::{Progress, UPLOADING};
pub use report::{Percentiles, Report};
pub use spoiler::{spoil, spoil_in_turn};
