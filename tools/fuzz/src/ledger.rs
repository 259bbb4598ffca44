//! The fuzz target for a site's ledger.

use std::fs;

use keyfold_protocol::Digest;
use keyfold_sdk::{Ledger, Statement};
use tempfile::NamedTempFile;

const LEDGER: &str = include_str!("../../../crates/sdk/src/ledger/version_1.ledger");

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (_, json) = LEDGER.split_once('\n').unwrap();
    vec![LEDGER.into(), json.into(), r#"{"budget": null, "reservations": []}"#.into()]
}

/// Reads the input as a file, or else as the JSON in one, since no fuzzer finds a digest.
pub(crate) fn run(input: &[u8]) -> bool {
    let Some(statement) = read(input).or_else(|| read(&with_header(input))) else { return false };
    let written = with_header(&serde_json::to_vec(&statement).unwrap());
    assert_eq!(read(&written).as_ref(), Some(&statement), "the ledger changes when it is saved");
    let (epsilon, delta) = statement.reserved();
    assert!(!epsilon.is_nan() && !delta.is_nan());
    // With sampling the accountant is slow, and the target `terms` covers that.
    for reservation in statement.reservations.iter().filter(|it| it.terms.rate == 1.0) {
        assert!(reservation.epsilon_spent().is_finite());
    }
    true
}

fn with_header(json: &[u8]) -> Vec<u8> {
    [format!("# keyfold-ledger 1 {}\n", Digest::of(json)).as_bytes(), json].concat()
}

fn read(content: &[u8]) -> Option<Statement> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, content).unwrap();
    Ledger::read(&file).ok()
}
