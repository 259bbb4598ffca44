//! `keyfold budget`: sets a site's privacy budget, and shows what campaigns have taken out of it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};
use keyfold_config::ledger_path;
use keyfold_sdk::{Budget, Ledger, Reservation, Statement, Unit};
use serde_json::json;

use crate::output::{Output, note, or_dash, table};

/// The subcommands of `keyfold budget`.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Set the most that all campaigns together may cost. A client with a budget refuses any without noise
    #[command(allow_negative_numbers = true)]
    Set {
        /// What is protected: record or client
        #[arg(long)]
        unit: Unit,
        /// The limit on the sum of the campaigns' ε
        #[arg(long, value_name = "E")]
        epsilon: f64,
        /// The limit on the sum of their δ
        #[arg(long, value_name = "D")]
        delta: f64,
        #[command(flatten)]
        ledger: LedgerFlag,
    },
    /// Show the budget, and what each campaign has reserved and spent
    Show(LedgerFlag),
}

/// The flag that names a site's ledger.
#[derive(Args)]
pub(crate) struct LedgerFlag {
    /// The ledger with this site's privacy budget [default: KEYFOLD_LEDGER, or one in the configuration folder]
    #[arg(long, value_name = "FILE")]
    pub ledger: Option<PathBuf>,
}

impl Command {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        match self {
            Self::Set { unit, epsilon, delta, ledger } => {
                let path = ledger_path(ledger.ledger.clone())?;
                let statement = Ledger::set_budget(&path, Budget::new(unit, epsilon, delta))?;
                match ledger.ledger {
                    Some(_) => note(
                        "Only a client that is given this ledger keeps to it: set KEYFOLD_LEDGER to its path.",
                    ),
                    None => note(
                        "Python clients and commands that run as this user now keep to this budget. A Rust program must open it.",
                    ),
                }
                show(&path, &statement, output)
            }
            Self::Show(ledger) => {
                let path = ledger_path(ledger.ledger)?;
                show(&path, &Ledger::read(&path)?, output)
            }
        }
    }
}

fn show(path: &Path, statement: &Statement, output: Output) -> Result<()> {
    let (Statement { budget, reservations, .. }, reserved) = (statement, statement.reserved());
    let left =
        budget.map(|it| ((it.epsilon - reserved.0).max(0.0), (it.delta - reserved.1).max(0.0)));
    let words = |(epsilon, delta): (f64, f64)| format!("ε = {epsilon:.3}, δ = {delta:.2e}");
    let mut text = table(&[
        ["Ledger".into(), path.display().to_string()],
        [
            "Budget".into(),
            or_dash(
                budget.map(|it| format!("{} for each {}", words((it.epsilon, it.delta)), it.unit)),
            ),
        ],
        ["Reserved".into(), words(reserved)],
        ["Left".into(), or_dash(left.map(words))],
    ]);

    let mut rows =
        vec![["CAMPAIGN", "ID", "SERVER", "RESERVED", "ATTEMPTS", "SPENT"].map(String::from)];
    let mut campaigns = Vec::new();
    for reservation @ Reservation { campaign, name, server, terms, attempts_used, .. } in
        reservations
    {
        let spent = reservation.epsilon_spent();
        rows.push([
            or_dash(name.as_ref()),
            campaign.to_string(),
            server.clone(),
            words((terms.epsilon, terms.delta)),
            format!("{attempts_used} of {}", terms.attempts),
            format!("ε = {spent:.3}"),
        ]);
        let mut record = json!(reservation);
        record["epsilon_spent"] = spent.into();
        campaigns.push(record);
    }
    if !campaigns.is_empty() {
        text = format!("{text}\n\n{}", table(&rows));
    }
    let object = |(epsilon, delta): (f64, f64)| json!({ "epsilon": epsilon, "delta": delta });
    let report = json!({
        "ledger": path.display().to_string(), "budget": budget, "reserved": object(reserved),
        "left": left.map(object), "campaigns": campaigns,
    });
    output.print(&report, text)
}
