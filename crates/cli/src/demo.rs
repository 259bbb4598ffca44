//! `keyfold demo`: federated training on handwritten digits, beside what it would be without Keyfold.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};
use keyfold_demo::{DataSet, ROUNDS};
use keyfold_measure::{Comparison, PrivateComparison};
use keyfold_privacy::Accountant;
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::output::{Output, StageBar, count_bar, note, table};
use crate::privacy::with_flag;

/// The name of the digits' source for JSON, its name for people, and the digits.
type Loaded = (&'static str, &'static str, DataSet);

/// The flags of `keyfold demo`.
#[derive(Args)]
pub(crate) struct Demo {
    /// A folder with the four MNIST files. Without it, a sample of 5,000 digits is fetched
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// How many clients share the digits
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u32).range(2..=100))]
    clients: u32,
    /// How many rounds to train for [default: 20, or 600 with --epsilon]
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Give each digit differential privacy with this ε, and compare with a trusted curator
    #[arg(long, value_name = "E", allow_negative_numbers = true)]
    epsilon: Option<f64>,
}

impl Demo {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        self.epsilon.into_iter().try_for_each(Accountant::check_epsilon).map_err(with_flag)?;
        let (source, description, DataSet { train, test }) = self.load().await?;
        let (clients, rounds) = (self.clients as usize, self.rounds.unwrap_or(ROUNDS));
        anyhow::ensure!(
            train.len() >= clients,
            "{} digits are too few for {clients} clients",
            train.len()
        );
        note(format_args!(
            "{clients} clients share {} {description}; {} more are held out.",
            train.len(),
            test.len()
        ));
        if let Some(epsilon) = self.epsilon {
            return self
                .run_privately(epsilon, (source, description, DataSet { train, test }), output)
                .await;
        }
        let comparison = Comparison::new(&train, clients, rounds);
        let accuracy = comparison.securely(&StageBar::new()).await?.accuracy(&test);
        let plain_accuracy = comparison.in_the_clear(&StageBar::new()).await?.accuracy(&test);

        let rows =
            [row("  with secure aggregation", accuracy), row("  in the clear", plain_accuracy)];
        let report = json!({
            "accuracy": accuracy,
            "plain_accuracy": plain_accuracy,
            "rounds": rounds,
            "clients": clients,
            "data": source,
        });
        let heading = format!("Accuracy on held-out {description} after {rounds} rounds:");
        output.print(&report, format_args!("{heading}\n{}", table(&rows)))
    }

    async fn run_privately(
        &self,
        epsilon: f64,
        (source, description, data): Loaded,
        output: Output,
    ) -> Result<()> {
        let (rounds, delta) =
            (self.rounds.unwrap_or(PrivateComparison::ROUNDS), PrivateComparison::DELTA);
        let comparison = PrivateComparison::new(data.train, self.clients, rounds, epsilon)?;
        let accuracy = comparison.securely(&StageBar::new()).await?.accuracy(&data.test);
        let curator_accuracy =
            comparison.by_a_curator(&StageBar::new()).await?.accuracy(&data.test);
        let local_accuracy =
            comparison.with_local_noise(&StageBar::new()).await?.accuracy(&data.test);

        let rows = [
            row("  with a share of the noise from each client", accuracy),
            row("  with a trusted curator", curator_accuracy),
            row("  with all of the noise at each client", local_accuracy),
        ];
        let report = json!({
            "accuracy": accuracy,
            "curator_accuracy": curator_accuracy,
            "local_accuracy": local_accuracy,
            "epsilon": epsilon,
            "delta": delta,
            "noise_multiplier": comparison.noise_multiplier(),
            "rounds": rounds,
            "clients": self.clients,
            "data": source,
        });
        let heading = format!(
            "Accuracy on held-out {description} after {rounds} rounds, at ε = {epsilon} and δ = {delta:e}:"
        );
        output.print(&report, format_args!("{heading}\n{}", table(&rows)))
    }

    /// Loads the digits from the folder, or else the sample.
    async fn load(&self) -> Result<Loaded> {
        if let Some(folder) = self.data.clone() {
            let data = spawn_blocking(move || DataSet::from_dir(&folder)).await??;
            return Ok(("files", "digits", data));
        }
        let bar = count_bar("Fetching digits", 1);
        let sample = spawn_blocking(DataSet::sample).await?;
        drop(bar);
        match sample {
            Ok(data) => Ok(("mnist-sample", "MNIST digits", data)),
            Err(error @ keyfold_demo::Error::Unavailable(_)) => {
                note(error);
                note("Training on synthetic data instead. For real digits, pass --data.");
                Ok(("synthetic", "synthetic images", DataSet::synthetic()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

fn row(label: &str, accuracy: f64) -> [String; 2] {
    [label.into(), format!("{:.1}%", 100.0 * accuracy)]
}
