//! The three stores through which Keyfold's services share all of their state.
//!
//! | store | holds | production | embedded |
//! | --- | --- | --- | --- |
//! | [`Catalog`] | durable records: tenants, keys, campaigns, history, jobs | Postgres | SQLite |
//! | [`Live`] | online clients and rounds in progress, which may be lost | Redis | memory |
//! | [`Blobs`] | models, uploads and seals | an object store | a folder |

pub mod blobs;
pub mod catalog;
pub mod live;
mod memory_budget;
mod vault;

use std::io;

use keyfold_api::Problem;

pub use blobs::Blobs;
pub use catalog::Catalog;
pub use live::Live;
pub use memory_budget::{MemoryBudget, Reservation};
pub use vault::{MasterKeys, Purpose, Vault};

/// The three stores. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Stores {
    /// The SQL database, which is the source of truth.
    pub catalog: Catalog,
    /// The fast store for state that may be lost.
    pub live: Live,
    /// The store for large files.
    pub blobs: Blobs,
}

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The reason why an operation on a store failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The store works, but its contents rule out the change, as when a name is taken. This is the
    /// only error that is shown to a service's caller.
    #[error(transparent)]
    Refused(#[from] Problem),
    /// The database failed or could not be reached.
    #[error("database: {0}")]
    Sql(#[from] sqlx::Error),
    /// The database's schema could not be brought up to date.
    #[error("database: {0}")]
    Migration(#[from] sqlx::migrate::MigrateError),
    /// The schema or the rights are out of date, and this role may not change them.
    #[error(
        "database: this role may not bring the schema or its own rights up to date: \
         run `keyfold migrate` as the database's owner"
    )]
    NotMigrated,
    /// Redis failed or could not be reached.
    #[error("Redis: {0}")]
    Redis(#[from] redis::RedisError),
    /// The blob store failed, could not be reached, or lacks the blob.
    #[error("blob store: {0}")]
    Blobs(#[from] object_store::Error),
    /// A local file or a stream could not be read or written.
    #[error("blob store: {0}")]
    Io(#[from] io::Error),
    /// A round's blob was only in the memory of an earlier process.
    #[error("a restart lost the round's uploads")]
    LostInRestart,
    /// Stored data could not be decoded, or contradicts other stored data.
    #[error("stored data is not usable: {0}")]
    Corrupt(String),
    /// None of the configured master keys decrypts the stored keys for this purpose.
    #[error(
        "the master key is not the one that the stored {0} keys are under: add that after a comma"
    )]
    MasterKey(Purpose),
    /// One of the configured master keys already encrypts another service's keys.
    #[error("another service has this master key, and each needs its own")]
    SharedMasterKey,
}

impl Error {
    /// An [`Error::Corrupt`] with this cause.
    pub fn corrupt(cause: impl ToString) -> Self {
        Self::Corrupt(cause.to_string())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::corrupt(error)
    }
}
