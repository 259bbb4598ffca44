//! The catalog: Keyfold's durable state, in SQL that runs on both Postgres and SQLite.
//!
//! Tenants are kept apart at look-up: a method that finds something for a request takes the tenant
//! and filters by it. A method that takes only a [`Campaign`](keyfold_api::Campaign) or its id
//! trusts that the caller has made such a look-up.
//!
//! To prevent deadlock, a transaction locks a campaign before that campaign's other rows, and a
//! tenant last. SQLite has no `SELECT … FOR UPDATE`, so a row is locked by an `UPDATE` that changes
//! nothing.

mod admissions;
mod audit;
mod backlog;
mod bindings;
mod campaigns;
mod clients;
mod columns;
mod creation;
mod credentials;
mod evaluations;
mod features;
mod garbage;
mod hot_reads;
mod invitations;
mod jobs;
mod keys;
mod lists;
mod members;
mod migrations;
mod models;
mod paging;
mod pool;
mod postgres;
mod postgres_pool;
mod privacy;
mod questions;
mod quotas;
mod results;
mod roles;
mod rounds;
mod shared_read;
mod sign_ons;
mod sqlite;
mod suspensions;
mod tenants;
mod work;

use std::path::Path;
use std::sync::Arc;

use keyfold_api::Problem;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{Any, Executor};
use url::Url;

pub use audit::AuditContext;
pub use backlog::Backlog;
pub use creation::Creation;
pub use garbage::Garbage;
pub use hot_reads::{AuditPosition, CampaignStatus};
pub use jobs::{Job, Lease};
pub use keys::TokenKey;
pub use models::{ModelFiles, StoredModel};
pub use questions::WaitingQuestion;
pub use roles::ServiceRole;
pub use rounds::{NewRound, RoundSubject, StoredRound, VoidRecord};
pub use sign_ons::StoredProvider;
pub use suspensions::StoredInvestigation;
pub use work::{Contribution, PartialSum, Shard, Work};

use self::columns::Columns;
use self::hot_reads::HotReads;
use self::paging::Scope;
use self::pool::Pool;
use self::sqlite::Sqlite;
use crate::{Error, Result};

/// An SQL statement with its bound parameters, for either database.
type Query<'a> = sqlx::query::Query<'a, Any, AnyArguments>;

/// A handle to the catalog database. Clones share their connections.
#[derive(Clone, Debug)]
pub struct Catalog {
    pool: Pool,
    /// Whether statements need explicit locks. SQLite lacks that syntax, and has no use for it,
    /// since it has only one connection.
    is_postgres: bool,
    hot: Arc<HotReads>,
}

impl Catalog {
    /// Connects to Postgres, and brings its schema up to date.
    pub async fn connect(postgres_url: &str) -> Result<Self> {
        sqlx::any::install_default_drivers();
        Self::open(Pool::postgres(postgres::connect(postgres_url).await?), true).await
    }

    /// Opens or creates an SQLite file, and brings its schema up to date. Nothing else may write to
    /// the file while it is open.
    pub async fn in_file(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let url =
            Url::from_file_path(&path).map_err(|()| Error::corrupt("the path is not absolute"))?;
        sqlx::any::install_default_drivers();
        let connection = Sqlite::open(&format!("sqlite://{}?mode=rwc", url.path())).await?;
        Self::open(Pool::sqlite(connection), false).await
    }

    async fn open(pool: Pool, is_postgres: bool) -> Result<Self> {
        migrations::run(&pool).await?;
        Ok(Self { hot: Arc::new(HotReads::new(&pool.clock)), pool, is_postgres })
    }

    /// Checks that the database accepts writes, with one that changes no row. A read would not do,
    /// since a standby answers reads.
    pub async fn ping(&self) -> Result<()> {
        self.pool.execute("UPDATE tenants SET audited = audited WHERE 1 = 0").await?;
        Ok(())
    }

    /// Runs a `SELECT` that gives at most one row, and decodes that with `read`.
    async fn optional<T>(
        &self,
        query: Query<'_>,
        read: impl FnOnce(&AnyRow) -> Result<T>,
    ) -> Result<Option<T>> {
        query.fetch_optional(&self.pool.for_reading()).await?.as_ref().map(read).transpose()
    }

    /// Runs a `SELECT`, and decodes each of its rows with `read`.
    async fn all<T>(
        &self,
        query: Query<'_>,
        read: impl Fn(&AnyRow) -> Result<T>,
    ) -> Result<Vec<T>> {
        query.fetch_all(&self.pool.for_reading()).await?.iter().map(read).collect()
    }
}

fn not_found(thing: &str) -> Error {
    Problem::not_found(thing).into()
}

/// Runs a statement, and returns whether it changed a row.
async fn affects_rows<'c>(
    executor: impl Executor<'c, Database = Any>,
    query: Query<'_>,
) -> Result<bool> {
    Ok(query.execute(executor).await?.rows_affected() > 0)
}
