//! A randomised trial of one suspect, which bounds the chance of suspending an honest client.
//!
//! A coin decides whether the suspect is in each round. If it is honest, a round's result says
//! nothing about the coin. The evidence is a likelihood ratio that bets on the two agreeing, so it is
//! then a martingale that starts at 1. By Ville's inequality it ever reaches k with a chance of at
//! most 1/k, however many rounds are tried, and whoever else spoils them.

use std::iter::zip;

use keyfold_api::ClientId;
use serde::{Deserialize, Serialize};

use crate::round::ClientSet;

/// The chance that the suspect is in a round. Below a half, the same evidence costs fewer void rounds.
pub(super) const INCLUSION: f64 = 1.0 / 3.0;
/// The evidence that suspends. A trial of an honest client reaches it at most once in this many.
pub(super) const PROOF: f64 = 1000.0;
const DISMISSAL: f64 = 0.05;
/// Published rounds count as evidence too, but nobody is suspended on those alone.
const LEAST_SPOILED: u32 = 2;

/// One way for the suspect to be guilty.
struct Hypothesis {
    /// The share of its rounds that the suspect spoils.
    own_rate: f64,
    /// The share of rounds that other clients spoil.
    others_rate: f64,
    /// Its share of the bet. These add up to 1.
    stake: f64,
}

const HYPOTHESES: [Hypothesis; 4] = [
    Hypothesis { own_rate: 0.95, others_rate: 0.01, stake: 0.7 },
    Hypothesis { own_rate: 0.5, others_rate: 0.02, stake: 0.15 },
    Hypothesis { own_rate: 0.15, others_rate: 0.01, stake: 0.05 },
    Hypothesis { own_rate: 0.5, others_rate: 0.2, stake: 0.1 },
];

/// How many of some rounds were spoiled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Tally {
    spoiled: u32,
    published: u32,
}

/// The rounds of one suspect's trial so far.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Trial {
    pub suspect: ClientId,
    with: Tally,
    without: Tally,
    /// The other clients that were in every spoiled round with the suspect, once there has been one.
    framers: Option<ClientSet>,
}

impl Trial {
    pub(super) fn of(suspect: ClientId) -> Self {
        Self { suspect, with: Tally::default(), without: Tally::default(), framers: None }
    }

    pub(super) fn record(&mut self, was_included: bool, is_spoiled: bool) {
        let tally = if was_included { &mut self.with } else { &mut self.without };
        *(if is_spoiled { &mut tally.spoiled } else { &mut tally.published }) += 1;
    }

    /// Takes in the cohort of a spoiled round that the suspect was in.
    pub(super) fn narrow_framers(&mut self, cohort: &ClientSet) {
        let framers = self.framers.get_or_insert_with(|| cohort.clone());
        framers.retain(|client| cohort.contains(client) && *client != self.suspect);
    }

    /// Whether this client could have spoiled every round that counts against the suspect.
    pub(super) fn could_be_framed_by(&self, client: &ClientId) -> bool {
        self.framers.as_ref().is_none_or(|framers| framers.contains(client))
    }

    pub(super) fn could_be_framed(&self) -> bool {
        self.framers.as_ref().is_none_or(|framers| !framers.is_empty())
    }

    pub(super) fn is_proven(&self) -> bool {
        self.evidence() >= PROOF && self.with.spoiled >= LEAST_SPOILED
    }

    pub(super) fn is_dismissed(&self) -> bool {
        self.evidence() < DISMISSAL
    }

    /// The evidence in words, for the suspect and the tenant.
    pub(super) fn describe(&self) -> String {
        let [with, without] = [self.with, self.without]
            .map(|it| format!("{} of {}", it.spoiled, it.spoiled + it.published));
        format!(
            "the sum was invalid in {with} rounds that drew it by lot, and in {without} that left it out"
        )
    }

    /// How much better the results predict the coin if the suspect is guilty than if it is honest.
    fn evidence(&self) -> f64 {
        let bet = |it: &Hypothesis| {
            let spoiled = [1.0 - (1.0 - it.own_rate) * (1.0 - it.others_rate), it.others_rate];
            let overall = INCLUSION * spoiled[0] + (1.0 - INCLUSION) * spoiled[1];
            let log_ratio = |(tally, spoiled): (Tally, f64)| {
                f64::from(tally.spoiled) * (spoiled / overall).ln()
                    + f64::from(tally.published) * ((1.0 - spoiled) / (1.0 - overall)).ln()
            };
            it.stake * zip([self.with, self.without], spoiled).map(log_ratio).sum::<f64>().exp()
        };
        HYPOTHESES.iter().map(bet).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// The exact chance of a proof within 120 rounds, by following every tally that can arise.
    fn chance_of_proof(spoiled_with: f64, spoiled_without: f64) -> f64 {
        let (mut open, mut proven) = (vec![(Trial::of(ClientId(uuid::Uuid::nil())), 1.0)], 0.0);
        for _ in 0..120 {
            let mut next = BTreeMap::new();
            for (trial, chance) in open {
                for (is_in, is_spoiled) in
                    [(true, true), (true, false), (false, true), (false, false)]
                {
                    let (coin, rate) = if is_in {
                        (INCLUSION, spoiled_with)
                    } else {
                        (1.0 - INCLUSION, spoiled_without)
                    };
                    let mut trial = trial.clone();
                    trial.record(is_in, is_spoiled);
                    let key = (trial.with.spoiled, trial.with.published, trial.without.spoiled);
                    next.entry(key).or_insert((trial, 0.0)).1 +=
                        chance * coin * if is_spoiled { rate } else { 1.0 - rate };
                }
            }
            open = Vec::from_iter(
                next.into_values().filter(|(it, chance)| *chance > 1e-12 && !it.is_dismissed()),
            );
            proven += open.extract_if(.., |(it, _)| it.is_proven()).map(|(_, it)| it).sum::<f64>();
        }
        proven
    }

    #[test]
    fn an_honest_suspect_is_rarely_convicted_whatever_share_of_rounds_others_spoil() {
        for rate in [0.05, 0.2, 0.35, 0.5, 0.9] {
            assert!(chance_of_proof(rate, rate) < 0.001, "{rate}");
        }
        assert!(chance_of_proof(1.0, 0.0) > 0.999 && chance_of_proof(0.5, 0.0) > 0.95);
    }
}
