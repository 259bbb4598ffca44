//! The commands that containers run beside the services.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Subcommand;
use keyfold_host::{kubernetes, separate};
use keyfold_sdk::Server;
use serde_json::json;
use tokio::time::Instant;

use crate::output::{Output, causes, note};

const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// The commands for a deployment's set-up jobs and health checks.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Bring the schema in KEYFOLD_DATABASE_URL up to date, and the rights of the services' roles
    Migrate {
        /// Keep trying for this long, for a database that is still starting
        #[arg(long, value_name = "DURATION", default_value = "0s")]
        #[arg(value_parser = keyfold_campaign_file::duration)]
        wait: Duration,
    },
    /// Succeed if each of these services is ready, as a health check
    Probe {
        /// Each one's base URL
        #[arg(required = true, value_name = "URL")]
        urls: Vec<String>,
    },
    /// Create those of the chart's Secrets that are missing, from within a pod
    #[command(hide = true)]
    CreateSecrets {
        /// The folder with the pod's token and the cluster's ca.crt
        #[arg(long, value_name = "FOLDER")]
        account: PathBuf,
        /// Each Secret in JSON, with <<NAME>> for each random value
        #[arg(required = true, value_name = "SECRET")]
        templates: Vec<String>,
    },
}

impl Command {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Migrate { wait } => {
                let started = Instant::now();
                while let Err(error) = separate::migrate().await {
                    if started.elapsed() >= wait {
                        return Err(error);
                    }
                    note(format_args!("Trying again: {}", causes(&error)));
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                output.print(&json!({ "migrated": true }), "The schema is up to date")
            }
            Self::CreateSecrets { account, templates } => {
                let created = kubernetes::create_secrets(&account, &templates).await?;
                let text = format_args!("Created {} of {} Secrets", created.len(), templates.len());
                output.print(&json!({ "created": created }), text)
            }
            Self::Probe { urls } => {
                for url in &urls {
                    // Plain HTTP is safe here, because a probe sends no secret.
                    let server = Server::allowing_insecure_http(url)?;
                    server.check_ready().await.with_context(|| server.url().to_owned())?;
                }
                output.print(&json!({ "ready": true }), "Ready")
            }
        }
    }
}
