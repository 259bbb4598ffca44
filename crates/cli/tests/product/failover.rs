//! Stores that fail over, change their password or stop taking writes while the services run.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use keyfold_store::live::{Listener, Topic};
use keyfold_store::{Catalog, Live};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;

use crate::harness::{
    Deployment, Finished, Http, Postgres, Process, Redis, Shift, assert_near, eventually, flat,
    free_port, spec, succeed,
};

/// One address for whichever server is the primary. As with a name in DNS, a change reaches only
/// new connections.
struct Address(TempDir);

impl Address {
    fn of(target: &Path) -> Self {
        let address = Self(tempfile::tempdir().unwrap());
        address.point_at(target);
        address
    }

    fn point_at(&self, target: &Path) {
        symlink(target, self.0.path().join("next")).unwrap();
        std::fs::rename(self.0.path().join("next"), self.path()).unwrap();
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("primary")
    }

    fn redis_url(&self) -> String {
        format!("redis+unix://{}", self.path().display())
    }
}

fn socket(redis: &Redis) -> PathBuf {
    redis.url().trim_start_matches("redis+unix://").into()
}

fn socket_folder(postgres: &Postgres) -> PathBuf {
    postgres.url().split_once("host=").unwrap().1.into()
}

fn redis_cli(redis: &Redis, command: &str) -> String {
    succeed(socket(redis).parent().unwrap(), &format!("redis-cli -s socket {command}"))
}

async fn until(condition: impl AsyncFn() -> bool) {
    let met = eventually(async || condition().await.then_some(()));
    tokio::time::timeout(Duration::from_secs(90), met).await.expect("it never happens");
}

/// Waits until the service's readiness names this store as down, or with `None` until it is ready.
async fn until_down(url: &str, store: Option<&str>) {
    until(async || {
        let reply = Http::new(url).request(reqwest::Method::GET, "/readyz").send().await.unwrap();
        match store {
            None => reply.status() == 200,
            Some(store) => reply.status() == 503 && reply.text().await.unwrap().contains(store),
        }
    })
    .await;
}

async fn until_subscribers(redis: &Redis, count: usize) {
    let wanted = format!("keyfold:1:signals\n{count}");
    until(async || redis_cli(redis, "pubsub numsub keyfold:1:signals") == wanted).await;
}

