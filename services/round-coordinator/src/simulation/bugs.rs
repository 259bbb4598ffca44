//! Bugs that are planted to show that each rule can fail.

use super::schedule::Schedule;
use super::world::Workload;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Bug {
    /// The catalog accepts any cohort, as if the live store could not go back in time.
    ForgetsTheCohort,
    IgnoresTheLease,
    MixesUpWeights,
    /// Every key holder gets the same challenge, as in version 1.
    SharesAChallenge,
    ReportsOldMetrics,
    /// A metric is published however few have reported it.
    ShowsRareMetrics,
    /// A `sum` round is about the campaign's first model, and not its latest.
    SendsAnOldModel,
    /// A `sum` round has the minimum cohort of a `train` round.
    GoesOnWithoutASite,
    /// A `sum` round has the spares of a `train` round.
    KeepsSpares,
    DropsASiteFromTheChallenge,
    DropsASiteFromTheJob,
    /// A `sum` round needs more sites than its list has.
    NeedsASiteTooMany,
    SitsOutABadValue,
    /// A site sends zeros in place of a bad value.
    HidesABadValue,
    /// The parts of an upload are joined in the wrong order.
    MixesUpParts,
    LeavesAnUploadOutOfTheShards,
    IgnoresAShardsLease,
    /// The job that publishes is leased while one shard is unfinished.
    SkipsTheLastShard,
    /// A client keeps its count of attempts in memory.
    RefundsAttemptsAtARestart,
    /// A client counts an attempt only once its upload has been accepted.
    CountsAnAttemptLate,
    /// A private round goes on with one client fewer than its noise is for.
    GoesOnWithTooLittleNoise,
}

#[test]
fn planted_bugs_are_caught() {
    use Workload::{Private, Sums, Version1, Version2};
    for (bug, workload, rule) in [
        (Bug::ForgetsTheCohort, Version1, "challenged under two cohorts"),
        (Bug::ForgetsTheCohort, Version2, "challenged under two cohorts"),
        (Bug::IgnoresTheLease, Sums, "published twice"),
        (Bug::MixesUpWeights, Version1, "not the mean"),
        (Bug::SharesAChallenge, Version2, "refuses its response step"),
        (Bug::ReportsOldMetrics, Version2, "not its cohort's metrics"),
        (Bug::ShowsRareMetrics, Version2, "not its cohort's metrics"),
        (Bug::SendsAnOldModel, Sums, "not its list's totals"),
        (Bug::GoesOnWithoutASite, Sums, "committee is not its list"),
        (Bug::KeepsSpares, Sums, "has spares"),
        (Bug::DropsASiteFromTheChallenge, Sums, "challenge is not its list"),
        (Bug::DropsASiteFromTheJob, Sums, "job is not its list"),
        (Bug::NeedsASiteTooMany, Sums, "does not move on"),
        (Bug::SitsOutABadValue, Sums, "a site leaves"),
        (Bug::HidesABadValue, Sums, "published despite a bad value"),
        (Bug::MixesUpParts, Version1, "does not open"),
        (Bug::LeavesAnUploadOutOfTheShards, Version1, "does not open"),
        (Bug::IgnoresAShardsLease, Version2, "counts a shard twice"),
        (Bug::SkipsTheLastShard, Version2, "lacks a shard's sum"),
        (Bug::RefundsAttemptsAtARestart, Private, "overspends"),
        (Bug::CountsAnAttemptLate, Private, "overspends"),
        (Bug::GoesOnWithTooLittleNoise, Private, "cohort is too small"),
    ] {
        let mut seeds = (0..1000).filter(|&seed| Workload::of(seed) == workload);
        let broken = seeds.find_map(|seed| Schedule::run(seed, Some(bug)).err());
        assert!(broken.as_ref().is_some_and(|broken| broken.contains(rule)), "{bug:?}: {broken:?}");
    }
}
