//! TLS on every link, under a private certificate authority.

use std::fs;
use std::path::Path;
use std::time::Duration;

use keyfold_sdk::{Admin, Invite, KeyFile, Participant, Server};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::{
    Deployment, Finished, Postgres, Process, Redis, Shift, assert_near, eventually, flat,
    free_port, keyfold, spec, succeed,
};

/// Writes an authority's `NAME.ca`, and under it `NAME.crt` and `NAME.key` for `localhost`
/// and `keyfold.test`.
pub(crate) fn certify(folder: &Path, name: &str) {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    succeed(folder, &format!("{new} -subj /CN={name} -keyout {name}.ca-key -out {name}.ca"));
    let leaf =
        "-addext subjectAltName=DNS:localhost,DNS:keyfold.test -addext basicConstraints=CA:FALSE";
    let files = format!("-CA {name}.ca -CAkey {name}.ca-key -keyout {name}.key -out {name}.crt");
    succeed(folder, &format!("{new} -subj /CN=localhost {leaf} {files}"));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs openssl, which scripts/test installs"]
async fn clients_reach_a_server_under_its_authority_alone_and_its_certificate_is_renewed() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    ["ours", "other"].into_iter().for_each(|name| certify(folder, name));
    let serve = |files: &str| {
        let mut command = keyfold(folder);
        command.args(format!("serve --json --listen 127.0.0.1:0 {files}").split(' '));
        command
    };
    for (files, cause) in [
        ("--tls-cert ours.crt", "--tls-key"),
        ("--tls-cert ours.key --tls-key ours.key", "ours.key: it is not a certificate"),
        (
            "--tls-cert ours.crt --tls-key ours.crt",
            "ours.crt: it is not an unencrypted private key",
        ),
        ("--tls-cert ours.crt --tls-key other.key", "other.key: it does not fit"),
    ] {
        Finished::run(&mut serve(files)).fails_with(cause);
    }
    let process = Process::start(&mut serve("--tls-cert ours.crt --tls-key ours.key"));
    let url = process.url.replace("127.0.0.1", "localhost");

    let run = |flags: &str| {
        let mut command = keyfold(folder);
        command.env("KEYFOLD_CREDENTIAL_FILE", "keyfold-data/operator-credential");
        Finished::run(command.args(format!("tenant {flags}").split(' ')))
    };
    run(&format!("list --url {url}")).fails_with("hint: name the authority with --ca-file");
    run(&format!("list --url {url} --ca-file other.ca")).fails_with("do not vouch for");
    run(&format!("list --url {} --ca-file ours.ca", process.url)).fails_with("subjectAltName");
    run(&format!("list --url {}", url.replace("https:", "http:"))).fails_with("use https://");
    run(&format!("list --url {url} --ca-file ours.key")).fails_with("is not a certificate");
    let credential = run(&format!("create a --url {url} --ca-file ours.ca")).text().to_owned();

    let server = Server::new(&url).unwrap().trusting(folder.join("ours.ca")).unwrap();
    let admin = Admin::new(server.clone(), credential);
    let id = admin.create_campaign(&spec(3, 1)).await.unwrap().id;
    admin.upload_model(id, &flat(&[0.0; 3])).await.unwrap();
    admin.start(id).await.unwrap();
    let invitation = admin.create_invitation(3, Duration::from_secs(600)).await.unwrap().secret;
    // The invitation is all that tells a client of the authority.
    let invite = Invite::new(&server, id, invitation).encode().expose().parse().unwrap();
    let client =
        |slot| Participant::invited(&invite, KeyFile::temporary()).unwrap().run(Shift::of(slot));
    futures_util::future::try_join_all((0..3).map(client)).await.unwrap();
    assert_near(admin.download_model(id, 1).await.unwrap().values("w").unwrap(), &[1.0 / 3.0; 3]);

    for kind in ["crt", "key"] {
        fs::rename(folder.join(format!("other.{kind}")), folder.join(format!("ours.{kind}")))
            .unwrap();
    }
    let renewed =
        async || run(&format!("list --url {url} --ca-file other.ca")).success.then_some(());
    tokio::time::timeout(Duration::from_secs(60), eventually(renewed)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs openssl, which scripts/test installs"]
async fn a_client_and_a_server_agree_on_a_post_quantum_key_exchange() {
    let folder = tempfile::tempdir().unwrap();
    certify(folder.path(), "ours");
    let flags = "serve --json --listen 127.0.0.1:0 --tls-cert ours.crt --tls-key ours.key";
    let process = Process::start(keyfold(folder.path()).args(flags.split(' ')));
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("https://localhost:{}", relay.local_addr().unwrap().port());
    let admin = Admin::new(Server::new(&url).unwrap(), "kfc_unused");
    tokio::spawn(async move { admin.tenants().await });

    let first_record = async |from: &mut TcpStream| {
        let mut record = vec![0; 5];
        from.read_exact(&mut record).await.unwrap();
        record.resize(5 + usize::from(u16::from_be_bytes([record[3], record[4]])), 0);
        from.read_exact(&mut record[5..]).await.unwrap();
        record
    };
    let client_hello = first_record(&mut relay.accept().await.unwrap().0).await;
    let mut server = TcpStream::connect(process.url.trim_start_matches("https://")).await.unwrap();
    server.write_all(&client_hello).await.unwrap();
    // The extension key_share, with the group X25519MLKEM768 and a share of 1,120 bytes.
    let key_share = [0x00, 0x33, 0x04, 0x64, 0x11, 0xec, 0x04, 0x60];
    assert!(first_record(&mut server).await.windows(8).any(|bytes| bytes == key_share));
}

#[test]
#[ignore = "needs openssl and faketime, which scripts/test installs"]
fn a_self_signed_certificate_works_or_the_error_says_what_it_lacks() {
    const LEAF: &str = "-addext basicConstraints=CA:FALSE";
    let named = format!("{LEAF} -addext subjectAltName=DNS:localhost");
    for (made, extensions, remedy) in [
        ("+0d", "", Some("-addext basicConstraints=CA:FALSE")),
        ("+0d", LEAF, Some("must be in the certificate's subjectAltName")),
        ("-9d", &named, Some("Renew the server's certificate")),
        ("+9d", &named, Some("Correct the clock")),
        ("+0d", &named, None),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let rest = format!("-subj /CN=localhost -keyout key -out crt {extensions}");
        succeed(folder, &format!("faketime -f {made} {new} {rest}"));
        let serve = "serve --json --listen 127.0.0.1:0 --tls-cert crt --tls-key key";
        let server = Process::start(keyfold(folder).args(serve.split(' ')));

        let mut list = keyfold(folder);
        list.env("KEYFOLD_CREDENTIAL_FILE", "keyfold-data/operator-credential");
        list.env("KEYFOLD_URL", server.url.replace("127.0.0.1", "localhost"));
        let listed = Finished::run(list.args(["tenant", "list", "--ca-file", "crt"]));
        match remedy {
            Some(remedy) => listed.fails_with(remedy),
            None => assert!(listed.success, "{listed:?}"),
        }
        assert!(!listed.stderr.contains("--ca-file"), "{listed:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, Redis and openssl, which scripts/test installs"]
async fn services_reach_postgres_and_redis_under_their_authority_alone() {
    let folder = tempfile::tempdir().unwrap();
    ["ours", "other"].into_iter().for_each(|name| certify(folder.path(), name));
    let file = |name: &str| folder.path().join(name).display().to_string();
    let (ours, other, ports) = (file("ours.ca"), file("other.ca"), [free_port(), free_port()]);

    let settings = format!("listen_addresses='127.0.0.1'\nport={}\nssl=on", ports[0]);
    let files = [
        ("server.crt", fs::read(file("ours.crt")).unwrap()),
        ("server.key", fs::read(file("ours.key")).unwrap()),
        ("pg_hba.conf", b"hostssl all all 127.0.0.1/32 trust".into()),
    ];
    let _postgres = Postgres::start(&settings, &files);
    let (certificate, key) = (file("ours.crt"), file("ours.key"));
    let _redis = Redis::start(&format!(
        "--bind 127.0.0.1 --tls-port {} --tls-auth-clients no \
         --tls-cert-file {certificate} --tls-key-file {key}",
        ports[1]
    ))
    .await;
    let database = |authority: &str| {
        let address = format!("postgres://keyfold@localhost:{}/postgres", ports[0]);
        format!("{address}?sslmode=verify-full&sslrootcert={authority}")
    };
    let deployment =
        Deployment::on(Some((database(&ours), format!("rediss://localhost:{}", ports[1])))).await;

    for (name, wrong, culprit) in [
        ("KEYFOLD_DATABASE_URL", database(&other), "KEYFOLD_DATABASE_URL"),
        ("KEYFOLD_REDIS_CA_FILE", other.clone(), "KEYFOLD_REDIS_URL"),
    ] {
        let mut service = deployment.service("aggregator");
        let failed = Finished::run(service.env("KEYFOLD_REDIS_CA_FILE", &ours).env(name, wrong));
        [culprit, "UnknownIssuer"].into_iter().for_each(|cause| failed.fails_with(cause));
    }
    deployment.restart(&[("KEYFOLD_REDIS_CA_FILE", &ours)]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(1).await, &[1.0 / 3.0; 3]);
}
