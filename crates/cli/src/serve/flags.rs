//! The flags that several services share.

use std::num::NonZero;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use keyfold_aggregator::Scorers;
use keyfold_host::bind;
use keyfold_key_registry::{AllowedProviders, ProviderPrefix};
use keyfold_model::bounded::{self, MAX_SETTINGS_BYTES};
use keyfold_service::{Tls, Transport};

/// How a service writes its log: as lines for people, or as one JSON object on each line.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// The flags that every service has: its addresses, its TLS files and its log format.
#[derive(Args)]
pub(crate) struct Listening {
    /// The address to serve on
    #[arg(long, env = "KEYFOLD_LISTEN", value_name = "ADDR", required = false)]
    listen: String,
    /// Serve HTTPS, with the certificate chain in this PEM file
    #[arg(long, env = "KEYFOLD_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "KEYFOLD_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Close a connection that is idle or stalls for this long
    #[arg(long, env = "KEYFOLD_STALL_TIMEOUT", value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = seconds(1..=3600))]
    stall_timeout: Duration,
    /// Serve /metrics for Prometheus on this address, in plain HTTP and to anyone who reaches it
    #[arg(long, env = "KEYFOLD_METRICS_LISTEN", value_name = "ADDR")]
    metrics_listen: Option<String>,
    /// How to write the log
    #[arg(long, env = "KEYFOLD_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    #[arg(ignore_case = true)]
    pub log_format: LogFormat,
}

/// The flag for an HTTP service's limit on each caller's requests.
#[derive(Args)]
pub(crate) struct RateLimit {
    /// The requests a second that this process takes from each credential or client
    #[arg(long, env = "KEYFOLD_RATE_LIMIT", value_name = "N", default_value = "200")]
    pub rate_limit: NonZero<u32>,
}

/// The flag for how long the key registry's access tokens are valid.
#[derive(Args)]
pub(crate) struct TokenLifetime {
    /// How long a token lasts, from 2s to 1day
    #[arg(long, env = "KEYFOLD_TOKEN_LIFETIME", value_name = "DURATION", default_value = "10m")]
    #[arg(value_parser = seconds(2..=86_400))]
    pub token_lifetime: Duration,
}

/// The key registry's flags for single sign-on.
#[derive(Args)]
pub(crate) struct IdentityProviders {
    /// The URLs under which tenants' identity providers may be, with commas between [default: none]
    #[arg(long, env = "KEYFOLD_IDENTITY_PROVIDERS", value_name = "URLS", value_delimiter = ',')]
    identity_providers: Vec<String>,
    /// Trust the certificate authorities in this PEM file too, for identity providers
    #[arg(long, env = "KEYFOLD_IDENTITY_PROVIDER_CA_FILE", value_name = "FILE")]
    identity_provider_ca_file: Option<PathBuf>,
}

/// The flag for how soon one replica takes over the work of another that has died.
#[derive(Args)]
pub(crate) struct Lease {
    /// How long the work of a replica that has died waits for another
    #[arg(long, env = "KEYFOLD_LEASE", value_name = "DURATION", default_value = "15s")]
    #[arg(value_parser = seconds(1..=3600))]
    pub lease: Duration,
}

/// The aggregator's flags for scoring new models on held-out data.
#[derive(Args)]
pub(crate) struct Scoring {
    /// A folder of TorchScript networks and held-out sets, by which campaigns may be scored
    #[arg(long, env = "KEYFOLD_SCORERS", value_name = "DIR")]
    scorers: Option<PathBuf>,
    /// Where to score: auto, cpu, cuda or cuda:N
    #[arg(long, env = "KEYFOLD_DEVICE", default_value = "auto")]
    device: String,
}

impl Listening {
    /// Listens on the service's address, and returns the listener with its URL.
    pub(super) async fn bind(&self) -> Result<(Transport, String)> {
        let files = self.tls_cert.clone().zip(self.tls_key.clone());
        let tls = files.map(|(chain, key)| Tls::open(chain, key)).transpose()?;
        bind(&self.listen, tls, self.stall_timeout).await
    }

    /// The same for the metrics' address, if there is one.
    pub(super) async fn bind_metrics(&self) -> Result<Option<(Transport, String)>> {
        let Some(address) = &self.metrics_listen else { return Ok(None) };
        bind(address, None, self.stall_timeout).await.map(Some)
    }
}

impl IdentityProviders {
    pub(super) fn open(self) -> Result<AllowedProviders> {
        let listed = self.identity_providers.iter().filter(|url| !url.trim().is_empty());
        let prefixes = listed.zip(1..).map(|(url, place)| {
            let prefix = url.parse::<ProviderPrefix>().map_err(anyhow::Error::msg);
            prefix.with_context(|| format!("URL {place} of --identity-providers"))
        });
        let read = |path: &PathBuf| {
            let pem = bounded::read_text(path, MAX_SETTINGS_BYTES)?;
            ensure!(pem.contains("-----BEGIN CERTIFICATE-----"), "it is not a certificate in PEM");
            Ok(pem)
        };
        let authorities = self.identity_provider_ca_file.as_ref().map(read).transpose();
        let authorities = authorities.context("--identity-provider-ca-file")?.unwrap_or_default();
        AllowedProviders::new(prefixes.collect::<Result<_>>()?, authorities.as_bytes())
            .context("the certificate authorities for identity providers")
    }
}

impl Scoring {
    pub(super) fn open(self) -> Result<Arc<dyn Scorers>> {
        crate::torch::scorers(self.scorers, &self.device)
    }
}

/// A parser for a duration whose number of seconds must be in `range`.
fn seconds(range: RangeInclusive<u64>) -> impl Fn(&str) -> Result<Duration> + Clone {
    move |text| {
        let duration = keyfold_campaign_file::duration(text).map_err(anyhow::Error::msg)?;
        let (least, most) = (range.start(), range.end());
        ensure!(range.contains(&duration.as_secs()), "it must be from {least} to {most} seconds");
        Ok(duration)
    }
}
