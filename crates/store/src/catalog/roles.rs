//! Gives each service a Postgres role with only the rights that it needs.

use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Row, query};

use super::pool::Transaction;
use super::postgres_pool::LOCK_FOR_MIGRATION;
use super::{Catalog, Columns};
use crate::{Error, Purpose, Result};

const NONE: &str = "";
const READ: &str = "SELECT";
const ADD: &str = "SELECT, INSERT";
const ADD_OR_CHANGE: &str = "SELECT, INSERT, UPDATE";
const ADD_OR_DELETE: &str = "SELECT, INSERT, DELETE";
const ALL: &str = "SELECT, INSERT, UPDATE, DELETE";
/// What it takes to number an audit entry, and to check a quota.
const AUDITED: &str = "SELECT, UPDATE (audited)";
/// Secrets are read through `own_keys`, and `roles.sql` says whose rows may be written.
const KEYS: &str = "SELECT (purpose, owner, public_key, expires_at), INSERT, UPDATE, DELETE";

/// For each table and view, the rights of the registry, the coordinator and the aggregator.
///
/// A deletion cascades with the owner's rights, so it needs none on the tables that it reaches.
#[rustfmt::skip]
const RIGHTS: &[(&str, [&str; 3])] = &[
    ("_sqlx_migrations", [READ, READ, READ]),
    ("service_roles", [READ, READ, READ]),
    ("features", [ADD, READ, NONE]),
    // Locking the table takes the right to update it, which `roles.sql` limits to no row.
    ("master_keys", [ADD_OR_CHANGE, ADD_OR_CHANGE, ADD_OR_CHANGE]),
    ("server_keys", [KEYS, KEYS, KEYS]),
    ("own_keys", [READ, READ, READ]),
    ("tenants", [ALL, AUDITED, AUDITED]),
    ("audit", [ADD, "SELECT (tenant, number, created_at), INSERT", "SELECT (tenant, number, created_at), INSERT"]),
    ("credentials", [ALL, "SELECT (id, expires_at, revoked_at)", NONE]),
    ("identity_providers", [ALL, NONE, NONE]),
    ("sign_ons", [ADD, NONE, NONE]),
    ("tenant_urls", [ALL, NONE, NONE]),
    ("invitations", [ADD_OR_CHANGE, NONE, NONE]),
    ("invitation_scopes", [ADD, NONE, NONE]),
    ("invitations_with_scopes", [READ, READ, NONE]),
    ("later_invitations", [ADD, NONE, NONE]),
    ("clients", [ADD_OR_CHANGE, "SELECT, UPDATE (name)", NONE]),
    ("bound_clients", [ADD, NONE, NONE]),
    ("retired_identities", [ADD, NONE, NONE]),
    ("campaigns", ["SELECT (id, tenant, state, staged_bytes), UPDATE (state), DELETE", ALL, "SELECT, UPDATE (state, progress, model_version)"]),
    ("members", ["INSERT", ADD_OR_DELETE, NONE]),
    ("admitted_identities", ["SELECT, DELETE", ADD_OR_DELETE, NONE]),
    ("eligible", [NONE, READ, NONE]),
    ("lists", [NONE, ADD, NONE]),
    ("investigations", [NONE, ADD_OR_CHANGE, NONE]),
    ("suspensions", [NONE, ADD_OR_DELETE, NONE]),
    ("attempts", [NONE, ADD_OR_CHANGE, NONE]),
    ("rounds", ["SELECT (campaign, reserved_bytes, swept_at)", ADD_OR_CHANGE, "SELECT, UPDATE (status, outcome, void, ended_at)"]),
    ("jobs", ["SELECT (partial_sum, created_at)", ADD_OR_DELETE, "SELECT, UPDATE, DELETE"]),
    ("models", ["SELECT (campaign, blob, stored_bytes)", ADD_OR_DELETE, ADD]),
    ("private_estimates", [NONE, READ, ADD_OR_CHANGE]),
    ("evaluation_schedules", [NONE, ADD_OR_CHANGE, ADD_OR_CHANGE]),
    ("evaluations", [NONE, READ, ADD]),
    ("questions", [NONE, ALL, "SELECT, UPDATE (status, sums, failure)"]),
    ("question_noise", [NONE, READ, "INSERT"]),
    ("results", [NONE, ALL, NONE]),
    ("garbage", ["INSERT", ALL, NONE]),
];

