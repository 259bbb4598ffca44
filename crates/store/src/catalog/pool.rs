//! A connection pool that recovers from a database that has gone silent or has become a standby.
//!
//! sqlx sets no TCP keepalives, so it would wait forever for a reply from a machine that has
//! vanished, and that connection would never return to its pool. Here every statement has a
//! deadline, and missing it replaces the whole pool.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use sqlx::any::{AnyQueryResult, AnyRow, AnyStatement, AnyTypeInfo};
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{Any, AnyPool, Either, Error, Execute, Executor, Result, SqlStr};

use super::postgres::BEGIN_WITH_SETTINGS;
use super::shared_read::{ChangeClock, Writing};

/// Postgres's code for a write that reaches a standby.
const READ_ONLY_SQL_TRANSACTION: &str = "25006";
/// Takes the advisory lock that lets only one replica migrate. Its key is "keyfold" in ASCII.
const LOCK_FOR_MIGRATION: &str = "SELECT pg_advisory_xact_lock(30229394592066660)";

/// SQLite is told for each transaction whether its commit waits for the disk. Its log keeps commits
/// in order, so one that waits also makes all before it durable.
const BEGIN_SYNCED: &str = "PRAGMA synchronous = FULL; BEGIN";
const BEGIN_UNSYNCED: &str = "PRAGMA synchronous = NORMAL; BEGIN";

/// What the statements on a [`Pool`] are for.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    /// See [`Pool::for_progress`].
    Progress,
}

/// How long a connection keeps the same server session, as in PgBouncer's `pool_mode`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PoolMode {
    /// For as long as the connection is open. This is also the mode without a pooler.
    Session,
    /// Until the transaction ends. sqlx prepares and runs a statement in two exchanges that must
    /// reach the same session, so in this mode every statement is wrapped in a transaction.
    Transaction,
}

/// A pool of database connections that puts a deadline on statements and reconnects after a
/// failover.
#[derive(Clone)]
pub(super) struct Pool {
    /// The sqlx pool in use, which a [`Watchdog`] may replace.
    current: Arc<Mutex<Arc<AnyPool>>>,
    database: Database,
    access: Access,
    pub clock: Arc<ChangeClock>,
}

/// The kind of database behind a [`Pool`].
#[derive(Clone, Copy)]
enum Database {
    Sqlite,
    /// It is across a network, so each statement has a deadline.
    Postgres {
        deadline: Duration,
        mode: PoolMode,
    },
}

/// A database transaction whose statements have the [`Pool`]'s deadline. Dropping it rolls it back.
pub(super) struct Transaction {
    inner: sqlx::Transaction<'static, Any>,
    watchdog: Watchdog,
}

/// A guard that runs statements under the pool's deadline, and replaces the connections if the
/// server seems to be gone.
struct Watchdog {
    pool: Pool,
    /// The connections that were current when it was made, which are the only ones that it
    /// replaces.
    connections: Arc<AnyPool>,
    _writing: Option<Writing>,
}

impl Pool {
    pub(super) fn sqlite(connections: AnyPool) -> Self {
        Self::new(connections, Database::Sqlite, ChangeClock::default())
    }

    pub(super) fn postgres(connections: AnyPool, deadline: Duration, mode: PoolMode) -> Self {
        let database = Database::Postgres { deadline, mode };
        Self::new(connections, database, ChangeClock::with_other_writers())
    }

    fn new(connections: AnyPool, database: Database, clock: ChangeClock) -> Self {
        let current = Arc::new(Mutex::new(Arc::new(connections)));
        Self { current, database, access: Access::Write, clock: Arc::new(clock) }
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
        let watchdog = self.watchdog();
        let inner = watchdog.run(watchdog.begin()).await?;
        Ok(Box::new(Transaction { inner, watchdog }))
    }

    /// Runs the migrations that are due, while other replicas wait. It has no deadline.
    pub(super) async fn migrate(&self, mut migrations: Migrator) -> Result<(), MigrateError> {
        let watchdog = self.watchdog();
        if !matches!(self.database, Database::Postgres { mode: PoolMode::Transaction, .. }) {
            return migrations.run(&*watchdog.connections).await;
        }
        // sqlx's lock belongs to the session, so after a failure the pooler would keep it held.
        migrations.set_locking(false);
        let mut transaction = watchdog.begin().await?;
        transaction.execute(LOCK_FOR_MIGRATION).await?;
        migrations.run_direct(None, &mut *transaction, false).await?;
        Ok(transaction.commit().await?)
    }

    fn watchdog(&self) -> Watchdog {
        let connections = self.current.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let _writing = (self.access != Access::Read).then(|| self.clock.begin_write());
        Watchdog { pool: self.clone(), connections, _writing }
    }

