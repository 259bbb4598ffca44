//! Two replicas of each service on stores of their own, and ways to catch a round at each moment.

use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use keyfold_sdk::{Phase, TenantId};
use sqlx::{Connection, PgConnection};

use crate::harness::{Deployment, Postgres, Process, Redis, eventually, succeed};

pub(super) const SERVICES: [&str; 3] = ["key-registry", "round-coordinator", "aggregator"];

/// Triggers by which the test's advisory locks stop a service in the middle of its work.
const TRAPS: &str = "
    CREATE FUNCTION trap() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_advisory_xact_lock_shared(TG_ARGV[0]::bigint); RETURN NEW; END $$;
    CREATE TRIGGER opening BEFORE UPDATE OF status ON rounds FOR EACH ROW
        WHEN (NEW.status = 'open') EXECUTE FUNCTION trap(1);
    CREATE TRIGGER summing BEFORE UPDATE OF turn ON jobs FOR EACH ROW EXECUTE FUNCTION trap(2);
    CREATE TRIGGER publishing BEFORE INSERT ON models FOR EACH ROW EXECUTE FUNCTION trap(3);";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Moment {
    /// A coordinator has claimed the round, and has not yet opened it.
    Opening,
    /// Some of the phase's messages are in, and others are not.
    Phase(Phase),
    /// An aggregator has just leased the job.
    Summing,
    /// It has stored the model, and is in the transaction that publishes it.
    Publishing,
}

/// A round that is being held at some moment.
pub(super) struct Caught {
    /// The replica that is held, and its backend in Postgres.
    pub worker: Option<(usize, i32)>,
    trap: Option<PgConnection>,
}

pub(super) struct Cluster {
    replicas: Vec<Process>,
    pub deployment: Deployment,
    pub redis: Redis,
    pub postgres: Postgres,
}

impl Cluster {
    pub(super) async fn start() -> Self {
        let (postgres, redis) = (Postgres::start("", &[]), Redis::start("").await);
        let deployment = Deployment::on(Some((postgres.url(), redis.url()))).await;
        deployment.set_up_roles();
        let mut cluster = Self { replicas: Vec::new(), deployment, redis, postgres };
        cluster.replicas = (0..2 * SERVICES.len()).map(|index| cluster.spawn(index)).collect();
        cluster.route();
        sqlx::raw_sql(TRAPS).execute(&mut cluster.connect().await).await.unwrap();
        cluster
    }

    pub(super) fn replica(&self, index: usize) -> &Process {
        &self.replicas[index]
    }

    /// Starts a replica again, as its supervisor would.
    pub(super) fn revive(&mut self, index: usize) {
        self.replicas[index] = self.spawn(index);
        self.route();
    }

    pub(super) fn all_alive(&mut self) -> bool {
        self.replicas.iter_mut().all(|replica| replica.child.try_wait().unwrap().is_none())
    }

    pub(super) async fn catch(&self, moment: Moment) -> Caught {
        let lock: i64 = match moment {
            Moment::Opening => 1,
            Moment::Summing => 2,
            Moment::Publishing => 3,
            Moment::Phase(phase) => {
                self.deployment.gateway.hold(phase).await;
                return Caught { worker: None, trap: None };
            }
        };
        let mut trap = self.connect().await;
        sqlx::query("SELECT pg_advisory_lock($1)").bind(lock).execute(&mut trap).await.unwrap();
        let waiting = "SELECT CAST(application_name AS int), pid FROM pg_stat_activity
                       WHERE wait_event = 'advisory'";
        let find = async || sqlx::query_as(waiting).fetch_optional(&mut trap).await.unwrap();
        let (replica, backend): (i32, i32) = eventually(find).await;
        Caught { worker: Some((replica as usize, backend)), trap: Some(trap) }
    }

    /// Aborts the statement that a dead replica had sent, which would otherwise still take effect.
    pub(super) async fn abort(&self, backend: i32) {
        let terminate = sqlx::query("SELECT pg_terminate_backend($1, 5000)").bind(backend);
        terminate.execute(&mut self.connect().await).await.unwrap();
    }

    pub(super) fn release(&self, caught: Caught) {
        drop(caught.trap);
        self.deployment.gateway.release();
    }

    /// Reaches the tenant's blobs through a link, which can be pointed at something that is no folder.
    pub(super) fn set_blobs_failing(&self, tenant: TenantId, failing: bool) {
        let (folder, link) = (self.deployment.folder(), self.deployment.folder().join("link"));
        std::fs::create_dir_all(folder.join("volume")).unwrap();
        symlink(if failing { PathBuf::from("/dev/null") } else { folder.join("volume") }, &link)
            .unwrap();
        std::fs::rename(link, self.deployment.blob_folder().join(tenant.to_string())).unwrap();
    }

    /// Makes each write of a blob fail partway, as on a full disk.
    pub(super) fn set_blobs_full(&self, full: bool) {
        let limit = if full { "100" } else { "unlimited" };
        for replica in &self.replicas {
            let line = format!("prlimit --pid {} --fsize={limit}:", replica.child.id());
            succeed(self.deployment.folder(), &line);
        }
    }

    async fn connect(&self) -> PgConnection {
        PgConnection::connect(&self.postgres.url()).await.unwrap()
    }

    fn spawn(&self, index: usize) -> Process {
        let service = self.deployment.service(SERVICES[index / 2]);
        // A write past the limit on file sizes must fail, and not kill the process.
        let mut command = Command::new("sh");
        command.args(["-c", "trap '' XFSZ; exec \"$0\" \"$@\""]).arg(service.get_program());
        command.args(service.get_args()).current_dir(self.deployment.folder());
        command.envs(service.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.env(
            "KEYFOLD_DATABASE_URL",
            format!(
                "{}&application_name={index}",
                self.deployment.database_url_of(SERVICES[index / 2])
            ),
        );
        command.env("KEYFOLD_LEASE", "2s").env("KEYFOLD_TOKEN_LIFETIME", "5s");

        // The limit would stop a log in a file too.
        let mut process = Process::start(command.stderr(Stdio::piped()));
        let (mut from, mut to) = (process.child.stderr.take().unwrap(), self.deployment.open_log());
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
        process
    }

    fn route(&self) {
        let urls = |first: usize| self.replicas[first..first + 2].iter().map(|it| it.url.clone());
        self.deployment.gateway.route(urls(0).collect(), urls(2).collect());
    }
}
