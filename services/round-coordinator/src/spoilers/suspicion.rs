//! Estimates how likely each client is to be a spoiler, by belief propagation as in group testing.
//!
//! The estimates only choose rosters and suspects. No suspension rests on them.

use std::collections::BTreeMap;
use std::iter::zip;

use keyfold_api::ClientId;

use super::history::{History, Rounds};

/// The kinds of spoiler that are considered: the share of its rounds that each spoils, and how
/// common that kind is taken to be.
const KINDS: [(f64, f64); 3] = [(0.97, 0.7), (0.5, 0.2), (0.15, 0.1)];
/// The chance of a spoiled round that no listed client causes. It keeps every ratio finite.
const LEAK: f64 = 1e-4;
const PASSES: usize = 6;
/// Only the latest spoiled rounds are weighed, which bounds the work.
const MAX_SPOILED: usize = 32;

/// A client's odds of being each kind of spoiler, against being honest.
type Odds = [f64; KINDS.len()];

/// What the rounds so far suggest about one client.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Suspicion {
    /// The chance that it is a spoiler.
    pub guilt: f64,
    /// The chance that it spoils the next round that it is in.
    pub risk: f64,
}

impl Suspicion {
    fn of(odds: &Odds) -> Self {
        let total: f64 = odds.iter().sum();
        let spoils: f64 = zip(odds, KINDS).map(|(odds, (rate, _))| odds * rate).sum();
        Self { guilt: total / (1.0 + total), risk: spoils / (1.0 + total) }
    }
}

/// The suspicion on each client that has been in a spoiled round.
pub(super) fn estimate(history: &History) -> BTreeMap<ClientId, Suspicion> {
    let cohorts = Vec::from_iter(history.cohorts.values().copied());
    // One spoiler is expected beforehand, and each published round speaks for its members.
    let prior = |rounds: &Rounds| {
        let published = (rounds & history.published).count_ones() as i32;
        KINDS.map(|(rate, share)| share / cohorts.len() as f64 * (1.0 - rate).powi(published))
    };
    let mut odds = Vec::from_iter(cohorts.iter().map(prior));

    let spoiled = (0..Rounds::BITS).filter(|bit| history.spoiled >> bit & 1 == 1);
    let members = |bit: u32| {
        let members = (0..cohorts.len()).filter(|&client| cohorts[client] >> bit & 1 == 1);
        Vec::from_iter(members.map(|client| (client, [1.0; KINDS.len()])))
    };
    let mut rounds = Vec::from_iter(spoiled.take(MAX_SPOILED).map(members));
    for _ in 0..PASSES {
        rounds.iter_mut().rev().for_each(|members| share_blame(members, &mut odds));
    }
    zip(history.cohorts.keys().copied(), odds.iter().map(Suspicion::of)).collect()
}

/// Replaces the factor by which one spoiled round raises each member's odds. The factor is large
/// if the other members are unlikely to have spoiled it.
fn share_blame(members: &mut [(usize, Odds)], odds: &mut [Odds]) {
    let mut all_behave = 1.0 - LEAK;
    for (client, factors) in &*members {
        zip(&mut odds[*client], factors).for_each(|(odds, factor)| *odds /= factor);
        all_behave *= 1.0 - Suspicion::of(&odds[*client]).risk;
    }
    for (client, factors) in members {
        let others_behave = all_behave / (1.0 - Suspicion::of(&odds[*client]).risk);
        *factors =
            KINDS.map(|(rate, _)| (1.0 - others_behave * (1.0 - rate)) / (1.0 - others_behave));
        zip(&mut odds[*client], factors).for_each(|(odds, factor)| *odds *= *factor);
    }
}
