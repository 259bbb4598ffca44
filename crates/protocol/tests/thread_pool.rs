//! Which rounds use rayon's global pool. A process starts it only once, so this test has its own.

#![allow(clippy::unwrap_used)]
#![allow(dead_code, reason = "the other tests use the rest of these modules")]

#[path = "rounds/play.rs"]
mod play;
#[path = "rounds/stage.rs"]
mod stage;

use play::{Script, values};
use stage::{RANGE, Stage, vector};

/// Plays a round in which every client makes the same change, and checks that it is the mean.
fn play_round(parameters: usize, script: &Script) {
    let stage = Stage::new(&vector(&vec![0.0; parameters]), &vec![1; script.last.len()], 16);
    let trained = vec![RANGE; parameters];
    let transcript = stage.play(script, |_| vector(&trained));
    assert!(values(&stage.aggregate(&transcript).unwrap()) == trained);
}

#[test]
fn small_rounds_do_not_start_the_pool_and_a_large_cohort_sums_rightly_on_it() {
    play_round(40_000, &Script::full(10, 10, 1));
    play_round(1_000_000, &Script::full(2, 2, 0));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build_global();
    pool.expect("a small round has started the pool");

    play_round(4, &Script::full(140, 4, 1));
}
