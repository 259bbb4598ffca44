//! `keyfold doctor`, behind a real Squid and a real nginx, under a private authority.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use keyfold_sdk::{Invite, Secret};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::TcpStream;

use super::nginx::Nginx;
use crate::harness::{
    self, Deployment, Finished, Kind, Running, Shift, eventually, flat, free_port, keyfold, spec,
};

on_both! { the_doctor_uses_no_invitation_up_and_knows_one_that_will_not_work }

/// A forward proxy that wants a password, and tunnels only to `keyfold.test`, which only it knows.
struct Squid {
    child: Child,
    port: u16,
    _folder: TempDir,
}

impl Squid {
    async fn start() -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
        // Under root, Squid changes to a user of its own.
        fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        let hash = Command::new("openssl").args(["passwd", "-apr1", "hunter@2"]).output().unwrap();
        fs::write(folder.path().join("users"), [b"site:", &hash.stdout[..]].concat()).unwrap();
        fs::write(folder.path().join("hosts"), "127.0.0.1 keyfold.test\n").unwrap();
        let here = folder.path().display();
        let configuration = format!(
            "http_port 127.0.0.1:{port}
            hosts_file {here}/hosts
            dns_nameservers 127.0.0.1
            auth_param basic program /usr/lib/squid/basic_ncsa_auth {here}/users
            acl known proxy_auth REQUIRED
            acl keyfold dstdomain -n keyfold.test
            http_access deny !known
            http_access allow keyfold
            http_access deny all
            visible_hostname proxy.test
            pid_filename none
            access_log none
            cache_log /dev/null
            pinger_enable off
            cache deny all\n"
        );
        let file = folder.path().join("squid.conf");
        fs::write(&file, configuration).unwrap();
        let mut command = Command::new("squid");
        command.args(["-N", "-n", &format!("keyfold{port}"), "-f"]).arg(file);
        let mut squid = Self { child: command.spawn().unwrap(), port, _folder: folder };
        eventually(async || {
            assert!(squid.child.try_wait().unwrap().is_none(), "Squid did not start");
            TcpStream::connect(("127.0.0.1", port)).await.ok()
        })
        .await;
        squid
    }

    fn url(&self, password: &str) -> String {
        format!("http://site:{password}@127.0.0.1:{}", self.port)
    }
}

impl Drop for Squid {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

/// What the doctor has found.
#[derive(Debug)]
struct Findings(Value);

impl Findings {
    fn of(folder: &Path, invite: &Invite, proxy: &str, flags: &[&str]) -> Self {
        let mut command = keyfold(folder);
        for name in ["no_proxy", "http_proxy", "https_proxy", "all_proxy"] {
            command.env_remove(name).env_remove(name.to_uppercase());
        }
        command.env("HTTPS_PROXY", proxy).env("KEYFOLD_INVITATION", invite.encode().expose());
        let ended = Finished::run(command.args(["doctor", "--json", "--long-poll=2s"]).args(flags));
        let printed = format!("{}{}", ended.stdout, ended.stderr);
        assert!(!printed.contains("hunter") && !printed.contains(invite.secret.expose()));
        let findings: Value = serde_json::from_str(&ended.stdout).expect(&ended.stderr);
        assert_eq!(findings["is_ready"], ended.success);
        Self(findings)
    }

    fn with(&self, status: &str) -> Vec<&Value> {
        self.0["checks"].as_array().unwrap().iter().filter(|it| it["status"] == status).collect()
    }

