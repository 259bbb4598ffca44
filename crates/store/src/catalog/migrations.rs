//! The catalog's schema migrations, compiled into the program.
//!
//! They are listed here because `sqlx::migrate!` makes Cargo build sqlx, SQLite and the TLS library
//! a second time, for the macro.

use sqlx::SqlStr;
use sqlx::migrate::{Migration, MigrationType, Migrator};

/// The version, description and text of each file in `migrations/`.
const FILES: &[(i64, &str, &str)] = &[
    (1, "initial", include_str!("../../../../migrations/0001_initial.sql")),
    (2, "admitted identities", include_str!("../../../../migrations/0002_admitted_identities.sql")),
    (3, "sums", include_str!("../../../../migrations/0003_sums.sql")),
    (4, "privacy", include_str!("../../../../migrations/0004_privacy.sql")),
    (5, "single sign on", include_str!("../../../../migrations/0005_single_sign_on.sql")),
    (6, "spoilers", include_str!("../../../../migrations/0006_spoilers.sql")),
];

/// A migrator that holds every migration of this release.
pub(super) fn migrator() -> Migrator {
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
