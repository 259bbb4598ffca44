//! Waits for Rust's futures without blocking other Python threads or Ctrl-C.

use std::pin::pin;
use std::sync::OnceLock;
use std::time::Duration;

use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::error::{PythonError, Result};
use crate::logging;

/// How often a wait checks for signals and passes on log records.
const TICK: Duration = Duration::from_millis(50);

/// The process's Tokio runtime, with the id of the process that created it.
static RUNTIME: OnceLock<(u32, std::io::Result<Runtime>)> = OnceLock::new();

/// Whether this process was forked after the runtime started. Such a child cannot use Keyfold: it
/// has its parent's state, random generators included, but none of its threads.
pub(crate) fn is_forked() -> bool {
    RUNTIME.get().is_some_and(|(process, _)| *process != std::process::id())
}

/// The runtime, which the first call starts together with logging.
pub(crate) fn runtime() -> Result<&'static Runtime> {
    if is_forked() {
        return Err(PythonError::new(
            "KeyfoldError",
            "this process was forked from one that had used Keyfold: \
             start it with multiprocessing.get_context(\"spawn\")",
        ));
    }
    let (_, runtime) = RUNTIME.get_or_init(|| {
        logging::install();
        // Computing has other threads. A second one here would only be woken in vain at each message.
        (std::process::id(), Builder::new_multi_thread().worker_threads(1).enable_all().build())
    });
    runtime.as_ref().map_err(|error| PythonError::new("KeyfoldError", error))
}

/// Runs `work` to its end without the GIL. If a signal's handler raises, it drops `work`.
pub(crate) fn wait<T: Send>(py: Python<'_>, work: impl Future<Output = T> + Send) -> Result<T> {
    let (runtime, mut work) = (runtime()?, pin!(work));
    loop {
        let done =
            py.detach(|| runtime.block_on(async { tokio::time::timeout(TICK, &mut work).await }));
        logging::flush(py)?;
        py.check_signals()?;
        if let Ok(value) = done {
            return Ok(value);
        }
    }
}
