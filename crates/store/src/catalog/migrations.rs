//! The catalog's schema migrations, compiled into the program.
//!
//! They are listed here because `sqlx::migrate!` makes Cargo build sqlx, SQLite and the TLS library
//! a second time, for the macro.

use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::{Row, SqlStr, query};

use super::pool::Pool;
use crate::{Error, Result};

/// Postgres's code for a statement that the role may not run.
const INSUFFICIENT_PRIVILEGE: &str = "42501";

/// The version, description and text of each file in `migrations/`.
const FILES: &[(i64, &str, &str)] = &[
    (1, "initial", include_str!("../../../../migrations/0001_initial.sql")),
    (2, "admitted identities", include_str!("../../../../migrations/0002_admitted_identities.sql")),
    (3, "sums", include_str!("../../../../migrations/0003_sums.sql")),
    (4, "privacy", include_str!("../../../../migrations/0004_privacy.sql")),
    (5, "single sign on", include_str!("../../../../migrations/0005_single_sign_on.sql")),
    (6, "spoilers", include_str!("../../../../migrations/0006_spoilers.sql")),
    (7, "containment", include_str!("../../../../migrations/0007_containment.sql")),
];

/// Runs the migrations that are due. If none is, it needs no right to change the schema.
pub(super) async fn run(pool: &Pool) -> Result<()> {
    let mut migrations = migrator();
    if has_all(pool, &migrations).await {
        return Ok(());
    }
    // During an upgrade, a replica of the release before may restart on the newer schema.
    migrations.set_ignore_missing(true);
    pool.migrate(migrations).await.map_err(|error| match &error {
        MigrateError::Execute(sqlx::Error::Database(refusal))
            if refusal.code().is_some_and(|code| code == INSUFFICIENT_PRIVILEGE) =>
        {
            Error::NotMigrated
        }
        _ => error.into(),
    })
}

/// Whether each migration has been applied. A failure to find out is left for the migrator to report.
async fn has_all(pool: &Pool, migrations: &Migrator) -> bool {
    let select = query("SELECT checksum FROM _sqlx_migrations WHERE success");
    let rows = select.fetch_all(&pool.for_reading()).await.unwrap_or_default();
    let applied = Vec::from_iter(rows.iter().filter_map(|row| row.try_get::<Vec<u8>, _>(0).ok()));
    migrations.iter().all(|migration| applied.iter().any(|it| *it == *migration.checksum))
}

/// A migrator that holds every migration of this release.
fn migrator() -> Migrator {
    let migrations = FILES.iter().map(|&(version, description, sql)| {
        let sql = SqlStr::from_static(sql);
        Migration::new(version, description.into(), MigrationType::Simple, sql, false)
    });
    Migrator::with_migrations(migrations.collect())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[tokio::test]
    async fn the_list_is_what_sqlx_reads_from_the_folder() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../migrations");
        let fields = |migrator: Migrator| -> Vec<_> {
            let all = migrator.iter().cloned();
            all.map(|m| (m.version, m.description, m.migration_type, m.checksum, m.no_tx)).collect()
        };
        assert_eq!(fields(migrator()), fields(Migrator::new(folder).await.unwrap()));
    }
}
