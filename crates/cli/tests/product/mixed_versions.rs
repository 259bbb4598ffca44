//! The released program beside today's. `scripts/test-mixed-versions` builds it, and runs these.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use sqlx::{Connection, PgConnection};

use crate::harness::{Deployment, Finished, Kind, Process, eventually, keyfold};

const SERVICES: [&str; 3] = ["key-registry", "round-coordinator", "aggregator"];
/// Enough for a load test to outlast the rolling upgrade.
const ROUNDS: u32 = 200;

#[derive(Clone, Copy)]
enum Release {
    Old,
    New,
}

impl Release {
    /// The same command, run by this release's program.
    fn of(self, command: Command) -> Command {
        let Self::Old = self else { return command };
        let mut old = Command::new(std::env::var_os("RELEASED_KEYFOLD").unwrap());
        old.args(command.get_args()).current_dir(command.get_current_dir().unwrap());
        old.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        old
    }

    /// Starts a load test, which checks every model against its cohort's mean when it ends.
    fn load(self, deployment: &Deployment, rounds: u32, flags: &str) -> LoadTest {
        let line =
            format!("loadtest --json --url {} --rounds {rounds} {flags}", deployment.gateway.url);
        let mut command = keyfold(deployment.folder());
        command.args(line.split(' ')).env("KEYFOLD_CREDENTIAL", deployment.operator_credential());
        let child = self.of(command).stdout(Stdio::piped()).stderr(deployment.open_log()).spawn();
        LoadTest { child: child.unwrap(), rounds }
    }
}

struct LoadTest {
    child: Child,
    rounds: u32,
}

impl LoadTest {
    fn finish(mut self) -> Value {
        let output = self.child.stdout.take().unwrap();
        let report: Value =
            tokio::task::block_in_place(|| serde_json::from_reader(output)).unwrap();
        assert!(self.child.wait().unwrap().success(), "{report}");
        assert!(report["rounds_published"] == self.rounds && report["wrong_sums"] == 0, "{report}");
        report
    }
}

impl Drop for LoadTest {
    fn drop(&mut self) {
        drop(self.child.kill());
    }
}

fn is_skipped() -> bool {
    let is_skipped = std::env::var_os("RELEASED_KEYFOLD").is_none();
    if is_skipped {
        // Written directly, since the harness hides what a passing test prints.
        _ = writeln!(std::io::stderr(), "skipped mixed versions: run scripts/test-mixed-versions");
    }
    is_skipped
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn the_clients_of_each_release_work_with_the_services_of_the_other() {
    if is_skipped() {
        return;
    }
    for kind in [Kind::Embedded, Kind::Separate] {
        let (old, new) = (Deployment::empty(kind).await, Deployment::start(kind).await);
        old.restart_with(|service, command| *command = Release::Old.of(old.service(service)));
        for (clients, deployment) in [(Release::Old, &new), (Release::New, &old)] {
            // The second has uploads in two parts, which three services add up in shards.
            for flags in [
                "--clients 20 --params 1000 --dropout 0.2 --late-dropout 0.1",
                "--clients 8 --params 2200000",
            ] {
                assert_eq!(clients.load(deployment, 2, flags).finish()["updates_lost"], 0);
            }
            deployment.check_logs();
        }
    }
}

/// Two replicas of each service, behind the gateway.
struct Replicas<'a> {
    deployment: &'a Deployment,
    processes: Vec<Process>,
    database: PgConnection,
}

impl Replicas<'_> {
    fn start(deployment: &Deployment, index: usize, release: Release) -> Process {
        let mut command = release.of(deployment.service(SERVICES[index / 2]));
        Process::start(command.stderr(deployment.open_log()))
    }

    fn route(&self) {
        let urls = |at: usize| self.processes[at..at + 2].iter().map(|it| it.url.clone()).collect();
        self.deployment.gateway.route(urls(0), urls(2));
    }

    /// Replaces a replica as a rolling upgrade does, and waits until both campaigns have gone on.
    async fn replace(&mut self, index: usize, release: Release) {
        let mut old = std::mem::replace(
            &mut self.processes[index],
            Self::start(self.deployment, index, release),
        );
        self.route();
        old.signal("TERM");
        assert!(tokio::task::block_in_place(|| old.child.wait()).unwrap().success());
        self.await_models().await;
    }

    /// Waits until each of the two campaigns has published two more models.
    async fn await_models(&mut self) {
        let mut versions = async || -> Vec<i64> {
            let select = "SELECT model_version FROM campaigns WHERE state = 'running' ORDER BY id";
            sqlx::query_scalar(select).fetch_all(&mut self.database).await.unwrap()
        };
        let progress = async {
            let before =
                eventually(async || Some(versions().await).filter(|it| it.len() == 2)).await;
            let is_later =
                |now: &Vec<i64>| now.len() == 2 && (0..2).all(|it| now[it] >= before[it] + 2);
            eventually(async || Some(versions().await).filter(is_later)).await
        };
        let progress = tokio::time::timeout(Duration::from_secs(90), progress).await;
        progress.expect("a campaign is stuck, or has ended before the upgrade");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn a_rolling_upgrade_under_load_loses_nothing() {
    if is_skipped() {
        return;
    }
    let deployment = &Deployment::empty(Kind::Separate).await;
    let processes = (0..6).map(|index| Replicas::start(deployment, index, Release::Old)).collect();
    let database = PgConnection::connect(deployment.database_url()).await.unwrap();
    let mut replicas = Replicas { deployment, processes, database };
    replicas.route();
    let loads = [Release::Old, Release::New]
        .map(|it| it.load(deployment, ROUNDS, "--clients 10 --params 20000"));
    replicas.await_models().await;

    // As the runbook says, and an old replica of each service restarts on the new schema.
    Finished::run(&mut deployment.migrate()).text();
    for (release, indices) in
        [(Release::New, [2, 4, 0]), (Release::Old, [1, 3, 5]), (Release::New, [5, 1, 3])]
    {
        for index in indices {
            replicas.replace(index, release).await;
        }
    }
    assert!(deployment.blobs().iter().all(|blob| blob.extension().is_none()));
    deployment.operator().start_encrypting_models().await.unwrap();
    deployment.set_up_roles();
    for index in 0..6 {
        replicas.replace(index, Release::New).await;
    }
    assert!(deployment.blobs().iter().any(|blob| blob.extension().is_some()));

    for load in loads {
        let report = load.finish();
        println!(
            "{} rounds published, and {} void",
            report["rounds_published"], report["rounds_void"]
        );
        assert_eq!(report["updates_lost"], 0);
    }
    deployment.check_logs();
}
