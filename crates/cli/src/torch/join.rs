//! `keyfold cnn join`: one client of a campaign on any deployment.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use clap::Args;
use keyfold_config::open_ledger;
use keyfold_host::paper::opt_in_client;
use keyfold_sdk::{Event, Participant, Phase};
use serde_json::json;

use super::data::DataFlags;
use super::policy::PolicyFlags;
use crate::budget::LedgerFlag;
use crate::insecure::OptIn;
use crate::key::ClientFlags;
use crate::output::{Output, note};
use crate::signal::shutdown_signal;

/// The flags of `keyfold cnn join`.
#[derive(Args)]
pub(super) struct Join {
    #[command(flatten)]
    data: DataFlags,
    /// Train on share I of N, counted from 1, as when several clients have the same files
    #[arg(long, value_name = "I/N", default_value = "1/1", value_parser = share)]
    share: (usize, usize),
    #[command(flatten)]
    insecure: OptIn,
    #[command(flatten)]
    client: ClientFlags,
    #[command(flatten)]
    ledger: LedgerFlag,
    #[command(flatten)]
    policy: PolicyFlags,
}

impl Join {
    /// Trains until the campaign ends. At a signal it leaves first, so that no round waits for it.
    pub(super) async fn run(self, output: Output) -> Result<()> {
        let (policy, signal) = (self.policy.policy()?, shutdown_signal()?);
        let participant = self.client.participant()?.policy(policy);
        let participant =
            open_ledger(self.ledger.ledger)?.into_iter().fold(participant, Participant::ledger);
        let (number, of) = self.share;
        let loaded = signal.run_until_cancelled(self.data.load()).await;
        let (data, device) = loaded.context("interrupted")??;
        let shares = self.data.partition.deal(&data, of, self.data.seed)?;
        let trainer = self.data.trainer(&shares, number - 1, device)?;
        drop((data, shares));

        let published = Arc::new(AtomicU64::new(0));
        let count = published.clone();
        let participant =
            opt_in_client(participant, self.insecure.allowed)?.on_event(move |event| {
                let is_published = matches!(event, Event::RoundOver { void: None, .. });
                count.fetch_add(is_published.into(), Ordering::Relaxed);
                if !matches!(event, Event::Step { phase, .. } if *phase != Phase::Upload) {
                    note(event);
                }
                ControlFlow::Continue(())
            });
        participant.run_until(trainer, signal.cancelled()).await?;
        anyhow::ensure!(!signal.is_cancelled(), "interrupted");

        let published = published.load(Ordering::Relaxed);
        output.print(
            &json!({ "rounds_published": published }),
            format_args!("This client was drawn for {published} published rounds"),
        )
    }
}

fn share(text: &str) -> Result<(usize, usize)> {
    let number = |text: &str| text.trim().parse::<usize>().ok();
    let share = text.split_once('/').and_then(|(index, of)| number(index).zip(number(of)));
    share
        .filter(|&(index, of)| (1..=of).contains(&index))
        .context("write it as I/N with I from 1 to N, such as 2/10")
}
