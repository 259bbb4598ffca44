//! The native half of the Python package. `keyfold/_native.pyi` has its interface.
//!
//! Rust's threads never take the GIL. They leave their results in channels,
//! where a waiting Python thread picks them up.

mod admin;
mod bridge;
mod counted;
mod error;
mod keys;
mod logging;
mod model;
mod options;
mod running;
mod services;
mod session;
mod units;
mod waiting;

use pyo3::prelude::*;

#[pymodule]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::admin::Admin;
    #[pymodule_export]
    use crate::keys::{fingerprint, peers, show_key, site_list};
    #[pymodule_export]
    use crate::model::Model;
    #[pymodule_export]
    use crate::options::TemporaryKeys;
    #[pymodule_export]
    use crate::running::leave;
    #[pymodule_export]
    use crate::services::Services;
    #[pymodule_export]
    use crate::session::{Session, final_model};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    /// Runs the `keyfold` command, and returns its exit status.
    #[pyfunction]
    fn main(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
        py.detach(|| keyfold::main(arguments))
    }
}
