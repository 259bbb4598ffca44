//! The `keyfold` command: it reads flags, calls the other crates, and prints the result.
//!
//! It is a library only so that the Python package can carry it, and its interface may change.

mod admin;
mod advice;
mod bench;
mod budget;
mod demo;
mod doctor;
mod dry_run;
mod final_model;
mod insecure;
mod key;
mod loadtest;
mod login;
mod maintenance;
mod output;
mod privacy;
mod profile;
mod serve;
mod signal;
mod target;
#[cfg_attr(not(feature = "libtorch"), path = "torch/absent.rs")]
mod torch;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};
use keyfold_host::telemetry;

use crate::output::Output;
use crate::signal::interruptible;

const FIRST_STEPS: &str = "\
To run a campaign:
  keyfold serve --tenant clinics
  keyfold campaign create scans --model initial.safetensors --rounds 20 --start
  keyfold campaign invite scans --uses 3";

/// The commands that `--help` lists first: the daily ones, and then those for a first try.
const LISTED_FIRST: &[&str] = &[
    "campaign",
    "status",
    "watch",
    "model",
    "client",
    "serve",
    "profile",
    "login",
    "logout",
    "demo",
    "dry-run",
    "doctor",
    "key",
    "final-model",
    "stats",
    "flower",
    "follow",
    "privacy",
    "budget",
    "invitation",
    "credential",
    "tenant",
    "audit",
];

/// Train one model together, while nobody sees any one client's update
#[derive(Parser)]
#[command(name = "keyfold", bin_name = "keyfold", version, after_help = FIRST_STEPS)]
#[command(mut_subcommands = in_help_order)]
struct Cli {
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// The top-level subcommands of `keyfold`.
#[derive(Subcommand)]
enum Command {
    /// See it work: train on handwritten digits with and without secure aggregation
    Demo(demo::Demo),
    /// Try one round on this machine, by averaging your own model files
    DryRun(dry_run::DryRun),
    /// Measure the processor time of one round, on one thread
    Bench(bench::Bench),
    /// Test a server with many clients, and check every model that it makes
    Loadtest(loadtest::Loadtest),
    /// Train convolutional networks on MNIST and CIFAR, in a build with libtorch
    Cnn(Box<torch::Cnn>),
    #[command(flatten)]
    Service(serve::Command),
    #[command(flatten)]
    Maintenance(maintenance::Command),
    #[command(flatten)]
    Admin(admin::Command),
    /// Check a site's network and machine before its first round
    Doctor(doctor::Doctor),
    /// Show or replace a client's keys, and list the other clients to trust
    #[command(subcommand)]
    Key(key::Command),
    /// Download the model of a campaign that has ended, as one of its sites
    FinalModel(final_model::FinalModel),
    /// Join a study with a table. It comes with the Python package
    Stats(InPython),
    /// Run a Flower app in a campaign. It comes with the Python package
    Flower(InPython),
    /// Copy a campaign's progress to MLflow or TensorBoard. It comes with the Python package
    Follow(InPython),
    /// Work out the noise that an ε needs, or the ε that a noise gives
    Privacy(privacy::Privacy),
    /// Set this site's privacy budget, and see what campaigns have taken out of it
    #[command(subcommand)]
    Budget(budget::Command),
    /// Save a server's URL and credential, and switch between servers
    #[command(subcommand)]
    Profile(profile::Command),
    /// Sign in through your organisation's identity provider, in a browser
    Login(login::Login),
    /// End the sign-in that `keyfold login` made
    Logout(login::Logout),
    /// Print a script that lets a shell complete these commands
    #[command(after_help = "For bash, add this to ~/.bashrc: source <(keyfold completions bash)")]
    Completions { shell: clap_complete::Shell },
}

// The Python package's entry point takes such a command before it gets here.
#[derive(Args)]
#[command(disable_help_flag = true)]
struct InPython {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

fn needs_python(command: &str) -> Result<()> {
    anyhow::bail!(
        "run `keyfold {command}` from the Python package, and put no flag before `{command}`"
    )
}

/// Moves the subcommands in [`LISTED_FIRST`] to the top of the help.
fn in_help_order(command: clap::Command) -> clap::Command {
    let place = LISTED_FIRST.iter().position(|name| *name == command.get_name());
    let place = place.unwrap_or(LISTED_FIRST.len() + command.get_display_order());
    command.display_order(place)
}

/// Runs the command, and returns its exit status. It sets up logging and signal handlers for the
/// whole process.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let cli = Cli::parse_from(arguments);
    let service = if let Command::Service(it) = &cli.command { Some(it.logging()) } else { None };
    let Err(error) = telemetry::start(service).and_then(|_traces| block_on(cli)) else { return 0 };

