//! `keyfold login` and `keyfold logout`: single sign-on in a browser, saved as a profile.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::extract::RawQuery;
use clap::Args;
use keyfold_config::{LOCAL_PROFILE, Profile, Profiles, Target};
use keyfold_sdk::{Admin, Credential, IssuedCredential, Server};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::output::{Output, note, or_dash, printable, time};
use crate::target::{PATIENCE, TargetFlags};

/// The port is fixed because some providers compare it with the one that was registered.
pub(crate) const DEFAULT_PORT: u16 = 8749;
/// As long as the server keeps a sign-on open.
const TIMEOUT: Duration = Duration::from_secs(600);

/// The flags of `keyfold login`.
#[derive(Args)]
#[command(after_help = "--profile names the profile to save. By default it has the tenant's name.")]
pub(crate) struct Login {
    /// The tenant's name or id [default: the one that the profile last signed in to]
    tenant: Option<String>,
    /// The port on this machine that the browser comes back to
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// Only print the address to open, and also accept the browser's last address on standard input
    #[arg(long)]
    no_browser: bool,
    #[command(flatten)]
    target: TargetFlags,
}

/// The flags of `keyfold logout`.
#[derive(Args)]
pub(crate) struct Logout {
    #[command(flatten)]
    target: TargetFlags,
}

/// The address to which the identity provider sends the browser.
pub(crate) fn return_url(port: u16) -> String {
    format!("http://127.0.0.1:{port}/")
}

impl Login {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (mut target, saved) = (self.target.target(), Profiles::load()?);
        let name = target.profile.clone().or(self.tenant.clone()).or(saved.current.clone());
        let name = name.context("name the tenant: `keyfold login TENANT --url URL`")?;
        keyfold_api::check_name("the profile's name", &name)?;
        let earlier = saved.profiles.get(&name);
        let tenant = self.tenant.clone().or_else(|| earlier?.sign_on_tenant.clone());
        let tenant = tenant.context("name the tenant: `keyfold login TENANT --url URL`")?;
        check_replaceable(&saved, &name)?;
        // Without a URL, sign in where this profile did before, or else where the current one does.
        let current = || saved.profiles.get(saved.current.as_ref()?);
        if let (None, Some(known)) = (&target.url, earlier.or_else(current)) {
            target.url = Some(known.url.clone());
            target.trust.allow_insecure_http |= known.allow_insecure_http;
            target.trust.ca_file = target.trust.ca_file.or(known.ca_file.clone());
        }

        let server = target.server_without_profile()?;
        let IssuedCredential { credential, secret, .. } = self.sign_on(&server, &tenant).await?;
        let profile = Profile {
            url: server.url().into(),
            credential: secret,
            ca_file: target.trust.ca_file.map(std::path::absolute).transpose()?,
            allow_insecure_http: target.trust.allow_insecure_http,
            data_dir: None,
            sign_on_tenant: Some(tenant),
        };
        Profiles::update(|saved| {
            check_replaceable(saved, &name)?;
            saved.profiles.insert(name.clone(), profile);
            saved.current = Some(name.clone());
            Ok(())
        })?;
        if std::env::vars_os().any(|(it, _)| it.to_string_lossy().starts_with("KEYFOLD_CREDENTIAL"))
        {
            note("KEYFOLD_CREDENTIAL is set, and commands use it in place of the current profile");
        }
        let Credential { name: person, role, expires_at, .. } = &credential;
        let (person, until) = (printable(person), or_dash(expires_at.map(time)));
        output.print(
            &json!({ "current": name, "credential": credential }),
            format_args!(
                "Signed in as {person} ({role}) until {until}. The current profile is {name:?}"
            ),
        )
    }

    /// Sends the browser to the tenant's provider, and waits until it comes back.
    async fn sign_on(&self, server: &Server, tenant: &str) -> Result<IssuedCredential> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).await;
        let listener = listener.with_context(|| {
            format!(
                "cannot listen on port {}: end another `keyfold login`, or use --port",
                self.port
            )
        })?;
        let return_url = return_url(listener.local_addr()?.port());
        let sign_on = server.start_sign_on(tenant, &return_url).await?;

        let (sender, mut addresses) = mpsc::channel(1);
        let url = sign_on.authorization_url.clone();
        note("Sign in with a browser, at this address:");
        note(&url);
        if self.no_browser {
            note("If the browser is on another machine, it ends at a page that does not load.");
            note("Paste that page's address here.");
            read_pasted(sender.clone());
        } else {
            // It may wait for the browser to close. If none opens, the address is there to copy.
            std::thread::spawn(move || webbrowser::open(&url));
        }
        tokio::spawn(receive_browser(listener, return_url, sender));

        let address = tokio::time::timeout(TIMEOUT, addresses.recv()).await.ok().flatten();
        let address = address.context("nobody signed in within ten minutes: try again")?;
        Ok(server.complete_sign_on(sign_on, &address).await?)
    }
}

/// Fails if saving under this name would lose a credential that signing in cannot bring back.
fn check_replaceable(saved: &Profiles, name: &str) -> Result<()> {
    let is_free = saved.profiles.get(name).is_none_or(|it| it.sign_on_tenant.is_some());
    ensure!(
        is_free && name != LOCAL_PROFILE,
        "profile {name:?} is not for single sign-on: choose another name with --profile"
    );
    Ok(())
}

/// Serves the page that the provider sends the browser to, and passes on its address.
async fn receive_browser(listener: TcpListener, url: String, addresses: mpsc::Sender<String>) {
    let page = async move |RawQuery(query): RawQuery| {
        let Some(query) = query.filter(|query| query.contains("state=")) else {
            return "keyfold login is waiting for your identity provider.";
        };
        drop(addresses.try_send(format!("{url}?{query}")));
        "You can close this page. The terminal shows whether you are signed in."
    };
    drop(axum::serve(listener, axum::Router::new().route("/", axum::routing::get(page))).await);
}

/// Passes on the first line of standard input that is not blank.
fn read_pasted(addresses: mpsc::Sender<String>) {
    // A plain thread, since the runtime would wait for one of its own when the command ends.
    std::thread::spawn(move || {
        let mut lines = std::io::stdin().lines().map_while(Result::ok);
        lines.find(|line| !line.trim().is_empty()).map(|line| addresses.try_send(line))
    });
}

impl Logout {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (target, saved) = (self.target.target(), Profiles::load()?);
        let name =
            target.profile.clone().or(saved.current).context("there is no current profile")?;
        let profile = saved.profiles.get(&name).ok_or_else(|| Profiles::unknown(&name))?;
        ensure!(
            profile.sign_on_tenant.is_some(),
            "profile {name:?} is not from `keyfold login`: forget it with `keyfold profile remove`"
        );
        let (server, credential) = Target { profile: Some(name.clone()), ..target }.login(None)?;
        Admin::new(server.patience(PATIENCE), credential).sign_out().await?;
        output.print(&json!({ "signed_out": name }), "Signed out. `keyfold login` signs in again")
    }
}
