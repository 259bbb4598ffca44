//! A site's ledger: its privacy budget, what each campaign has reserved, and the attempts it has used.
//!
//! The ledger belongs to the site's data, and not to its keys or to a deployment. No figure in it comes
//! from a server unchecked.

mod file;
mod statement;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use keyfold_api::CampaignId;

use self::file::LockedFile;
pub use self::statement::{Budget, Reservation, Statement};
use crate::{Error, Result};

const NO_BUDGET: &str =
    "there is no privacy budget here. Check the path, or set one with `keyfold budget set`";

/// An open ledger. Clones share it, and no other process can open it until all are dropped.
///
/// A participant that has one takes part only in private campaigns that fit its budget.
#[derive(Clone, Debug)]
pub struct Ledger(Arc<Mutex<State>>);

#[derive(Debug)]
struct State {
    statement: Statement,
    /// Temporary keys count their attempts in memory.
    file: Option<LockedFile>,
}

impl Ledger {
    /// Opens a ledger that has a budget. It fails if that is missing, damaged or in use.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        // Reading comes first, so that a wrong path leaves no lock file behind.
        Self::read(path)?.budget.ok_or_else(|| Error::file(path, NO_BUDGET))?;
        let ledger = Self::open_or_start(path)?;
        ledger.statement().budget.ok_or_else(|| Error::file(path, NO_BUDGET))?;
        Ok(ledger)
    }

    /// Creates a ledger with this budget, or changes the budget of one that exists.
    ///
    /// The budget cannot be less than what has been reserved. A ledger that is lost is not replaced.
    pub fn set_budget(path: impl AsRef<Path>, budget: Budget) -> Result<Statement> {
        let path = std::path::absolute(&path).map_err(|error| Error::file(path.as_ref(), error))?;
        path.parent()
            .map_or(Ok(()), std::fs::create_dir_all)
            .map_err(|it| Error::file(&path, it))?;
        let ledger = Self::open_or_start(&path)?;
        ledger.change(|statement| statement.set_budget(budget).map_err(Error::Budget))?;
        Ok(ledger.statement())
    }

    /// Reads a ledger without locking it, so it may be in use.
    pub fn read(path: impl AsRef<Path>) -> Result<Statement> {
        let path = path.as_ref();
        file::read(path).and_then(|it| Ok(it.ok_or(NO_BUDGET)?)).map_err(|it| Error::file(path, it))
    }

    /// Whether a ledger has ever been made at this path, even if it has since been lost.
    pub fn has_existed(path: impl AsRef<Path>) -> bool {
        file::has_existed(path.as_ref())
    }

    /// What it holds now.
    pub fn statement(&self) -> Statement {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).statement.clone()
    }

    /// Opens a ledger, or starts one without a budget if there has never been one at `path`.
    pub(crate) fn open_or_start(path: &Path) -> Result<Self> {
        let open = || {
            let locked = LockedFile::lock(path)?;
            let statement = file::read(&locked.path)?.unwrap_or_default();
            Ok::<_, crate::BoxError>(State { statement, file: Some(locked) })
        };
        Ok(Self(Arc::new(Mutex::new(open().map_err(|cause| Error::file(path, cause))?))))
    }

    pub(crate) fn in_memory() -> Self {
        Self(Arc::new(Mutex::new(State { statement: Statement::default(), file: None })))
    }

    /// Reserves a campaign's terms, unless it has them already. Returns the attempts that it has used.
    pub(crate) fn reserve(&self, reservation: Reservation) -> Result<u32> {
        self.change(|statement| statement.reserve(reservation).map_err(Error::Budget))
    }

    /// Uses one of a campaign's attempts. Returns how many are then left, or `None` if there was none.
    pub(crate) fn use_attempt(&self, campaign: CampaignId) -> Result<Option<u32>> {
        self.change(|statement| Ok(statement.use_attempt(campaign)))
    }

    /// Makes a change, and returns its result only once it is on the disk.
    fn change<T>(&self, change: impl FnOnce(&mut Statement) -> Result<T>) -> Result<T> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut changed = state.statement.clone();
        let result = change(&mut changed)?;
        if let Some(locked) = &state.file {
            let failed = |cause: crate::BoxError| Error::file(&locked.path, cause);
            // A lock does not stop a restore, nor a second client once the lock file has been deleted.
            if file::read(&locked.path).map_err(failed)?.unwrap_or_default() != state.statement {
                return Err(failed(
                    "something else has changed this ledger while it was in use".into(),
                ));
            }
            locked.write(&changed).map_err(|error| failed(error.into()))?;
        }
        state.statement = changed;
        Ok(result)
    }
}
