//! `keyfold doctor`: checks a site's network and machine before its first round.

mod machine;
mod network;
mod report;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use keyfold_config::secrets;
use keyfold_sdk::Invite;
use keyfold_sdk::site_check::SiteCheck;

use self::report::Report;
use crate::output::Output;
use crate::target::TrustFlags;

/// The flags of `keyfold doctor`.
#[derive(Args)]
#[command(after_help = "The invitation comes from KEYFOLD_INVITATION, or from the file in \
                        KEYFOLD_INVITATION_FILE. It is not used up.")]
pub(crate) struct Doctor {
    /// This site's keys, or where they will be. Without it, the site counts as a new one
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// How long a request must be able to wait for its reply
    #[arg(long, value_name = "DURATION", default_value = "25s", value_parser = humantime::parse_duration)]
    long_poll: Duration,
    #[command(flatten)]
    trust: TrustFlags,
}

impl Doctor {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (key_file, long_poll, trust) = (self.key_file, self.long_poll, self.trust.trust());
        ensure!(long_poll <= Duration::from_secs(60), "--long-poll must be at most 60s");
        let invite: Invite = secrets::from_env("KEYFOLD_INVITATION")?;
        let authorities = match (&trust.ca_file, &invite.authorities) {
            _ if invite.url.starts_with("http:") => None,
            (Some(_), _) => Some("the authorities that you have named"),
            (None, Some(_)) => Some("the invitation's authority"),
            (None, None) => Some("this system's authorities"),
        };
        let server = trust.invited(&invite).context("the invitation's server")?;

        let mut report = Report::new(output);
        let keys = machine::check_key_file(&mut report, key_file);
        let check = SiteCheck::new(server, &invite);
        let needs = network::check(&mut report, check, authorities, keys, long_poll).await;
        machine::check_memory(&mut report, needs);
        report.finish()
    }
}
