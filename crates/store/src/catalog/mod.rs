//! The durable record, in SQL that Postgres and SQLite both run.
//!
//! A method that looks something up for a request takes the tenant and filters by it. Methods that
//! take a [`Campaign`](keyfold_api::Campaign) or its id rely on such a look-up having been made.

mod campaigns;
mod clients;
mod columns;
mod jobs;
mod keys;
mod models;
mod paging;
mod rounds;
mod tenants;

use std::path::Path;
use std::time::Duration;

use keyfold_api::{Code, Problem, Time};
use keyfold_protocol::Digest;
use sqlx::any::{AnyArguments, AnyPoolOptions, AnyRow};
use sqlx::{Any, AnyPool, AssertSqlSafe, Executor};
use url::Url;
use uuid::Uuid;

pub use jobs::{Contribution, Job, Lease, Work};
pub use models::{ModelFiles, StoredModel};
pub use rounds::{Ending, NewRound, StoredRound};

use self::columns::Columns;
use crate::{Error, Result};

type Query<'a> = sqlx::query::Query<'a, Any, AnyArguments>;

#[derive(Clone)]
pub struct Catalog {
    pool: AnyPool,
    /// Empty for SQLite, whose one connection has no rival.
    skip_locked: &'static str,
}

/// Makes a row once, however often its request is repeated.
#[derive(Clone, Copy, Debug)]
pub struct Creation {
    /// The same for each repeat.
    pub id: Uuid,
    /// The hash of the request.
    pub fingerprint: Digest,
    pub at: Time,
}

impl Creation {
    /// A statement whose first three parameters are the id, the fingerprint and the time.
    fn insert(self, sql: &'static str) -> Query<'static> {
        let insert = sqlx::query(sql).bind(self.id.to_string());
        insert.bind(self.fingerprint.to_string()).bind(self.at.timestamp_millis())
    }
}

impl Catalog {
    /// Connects to Postgres, and brings its schema up to date.
    pub async fn connect(postgres_url: &str) -> Result<Self> {
        if !postgres_url.starts_with("postgres://") && !postgres_url.starts_with("postgresql://") {
            return Err(
                sqlx::Error::Configuration("the URL must start with postgres://".into()).into()
            );
        }
        let options =
            AnyPoolOptions::new().max_connections(10).acquire_timeout(Duration::from_secs(10));
        Self::open(options, postgres_url, "FOR UPDATE SKIP LOCKED").await
    }

    /// Opens or creates an SQLite file, and brings its schema up to date.
    pub async fn in_file(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let url =
            Url::from_file_path(&path).map_err(|()| Error::corrupt("the path is not absolute"))?;
        // One connection makes transactions take turns, where several would fail as busy.
        let options = AnyPoolOptions::new()
            .max_connections(1)
            .test_before_acquire(false)
            .after_connect(|connection, _| {
                Box::pin(async { connection.execute("PRAGMA journal_mode = WAL").await.map(drop) })
            });
        Self::open(options, &format!("sqlite://{}?mode=rwc", url.path()), "").await
    }

    async fn open(options: AnyPoolOptions, url: &str, skip_locked: &'static str) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let pool = options.connect(url).await?;
        sqlx::migrate!("../../migrations").run(&pool).await?;
        Ok(Self { pool, skip_locked })
    }

    pub async fn ping(&self) -> Result<()> {
        self.pool.execute("SELECT 1").await?;
        Ok(())
    }

    async fn optional<T>(
        &self,
        query: Query<'_>,
        read: impl FnOnce(&AnyRow) -> Result<T>,
    ) -> Result<Option<T>> {
        query.fetch_optional(&self.pool).await?.as_ref().map(read).transpose()
    }

    async fn all<T>(
        &self,
        query: Query<'_>,
        read: impl Fn(&AnyRow) -> Result<T>,
    ) -> Result<Vec<T>> {
        query.fetch_all(&self.pool).await?.iter().map(read).collect()
    }

    /// Runs `insert`, which does nothing on a conflict, and returns the row that `creation` made.
    async fn create(
        &self,
        table: &'static str,
        creation: Creation,
        insert: Query<'_>,
    ) -> Result<AnyRow> {
        insert.execute(&self.pool).await?;
        let select = sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table} WHERE id = $1")));
        let row = select.bind(creation.id.to_string()).fetch_optional(&self.pool).await?;
        let row = row
            .ok_or_else(|| Problem::new(Code::NameTaken, "that name is in use: choose another"))?;
        if row.parse::<Digest>("fingerprint")? != creation.fingerprint {
            let detail = "this idempotency key came with a different request before";
            return Err(Problem::new(Code::IdempotencyConflict, detail).into());
        }
        Ok(row)
    }
}

/// Runs a statement, and returns whether it changed a row.
async fn changes<'c>(
    executor: impl Executor<'c, Database = Any>,
    query: Query<'_>,
) -> Result<bool> {
    Ok(query.execute(executor).await?.rows_affected() > 0)
}

/// The pool's own form may hold a password.
impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Catalog")
    }
}