/// Waits until a signal that is sent now arrives. A new subscription wakes every listener too, so
/// one that listens for something else must stay asleep.
async fn until_heard(sender: &Live, receiver: &Live) {
    let is_woken = async |mut listener: Listener| listener.wait(Duration::from_millis(200)).await;
    until(async || {
        let [called, other] = [Topic::Jobs, Topic::Campaigns].map(|it| receiver.listen(&[it]));
        sender.notify([Topic::Jobs]).await;
        is_woken(called).await && !is_woken(other).await
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_campaign_carries_on_after_redis_fails_over() {
    let on = |port| format!("--bind 127.0.0.1 --port {port} --repl-diskless-sync-delay 0");
    let port = free_port();
    let old = Redis::start(&on(port)).await;
    let new = Redis::start(&format!("{} --replicaof 127.0.0.1 {port}", on(free_port()))).await;
    let address = Address::of(&socket(&old));
    let stores = (Deployment::new_database().await, address.redis_url());
    let deployment = Deployment::on(Some(stores)).await;
    deployment.restart(&[]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    campaign.train((0..3).map(Shift::of)).await;

    until(async || redis_cli(&old, "info replication").contains("state=online")).await;
    assert_eq!(redis_cli(&old, "failover"), "OK");
    until(async || redis_cli(&old, "hdel any field").starts_with("READONLY")).await;
    let users = &deployment.service_urls()[1..];
    for url in users {
        until_down(url, Some("live")).await;
    }
    address.point_at(&socket(&new));
    for url in users {
        until_down(url, None).await;
    }
    until_subscribers(&new, users.len()).await;
    until_subscribers(&old, 0).await;

    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(2).await, &[2.0 / 3.0; 3]);
    deployment.check_logs();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, which scripts/test installs"]
async fn a_redis_that_hangs_with_its_connections_open_is_left() {
    let (old, new) = (Redis::start("").await, Redis::start("").await);
    let address = Address::of(&socket(&old));
    let live = Live::connect(&address.redis_url(), None).await.unwrap();
    until_subscribers(&old, 1).await;

    redis_cli(&old, "client pause 600000 all");
    address.point_at(&socket(&new));
    until(async || live.ping().await.is_ok()).await;
    until_heard(&Live::connect(&new.url(), None).await.unwrap(), &live).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, which scripts/test installs"]
async fn a_subscription_that_alone_is_on_another_server_moves() {
    let (primary, other) = (Redis::start("").await, Redis::start("").await);
    let address = Address::of(&socket(&primary));
    let live = Live::connect(&address.redis_url(), None).await.unwrap();
    until_subscribers(&primary, 1).await;

    address.point_at(&socket(&other));
    redis_cli(&primary, "client kill type pubsub");
    until_subscribers(&other, 1).await;
    address.point_at(&socket(&primary));
    until_heard(&Live::connect(&primary.url(), None).await.unwrap(), &live).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Redis, which scripts/test installs"]
async fn a_password_that_is_refused_during_a_reconnect_is_tried_again() {
    let redis = Redis::start("").await;
    redis_cli(&redis, "acl setuser keyfold on >first-secret ~* &* +@all");
    let url = format!("{}?user=keyfold&pass=first-secret", redis.url());
    let live = Live::connect(&url, None).await.unwrap();

    redis_cli(&redis, "acl setuser keyfold resetpass >second-secret");
    redis_cli(&redis, "client kill user keyfold");
    until(async || {
        let error = live.ping().await.unwrap_err().to_string();
        assert!(!error.contains("first-secret"));
        error.contains("WRONGPASS")
    })
    .await;

    redis_cli(&redis, "acl setuser keyfold >first-secret");
    until(async || live.ping().await.is_ok()).await;
    until_heard(&Live::connect(&redis.url(), None).await.unwrap(), &live).await;
}

#[tokio::test]
#[ignore = "needs Redis, which scripts/test installs"]
async fn a_full_redis_is_not_ready_and_the_probe_leaves_nothing() {
    let redis = Redis::start("").await;
    let live = Live::connect(&redis.url(), None).await.unwrap();
    redis.set_full(true);
    assert!(live.ping().await.unwrap_err().to_string().contains("maxmemory"));
    redis.set_full(false);
    live.ping().await.unwrap();
    assert_eq!(redis_cli(&redis, "dbsize"), "0");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, which scripts/test installs"]
async fn a_postgres_that_has_become_a_standby_is_not_ready_and_is_left() {
    let (old, new) = (Postgres::start("", &[]), Postgres::start("", &[]));
    Catalog::connect(&new.url()).await.unwrap();
    let address = Address::of(&socket_folder(&old));
    let url = format!("postgres://keyfold@localhost/postgres?host={}", address.path().display());
    let deployment = Deployment::on(Some((url, Deployment::redis_url()))).await;
    let registry = Process::start(deployment.service("key-registry").stderr(deployment.open_log()));

    // It comes back as a standby before the address has moved, so connections to it are made anew.
    std::fs::write(socket_folder(&old).join("data/standby.signal"), "").unwrap();
    old.crash_and_restart();
    let log = deployment.folder().join("services.log");
    until(async || {
        until_down(&registry.url, Some("catalog")).await;
        std::fs::read_to_string(&log).unwrap().contains("read-only transaction")
    })
    .await;
    address.point_at(&socket_folder(&new));
    until_down(&registry.url, None).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, which scripts/test starts"]
async fn a_statement_fails_when_its_server_falls_silent_and_not_when_it_is_slow() {
    let url = Deployment::new_database().await;
    let [slow, vanishing] = ["slow", "vanishing"].map(|it| format!("{url}&application_name={it}"));
    let (slow, vanishing) =
        (Catalog::connect(&slow).await.unwrap(), Catalog::connect(&vanishing).await.unwrap());
    let mut own = PgConnection::connect(&url).await.unwrap();
    // Long enough for a heartbeat to have been answered.
    tokio::time::sleep(Duration::from_secs(3)).await;
    let backends = "SELECT string_agg(pid::text, ' ') FROM pg_stat_activity
                    WHERE application_name = 'vanishing' AND datname = current_database()";
    let backends: String = sqlx::query_scalar(backends).fetch_one(&mut own).await.unwrap();
    let signal = |name| {
        Finished::run(Command::new("sh").args(["-c", &format!("kill -{name} {backends}")])).success
    };

    // As after a failover, the old connections get no answer, and new ones would.
    sqlx::raw_sql("BEGIN; LOCK TABLE tenants").execute(&mut own).await.unwrap();
    let waiting = tokio::spawn(async move { slow.ping().await });
    vanishing.encrypts_models().await.unwrap();
    assert!(signal("STOP"));
    let result = vanishing.encrypts_models().await;
    let recovered = vanishing.encrypts_models().await;
    signal("CONT");
    assert!(result.unwrap_err().to_string().contains("fallen silent") && recovered.is_ok());
    tokio::time::sleep(Duration::from_secs(3)).await;
    own.close().await.unwrap();
    waiting.await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_campaign_follows_the_primary_that_sentinel_names() {
    let [first, second, watcher, absent] = [(); 4].map(|()| free_port());
    let on = |port| {
        format!(
            "--bind 127.0.0.1 --port {port} --repl-diskless-sync-delay 0 --requirepass p@ss --masterauth p@ss"
        )
    };
    let old = Redis::start(&on(first)).await;
    let new = Redis::start(&format!("{} --replicaof 127.0.0.1 {first}", on(second))).await;
    let ask =
        |redis: &Redis, command| redis_cli(redis, &format!("--no-auth-warning -a p@ss {command}"));
    until(async || ask(&old, "info replication").contains("state=online")).await;
    let sentinel = Redis::sentinel(&format!(
        "bind 127.0.0.1\nport {watcher}\nrequirepass other\nsentinel monitor main 127.0.0.1 {first} 1
         sentinel auth-pass main p@ss\nsentinel down-after-milliseconds main 3000\n"
    ))
    .await;
    let hosts = format!("127.0.0.1:{absent},127.0.0.1:{watcher}");
    let url = format!("redis+sentinel://:p%40ss@{hosts}/main/2?sentinel_password=other");
    let deployment = Deployment::on(Some((Deployment::new_database().await, url))).await;
    deployment.restart(&[]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    campaign.train((0..3).map(Shift::of)).await;

    drop(old);
    until(async || ask(&new, "pubsub numsub keyfold:1:signals").ends_with("\n2")).await;
    // Once the primary is known, it needs no sentinel.
    drop(sentinel);
    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(2).await, &[2.0 / 3.0; 3]);
    deployment.check_logs();
}
