//! A connection pool that recovers from a database that has gone silent or has become a standby.
//!
//! sqlx sets no TCP keepalives, so it would wait forever for a reply from a machine that has
//! vanished, and that connection would never return to its pool. A short deadline on statements
//! would also end those that are only slow. So one more connection carries a heartbeat. If that falls
//! silent, every statement in progress fails and the whole pool is replaced.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sqlx::any::AnyConnectOptions;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{Any, AnyPool, ConnectOptions, Connection, Error, Executor, Result};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// Postgres's code for a write that reaches a standby.
const READ_ONLY_SQL_TRANSACTION: &str = "25006";
/// Takes the advisory lock that lets only one replica migrate. Its key is "keyfold" in ASCII.
pub(super) const LOCK_FOR_MIGRATION: &str = "SELECT pg_advisory_xact_lock(30229394592066660)";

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
    /// The connections in use, which a [`Watchdog`] may replace.
    current: Mutex<Arc<Generation>>,
    timeouts: Timeouts,
    pub mode: PoolMode,
}

/// How long a pool waits for its server.
#[derive(Clone, Copy)]
pub(super) struct Timeouts {
    /// For one statement, while the heartbeat is answered.
    pub statement: Duration,
    pub heartbeat_interval: Duration,
    /// For the answer to one heartbeat.
    pub heartbeat: Duration,
}

/// Connections that were made to one server, and that are given up together.
struct Generation {
    connections: AnyPool,
    /// Cancelled once the heartbeat has fallen silent.
    silence: CancellationToken,
    _heartbeat: AbortOnDropHandle<()>,
}

/// A guard that runs statements under the pool's deadline, and replaces the connections if the
/// server seems to be gone.
pub(super) struct Watchdog {
    pool: Arc<PostgresPool>,
    /// The connections that were current when it was made, which are the only ones that it
    /// replaces.
    generation: Arc<Generation>,
}

impl Generation {
    fn start(connections: AnyPool, timeouts: Timeouts) -> Arc<Self> {
        let silence = CancellationToken::new();
        let (server, signal) = (connections.connect_options(), silence.clone());
        let heartbeat = tokio::spawn(async move {
            while !falls_silent(&server, timeouts).await {
                sleep(timeouts.heartbeat_interval).await;
            }
            tracing::warn!("Postgres has fallen silent: making new connections");
            signal.cancel();
        });
        Arc::new(Self { connections, silence, _heartbeat: AbortOnDropHandle::new(heartbeat) })
    }

    /// A generation with the same settings, which connects when it is first used.
    fn successor(&self, timeouts: Timeouts) -> Arc<Self> {
        let server = (*self.connections.connect_options()).clone();
        Self::start(self.connections.options().clone().connect_lazy_with(server), timeouts)
    }
}

/// Pings on a new connection until that fails, and returns whether it had answered and then stopped.
///
/// Any other failure is one that statements notice for themselves. A connection that never answers
/// may only be waiting its turn at a pooler.
async fn falls_silent(server: &AnyConnectOptions, timeouts: Timeouts) -> bool {
    let Ok(Ok(mut connection)) = timeout(timeouts.heartbeat, server.connect()).await else {
        return false;
    };
    let mut has_answered = false;
    loop {
        match timeout(timeouts.heartbeat, connection.ping()).await {
            Ok(Ok(())) => has_answered = true,
            Ok(Err(_)) => return false,
            Err(_) => return has_answered,
        }
        sleep(timeouts.heartbeat_interval).await;
    }
}

impl PostgresPool {
    pub(super) fn new(connections: AnyPool, timeouts: Timeouts, mode: PoolMode) -> Self {
        Self { current: Mutex::new(Generation::start(connections, timeouts)), timeouts, mode }
    }

    /// Runs the migrations that are due, while other replicas wait. It has no deadline.
    pub(super) async fn migrate(
        self: &Arc<Self>,
        mut migrations: Migrator,
    ) -> Result<(), MigrateError> {
        let watchdog = self.watchdog();
        if self.mode == PoolMode::Session {
            return migrations.run(watchdog.connections()).await;
        }
        // sqlx's lock belongs to the session, so after a failure the pooler would keep it held.
        migrations.set_locking(false);
        let mut transaction = watchdog.begin().await?;
        transaction.execute(LOCK_FOR_MIGRATION).await?;
        migrations.run_direct(None, &mut *transaction, false).await?;
        Ok(transaction.commit().await?)
    }

    pub(super) fn watchdog(self: &Arc<Self>) -> Watchdog {
        let mut current = self.current.lock().unwrap_or_else(PoisonError::into_inner);
        if current.silence.is_cancelled() {
            *current = current.successor(self.timeouts);
        }
        Watchdog { pool: self.clone(), generation: current.clone() }
    }
}

impl Watchdog {
    pub(super) fn connections(&self) -> &AnyPool {
        &self.generation.connections
    }

    pub(super) async fn begin(&self) -> Result<sqlx::Transaction<'static, Any>> {
        match self.pool.mode {
            PoolMode::Session => self.connections().begin().await,
            PoolMode::Transaction => self.connections().begin_with(BEGIN_WITH_SETTINGS).await,
        }
    }

    /// Runs a statement. After a timeout, or a write refused by a standby, it replaces the
    /// connections.
    pub(super) async fn run<T>(&self, statement: impl Future<Output = Result<T>>) -> Result<T> {
        let timed_out = |cause| Error::from(io::Error::new(io::ErrorKind::TimedOut, cause));
        let statement = timeout(self.pool.timeouts.statement, statement);
        let result = self.generation.silence.run_until_cancelled(statement).await;
        let error = match result.ok_or_else(|| timed_out("the server has fallen silent"))? {
            Ok(Err(error @ Error::PoolTimedOut)) => error,
            // After a failover, only a new connection can find the new primary.
            Ok(Err(error)) if is_read_only(&error) => error,
            Ok(result) => return result,
            Err(_) => timed_out("the server did not answer"),
        };
        self.replace_connections();
        Err(error)
    }

    /// Gives later statements a new pool, unless another watchdog already has. The old connections
    /// close as their users finish.
    fn replace_connections(&self) {
        let mut current = self.pool.current.lock().unwrap_or_else(PoisonError::into_inner);
        if Arc::ptr_eq(&current, &self.generation) {
            *current = current.successor(self.pool.timeouts);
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

    /// A statement that outlasts its deadline, on a server that still answers heartbeats.
    const SILENCE: &str = "SELECT pg_sleep(60)";

    async fn one_connection() -> Pool {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new().max_connections(1);
        let options = options.acquire_timeout(Duration::from_secs(3));
        let connections = options.connect(&std::env::var("TEST_POSTGRES_URL").unwrap()).await;
        let [statement, heartbeat_interval, heartbeat] = [5, 1, 3].map(Duration::from_secs);
        let timeouts = Timeouts { statement, heartbeat_interval, heartbeat };
        Pool::postgres(PostgresPool::new(connections.unwrap(), timeouts, PoolMode::Session))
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
