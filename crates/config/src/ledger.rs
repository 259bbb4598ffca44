//! Finds the ledger that holds a site's privacy budget.

use std::path::PathBuf;

use anyhow::Result;
use keyfold_sdk::Ledger;

use crate::config_folder;

/// Where the ledger is or would be: at `named`, or else at `KEYFOLD_LEDGER`, or else in the user's
/// configuration folder.
pub fn ledger_path(named: Option<PathBuf>) -> Result<PathBuf> {
    named.or_else(from_environment).map_or_else(|| Ok(config_folder()?.join("ledger")), Ok)
}

/// Opens the site's ledger. A site has no budget only if it names no ledger, and has never had one in
/// the configuration folder.
pub fn open_ledger(named: Option<PathBuf>) -> Result<Option<Ledger>> {
    let by_default = || ledger_path(None).ok().filter(|path| Ledger::has_existed(path));
    Ok(named.or_else(from_environment).or_else(by_default).map(Ledger::open).transpose()?)
}

fn from_environment() -> Option<PathBuf> {
    std::env::var_os("KEYFOLD_LEDGER").filter(|path| !path.is_empty()).map(PathBuf::from)
}