/// The Postgres role as which one service connects.
pub struct ServiceRole {
    /// The purpose of the service's keys, which says which service it is.
    purpose: Purpose,
    name: String,
    password: Option<String>,
}

impl ServiceRole {
    /// The role in the database URL of the service whose keys have this purpose.
    pub fn from_url(purpose: Purpose, url: &str) -> Result<Self> {
        // The driver's own reading of the URL, which also takes a user from its query.
        let options: sqlx::postgres::PgConnectOptions = url.parse()?;
        let url = options.to_url_lossy();
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into();
        Ok(Self {
            purpose,
            name: options.get_username().into(),
            password: url.password().map(decode),
        })
    }
}

impl Catalog {
    /// Creates those of these roles that are missing. Then it gives them, and every role of an
    /// earlier call, exactly their service's rights. It must run as the owner of the tables.
    pub async fn set_up_roles(&self, roles: &[ServiceRole]) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        transaction.execute(LOCK_FOR_MIGRATION).await?;
        for role in roles {
            add(&mut transaction, role).await?;
        }
        // A role may have been dropped, or be missing from the server that a backup was restored to.
        let select = query(
            "SELECT quote_ident(name) AS role, purpose
             FROM service_roles JOIN pg_roles ON rolname = name",
        );
        let known = select.fetch_all(&mut *transaction).await?;
        if !known.is_empty() {
            transaction.execute(include_str!("roles.sql")).await?;
        }
        for row in known {
            let grants = grants(&row.text("role")?, &row.text("purpose")?)?;
            transaction.execute(AssertSqlSafe(grants)).await?;
        }
        Ok(transaction.commit().await?)
    }
}

/// Records a service's role, which it creates if it is missing.
async fn add(transaction: &mut Transaction, role: &ServiceRole) -> Result<()> {
    let ServiceRole { purpose, name, password } = role;
    // As settings, since no statement that takes a password takes parameters, and its text is logged.
    let set = query(
        "SELECT set_config('keyfold.role', $1, true), set_config('keyfold.password', $2, true)",
    );
    set.bind(name).bind(password.as_deref().unwrap_or("")).execute(&mut *transaction).await?;
    transaction.execute(include_str!("create_role.sql")).await?;

    let insert = query(
        "INSERT INTO service_roles VALUES ($1, $2)
         ON CONFLICT (name) DO UPDATE SET name = $1 RETURNING purpose",
    );
    let row = insert.bind(name).bind(purpose.to_string()).fetch_one(transaction).await?;
    if row.try_get::<&str, _>(0)? != purpose.to_string() {
        let cause = format!("the role {name} is another service's, and each needs its own");
        return Err(sqlx::Error::Configuration(cause.into()).into());
    }
    Ok(())
}

/// The statements that leave a role, whose name is quoted, with exactly its service's rights.
fn grants(role: &str, purpose: &str) -> Result<String> {
    let services = [Purpose::Token, Purpose::Model, Purpose::Opening];
    let service = services.iter().position(|it| it.to_string() == purpose);
    let service = service.ok_or_else(|| Error::corrupt("a role is for an unknown service"))?;
    let mut statements = String::new();
    for (table, rights) in RIGHTS {
        statements += &format!("REVOKE ALL ON {table} FROM {role};");
        if rights[service] != NONE {
            statements += &format!("GRANT {} ON {table} TO {role};", rights[service]);
        }
    }
    Ok(statements)
}

impl std::fmt::Debug for ServiceRole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ServiceRole").field("name", &self.name).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[tokio::test]
    async fn every_table_and_view_has_its_rights_listed() {
        let folder = tempfile::tempdir().unwrap();
        let catalog = Catalog::in_file(&folder.path().join("db")).await.unwrap();
        let select = query("SELECT name FROM sqlite_schema WHERE type IN ('table', 'view')");
        let tables = catalog.all(select, |row| row.text("name")).await.unwrap();
        let listed = RIGHTS.iter().map(|(table, _)| table.to_string());
        assert_eq!(BTreeSet::from_iter(listed), BTreeSet::from_iter(tables));
    }
}
