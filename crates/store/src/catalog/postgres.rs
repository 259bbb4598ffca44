//! Connects to Postgres, directly or through a pooler such as PgBouncer.

use std::io;
use std::time::Duration;

use sqlx::any::{AnyConnectOptions, AnyPoolOptions};
use sqlx::{AnyConnection, AnyPool, Connection, Error, Executor, Result, Row};

use super::postgres_pool::{PoolMode, PostgresPool, Timeouts};

/// The settings that the catalog relies on, whatever the server's defaults are.
///
/// Under read committed, a statement that has waited for a lock sees what the holder committed. The
/// idle timeout releases the locks of a process that freezes in a transaction.
const SESSION_SETTINGS: &str = "SET default_transaction_isolation = 'read committed';
                                SET idle_in_transaction_session_timeout = '10s'";

/// A server that has vanished is noticed within the interval and the timeout of its heartbeat.
const TIMEOUTS: Timeouts = Timeouts {
    statement: Duration::from_secs(120),
    heartbeat_interval: Duration::from_secs(2),
    heartbeat: Duration::from_secs(8),
};
/// With the heartbeat's own, a replica has ten.
const MAX_CONNECTIONS: u32 = 9;
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(10);
/// How often [`compare_backends`] looks. A pooler in transaction mode may give a connection the
/// same server process twice by chance, but hardly this many times.
const POOL_MODE_SAMPLES: usize = 8;

/// Detects the pool mode at `url`, and opens a pool that suits it.
pub(super) async fn connect(url: &str) -> Result<PostgresPool> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(Error::Configuration("the URL must start with postgres://".into()));
    }
    let mut server: AnyConnectOptions = url.parse()?;
    let mode = detect_pool_mode(&server).await.map_err(explain)?;
    let mut options = AnyPoolOptions::new()
        .max_connections(MAX_CONNECTIONS)
        .acquire_timeout(ACQUIRE_TIMEOUT)
        // sqlx tests a connection when it is returned, so only one that has been idle needs a ping.
        .test_before_acquire(false)
        .before_acquire(|connection, pooled| {
            Box::pin(async move {
                if pooled.idle_for > Duration::from_secs(1) {
                    connection.ping().await?;
                }
                Ok(true)
            })
        });
    match mode {
        PoolMode::Session => {
            options = options.after_connect(|connection, _| {
                Box::pin(async { connection.execute(SESSION_SETTINGS).await.map(drop) })
            });
        }
        PoolMode::Transaction => {
            tracing::info!("Postgres is behind a pooler in transaction mode");
            // A cached statement would be left behind in a session that another client gets next.
            server.database_url.query_pairs_mut().append_pair("statement-cache-capacity", "0");
        }
    }
    Ok(PostgresPool::new(options.connect_with(server).await?, TIMEOUTS, mode))
}

async fn detect_pool_mode(server: &AnyConnectOptions) -> Result<PoolMode> {
    let options = AnyPoolOptions::new().max_connections(2).acquire_timeout(ACQUIRE_TIMEOUT);
    let pool = options.connect_lazy_with(server.clone());
    let detect = async {
        let mode = compare_backends(&pool).await;
        pool.close().await;
        mode
    };
    let unanswered = "no answer came: if a pooler is in the way, raise the size of its pool";
    let mode = tokio::time::timeout(2 * ACQUIRE_TIMEOUT, detect).await;
    mode.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, unanswered))?
}

/// Works out the pool mode, which a pooler does not report, from the ids of server processes.
///
/// In session mode, as without a pooler, each of two connections keeps a process to itself.
async fn compare_backends(pool: &AnyPool) -> Result<PoolMode> {
    let mut first = pool.acquire().await?;
    // A pooler in statement mode, which Keyfold cannot use, fails here.
    first.execute("BEGIN").await?;
    first.execute("ROLLBACK").await?;
    let own = backend_pid(&mut first).await?;
    // A pooler in transaction mode would have accepted a second connection.
    let Ok(mut second) = pool.acquire().await else { return Ok(PoolMode::Session) };
    for _ in 0..POOL_MODE_SAMPLES {
        if backend_pid(&mut first).await? != own || backend_pid(&mut second).await? == own {
            return Ok(PoolMode::Transaction);
        }
    }
    Ok(PoolMode::Session)
}

/// The id of the server process behind a connection. It is a simple query, because a prepared
/// statement is not safe until the pool mode is known.
async fn backend_pid(connection: &mut AnyConnection) -> Result<String> {
    connection.fetch_one("SELECT CAST(pg_backend_pid() AS TEXT)").await?.try_get(0)
}

/// Adds the remedy to a refusal from PgBouncer.
fn explain(error: Error) -> Error {
    let message = error.as_database_error().map_or("", |refusal| refusal.message());
    let remedy = if message.contains("startup parameter") && message.contains("extra_float_digits")
    {
        "add `ignore_startup_parameters = extra_float_digits` to PgBouncer's settings"
    } else if message.contains("statement pooling mode") {
        "set PgBouncer's `pool_mode` to `session` or `transaction`"
    } else {
        return error;
    };
    Error::Configuration(format!("{message}: {remedy}").into())
}
