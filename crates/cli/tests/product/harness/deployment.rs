//! A deployment's processes, with a fresh database and a folder of their own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use keyfold_sdk::{Admin, Server};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;
use url::Url;
use uuid::Uuid;

use super::gateway::Gateway;
use super::{Finished, Http, keyfold};

const OPERATOR_CREDENTIAL: &str = "operator-credential-for-tests-0123456789";
const MASTER_KEY_DIGITS: [(&str, &str); 3] =
    [("key-registry", "a1"), ("round-coordinator", "b2"), ("aggregator", "c3")];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Embedded,
    Separate,
}

pub(crate) struct Deployment {
    pub kind: Kind,
    pub gateway: Gateway,
    processes: Mutex<Vec<Process>>,
    /// The URLs of Postgres and Redis.
    stores: Option<(String, String)>,
    /// Whether each service connects as a role of its own.
    has_roles: AtomicBool,
    folder: TempDir,
}

/// A service that is listening. It is killed when dropped.
pub(crate) struct Process {
    pub child: Child,
    pub url: String,
}

impl Deployment {
    pub(crate) async fn start(kind: Kind) -> Self {
        let deployment = Self::empty(kind).await;
        deployment.set_up_roles();
        deployment.restart(&[]);
        deployment
    }

    /// One whose services have yet to be started.
    pub(crate) async fn empty(kind: Kind) -> Self {
        match kind {
            Kind::Embedded => Self::on(None).await,
            Kind::Separate => Self::on(Some((Self::new_database().await, Self::redis_url()))).await,
        }
    }

    pub(crate) async fn on(stores: Option<(String, String)>) -> Self {
        let kind = if stores.is_some() { Kind::Separate } else { Kind::Embedded };
        let (gateway, folder) = (Gateway::start().await, tempfile::tempdir().unwrap());
        Self { kind, gateway, processes: Mutex::default(), stores, has_roles: false.into(), folder }
    }

    pub(crate) fn stop(&self) {
        self.processes.lock().unwrap().clear();
    }

    pub(crate) fn database_url(&self) -> &str {
        &self.stores.as_ref().unwrap().0
    }

    pub(crate) fn database_url_of(&self, service: &str) -> String {
        let mut url = Url::parse(self.database_url()).unwrap();
        if self.has_roles.load(Ordering::Relaxed) {
            url.set_username(service).unwrap();
        }
        url.into()
    }

    /// Migrates the database, and gives each service a role from its next start.
    pub(crate) fn set_up_roles(&self) {
        if self.kind == Kind::Separate {
            self.has_roles.store(true, Ordering::Relaxed);
            let mut migrate = self.migrate();
            for (service, _) in MASTER_KEY_DIGITS {
                let name = service.replace('-', "_").to_uppercase();
                migrate.env(format!("KEYFOLD_{name}_DATABASE_URL"), self.database_url_of(service));
            }
            Finished::run(&mut migrate).text();
        }
    }

    pub(crate) fn migrate(&self) -> Command {
        let mut command = keyfold(self.folder());
        command.arg("migrate").env("KEYFOLD_DATABASE_URL", self.database_url());
        command
    }

    /// Runs `action` on the process of `service`, or on the one that has all three.
    pub(crate) fn with_process<T>(
        &self,
        service: &str,
        action: impl FnOnce(&mut Process) -> T,
    ) -> T {
        let index = MASTER_KEY_DIGITS.iter().position(|(name, _)| *name == service).unwrap();
        let index = if self.kind == Kind::Embedded { 0 } else { index };
        action(&mut self.processes.lock().unwrap()[index])
    }

    /// Kills every service, and starts it again with these settings added.
    pub(crate) fn restart(&self, settings: &[(&str, &str)]) {
        self.restart_with(|_, command| _ = command.envs(settings.iter().copied()));
    }

    /// As [`Self::restart`], with `adjust` called on each service's name and command.
    pub(crate) fn restart_with(&self, adjust: impl Fn(&str, &mut Command)) {
        let mut processes = self.processes.lock().unwrap();
        processes.clear();
        let services = match self.kind {
            Kind::Embedded => vec!["serve"],
            Kind::Separate => MASTER_KEY_DIGITS.map(|(service, _)| service).to_vec(),
        };
        for service in services {
            let mut command = self.service(service);
            adjust(service, &mut command);
            processes.push(Process::start(command.stderr(self.open_log())));
        }
        let coordinator = processes.get(1).unwrap_or(&processes[0]);
        self.gateway.route(vec![processes[0].url.clone()], vec![coordinator.url.clone()]);
    }

