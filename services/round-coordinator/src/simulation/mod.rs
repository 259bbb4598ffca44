//! Campaigns on a virtual clock, under seeded schedules of faults.
//!
//! The round logic, the live round, the online set and the cryptography are the real ones. The
//! catalog, the network and each party's outer loop are modelled here. Tasks take turns at random,
//! and one may be interrupted at each use of a store. `SCHEDULES=100000` sets how many seeds are
//! run, and `FIRST_SEED` where they start.

mod aggregator;
mod bugs;
mod catalog;
mod client;
mod coordinator;
mod data;
mod requests;
mod rules;
mod schedule;
mod shards;
mod world;

use std::collections::BTreeMap;

use self::schedule::Schedule;

const CLIENTS: usize = 5;

#[test]
fn no_schedule_breaks_a_rule() {
    let schedules: u64 = std::env::var("SCHEDULES").map_or(100, |count| count.parse().unwrap());
    let skipped: u64 = std::env::var("FIRST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |first: usize| {
        let run =
            |seed| Schedule::run(seed, None).unwrap_or_else(|rule| panic!("seed {seed}: {rule}"));
        Vec::from_iter((skipped + first as u64..skipped + schedules).step_by(threads).flat_map(run))
    };
    let mut totals = BTreeMap::<_, u64>::new();
    std::thread::scope(|scope| {
        let shares = Vec::from_iter((0..threads).map(|first| scope.spawn(move || share(first))));
        for (name, count) in shares.into_iter().flat_map(|share| share.join().unwrap()) {
            *totals.entry(name).or_default() += count;
        }
    });
    println!("{schedules} schedules: {totals:#?}");
    for needed in [
        "models under Version1",
        "models under Version2",
        "models under Private",
        "models from shards",
        "lost leases of shards",
        "campaigns out of attempts",
        "models without some",
        "withheld metrics",
        "totals with a model",
        "totals without a model",
        "totals from stored responses",
        "rounds that a bad value voided",
        "void sum: too_few_clients",
        "refused cohorts",
        "void train: interrupted",
        "void sum: interrupted",
        "lost leases",
        "steps in a grace period",
        "tasks in replies",
        "waits of a part that is ahead",
    ] {
        assert!(totals.contains_key(needed), "no schedule has had {needed:?}");
    }
}

#[test]
fn a_seed_gives_the_same_run_again() {
    for seed in 0..4 {
        assert_eq!(Schedule::run(seed, None), Schedule::run(seed, None));
    }
}