    #[track_caller]
    fn fail_only(&self, check: &str, words: &str) {
        let [failed] = self.with("failed")[..] else { panic!("{self:?}") };
        assert!(failed["check"] == check && failed.to_string().contains(words), "{self:?}");
    }
}

fn invite(deployment: &Deployment, campaign: &Running, secret: &Secret) -> Invite {
    Invite::new(&deployment.server(), campaign.id, secret.clone())
}

async fn the_doctor_uses_no_invitation_up_and_knows_one_that_will_not_work(
    deployment: &Deployment,
) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0])).await;
    let (admin, folder) = (campaign.admin(), deployment.folder());
    let issued = admin.create_invitation(1, Duration::from_secs(600)).await.unwrap();
    let single = invite(deployment, &campaign, &issued.secret);
    let key_file = campaign.tenant.key_path(0);
    let own_keys = ["--key-file", key_file.to_str().unwrap()];

    let entries = admin.audit(0).await.unwrap().len();
    let findings = Findings::of(folder, &single, "", &own_keys);
    // The warning is for plain HTTP.
    assert_eq!([findings.with("ok").len(), findings.with("warning").len()], [9, 1], "{findings:?}");
    assert!(!key_file.exists() && admin.audit(0).await.unwrap().len() == entries);

    let first = campaign.uninvited(0).invitation(issued.secret.clone()).run(Shift::of(0));
    let others = [1, 2].map(|index| campaign.participant(index).run(Shift::of(0)));
    tokio::try_join!(first, futures_util::future::try_join_all(others)).unwrap();
    Findings::of(folder, &single, "", &[]).fail_only("invitation", "used up");
    assert!(Findings::of(folder, &single, "", &own_keys).with("failed").is_empty());

    let foreign = deployment.tenant("other").await;
    let crossed = invite(deployment, &campaign, &foreign.invitation);
    Findings::of(folder, &crossed, "", &[]).fail_only("invitation", "not_found");
    let id = foreign.admin.invitations().await.unwrap()[0].id;
    foreign.admin.revoke_invitation(id).await.unwrap();
    Findings::of(folder, &crossed, "", &[]).fail_only("invitation", "revoked");
    let unknown = invite(deployment, &campaign, &"kfi_unknown".into());
    Findings::of(folder, &unknown, "", &[]).fail_only("invitation", "not known");

    // The secret opens these routes alone.
    let mut http = deployment.http();
    http.token = Some(campaign.tenant.invitation.expose().into());
    let path = |rest| format!("/v1/campaigns/{}/{rest}", campaign.id);
    assert_eq!(http.get(&path("terms")).await.status, 401);
    let too_large = http.put(&path("site-check/body"), vec![0; (8 << 20) + 1]).await;
    too_large.is_problem(413, "too_large", "");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_doctor_finds_what_is_wrong_with_the_machine_and_its_link() {
    harness::run(Kind::Embedded, async |deployment| {
        let mut hasty = spec(3, 1);
        hasty.timeouts.upload_ms = 100;
        let campaign = deployment.campaign(hasty, &flat(&vec![0.0; 1 << 20])).await;
        let (folder, secret) = (deployment.folder(), &campaign.tenant.invitation);
        let mut invite = invite(deployment, &campaign, secret);

        // At most 64 KiB pass in each 5 ms, so the model alone takes over 0.3 s.
        let port = invite.url.rsplit(':').next().unwrap().parse().unwrap();
        let link = super::relay::Relay::start(move |it| throttle(it, port)).await;
        invite.url = format!("http://{}", link.address);
        Findings::of(folder, &invite, "", &[]).fail_only("speed", "longer upload timeout");

        invite.url = format!("http://127.0.0.1:{}", free_port());
        let findings = Findings::of(folder, &invite, "", &[]);
        findings.fail_only("connection", "Ask IT to let this machine open connections");
        assert_eq!(findings.with("skipped").len(), 6);

        campaign.tenant.keys(0);
        let open = campaign.tenant.key_path(0);
        fs::set_permissions(&open, PermissionsExt::from_mode(0o644)).unwrap();
        for (path, cause) in [(open.clone(), "chmod 600"), (open.join("x.key"), "no keys can be")] {
            let findings =
                Findings::of(folder, &invite, "", &["--key-file", path.to_str().unwrap()]);
            assert!(findings.with("failed")[0].to_string().contains(cause), "{findings:?}");
        }
    })
    .await;
}

async fn throttle(mut caller: TcpStream, port: u16) -> std::io::Result<()> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    let ((mut from_caller, mut to_caller), (mut from_server, mut to_server)) =
        (caller.split(), server.split());
    let down = async {
        let mut chunk = vec![0; 64 << 10];
        while let length @ 1.. = from_server.read(&mut chunk).await? {
            to_caller.write_all(&chunk[..length]).await?;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(())
    };
    tokio::try_join!(tokio::io::copy(&mut from_caller, &mut to_server), down).map(drop)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Squid, nginx and openssl, which scripts/test installs"]
async fn the_doctor_says_what_to_ask_for_behind_a_proxy_with_a_password() {
    harness::run(Kind::Embedded, async |deployment| {
        let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0])).await;
        let (squid, folder) = (Squid::start().await, deployment.folder());
        let through = |nginx: &Nginx| {
            let mut invite = invite(deployment, &campaign, &campaign.tenant.invitation);
            invite.url = format!("https://keyfold.test:{}", nginx.port);
            invite.authorities = fs::read_to_string(nginx.authority()).ok();
            invite
        };
        let sound = Nginx::start(deployment, "client_max_body_size 8m;").await;
        let (invite, proxy) = (through(&sound), squid.url("hunter%402"));
        let findings = Findings::of(folder, &invite, &proxy, &[]);
        assert_eq!(findings.with("ok").len(), 10, "{findings:?}");

        let check = |invite: &Invite, proxy: &str| Findings::of(folder, invite, proxy, &[]);
        check(&invite, "").fail_only("name", "look up keyfold.test");
        check(&invite, &squid.url("hunter3")).fail_only("proxy", "a proxy account");
        let closed = format!("http://127.0.0.1:{}", free_port());
        check(&invite, &closed).fail_only("proxy", "the proxy's address");
        let mut forbidden = invite.clone();
        forbidden.url = "https://forbidden.test".into();
        check(&forbidden, &proxy).fail_only("proxy", "CONNECT to forbidden.test:443");

        // To the client, another authority looks like a proxy that inspects TLS.
        let strict = Nginx::start(deployment, "proxy_read_timeout 1s;").await;
        let mut inspected = through(&strict);
        inspected.authorities = invite.authorities.clone();
        check(&inspected, &proxy).fail_only("certificate", "--ca-file");
        let authority = strict.authority();
        let findings =
            Findings::of(folder, &inspected, &proxy, &["--ca-file", authority.to_str().unwrap()]);
        let [body, poll] = findings.with("failed")[..] else { panic!("{findings:?}") };
        assert!(body["check"] == "body_limit" && body.to_string().contains("8 MiB"), "{body}");
        assert!(poll["check"] == "long_poll" && poll.to_string().contains("a minute"), "{poll}");
    })
    .await;
}
