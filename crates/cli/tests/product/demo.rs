//! `keyfold demo`.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Finished, keyfold};

/// The command with an empty cache.
fn demo(folder: &TempDir) -> Command {
    let mut command = keyfold(folder.path());
    command.args(["demo", "--json"]).env("XDG_CACHE_HOME", folder.path());
    command
}

#[track_caller]
fn check_accuracy(report: &Value, least: f64) {
    let [secure, plain] =
        ["accuracy", "plain_accuracy"].map(|field| report[field].as_f64().unwrap());
    assert!(secure >= least && (secure - plain).abs() <= 0.005 + 1e-9, "{report}");
}

#[test]
#[ignore = "needs the network, and scripts/test runs it"]
fn ten_clients_learn_real_digits_as_well_as_in_the_clear() {
    let report = Finished::run(&mut demo(&tempfile::tempdir().unwrap())).json();
    assert_eq!(
        (&report["data"], &report["clients"], &report["rounds"]),
        (&"mnist-sample".into(), &10.into(), &20.into())
    );
    check_accuracy(&report, 0.9);
}

#[test]
#[ignore = "needs the network, and scripts/test runs it"]
fn with_privacy_the_clients_learn_real_digits_about_as_well_as_a_curator() {
    let flags = ["--epsilon", "8", "--rounds", "100", "--clients", "4"];
    let report = Finished::run(demo(&tempfile::tempdir().unwrap()).args(flags)).json();
    let [secure, curator] =
        ["accuracy", "curator_accuracy"].map(|field| report[field].as_f64().unwrap());
    // The noise is never seeded, and moves each accuracy by about a point.
    assert!(secure > 0.75 && (secure - curator).abs() < 0.07, "{report}");
}

#[test]
fn without_a_network_it_says_so_and_learns_synthetic_data() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = demo(&folder);
    // Nothing listens on port 1, and pip's null configuration file switches the others off.
    command
        .env("PIP_INDEX_URL", "http://127.0.0.1:1/simple")
        .env("PIP_CONFIG_FILE", "/dev/null")
        .env_remove("PIP_EXTRA_INDEX_URL");
    let finished = Finished::run(command.args(["--clients", "2", "--rounds", "2"]));
    assert!(
        finished.stderr.contains("127.0.0.1") && finished.stderr.contains("synthetic"),
        "{}",
        finished.stderr
    );
    assert_eq!(finished.json()["data"], "synthetic");
    check_accuracy(&finished.json(), 0.6);
}

#[test]
fn a_folder_without_digits_is_an_error_and_not_a_reason_for_synthetic_ones() {
    let folder = tempfile::tempdir().unwrap();
    Finished::run(demo(&folder).args(["--data", "."])).fails_with("train-images");
}
