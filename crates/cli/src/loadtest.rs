//! `keyfold loadtest`: runs many clients against a deployment, and prints what it measured.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use keyfold_config::{CREDENTIAL, secrets};
use keyfold_host::LocalServices;
use keyfold_measure::{Dropouts, InitialModel, LoadTest, Report};

use crate::output::{Output, StageBar, table};
use crate::target::TrustFlags;

/// The parameters of a 64 GB model in float32.
const MAX_PARAMS: u64 = 16_000_000_000;

/// The flags of `keyfold loadtest`.
#[derive(Args)]
pub(crate) struct Loadtest {
    /// How many clients are online
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=50_000))]
    clients: u32,
    /// The size of a synthetic model
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=MAX_PARAMS))]
    #[arg(required_unless_present = "model", conflicts_with = "model")]
    params: Option<u64>,
    /// A safetensors model in its place. The clients change its F32 tensors
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// How many rounds to publish
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// How many of the clients each round draws, while the others wait [default: all]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..))]
    roster: Option<u32>,
    /// The share of the clients that leave each round before the roll call
    #[arg(long, value_name = "P", default_value = "0", value_parser = share)]
    #[arg(allow_negative_numbers = true)]
    dropout: f64,
    /// The share that leave after it
    #[arg(long, value_name = "P", default_value = "0", value_parser = share)]
    #[arg(allow_negative_numbers = true)]
    late_dropout: f64,
    /// How many clients send false messages. The test goes on until they are suspended
    #[arg(long, value_name = "N", default_value_t = 0)]
    spoilers: u32,
    /// A deployment, for which KEYFOLD_CREDENTIAL has the operator's credential or an
    /// administrator's [default: services in this process]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    trust: TrustFlags,
}

impl Loadtest {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let synthetic = InitialModel::Synthetic(self.params.unwrap_or(1));
        let test = LoadTest {
            dropouts: self.dropouts()?,
            roster: self.roster.unwrap_or(self.clients),
            rounds: self.rounds,
            spoilers: self.spoilers,
            model: self.model.map_or(synthetic, InitialModel::File),
        };
        let progress = Arc::new(StageBar::new());
        let report = match &self.url {
            Some(url) => {
                let credential = secrets::from_env(CREDENTIAL)?;
                test.run(self.trust.trust().server(url)?, credential, progress).await?
            }
            None => {
                let services = LocalServices::start(false).await?;
                let (server, credential) = (services.server.clone(), services.credential.clone());
                let report = test.run(server, credential, progress).await?;
                services.close().await?;
                report
            }
        };
        output.print(&report, describe(&report))?;
        ensure!(report.wrong_sums == 0, "{} published models are wrong", report.wrong_sums);
        let is_complete = report.rounds_published >= self.rounds as usize;
        ensure!(is_complete, "gave up after too many void rounds in a row");
        let missed = self.spoilers - report.spoilers_suspended;
        ensure!(missed == 0, "{missed} of the spoilers were not suspended");
        Ok(())
    }

    fn dropouts(&self) -> Result<Dropouts> {
        let clients = self.clients;
        ensure!(self.roster <= Some(clients), "--roster must be at most --clients");
        let [early, late] = [self.dropout, self.late_dropout]
            .map(|share| (share * f64::from(clients)).round() as u32);
        ensure!(early + late + 2 <= clients, "--dropout must leave at least 2 of the clients");
        ensure!(
            self.spoilers <= clients - early - late - 2,
            "--spoilers must leave at least 2 honest clients"
        );
        Ok(Dropouts { clients, early, late })
    }
}

fn describe(report: &Report) -> String {
    let phases = report.phase_seconds.iter().map(|(phase, it)| (phase.to_string(), *it));
    let mut rows = vec![["SECONDS", "P50", "P90", "P99", "MAX"].map(String::from)];
    for (name, it) in phases.chain(report.round_seconds.map(|it| ("whole round".into(), it))) {
        let [p50, p90, p99, max] = [it.p50, it.p90, it.p99, it.max].map(|x| format!("{x:.3}"));
        rows.push([name, p50, p90, p99, max]);
    }
    let suspended = match (report.spoilers_suspended, report.honest_suspended) {
        (0, 0) => String::new(),
        (spoilers, honest) => {
            format!("Spoilers suspended: {spoilers}. Honest clients suspended: {honest}.\n")
        }
    };
    format!(
        "Rounds: {} published, {} void, {} with a wrong sum, in {:.1} s.\n{suspended}\
             Updates left out although their clients stayed: {}.\n\n{}\n\n\
             {:.1} updates and {:.0} values a second. {:.1} MB went up, and {:.1} MB down.",
        report.rounds_published,
        report.rounds_void,
        report.wrong_sums,
        report.seconds,
        report.updates_lost,
        table(&rows),
        report.updates_per_second,
        report.values_per_second,
        report.upload_bytes as f64 / 1e6,
        report.download_bytes as f64 / 1e6,
    )
}

fn share(text: &str) -> Result<f64> {
    let share = text.trim().parse().ok().filter(|share| (0.0..1.0).contains(share));
    share.context("it must be a share from 0 up to 1, such as 0.3")
}
