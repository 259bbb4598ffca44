//! The one connection to an SQLite file. With several, SQLite would fail transactions as busy.
//!
//! It is not in one of sqlx's pools, which would ask the connection's thread for a ping after every
//! use. Waking that thread costs more than most statements do.

use std::sync::Arc;

use sqlx::{AnyConnection, Connection, Executor, Result, query};
use tokio::sync::{Mutex, OwnedMutexGuard};

/// The connection, and the state that its last user left it in.
pub(super) struct Sqlite {
    pub connection: AnyConnection,
    /// Whether a transaction may be open. If its user has gone, the next one rolls it back.
    in_transaction: bool,
    /// Whether commits wait for the disk, if that is known.
    is_synced: Option<bool>,
}

impl Sqlite {
    pub(super) async fn open(url: &str) -> Result<Self> {
        let mut connection = AnyConnection::connect(url).await?;
        connection.execute("PRAGMA journal_mode = WAL").await?;
        Ok(Self { connection, in_transaction: false, is_synced: None })
    }

    /// Waits for the connection. `is_synced` says whether commits are to wait for the disk, and is
    /// `None` for a reader. The log keeps commits in order, so one that waits makes all before it
    /// durable too.
    ///
    /// The caller may be cancelled at any step, so each flag is at its safe value during the step.
    pub(super) async fn lock(
        shared: &Arc<Mutex<Self>>,
        is_synced: Option<bool>,
    ) -> Result<OwnedMutexGuard<Self>> {
        let mut sqlite = shared.clone().lock_owned().await;
        if sqlite.in_transaction {
            // It fails if the transaction never began, or has ended after all.
            drop(sqlite.connection.execute("ROLLBACK").await);
            sqlite.in_transaction = false;
        }
        if let Some(wanted) = is_synced.filter(|_| is_synced != sqlite.is_synced) {
            sqlite.is_synced = None;
            let pragma =
                if wanted { "PRAGMA synchronous = FULL" } else { "PRAGMA synchronous = NORMAL" };
            sqlite.connection.execute(pragma).await?;
            sqlite.is_synced = is_synced;
        }
        Ok(sqlite)
    }

    pub(super) async fn begin(&mut self) -> Result<()> {
        self.in_transaction = true;
        query("BEGIN").execute(&mut self.connection).await.map(drop)
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        query("COMMIT").execute(&mut self.connection).await?;
        self.in_transaction = false;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use sqlx::Row;

    use super::*;
    use crate::catalog::pool::Pool;

    async fn number(pool: &Pool, sql: &'static str) -> i64 {
        pool.for_reading().fetch_one(sql).await.unwrap().get(0)
    }

    #[tokio::test]
    async fn only_progress_is_unsynced_and_only_a_committed_transaction_counts() {
        sqlx::any::install_default_drivers();
        let folder = tempfile::tempdir().unwrap();
        let url = format!("sqlite://{}/db?mode=rwc", folder.path().display());
        let pool = Pool::sqlite(Sqlite::open(&url).await.unwrap());
        pool.execute("CREATE TABLE rows (n BIGINT)").await.unwrap();
        let (normal, full) = (1, 2);
        for (writer, mode) in [(pool.for_progress(), normal), (pool.clone(), full)] {
            // One transaction is cancelled as it begins, and one is dropped after a write.
            drop(writer.begin().now_or_never());
            for commits in [false, true] {
                let mut transaction = writer.begin().await.unwrap();
                transaction.execute("INSERT INTO rows VALUES (1)").await.unwrap();
                if commits {
                    transaction.commit().await.unwrap();
                }
            }
            assert_eq!(number(&pool, "PRAGMA synchronous").await, mode);
        }
        assert_eq!(number(&pool, "SELECT COUNT(*) FROM rows").await, 2);
    }
}
