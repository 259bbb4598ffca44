//! `keyfold demo`: federated training on handwritten digits, securely and in the clear.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, value_parser};
use keyfold_demo::{DataSet, ROUNDS};
use keyfold_measure::Comparison;
use serde_json::json;
use tokio::task::spawn_blocking;

use crate::output::{Output, StageBar, count_bar, note, table};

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
    /// How many rounds to train for
    #[arg(long, value_name = "N", default_value_t = ROUNDS)]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
}

impl Demo {
    pub(crate) async fn run(self, output: Output) -> Result<()> {
        let (source, description, DataSet { train, test }) = self.load().await?;
        let (clients, rounds) = (self.clients as usize, self.rounds);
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
        let comparison = Comparison::new(&train, clients, rounds);
        let accuracy = comparison.securely(&StageBar::new()).await?.accuracy(&test);
        let plain_accuracy = comparison.in_the_clear(&StageBar::new()).await?.accuracy(&test);

        let row = |label: &str, accuracy: f64| [label.into(), format!("{:.1}%", 100.0 * accuracy)];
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

    /// Loads the digits, and returns their source's name for JSON, its name for people, and the
    /// data.
    async fn load(&self) -> Result<(&'static str, &'static str, DataSet)> {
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