    /// The command that starts one service of this deployment.
    pub(crate) fn service(&self, name: &str) -> Command {
        let mut command = keyfold(self.folder());
        command
            .args([name, "--json", "--listen", "127.0.0.1:0"])
            .env("KEYFOLD_LOG", "info,keyfold=debug");
        if let Some((_, digits)) = MASTER_KEY_DIGITS.iter().find(|(service, _)| *service == name) {
            command
                .env("KEYFOLD_MASTER_KEY", digits.repeat(32))
                .env("KEYFOLD_OPERATOR_CREDENTIAL", OPERATOR_CREDENTIAL)
                .env("KEYFOLD_DATABASE_URL", self.database_url_of(name))
                .env("KEYFOLD_REDIS_URL", &self.stores.as_ref().unwrap().1)
                .env("KEYFOLD_BLOB_URL", Url::from_file_path(self.blob_folder()).unwrap().as_str());
        }
        command
    }

    pub(crate) fn service_urls(&self) -> Vec<String> {
        self.processes.lock().unwrap().iter().map(|process| process.url.clone()).collect()
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Has `keyfold serve` keep nothing in memory, so that [`Self::blobs`] shows rounds' blobs too.
    pub(crate) fn keep_rounds_on_disk(&self) {
        self.restart(&[("KEYFOLD_ROUND_MEMORY", "0")]);
    }

    /// Every file in the blob store.
    pub(crate) fn blobs(&self) -> Vec<PathBuf> {
        fn files(path: PathBuf) -> Vec<PathBuf> {
            match fs::read_dir(&path) {
                Ok(entries) => entries.flatten().flat_map(|entry| files(entry.path())).collect(),
                Err(_) => Vec::from_iter(path.is_file().then_some(path)),
            }
        }
        files(self.blob_folder())
    }

    pub(crate) fn server(&self) -> Server {
        Server::new(&self.gateway.url).unwrap().patience(Duration::from_secs(60))
    }

    pub(crate) fn http(&self) -> Http {
        Http::new(&self.gateway.url)
    }

    pub(crate) fn operator_credential(&self) -> String {
        let file = fs::read_to_string(self.folder().join("keyfold-data/operator-credential"));
        file.unwrap_or(OPERATOR_CREDENTIAL.into()).trim().into()
    }

    pub(crate) fn operator(&self) -> Admin {
        Admin::new(self.server(), self.operator_credential())
    }

    pub(crate) fn redis_url() -> String {
        std::env::var("TEST_REDIS_URL").expect("TEST_REDIS_URL is not set: run scripts/test")
    }

    pub(crate) async fn new_database() -> String {
        let server = std::env::var("TEST_POSTGRES_URL")
            .expect("TEST_POSTGRES_URL is not set: run scripts/test");
        let name = format!("test_{}", Uuid::new_v4().simple());
        let mut connection = PgConnection::connect(&server).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")))
            .execute(&mut connection)
            .await
            .unwrap();
        let mut url = Url::parse(&server).unwrap();
        url.set_path(&name);
        url.into()
    }

    /// Whatever a test has done, no service has panicked or logged a secret.
    pub(crate) fn check_logs(&self) {
        let log = fs::read_to_string(self.log()).unwrap();
        assert!(log.contains("request"), "the log is not at debug level");
        let keys = MASTER_KEY_DIGITS.map(|(_, digits)| digits.repeat(32));
        let marks =
            ["panicked", "kfc_", "kfi_", "eyJ0", &self.operator_credential()].map(String::from);
        for mark in marks.iter().chain(&keys) {
            assert!(!log.contains(mark), "the log holds {mark:?}");
        }
    }

    pub(crate) fn open_log(&self) -> File {
        File::options().create(true).append(true).open(self.log()).unwrap()
    }

    pub(crate) fn blob_folder(&self) -> PathBuf {
        self.folder().join("keyfold-data/blobs")
    }

    fn log(&self) -> PathBuf {
        self.folder().join("services.log")
    }
}

impl Drop for Deployment {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = fs::read_to_string(self.log()).unwrap_or_default();
            let lines = Vec::from_iter(log.lines().filter(|line| !line.contains("DEBUG")));
            eprintln!("{}", lines[lines.len().saturating_sub(100)..].join("\n"));
        }
    }
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut process =
            Self { child: command.stdout(Stdio::piped()).spawn().unwrap(), url: String::new() };
        let line = BufReader::new(process.child.stdout.take().unwrap())
            .lines()
            .next()
            .expect("the service did not start");
        let listening: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
        process.url = listening["url"].as_str().unwrap().into();
        process
    }

    /// Sends a signal such as `TERM`.
    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// A line of the process's status in Linux, in bytes.
    pub(crate) fn memory(&self, line: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kilobytes = status.split_once(line).unwrap().1.split_whitespace().nth(1).unwrap();
        1024 * kilobytes.parse::<u64>().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
