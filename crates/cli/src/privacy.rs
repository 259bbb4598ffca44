//! `keyfold privacy`: what a private campaign's terms would cost, before it is created.

use anyhow::{Result, anyhow, ensure};
use clap::{ArgGroup, Args};
use keyfold_privacy::{Accountant, Kind, OutOfRange, Terms, Unit};
use serde_json::json;

use crate::output::{Output, note};

/// The flags of `keyfold privacy`.
#[derive(Args)]
#[command(group = ArgGroup::new("known").required(true), allow_negative_numbers = true)]
#[command(after_help = "As in a campaign, 1% of δ is kept as a margin for floating point.")]
pub(crate) struct Privacy {
    /// Find the noise that this ε needs
    #[arg(long, value_name = "E", group = "known")]
    epsilon: Option<f64>,
    /// Find the ε that this noise gives
    #[arg(long, value_name = "Z", group = "known")]
    noise_multiplier: Option<f64>,
    /// The δ of (ε, δ)-differential privacy, such as 1e-6
    #[arg(long, value_name = "D")]
    delta: f64,
    /// The most rounds or questions that a site attempts
    #[arg(long, value_name = "T", visible_alias = "max-rounds")]
    rounds: u32,
    /// The chance that a record is in a round's sample
    #[arg(long, value_name = "Q", default_value_t = 1.0)]
    sample_rate: f64,
    /// How many sites a round has. With it, also show each site's noise and what collusion leaves
    #[arg(long, value_name = "N")]
    sites: Option<u32>,
    /// The campaign's minimum cohort [default: all the sites]
    #[arg(long, value_name = "N")]
    min_cohort: Option<u32>,
    /// How many sites may collude with the server
    #[arg(long, value_name = "N", default_value_t = 0)]
    colluders: u32,
}

impl Privacy {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let Self { delta, rounds, sample_rate, colluders, .. } = self;
        let accountant = Accountant::new(sample_rate, rounds, delta).map_err(with_flag)?;
        let (epsilon, noise_multiplier) =
            match (self.epsilon, self.noise_multiplier.unwrap_or_default()) {
                (Some(epsilon), _) => {
                    (epsilon, accountant.noise_multiplier(epsilon).map_err(with_flag)?)
                }
                (None, noise) => (accountant.epsilon(noise).map_err(with_flag)?, noise),
            };
        let mut report = json!({
            "epsilon": epsilon, "noise_multiplier": noise_multiplier,
            "delta": delta, "rounds": rounds, "sample_rate": sample_rate,
        });
        let claim = format!(
            "ε = {epsilon:.4} and δ = {delta:e} after {rounds} rounds at a sample rate of {sample_rate}."
        );

        let Some(sites) = self.sites.or(self.min_cohort) else {
            note("Add --sites to see each site's share of the noise, and what collusion leaves.");
            return output.print(
                &report,
                format_args!("{claim}\nThe noise multiplier is {noise_multiplier:.4}."),
            );
        };
        let min_cohort = self.min_cohort.unwrap_or(sites);
        ensure!(min_cohort <= sites, "--min-cohort must be at most --sites");
        // The cost does not depend on ε, which may be outside what a campaign can state.
        let terms = Terms {
            kind: Kind::Train,
            unit: Unit::Record,
            epsilon: 1.0,
            delta,
            attempts: rounds,
            rate: sample_rate,
            noise_multiplier,
            min_cohort,
            colluders,
        };
        let cost = terms.cost(sites)?;
        for (name, figure) in [
            ("site_noise", cost.site_noise),
            ("excess", cost.excess),
            ("epsilon_alone", cost.epsilon_alone),
        ] {
            report[name] = figure.into();
        }
        output.print(&report, format_args!("{claim}\n{cost}."))
    }
}

/// An error that names the flag in place of the term.
pub(crate) fn with_flag(OutOfRange { term, rule }: OutOfRange) -> anyhow::Error {
    anyhow!("--{} {rule}", term.trim_start_matches("max_").replace('_', "-"))
}
