//! A connection pool that recovers from a database that has gone silent or has become a standby.
//!
//! sqlx sets no TCP keepalives, so it would wait forever for a reply from a machine that has
//! vanished, and that connection would never return to its pool. Here every statement has a
//! deadline, and missing it replaces the whole pool.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{Any, AnyPool, Error, Executor, Result};

/// Postgres's code for a write that reaches a standby.
const READ_ONLY_SQL_TRANSACTION: &str = "25006";
/// Takes the advisory lock that lets only one replica migrate. Its key is "keyfold" in ASCII.
const LOCK_FOR_MIGRATION: &str = "SELECT pg_advisory_xact_lock(30229394592066660)";

/// The catalog's settings, for a session that lasts only as long as one transaction.
const BEGIN_WITH_SETTINGS: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
                                   SET LOCAL idle_in_transaction_session_timeout = '10s'";

/// How long a connection keeps the same server session, as in PgBouncer's `pool_mode`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PoolMode {
    /// For as long as the connection is open. This is also the mode without a pooler.
    Session,
    /// Until the transaction ends. sqlx prepares and runs a statement in two exchanges that must
    /// reach the same session, so in this mode every statement is wrapped in a transaction.
    Transaction,
}

/// A pool of connections that puts a deadline on statements and reconnects after a failover.
pub(super) struct PostgresPool {
    /// The sqlx pool in use, which a [`Watchdog`] may replace.
    current: Mutex<Arc<AnyPool>>,
    /// The longest that one statement may take.
    deadline: Duration,
    pub mode: PoolMode,
}

/// A guard that runs statements under the pool's deadline, and replaces the connections if the
/// server seems to be gone.
pub(super) struct Watchdog {
    pool: Arc<PostgresPool>,
    /// The connections that were current when it was made, which are the only ones that it
    /// replaces.
    pub connections: Arc<AnyPool>,
}

impl PostgresPool {
    pub(super) fn new(connections: AnyPool, deadline: Duration, mode: PoolMode) -> Self {
        Self { current: Mutex::new(Arc::new(connections)), deadline, mode }
    }

    /// Runs the migrations that are due, while other replicas wait. It has no deadline.
    pub(super) async fn migrate(
        self: &Arc<Self>,
        mut migrations: Migrator,
    ) -> Result<(), MigrateError> {
        let watchdog = self.watchdog();
        if self.mode == PoolMode::Session {
            return migrations.run(&*watchdog.connections).await;
        }
        // sqlx's lock belongs to the session, so after a failure the pooler would keep it held.
        migrations.set_locking(false);
        let mut transaction = watchdog.begin().await?;
        transaction.execute(LOCK_FOR_MIGRATION).await?;
        migrations.run_direct(None, &mut *transaction, false).await?;
        Ok(transaction.commit().await?)
    }

    pub(super) fn watchdog(self: &Arc<Self>) -> Watchdog {
        let connections = self.current.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Watchdog { pool: self.clone(), connections }
    }
}

impl Watchdog {
    pub(super) async fn begin(&self) -> Result<sqlx::Transaction<'static, Any>> {
        match self.pool.mode {
            PoolMode::Session => self.connections.begin().await,
            PoolMode::Transaction => self.connections.begin_with(BEGIN_WITH_SETTINGS).await,
        }
    }

    /// Runs a statement. After a timeout, or a write refused by a standby, it replaces the
    /// connections.
    pub(super) async fn run<T>(&self, statement: impl Future<Output = Result<T>>) -> Result<T> {
        let error = match tokio::time::timeout(self.pool.deadline, statement).await {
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

#[cfg(test)]
mod tests {
    use sqlx::any::AnyPoolOptions;

    use super::*;
    use crate::catalog::pool::Pool;

    /// To a client, this is a server that has taken a statement and vanished.
    const SILENCE: &str = "SELECT pg_sleep(60)";

    async fn one_connection() -> Pool {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new().max_connections(1);
        let options = options.acquire_timeout(Duration::from_secs(3));
        let connections = options.connect(&std::env::var("TEST_POSTGRES_URL").unwrap()).await;
        Pool::postgres(PostgresPool::new(
            connections.unwrap(),
            Duration::from_secs(5),
            PoolMode::Session,
        ))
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
