//! A Postgres and a Redis that one test has to itself, so that it can break them.

use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Finished, eventually};

/// Runs a program in `folder`, and returns its output.
#[track_caller]
pub(crate) fn succeed(folder: &Path, line: &str) -> String {
    Finished::run(&mut command(folder, line)).text().into()
}

fn command(folder: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(folder);
    command
}

pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(crate) struct Postgres {
    folder: TempDir,
    /// Postgres will not run as root.
    user: Option<u32>,
}

impl Postgres {
    /// `settings` go into its configuration, and `files` beside that.
    pub(crate) fn start(settings: &str, files: &[(&str, Vec<u8>)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let is_root = folder.path().metadata().unwrap().uid() == 0;
        let user = is_root.then(|| succeed(folder.path(), "id -u postgres").parse().unwrap());
        chown(&folder, user, None).unwrap();
        let postgres = Self { folder, user };
        postgres.run("initdb -D data -U keyfold -A trust -E UTF8 --no-locale --no-sync").text();

        let socket = postgres.folder.path().display();
        let settings =
            format!("unix_socket_directories='{socket}'\nlisten_addresses=''\n{settings}");
        for (name, content) in [("postgresql.conf", settings.into_bytes())].iter().chain(files) {
            let file = tempfile::NamedTempFile::new_in(&postgres.folder).unwrap();
            std::fs::write(&file, content).unwrap();
            chown(&file, user, None).unwrap();
            file.persist(postgres.folder.path().join("data").join(name)).unwrap();
        }
        postgres.run("pg_ctl start -w -D data -l log").text();
        postgres
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://keyfold@localhost/postgres?host={}", self.folder.path().display())
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// Stops it without a checkpoint, so that it has to recover as after a crash.
    pub(crate) fn crash_and_restart(&self) {
        self.run("pg_ctl restart -w -m immediate -D data -l log").text();
    }

    fn run(&self, line: &str) -> Finished {
        let mut command = command(self.folder.path(), line);
        if let Some(user) = self.user {
            command.uid(user);
        }
        Finished::run(&mut command)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.run("pg_ctl stop -m immediate -D data");
    }
}

pub(crate) struct Redis {
    child: Child,
    settings: String,
    folder: TempDir,
}

impl Redis {
    pub(crate) async fn start(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            child: Self::spawn(folder.path(), settings).await,
            settings: settings.into(),
            folder,
        }
    }

    /// Starts a sentinel, which needs its settings in a file.
    pub(crate) async fn sentinel(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("conf"), format!("unixsocket socket\n{settings}"))
            .unwrap();
        let child =
            command(folder.path(), "redis-server conf --sentinel").stdout(Stdio::null()).spawn();
        let sentinel = Self { child: child.unwrap(), settings: String::new(), folder };
        eventually(async || UnixStream::connect(sentinel.file("socket")).ok()).await;
        sentinel
    }

    pub(crate) fn url(&self) -> String {
        format!("redis+unix://{}", self.file("socket").display())
    }

    pub(crate) fn snapshot(&self) -> Vec<u8> {
        succeed(self.folder.path(), "redis-cli -s socket save");
        std::fs::read(self.file("dump.rdb")).unwrap()
    }

    /// A full Redis answers reads, and refuses writes.
    pub(crate) fn set_full(&self, full: bool) {
        let line = format!("redis-cli -s socket config set maxmemory {}", u8::from(full));
        succeed(self.folder.path(), &line);
    }

    /// Kills it, and starts it with what is in `snapshot`, or with nothing.
    pub(crate) async fn restart(&mut self, snapshot: Option<&[u8]>) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        match snapshot {
            Some(snapshot) => std::fs::write(self.file("dump.rdb"), snapshot).unwrap(),
            None => drop(std::fs::remove_file(self.file("dump.rdb"))),
        }
        self.child = Self::spawn(self.folder.path(), &self.settings).await;
    }

    async fn spawn(folder: &Path, settings: &str) -> Child {
        let line = format!("redis-server --port 0 --unixsocket socket {settings}");
        let child = command(folder, &line).args(["--save", ""]).stdout(Stdio::null()).spawn();
        eventually(async || UnixStream::connect(folder.join("socket")).ok()).await;
        child.unwrap()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
