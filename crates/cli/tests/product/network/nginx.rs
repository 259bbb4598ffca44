//! A real nginx that offers HTTP/2 over TLS, in front of a deployment.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;

use keyfold_sdk::{Admin, Server};
use tempfile::TempDir;
use tokio::net::TcpStream;

use super::relay::{Relay, connect};
use crate::harness::{self, Deployment, Kind, eventually, flat, free_port, spec};
use crate::tls::certify;

pub(super) struct Nginx {
    child: Child,
    pub port: u16,
    folder: TempDir,
}

impl Nginx {
    /// It has its own defaults, apart from `settings`.
    pub(super) async fn start(deployment: &Deployment, settings: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        certify(folder.path(), "nginx");
        let upstream = &deployment.service_urls()[0];
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let configuration = format!(
            "daemon off; master_process off; pid pid; error_log stderr crit; events {{}}
            http {{
                {temporary}
                log_format protocol '$server_protocol $request_uri';
                access_log access.log protocol;
                server {{
                    listen 127.0.0.1:{port} ssl http2;
                    ssl_certificate nginx.crt;
                    ssl_certificate_key nginx.key;
                    {settings}
                    location / {{ proxy_pass {upstream}; }}
                }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), configuration).unwrap();
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let mut nginx = Self { child: command.spawn().unwrap(), port, folder };
        eventually(async || {
            assert!(nginx.child.try_wait().unwrap().is_none(), "nginx did not start");
            TcpStream::connect(("127.0.0.1", port)).await.ok()
        })
        .await;
        nginx
    }

    pub(super) fn authority(&self) -> PathBuf {
        self.folder.path().join("nginx.ca")
    }

    fn server(&self, port: u16) -> Server {
        let server = Server::new(&format!("https://localhost:{port}")).unwrap();
        server.trusting(self.authority()).unwrap()
    }

    /// Its log, once that has a request for `path`.
    async fn log_with(&self, path: &str) -> String {
        let log = || fs::read_to_string(self.folder.path().join("access.log")).unwrap();
        eventually(async || Some(log()).filter(|log| log.contains(path))).await
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx and openssl, which scripts/test installs"]
async fn a_model_crosses_a_slow_link_over_http_1_although_nginx_offers_http_2() {
    harness::run(Kind::Embedded, async |deployment| {
        // The manual's settings, under which HTTP/2 is slowest.
        let settings = "client_max_body_size 8m; proxy_http_version 1.1; \
                        proxy_request_buffering off; proxy_buffering off;";
        let nginx = Nginx::start(deployment, settings).await;
        let port = nginx.port;
        let link = Relay::start(move |it| connect(it, port, Duration::from_millis(50))).await;
        let credential = deployment.tenant("tenant").await.credential;
        let admin = Admin::new(nginx.server(link.address.port()), credential);

        // One full part, and a little more.
        let model = flat(&vec![1.0; 2 << 20]);
        let id = admin.create_campaign(&spec(3, 1)).await.unwrap().id;
        admin.upload_model(id, &model).await.unwrap();
        assert!(admin.download_model(id, 0).await.unwrap() == model);
        let log = nginx.log_with("/file").await;
        assert!(log.lines().all(|line| line.starts_with("HTTP/1.1 ")), "{log}");

        // A client that offers HTTP/2 gets it.
        let authority = fs::read(nginx.authority()).unwrap();
        let roots = reqwest::Certificate::from_pem_bundle(&authority).unwrap();
        let other = reqwest::Client::builder().no_proxy().tls_certs_only(roots).build().unwrap();
        let reply = other.get(format!("https://localhost:{port}/healthz")).send().await.unwrap();
        assert_eq!(reply.version(), reqwest::Version::HTTP_2);
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs nginx and openssl, which scripts/test installs"]
async fn nginxs_own_refusals_are_explained() {
    harness::run(Kind::Embedded, async |deployment| {
        let nginx = Nginx::start(deployment, "").await;
        let credential = deployment.tenant("tenant").await.credential;
        flat(&vec![1.0; 1 << 19]).save(deployment.folder().join("model")).unwrap();
        let create = |scheme: &str| {
            let (port, folder) = (nginx.port, nginx.folder.path().display());
            let target = format!("--url {scheme}://localhost:{port} --ca-file {folder}/nginx.ca");
            deployment
                .run(credential.expose(), &format!("campaign create a --model model {target}"))
        };

        let too_large = create("https");
        too_large.fails_with("must allow bodies of 8 MiB");
        assert!(!too_large.stderr.contains("URL"), "{too_large:?}");
        create("http").fails_with("use https://");
    })
    .await;
}