    /// How a transaction must begin, if it needs any settings. Then even a single statement needs one.
    fn begin_statement(&self) -> Option<&'static str> {
        match (self.database, self.access) {
            (Database::Postgres { mode: PoolMode::Transaction, .. }, _) => {
                Some(BEGIN_WITH_SETTINGS)
            }
            (Database::Sqlite, Access::Write) => Some(BEGIN_SYNCED),
            (Database::Sqlite, Access::Progress) => Some(BEGIN_UNSYNCED),
            _ => None,
        }
    }
}

impl Transaction {
    pub(super) async fn commit(self) -> Result<()> {
        self.watchdog.run(self.inner.commit()).await
    }
}

impl Watchdog {
    async fn begin(&self) -> Result<sqlx::Transaction<'static, Any>> {
        match self.pool.begin_statement() {
            None => self.connections.begin().await,
            Some(statement) => self.connections.begin_with(statement).await,
        }
    }

    /// Runs a statement. After a timeout, or a write refused by a standby, it replaces the
    /// connections.
    async fn run<T>(&self, statement: impl Future<Output = Result<T>>) -> Result<T> {
        let Database::Postgres { deadline, .. } = self.pool.database else {
            return statement.await;
        };
        let error = match tokio::time::timeout(deadline, statement).await {
            Ok(Err(error @ Error::PoolTimedOut)) => error,
            // After a failover, only a new connection can find the new primary.
            Ok(Err(error)) if is_read_only(&error) => error,
            Ok(result) => return result,
            Err(_) => io::Error::new(io::ErrorKind::TimedOut, "the server did not answer").into(),
        };
        self.replace_connections();
        Err(error)
    }

    /// Gives later statements a new pool, unless another watchdog already has. The old connections
    /// close as their users finish.
    fn replace_connections(&self) {
        let mut current = self.pool.current.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::ptr_eq(&current, &self.connections) {
            let server = (*current.connect_options()).clone();
            *current = Arc::new(current.options().clone().connect_lazy_with(server));
        }
    }
}

fn is_read_only(error: &Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.is_some_and(|code| code == READ_ONLY_SQL_TRANSACTION)
}

/// Runs `$call` on one of a pool's connections, in a transaction if the pool needs one.
macro_rules! on_pool {
    ($pool:ident, $executor:ident => $call:expr) => {{
        let watchdog = $pool.watchdog();
        let statement = async {
            if $pool.begin_statement().is_none() {
                let $executor = &*watchdog.connections;
                return $call.await;
            }
            let mut transaction = watchdog.begin().await?;
            let $executor = &mut *transaction;
            let output = $call.await?;
            transaction.commit().await?;
            Ok(output)
        };
        watchdog.run(statement).await
    }};
}

/// Runs `$call` in an existing transaction, under its watchdog.
macro_rules! on_transaction {
    ($transaction:ident, $executor:ident => $call:expr) => {{
        let $executor = &mut *$transaction.inner;
        $transaction.watchdog.run($call).await
    }};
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

#[cfg(test)]
mod tests {
    use sqlx::any::AnyPoolOptions;

    use super::*;

    /// To a client, this is a server that has taken a statement and vanished.
    const SILENCE: &str = "SELECT pg_sleep(60)";

    async fn one_connection() -> Pool {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new().max_connections(1);
        let options = options.acquire_timeout(Duration::from_secs(3));
        let connections = options.connect(&std::env::var("TEST_POSTGRES_URL").unwrap()).await;
        Pool::postgres(connections.unwrap(), Duration::from_secs(5), PoolMode::Session)
    }

    #[tokio::test]
    #[ignore = "needs Postgres, which scripts/test starts"]
    async fn silence_ends_a_statement_and_costs_the_next_one_nothing() {
        let [direct, in_transaction] = [one_connection().await, one_connection().await];
        let mut transaction = in_transaction.begin().await.unwrap();
        let (one, other) = tokio::join!(direct.execute(SILENCE), transaction.execute(SILENCE));
        drop(transaction);
        for (result, pool) in [(one, direct), (other, in_transaction)] {
            assert!(result.unwrap_err().to_string().contains("did not answer"));
            pool.execute("SELECT 1").await.unwrap();
        }
    }

    #[tokio::test]
    #[ignore = "needs Postgres, which scripts/test starts"]
    async fn a_pool_recovers_from_silent_connections_that_nobody_waits_on() {
        let pool = one_connection().await;
        tokio::time::timeout(Duration::from_secs(1), pool.execute(SILENCE)).await.unwrap_err();
        assert!(matches!(pool.execute("SELECT 1").await, Err(Error::PoolTimedOut)));
        pool.execute("SELECT 1").await.unwrap();
    }
}
