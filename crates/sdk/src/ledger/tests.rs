use std::fs;
use std::path::PathBuf;

use keyfold_privacy::{Kind, Terms, Unit};
use uuid::Uuid;

use super::*;

const TERMS: Terms = Terms {
    kind: Kind::Train,
    unit: Unit::Record,
    epsilon: 0.1,
    delta: 1e-6,
    attempts: 2,
    rate: 1.0,
    noise_multiplier: 60.0,
    min_cohort: 3,
    colluders: 0,
};

fn id(number: u128) -> CampaignId {
    CampaignId(Uuid::from_u128(number))
}

fn reserve(ledger: &Ledger, campaign: u128, terms: Terms) -> Result<u32> {
    ledger.reserve(Reservation {
        campaign: id(campaign),
        name: None,
        server: String::new(),
        terms,
        attempts_used: 0,
    })
}

fn budget(epsilon: f64, delta: f64) -> (tempfile::TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("site/ledger");
    Ledger::set_budget(&path, Budget::new(Unit::Record, epsilon, delta)).unwrap();
    (folder, path)
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T>, cause: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn reservations_add_up_to_the_budget_in_both_epsilon_and_delta() {
    for (epsilon, delta) in [(0.3, 1.0e-3), (9.0, 3e-6)] {
        let (_folder, path) = budget(epsilon, delta);
        for campaign in 0..3 {
            reserve(&Ledger::open(&path).unwrap(), campaign, TERMS).unwrap();
        }
        assert_fails(reserve(&Ledger::open(&path).unwrap(), 3, TERMS), "is left");
        assert_eq!(Ledger::read(&path).unwrap().reservations.len(), 3);
    }
}

#[test]
fn joining_again_keeps_the_count_and_the_terms() {
    let (_folder, path) = budget(1.0, 1e-5);
    for (used, left) in [(0, Some(1)), (1, Some(0)), (2, None), (2, None)] {
        let ledger = Ledger::open(&path).unwrap();
        assert_eq!(reserve(&ledger, 0, TERMS).unwrap(), used);
        assert_eq!(ledger.use_attempt(id(0)).unwrap(), left);
    }
    let ledger = Ledger::open(&path).unwrap();
    assert_fails(reserve(&ledger, 0, Terms { attempts: 3, ..TERMS }), "not those");
    assert_fails(reserve(&ledger, 1, Terms { unit: Unit::Client, ..TERMS }), "unit is client");
    assert_eq!(
        (ledger.use_attempt(id(1)).unwrap(), ledger.statement().reserved()),
        (None, (0.1, 1e-6))
    );
}

#[test]
fn a_budget_cannot_go_below_what_is_reserved_or_change_its_unit() {
    let (_folder, path) = budget(1.0, 1e-5);
    reserve(&Ledger::open(&path).unwrap(), 0, TERMS).unwrap();
    let set = |unit, epsilon| Ledger::set_budget(&path, Budget::new(unit, epsilon, 1e-5));
    assert_fails(set(Unit::Record, 0.09), "already reserved");
    assert_fails(set(Unit::Client, 1.0), "must stay record");
    assert_fails(set(Unit::Record, f64::NAN), "above 0");
    assert_eq!(set(Unit::Record, 2.0).unwrap().reservations.len(), 1);
}

#[test]
fn a_lost_or_damaged_ledger_is_never_an_empty_one() {
    let (folder, path) = budget(1.0, 1e-5);
    reserve(&Ledger::open(&path).unwrap(), 0, TERMS).unwrap();
    let saved = fs::read_to_string(&path).unwrap();
    let truncated = (0..saved.len()).map(|length| (Some(saved[..length].to_owned()), "damaged"));
    for (content, cause) in truncated.chain([
        (Some(saved.replace("0.1", "0.0")), "damaged"),
        (Some(saved.replace("ledger 1", "ledger 2")), "newer release"),
        (None, "lost"),
    ]) {
        content.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
        assert_fails(Ledger::open(&path), cause);
        assert_fails(Ledger::open_or_start(&path), cause);
        assert_fails(Ledger::set_budget(&path, Budget::new(Unit::Record, 1.0, 1e-5)), cause);
        assert!(Ledger::has_existed(&path));
    }
    let elsewhere = folder.path().join("typo");
    assert_fails(Ledger::open(&elsewhere), "no privacy budget");
    assert!(!Ledger::has_existed(&elsewhere));
}

#[test]
#[cfg(unix)]
fn a_ledger_is_open_once_under_any_of_its_names() {
    let (folder, path) = budget(1.0, 1e-5);
    let link = folder.path().join("link");
    std::os::unix::fs::symlink(&path, &link).unwrap();
    let first = Ledger::open(&link).unwrap();
    reserve(&first, 0, TERMS).unwrap();
    assert_fails(Ledger::open(&path), "another client");
    assert_eq!(Ledger::read(&path).unwrap(), first.statement());

    fs::remove_file(path.with_added_extension("lock")).unwrap();
    Ledger::open(&path).unwrap().use_attempt(id(0)).unwrap();
    assert_fails(first.use_attempt(id(0)), "something else has changed");
}

#[test]
fn version_1_opens() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("ledger"), include_str!("version_1.ledger")).unwrap();
    let Statement { budget, reservations } =
        Ledger::open(folder.path().join("ledger")).unwrap().statement();
    assert_eq!(budget, Some(Budget::new(Unit::Record, 1.0, 1e-5)));
    assert_eq!((reservations[0].terms, reservations[0].attempts_used), (TERMS, 1));
}

#[test]
fn a_budget_needs_an_epsilon_and_a_delta_in_range() {
    let refusal = |epsilon, delta| {
        Statement::default().set_budget(Budget::new(Unit::Record, epsilon, delta)).unwrap_err()
    };
    for epsilon in [0.0, -1.0, f64::INFINITY, f64::NAN] {
        assert!(refusal(epsilon, 1e-5).contains("needs an ε above 0"), "{epsilon}");
    }
    for delta in [0.0, 1.0, f64::NAN] {
        assert!(refusal(1.0, delta).contains("needs an ε above 0"), "{delta}");
    }
}

#[test]
fn a_site_is_told_what_it_has_spent_and_what_is_left() {
    let (_folder, path) = budget(0.15, 1e-5);
    let ledger = Ledger::open(path).unwrap();
    reserve(&ledger, 1, TERMS).unwrap();
    ledger.use_attempt(id(1)).unwrap();
    // From the closed form of the Gaussian mechanism, for one release with σ = 60 and δ = 10⁻⁶.
    let spent = ledger.statement().reservations[0].epsilon_spent();
    assert!((spent / 0.0583 - 1.0).abs() < 0.01, "{spent}");
    let refusal = reserve(&ledger, 2, TERMS).unwrap_err().to_string();
    assert!(refusal.contains("only ε = 0.050 and δ = 9.0e-6 is left"), "{refusal}");
}
