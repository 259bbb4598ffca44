//! What each service's Postgres role cannot do. Every other test of three services shows what it can.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::harness::{Deployment, Finished, Kind, Postgres, Shift, flat, free_port, spec};

/// The number of rows that a statement reads or changes, or the server's refusal.
async fn run(url: &str, sql: &str) -> Result<u64, String> {
    let mut connection = PgConnection::connect(url).await.unwrap();
    let result = sqlx::raw_sql(AssertSqlSafe(sql.to_owned())).execute(&mut connection).await;
    result.map(|done| done.rows_affected()).map_err(|error| error.to_string())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_breached_service_can_add_no_credential_and_reach_no_key_of_another() {
    let deployment = Deployment::start(Kind::Separate).await;
    deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await.train((0..3).map(Shift::of)).await;
    let credential =
        "INSERT INTO credentials (id, tenant, name, role, secret_hash, fingerprint, created_at)
                      SELECT 'id', id, 'name', 'admin', 'hash', '', 0 FROM tenants";
    let of_the_registry = [
        credential,
        "UPDATE credentials SET revoked_at = NULL",
        "UPDATE invitations SET uses = 1000",
        "UPDATE clients SET identity = id",
        "UPDATE tenants SET quotas = '{}'",
        "SELECT * FROM identity_providers",
        "INSERT INTO tenant_urls SELECT id, 'url', 0 FROM tenants",
    ];
    let of_nobody = [
        "SELECT secret FROM server_keys",
        "UPDATE own_keys SET secret = secret",
        "DELETE FROM audit",
        "UPDATE audit SET detail = ''",
        "INSERT INTO audit SELECT id, audited + 1, 'service', NULL, '', id, NULL, 0 FROM tenants",
        "UPDATE tenants SET audited = audited - 1",
        "UPDATE tenants SET audited = 9223372036854775807",
        "DELETE FROM bound_clients",
        "DELETE FROM features",
        "UPDATE service_roles SET purpose = 'opening'",
        "DROP VIEW own_keys",
        "ALTER TABLE server_keys DISABLE ROW LEVEL SECURITY",
    ];
    let services =
        [("round-coordinator", "model"), ("aggregator", "opening"), ("key-registry", "token")];
    for (service, own) in services {
        let url = &deployment.database_url_of(service);
        let is_refused = async |sql: &str| {
            let refusal = run(url, sql).await.expect_err(sql);
            let causes = ["permission denied", "must be owner", "row-level security"];
            assert!(causes.iter().any(|it| refusal.contains(it)), "{service}: {sql}: {refusal}");
        };
        for sql in of_nobody.iter().chain(of_the_registry.iter().filter(|_| own != "token")) {
            is_refused(sql).await;
        }
        for (_, purpose) in services {
            let secrets = format!("SELECT secret FROM own_keys WHERE purpose = '{purpose}'");
            assert!(run(deployment.database_url(), &secrets).await.unwrap() > 0);
            assert_eq!(run(url, &secrets).await.unwrap() > 0, purpose == own, "{service}");
        }
        for (_, other) in services.iter().filter(|(_, purpose)| *purpose != own) {
            is_refused(&format!("INSERT INTO server_keys VALUES ('{other}', '9', '', '', 0)"))
                .await;
            is_refused(&format!("INSERT INTO master_keys VALUES ('id', '{other}')")).await;
            is_refused(&format!(
                "UPDATE server_keys SET purpose = '{other}', owner = owner || 'x'"
            ))
            .await;
        }
        let replace = format!("UPDATE server_keys SET public_key = '' WHERE purpose <> '{own}'");
        for sql in [&replace, "DELETE FROM server_keys", "UPDATE master_keys SET purpose = ''"] {
            assert_eq!(run(url, sql).await, Ok(0), "{service}: {sql}");
        }
    }
    assert_eq!(run(&deployment.database_url_of("key-registry"), credential).await, Ok(1));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_running_deployment_moves_to_roles_and_migrate_restores_their_rights() {
    let deployment = Deployment::empty(Kind::Separate).await;
    deployment.restart(&[]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    deployment.set_up_roles();
    campaign.train((0..3).map(Shift::of)).await;

    let (owner, coordinator) =
        (deployment.database_url(), deployment.database_url_of("round-coordinator"));
    let drift =
        r#"GRANT ALL ON credentials TO "round-coordinator"; REVOKE ALL ON jobs FROM aggregator"#;
    run(owner, drift).await.unwrap();
    Finished::run(&mut deployment.migrate()).text();
    run(&coordinator, "SELECT secret_hash FROM credentials").await.unwrap_err();
    deployment.restart(&[]);
    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    campaign.train((0..3).map(Shift::of)).await;

    for (url, cause) in [(owner, "a role of its own"), (&coordinator, "another service's")] {
        Finished::run(deployment.migrate().env("KEYFOLD_AGGREGATOR_DATABASE_URL", url))
            .fails_with(cause);
    }
    run(owner, "DELETE FROM _sqlx_migrations WHERE version = 7").await.unwrap();
    Finished::run(&mut deployment.service("aggregator")).fails_with("run `keyfold migrate`");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, which scripts/test installs"]
async fn a_missing_role_is_created_with_its_password_by_an_owner_that_may() {
    let (port, rules) = (free_port(), "local all all trust\nhost all all all scram-sha-256");
    let settings = format!("listen_addresses='127.0.0.1'\nport={port}");
    let postgres = Postgres::start(&settings, &[("pg_hba.conf", rules.into())]);
    let superuser = &format!("{}&port={port}", postgres.url());
    run(superuser, "CREATE ROLE owner LOGIN PASSWORD 'owner'").await.unwrap();
    run(superuser, "CREATE DATABASE owned OWNER owner").await.unwrap();
    let url = |login| format!("postgres://{login}@127.0.0.1:{port}/owned");
    let deployment = Deployment::on(Some((url("owner:owner"), String::new()))).await;
    let role = url("Sum%22s:hunter2'%25%40");
    let migrate =
        || Finished::run(deployment.migrate().env("KEYFOLD_AGGREGATOR_DATABASE_URL", &role));

    let refused = migrate();
    refused.fails_with("could not be created");
    assert!(!refused.stderr.contains("hunter2") && !postgres.log().contains("hunter2"));
    run(superuser, "ALTER ROLE owner CREATEROLE").await.unwrap();
    migrate().text();
    assert_eq!(run(&role, "SELECT * FROM jobs").await, Ok(0));
    assert!(PgConnection::connect(&url("Sum%22s:wrong")).await.is_err());
}