    if service.is_some_and(|it| it.is_json) {
        tracing::error!(error = output::causes(&error), "the service cannot start");
        return 1;
    }
    output::note(format_args!("error: {}", output::causes(&error)));
    if let Some(advice) = advice::after(&error) {
        output::note(format_args!("hint: {advice}"));
    }
    1
}

fn block_on(cli: Cli) -> Result<()> {
    // Each waiting client is an open file, and the usual soft limit is 1,024.
    if let Err(error) = rlimit::increase_nofile_limit(1 << 20) {
        tracing::warn!(%error, "could not raise the limit on open files");
    }
    if let Command::Service(_) = cli.command {
        // Choosing a kernel runs its self-test, so a failure is logged now and not in a round.
        keyfold_kernel::Kernel::best();
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(run(cli.command, Output { json: cli.json }));
    // A trainer on a blocking thread cannot be interrupted, so do not wait for it.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn run(command: Command, output: Output) -> Result<()> {
    match command {
        Command::Demo(demo) => interruptible(demo.run(output)).await,
        Command::DryRun(dry_run) => interruptible(dry_run.run(output)).await,
        Command::Bench(bench) => interruptible(bench.run(output)).await,
        Command::Loadtest(loadtest) => interruptible(loadtest.run(output)).await,
        Command::Cnn(cnn) => cnn.run(output).await,
        Command::Service(command) => command.run(output).await,
        Command::Maintenance(command) => interruptible(command.run(output)).await,
        Command::Admin(command) => interruptible(command.run(output)).await,
        Command::Doctor(doctor) => interruptible(doctor.run(output)).await,
        Command::Key(command) => interruptible(command.run(output)).await,
        Command::FinalModel(command) => interruptible(command.run(output)).await,
        Command::Stats(_) => needs_python("stats"),
        Command::Flower(_) => needs_python("flower"),
        Command::Follow(_) => needs_python("follow"),
        Command::Privacy(privacy) => privacy.run(output),
        Command::Budget(command) => command.run(output),
        Command::Profile(command) => interruptible(command.run(output)).await,
        Command::Login(login) => interruptible(login.run(output)).await,
        Command::Logout(logout) => interruptible(logout.run(output)).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "keyfold", &mut script);
            let script = String::from_utf8(script)?;
            output.print(&serde_json::json!({ "script": script }), script.trim_end())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_help_lists_daily_commands_first() {
        let help = Cli::command().render_help().to_string();
        let place = |name: &str| help.find(&format!("\n  {name} ")).expect(name);
        assert!(help.contains("Commands:\n  campaign "), "{help}");
        assert!(
            ["watch", "model", "serve", "tenant", "bench", "aggregator"].map(place).is_sorted()
        );
        assert!(LISTED_FIRST.iter().map(|name| place(name)).is_sorted());
    }

    /// The page's other half, that it names every variable in the source, is tested with the manual.
    #[test]
    fn the_settings_page_has_each_variable_with_its_flag_and_default() {
        fn check(command: &clap::Command) -> usize {
            let page = include_str!("../../../docs/reference/settings.md");
            let mut checked = command.get_subcommands().map(check).sum();
            for flag in command.get_arguments() {
                let Some(variable) = flag.get_env() else { continue };
                let start =
                    format!("| `{}` | `--{}` |", variable.display(), flag.get_long().unwrap());
                let row = page.lines().find(|row| row.starts_with(&start)).expect(&start);
                for default in flag.get_default_values() {
                    assert!(
                        row.contains(&format!("`{}`", default.display())),
                        "{default:?}: {row}"
                    );
                }
                checked += 1;
            }
            checked
        }
        assert!(check(&Cli::command()) > 30);
    }
}
