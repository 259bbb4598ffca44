//! `keyfold login` and `keyfold logout`: single sign-on in a browser, saved as a profile.

use std::io::{BufRead, Read};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::extract::RawQuery;
use clap::Args;
use keyfold_config::{LOCAL_PROFILE, Profile, Profiles, SavedSignOn, Target};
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
const MAX_PASTED_BYTES: u64 = 1 << 20;
const NO_TENANT: &str = "name the tenant: `keyfold login TENANT --url URL`";

/// The flags of `keyfold login`.
#[derive(Args)]
#[command(after_help = "--profile names the profile to save. By default it has the tenant's name.")]
pub(crate) struct Login {
    /// The tenant's name or id [default: the one that the profile last signed in to]
    tenant: Option<String>,
    /// The port on this machine that the browser comes back to [default: the profile's, or 8749]
    #[arg(long)]
    port: Option<u16>,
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
        let name = name.context(NO_TENANT)?;
        keyfold_api::check_name("the profile's name", &name)?;
        let earlier = saved.profiles.get(&name);
        let last = earlier.and_then(|profile| profile.sign_on.as_ref());
        let tenant = self.tenant.or(last.map(|it| it.tenant.clone())).context(NO_TENANT)?;
        let port = self.port.or(last.map(|it| it.port)).unwrap_or(DEFAULT_PORT);
        check_replaceable(&saved, &name)?;
        if let Some(known) = earlier.or_else(|| saved.profiles.get(saved.current.as_ref()?)) {
            connect_like(&mut target, known);
        }

        let (server, sign_on) = (target.server_without_profile()?, SavedSignOn { tenant, port });
        let IssuedCredential { credential, secret, .. } =
            sign_in(&server, &sign_on, self.no_browser).await?;
        if let Some(earlier) = earlier
            && let Err(error) = sign_out(&target, earlier).await
        {
            note(format_args!("The profile's last sign-in could not be ended: {error}"));
        }
        let profile = Profile {
            url: server.url().into(),
            credential: secret,
            ca_file: target.trust.ca_file.map(std::path::absolute).transpose()?,
            allow_insecure_http: target.trust.allow_insecure_http,
            data_dir: None,
            sign_on: Some(sign_on),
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
}

/// Fills in the URL and the trust from a saved profile, unless another URL was given.
fn connect_like(target: &mut Target, known: &Profile) {
    if target.url.get_or_insert(known.url.clone()).trim().trim_end_matches('/') == known.url {
        target.trust.allow_insecure_http |= known.allow_insecure_http;
        target.trust.ca_file = target.trust.ca_file.take().or(known.ca_file.clone());
    }
}

/// Sends the browser to the tenant's provider, and waits until it comes back.
async fn sign_in(
    server: &Server,
    SavedSignOn { tenant, port }: &SavedSignOn,
    no_browser: bool,
) -> Result<IssuedCredential> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).await.with_context(|| {
        format!("cannot listen on port {port}: end another `keyfold login`, or use --port")
    })?;
    let return_url = return_url(listener.local_addr()?.port());
    let sign_on = server.start_sign_on(tenant, &return_url).await?;

    let url = sign_on.authorization_url.clone();
    let state = url.split(['?', '&']).find(|pair| pair.starts_with("state="));
    let (queries, mut received) = mpsc::channel(1);
    let answers = Answers { state: state.context("the address has no state")?.into(), queries };
    note("Sign in with a browser within ten minutes, at this address:");
    note(&url);
    note("If the provider rejects the redirect URI, see `keyfold identity-provider show`.");
    if no_browser {
        note(
            "A browser on another machine ends at a page that does not load: paste its address here.",
        );
        answers.clone().read_pasted();
    } else {
        // It may wait for the browser to close. If none opens, the address is there to copy.
        std::thread::spawn(move || webbrowser::open(&url));
    }
    tokio::spawn(answers.serve(listener));

    let query = tokio::time::timeout(TIMEOUT, received.recv()).await.ok().flatten();
    let query = query.context("nobody signed in within ten minutes: try again")?;
    Ok(server.complete_sign_on(sign_on, &format!("{return_url}?{query}")).await?)
}

async fn sign_out(target: &Target, profile: &Profile) -> Result<()> {
    let server = target.server_of(profile)?.patience(PATIENCE);
    Ok(Admin::new(server, profile.credential.clone()).sign_out().await?)
}

/// Fails if saving under this name would lose a credential that signing in cannot bring back.
fn check_replaceable(saved: &Profiles, name: &str) -> Result<()> {
    let is_free = saved.profiles.get(name).is_none_or(|it| it.sign_on.is_some());
    ensure!(
        is_free && name != LOCAL_PROFILE,
        "profile {name:?} is not for single sign-on: choose another name with --profile"
    );
    Ok(())
}

/// Receives the provider's answer to one sign-on, from the browser or from the keyboard.
#[derive(Clone)]
struct Answers {
    /// The `state=…` by which the answer is told from that in an old tab.
    state: String,
    queries: mpsc::Sender<String>,
}

impl Answers {
    /// Passes on a URL's query if it is the answer, and returns whether it is.
    fn accept(&self, query: &str) -> bool {
        let is_answer = query.split(['&', '#']).any(|pair| pair == self.state);
        if is_answer {
            drop(self.queries.try_send(query.into()));
        }
        is_answer
    }

    async fn serve(self, listener: TcpListener) {
        let page = async move |RawQuery(query): RawQuery| {
            if self.accept(&query.unwrap_or_default()) {
                "You can close this page. The terminal shows whether you are signed in."
            } else {
                "keyfold login is waiting for another sign-on. Open the address in the terminal."
            }
        };
        drop(axum::serve(listener, axum::Router::new().route("/", axum::routing::get(page))).await);
    }

    fn read_pasted(self) {
        // A plain thread, since the runtime would wait for one of its own when the command ends.
        std::thread::spawn(move || {
            for line in std::io::stdin().lock().take(MAX_PASTED_BYTES).lines().map_while(Result::ok)
            {
                match line.trim().split_once('?') {
                    Some((_, query)) if self.accept(query) => break,
                    _ => {
                        note("That is not where this sign-on ends. Paste the page's whole address.")
                    }
                }
            }
        });
    }
}

impl Logout {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (target, saved) = (self.target.target(), Profiles::load()?);
        let name =
            target.profile.clone().or(saved.current).context("there is no current profile")?;
        let profile = saved.profiles.get(&name).ok_or_else(|| Profiles::unknown(&name))?;
        ensure!(
            profile.sign_on.is_some(),
            "profile {name:?} is not from `keyfold login`: forget it with `keyfold profile remove`"
        );
        sign_out(&target, profile).await?;
        output.print(&json!({ "signed_out": name }), "Signed out. `keyfold login` signs in again")
    }
}
