//! One way to run statements and transactions on either database.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use sqlx::any::{AnyQueryResult, AnyRow, AnyStatement, AnyTypeInfo};
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{Any, Either, Execute, Executor, Result, SqlStr};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::postgres_pool::{PoolMode, PostgresPool, Watchdog};
use super::shared_read::{ChangeClock, Writing};
use super::sqlite::Sqlite;

/// The connections to the catalog's database.
#[derive(Clone)]
pub(super) struct Pool {
    database: Database,
    access: Access,
    pub clock: Arc<ChangeClock>,
}

/// The database behind a [`Pool`].
#[derive(Clone)]
enum Database {
    Sqlite(Arc<Mutex<Sqlite>>),
    Postgres(Arc<PostgresPool>),
}

/// What the statements on a [`Pool`] are for.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    /// See [`Pool::for_progress`].
    Progress,
}

/// A database transaction. Dropping it rolls it back.
pub(super) enum Transaction {
    Sqlite { sqlite: OwnedMutexGuard<Sqlite>, _writing: Option<Writing> },
    Postgres { inner: sqlx::Transaction<'static, Any>, watchdog: Watchdog },
}

impl Pool {
    pub(super) fn sqlite(connection: Sqlite) -> Self {
        let database = Database::Sqlite(Arc::new(Mutex::new(connection)));
        Self { database, access: Access::Write, clock: Arc::default() }
    }

    pub(super) fn postgres(connections: PostgresPool) -> Self {
        let clock = Arc::new(ChangeClock::with_other_writers());
        Self { database: Database::Postgres(Arc::new(connections)), access: Access::Write, clock }
    }

    /// The same connections, for statements that write nothing.
    pub(super) fn for_reading(&self) -> Self {
        Self { access: Access::Read, ..self.clone() }
    }

    /// The same connections, for a round's progress and its cleaning up.
    ///
    /// On SQLite these commits do not wait for the disk, so a power cut may undo the last of them.
    /// The round is then lost anyway, with the live store in the same process, and the cleaning is
    /// done again. On Postgres they do wait, because Redis could outlast them.
    pub(super) fn for_progress(&self) -> Self {
        Self { access: Access::Progress, ..self.clone() }
    }

    /// Starts a transaction. It is boxed so that `&mut *transaction` is an executor, as with sqlx's
    /// own.
    pub(super) async fn begin(&self) -> Result<Box<Transaction>> {
        Ok(Box::new(match &self.database {
            Database::Sqlite(shared) => {
                let (mut sqlite, _writing) = self.lock(shared).await?;
                sqlite.begin().await?;
                Transaction::Sqlite { sqlite, _writing }
            }
            Database::Postgres(pool) => {
                let watchdog = pool.watchdog();
                Transaction::Postgres { inner: watchdog.run(watchdog.begin()).await?, watchdog }
            }
        }))
    }

    /// Runs the migrations that are due.
    pub(super) async fn migrate(&self, migrations: Migrator) -> Result<(), MigrateError> {
        match &self.database {
            Database::Sqlite(shared) => {
                let (mut sqlite, _writing) = self.lock(shared).await?;
                migrations.run_direct(None, &mut sqlite.connection, false).await
            }
            Database::Postgres(pool) => pool.migrate(migrations).await,
        }
    }

    /// Takes SQLite's connection, and marks a write as under way unless this pool is for reading.
    async fn lock(
        &self,
        shared: &Arc<Mutex<Sqlite>>,
    ) -> Result<(OwnedMutexGuard<Sqlite>, Option<Writing>)> {
        let writes = self.access != Access::Read;
        let sqlite = Sqlite::lock(shared, writes.then_some(self.access == Access::Write)).await?;
        Ok((sqlite, writes.then(|| self.clock.begin_write())))
    }
}

impl Transaction {
    pub(super) async fn commit(self) -> Result<()> {
        match self {
            Self::Sqlite { mut sqlite, _writing } => sqlite.commit().await,
            Self::Postgres { inner, watchdog } => watchdog.run(inner.commit()).await,
        }
    }
}

/// Runs `$call` on one of a pool's connections, in a transaction if the pool's mode needs one.
macro_rules! on_pool {
    ($pool:ident, $executor:ident => $call:expr) => {
        match &$pool.database {
            Database::Sqlite(shared) => {
                let (mut sqlite, _writing) = $pool.lock(shared).await?;
                let $executor = &mut sqlite.connection;
                $call.await
            }
            Database::Postgres(pool) => {
                let watchdog = pool.watchdog();
                let statement = async {
                    if pool.mode == PoolMode::Session {
                        let $executor = watchdog.connections();
                        return $call.await;
                    }
                    let mut transaction = watchdog.begin().await?;
                    let $executor = &mut *transaction;
                    let output = $call.await?;
                    transaction.commit().await?;
                    Ok(output)
                };
                watchdog.run(statement).await
            }
        }
    };
}

/// Runs `$call` in an existing transaction.
macro_rules! on_transaction {
    ($transaction:ident, $executor:ident => $call:expr) => {
        match $transaction {
            Transaction::Sqlite { sqlite, .. } => {
                let $executor = &mut sqlite.connection;
                $call.await
            }
            Transaction::Postgres { inner, watchdog } => {
                let $executor = &mut **inner;
                watchdog.run($call).await
            }
        }
    };
}

/// Implements sqlx's `Executor` for a type, running each call through one of the two macros above.
macro_rules! executor {
    ($type:ty, $run:ident) => {
        impl<'c> Executor<'c> for $type {
            type Database = Any;

            fn fetch_many<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(
                self,
                query: E,
            ) -> BoxStream<'e, Result<Either<AnyQueryResult, AnyRow>>>
            where
                'c: 'e,
            {
                let all = async move { $run!(self, it => it.fetch_many(query).try_collect::<Vec<_>>()) };
                all.map_ok(|all| stream::iter(all).map(Ok)).try_flatten_stream().boxed()
            }

            fn fetch_optional<'e, 'q: 'e, E: 'q + Execute<'q, Any>>(
                self,
                query: E,
            ) -> BoxFuture<'e, Result<Option<AnyRow>>>
            where
                'c: 'e,
            {
                Box::pin(async move { $run!(self, it => it.fetch_optional(query)) })
            }

            fn prepare_with<'e>(
                self,
                sql: SqlStr,
                parameters: &'e [AnyTypeInfo],
            ) -> BoxFuture<'e, Result<AnyStatement>>
            where
                'c: 'e,
            {
                Box::pin(async move { $run!(self, it => it.prepare_with(sql, parameters)) })
            }
        }
    };
}

executor!(&'c Pool, on_pool);
executor!(&'c mut Transaction, on_transaction);

/// Shows no fields, because sqlx's `Debug` output may hold a password.
impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pool")
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transaction")
    }
}
