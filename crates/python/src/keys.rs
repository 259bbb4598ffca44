//! The functions behind `keyfold.keys`, which read key files and write pin files.

use std::path::PathBuf;

use keyfold_sdk::{KeyFile, Pins};
use pyo3::prelude::*;

use crate::error::Result;
use crate::logging;
use crate::options::{JoinOptions, open_keys};
use crate::waiting::{runtime, wait};

/// A client's line for a pin file.
#[pyfunction]
pub(crate) fn show_key(py: Python<'_>, key_file: PathBuf, name: String) -> Result<String> {
    // Starting the runtime installs the logger, which `open_keys` may need.
    runtime()?;
    let keys = open_keys(&key_file)?;
    logging::flush(py)?;
    Ok(Pins::from_iter([(keys.identity(), name)]).to_string())
}

/// A digest of a pin file, which peers compare to confirm that they have the same list.
#[pyfunction]
pub(crate) fn fingerprint(pin_file: PathBuf) -> Result<String> {
    Ok(Pins::load(pin_file)?.fingerprint().to_string())
}

/// A site's list as a pin file, if it has one, after replacing it by the identities in `pin_file`.
#[pyfunction]
#[pyo3(signature = (key_file, pin_file=None))]
pub(crate) fn site_list(key_file: PathBuf, pin_file: Option<PathBuf>) -> Result<Option<String>> {
    let keys = KeyFile::existing(key_file)?;
    if let Some(pin_file) = pin_file {
        keys.set_list(&Pins::load(pin_file)?)?;
    }
    Ok(keys.list()?.map(|list| list.to_string()))
}

/// A pin file of a campaign's clients as the server reports them, which nobody has verified.
#[pyfunction]
pub(crate) fn peers(py: Python<'_>, options: JoinOptions) -> Result<String> {
    runtime()?;
    let (participant, _) = options.participant(false, |_| ())?;
    Ok(wait(py, participant.peers())??.to_string())
}
