//! `keyfold serve`, and the commands that run one service each.

mod flags;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use keyfold_config::{LOCAL_PROFILE, Profiles};
use keyfold_host::telemetry::ServiceLog;
use keyfold_host::{Embedded, EmbeddedSettings, ProfileSwitch, separate, switch_to_tenant};
use keyfold_service::metrics;
use serde_json::json;

use self::flags::{
    IdentityProviders, Lease, Listening, LogFormat, RateLimit, Scoring, TokenLifetime,
};
use crate::insecure::OperatorOptIn;
use crate::output::{Output, note};
use crate::signal::shutdown_signal;

const REGISTRY_SETTINGS: &str = "\
Environment (or NAME_FILE, a file that holds the value):
  KEYFOLD_DATABASE_URL         postgres://...
  KEYFOLD_MASTER_KEY           64 hexadecimal digits, which no other service has
  KEYFOLD_OPERATOR_CREDENTIAL  at least 32 random characters";

const WORKER_SETTINGS: &str = "\
Environment (or NAME_FILE, a file that holds the value):
  KEYFOLD_DATABASE_URL  postgres://...
  KEYFOLD_REDIS_URL     redis://... or rediss://...
  KEYFOLD_BLOB_URL      s3://..., gs://..., az://... or file:///...
  KEYFOLD_MASTER_KEY    64 hexadecimal digits, which no other service has
For a private certificate authority, KEYFOLD_REDIS_CA_FILE names a PEM file.";

/// The commands that run services until a signal stops them.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start a server on this machine, with nothing else to install
    #[command(mut_arg("listen", |flag| flag.default_value("127.0.0.1:8750")))]
    Serve {
        /// Where to keep the database, the models and the secrets
        #[arg(long, env = "KEYFOLD_DATA_DIR", value_name = "DIR", default_value = "keyfold-data")]
        data_dir: PathBuf,
        /// Create this tenant unless it exists, and make its administrator the current profile
        #[arg(long, value_name = "NAME", conflicts_with = "tls_cert")]
        tenant: Option<String>,
        /// Keep this many MiB of rounds' uploads in memory, and write only the rest to the disk
        #[arg(long, env = "KEYFOLD_ROUND_MEMORY", value_name = "MIB")]
        #[arg(default_value_t = keyfold_host::ROUND_MEMORY_MIB)]
        round_memory: u32,
        #[command(flatten)]
        listening: Listening,
        #[command(flatten)]
        rate: RateLimit,
        #[command(flatten)]
        tokens: TokenLifetime,
        #[command(flatten)]
        providers: IdentityProviders,
        #[command(flatten)]
        scoring: Scoring,
        #[command(flatten)]
        insecure: OperatorOptIn,
    },
    /// Run the service that enrols and signs in clients, on Postgres
    #[command(after_help = REGISTRY_SETTINGS)]
    #[command(mut_arg("listen", |flag| flag.default_value("127.0.0.1:8751")))]
    KeyRegistry {
        #[command(flatten)]
        listening: Listening,
        #[command(flatten)]
        rate: RateLimit,
        #[command(flatten)]
        tokens: TokenLifetime,
        #[command(flatten)]
        providers: IdentityProviders,
    },
    /// Run the service that drives rounds, on Postgres, Redis and an object store
    #[command(after_help = WORKER_SETTINGS)]
    #[command(mut_arg("listen", |flag| flag.default_value("127.0.0.1:8752")))]
    RoundCoordinator {
        #[command(flatten)]
        listening: Listening,
        #[command(flatten)]
        rate: RateLimit,
        #[command(flatten)]
        lease: Lease,
        #[command(flatten)]
        insecure: OperatorOptIn,
    },
    /// Run the service that sums updates, on Postgres, Redis and an object store
    #[command(after_help = WORKER_SETTINGS)]
    #[command(mut_arg("listen", |flag| flag.default_value("127.0.0.1:8753")))]
    Aggregator {
        #[command(flatten)]
        listening: Listening,
        #[command(flatten)]
        lease: Lease,
        #[command(flatten)]
        scoring: Scoring,
    },
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let shutdown = shutdown_signal()?;
        let (component, listening) = self.shared();
        let (transport, url) = listening.bind().await?;
        let (for_metrics, metrics_url) = listening.bind_metrics().await?.unzip();
        metrics::start(component);

        let service = match self {
            Self::Serve {
                data_dir,
                tenant,
                round_memory,
                rate,
                tokens,
                providers,
                scoring,
                insecure,
                ..
            } => {
                let data_dir = std::path::absolute(data_dir).context("--data-dir")?;
                let settings = EmbeddedSettings {
                    rate_limit: rate.rate_limit,
                    token_lifetime: tokens.token_lifetime,
                    identity_providers: providers.open()?,
                    round_memory: u64::from(round_memory) << 20,
                    scorers: scoring.open()?,
                    allow_paper_scheme: insecure.flag.allowed,
                };
                let embedded = Embedded::open(&data_dir, settings, &shutdown).await?;
                let done = if embedded.is_new { "Created a new" } else { "Opened the" };
                note(format_args!("{done} deployment in {}", data_dir.display()));
                let file = embedded.credential_file.display();
                note(format_args!("The operator's credential is in {file}"));
                if let Some(name) = tenant.as_deref().map(str::trim) {
                    let address = transport.listener.local_addr()?;
                    announce(name, switch_to_tenant(&embedded, &data_dir, name, address).await?)?;
                }
                note(format_args!("The dashboard is at {url}"));
                embedded.service
            }
            Self::KeyRegistry { rate, tokens, providers, .. } => {
                separate::key_registry(rate.rate_limit, tokens.token_lifetime, providers.open()?)
                    .await?
            }
            Self::RoundCoordinator { rate, lease: Lease { lease }, insecure, .. } => {
                let (rate, allowed) = (rate.rate_limit, insecure.flag.allowed);
                separate::round_coordinator(rate, lease, allowed, shutdown.clone()).await?
            }
            Self::Aggregator { lease: Lease { lease }, scoring, .. } => {
                separate::aggregator(scoring.open()?, lease, shutdown.clone()).await?
            }
        };
        let urls = json!({ "url": url, "metrics_url": metrics_url });
        output.print(&urls, format_args!("Listening on {url}"))?;
        service.run(transport, for_metrics, shutdown).await;
        Ok(())
    }

    /// The service's name in logs and traces, and the format of its log.
    pub(crate) fn logging(&self) -> ServiceLog {
        let (component, listening) = self.shared();
        ServiceLog { component, is_json: listening.log_format == LogFormat::Json }
    }

    /// The service's name, and the flags that every service has.
    fn shared(&self) -> (&'static str, &Listening) {
        match self {
            Self::Serve { listening, .. } => ("serve", listening),
            Self::KeyRegistry { listening, .. } => ("key-registry", listening),
            Self::RoundCoordinator { listening, .. } => ("round-coordinator", listening),
            Self::Aggregator { listening, .. } => ("aggregator", listening),
        }
    }
}

/// Tells the user what `--tenant` has done to their profiles.
fn announce(tenant: &str, switch: ProfileSwitch) -> Result<()> {
    let (local, file) = (LOCAL_PROFILE, Profiles::path()?.display().to_string());
    if let Some(name) = switch.kept_as {
        let reason = "was for another deployment or tenant";
        note(format_args!("Profile {local} {reason}, and is kept as {name}"));
    }
    if let Some(other) = switch.was_current {
        note(format_args!("To go back to profile {other}, run `keyfold profile use {other}`"));
    }
    note(format_args!("Commands now act for tenant {tenant}, as profile {local} in {file}"));
    Ok(())
}
