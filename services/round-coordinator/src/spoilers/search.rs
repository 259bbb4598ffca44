//! Finds a spoiler by leaving suspects out of training rounds.
//!
//! Each roster takes about half of the suspicion, until that rests on one client. A [`Trial`] then
//! decides about it.

use std::collections::BTreeMap;

use keyfold_api::{CampaignSpec, ClientId};
use rand::seq::SliceRandom;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use super::history::History;
use super::suspicion::{self, Suspicion};
use super::trial::{INCLUSION, Trial};
use super::{EndedRound, Ending, Spoiler};
use crate::round::ClientSet;

/// The chance of guilt at which a trial starts, and that below which it is dropped.
const TRIAL_GUILT: f64 = 0.6;
const LEAST_GUILT: f64 = 0.2;
/// The most risk that a roster takes while there is no trial, and beside a trial's suspect.
const SEARCH_RISK: f64 = 0.45;
const TRIAL_RISK: f64 = 0.1;
/// With less risk than this among all clients, nobody is left out.
const LEAST_RISK: f64 = 0.05;
/// Nor is anybody once this many rounds in a row have been published for each spoiled one.
const QUIET_ROUNDS: u32 = 8;

/// The state of the search, which lasts for as long as its history has a spoiled round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RosterSearch {
    history: History,
    trial: Option<Trial>,
    /// The number of the trial's latest round, and whether the coin put the suspect in it.
    toss: Option<(u64, bool)>,
    /// The number of the latest round whose roster the search drew.
    drawn: u64,
    /// A roster of the search that was void for lack of clients. The next ones are larger.
    too_small: usize,
}

impl RosterSearch {
    /// Takes in the result of a training round, and returns any spoiler that this proves.
    pub(super) fn observe(&mut self, round: &EndedRound) -> Option<Spoiler> {
        let toss = self.toss.take().filter(|&(number, _)| number == round.number);
        let is_spoiled = match round.ending {
            Ending::Published => false,
            Ending::Spoiled => true,
            Ending::TooFew | Ending::Other => {
                if round.ending == Ending::TooFew && self.drawn == round.number {
                    self.too_small = round.roster;
                }
                // The suspect may have dropped out. Were the round ignored, the published ones
                // without it would count against it.
                if let Some((trial, (_, true))) = self.trial.as_mut().zip(toss) {
                    trial.record(true, false);
                }
                return None;
            }
        };
        self.too_small -= self.too_small.div_ceil(4);
        self.history.record(&round.cohort, is_spoiled);
        if let Some((trial, (_, was_included))) = self.trial.as_mut().zip(toss)
            // A suspect that dropped out cannot have spoiled the round.
            && !(was_included && is_spoiled && !round.cohort.contains(&trial.suspect))
        {
            trial.record(was_included, is_spoiled);
            if was_included && is_spoiled {
                trial.narrow_framers(&round.cohort);
            }
        }
        let spoiler = self.proven();
        match &spoiler {
            Some((client, _)) => self.blame(*client),
            None => self.review(),
        }
        spoiler
    }

    /// Takes the spoiled rounds that a suspended client was in as explained.
    pub(super) fn blame(&mut self, client: ClientId) {
        self.history.blame(client);
        self.trial.take_if(|trial| trial.suspect == client);
        self.review();
    }

    /// Whether rosters are leaving suspects out. One spoiled round is not enough for that.
    pub(super) fn is_active(&self) -> bool {
        let risk = || suspicion::estimate(&self.history).values().map(|it| it.risk).sum::<f64>();
        let spoiled = self.history.spoiled;
        spoiled.count_ones() >= 2
            && spoiled.trailing_zeros() < QUIET_ROUNDS * spoiled.count_ones()
            && (self.trial.is_some() || risk() >= LEAST_RISK)
    }

    /// The roster of round `number`, or `None` if the search has no wish or no room for one.
    pub(super) fn draw(
        &mut self,
        number: u64,
        spec: &CampaignSpec,
        online: &ClientSet,
        rng: &mut impl Rng,
    ) -> Option<Vec<ClientId>> {
        let (min_cohort, most) = (spec.min_cohort as usize, spec.max_roster as usize);
        if online.len() <= min_cohort || !self.is_active() {
            return None;
        }
        // If even the largest roster has been too small, the campaign needs all of its clients.
        let largest = most.min(online.len() - 1);
        if self.too_small >= largest {
            return None;
        }
        let least = (self.too_small + self.too_small.div_ceil(2)).clamp(min_cohort, largest);
        let trial = self.trial.as_ref().filter(|it| online.contains(&it.suspect));
        let suspect = trial.map(|it| it.suspect);
        let others = online.iter().copied().filter(|&client| Some(client) != suspect);
        let mut ranked = by_risk(others, &suspicion::estimate(&self.history), rng);

        let Some(trial) = trial else {
            let half = ranked.iter().map(|(_, risk)| risk).sum::<f64>() / 2.0;
            if half < LEAST_RISK / 2.0 {
                return None;
            }
            self.drawn = number;
            ranked.truncate(within(&ranked, half.min(SEARCH_RISK)).clamp(least, online.len() - 1));
            return Some(ranked.iter().rev().take(most).map(|&(client, _)| client).collect());
        };
        ranked.truncate(within(&ranked, TRIAL_RISK).clamp(least, most));
        let mut roster = Vec::from_iter(ranked.into_iter().map(|(client, _)| client));
        // Those that could be framing the suspect take turns to stay out, until none could be.
        roster.shuffle(rng);
        roster.sort_by_key(|client| trial.could_be_framed_by(client));
        let cleared = roster.partition_point(|client| !trial.could_be_framed_by(client));
        roster.truncate(cleared.max(least).max(roster.len().div_ceil(2)));

        // The coin is tossed last and changes only one seat, so nothing else depends on it.
        let is_included = rng.random_bool(INCLUSION);
        if is_included {
            *roster.last_mut()? = trial.suspect;
        }
        (self.drawn, self.toss) = (number, Some((number, is_included)));
        Some(roster)
    }

    /// The suspect, if its trial is proven and no other client could have framed it.
    fn proven(&self) -> Option<Spoiler> {
        let trial = self.trial.as_ref().filter(|it| it.is_proven() && !it.could_be_framed())?;
        (self.history.spoiled != 0).then(|| (trial.suspect, trial.describe()))
    }

    /// Drops a trial that has failed, and starts one if there is a suspect.
    fn review(&mut self) {
        if self.history.spoiled == 0 {
            *self = Self::default();
        }
        let suspicion = suspicion::estimate(&self.history);
        let guilt = |client| suspicion.get(&client).map_or(0.0, |it| it.guilt);
        self.trial.take_if(|trial| trial.is_dismissed() || guilt(trial.suspect) < LEAST_GUILT);
        let suspects = suspicion.iter().filter(|(_, it)| it.guilt > TRIAL_GUILT);
        let worst = suspects.max_by(|(_, a), (_, b)| a.risk.total_cmp(&b.risk));
        self.trial = self.trial.take().or(worst.map(|(&client, _)| Trial::of(client)));
    }
}

/// Clients with their risks, from the lowest. Equal ones are in random order.
fn by_risk(
    clients: impl Iterator<Item = ClientId>,
    suspicion: &BTreeMap<ClientId, Suspicion>,
    rng: &mut impl Rng,
) -> Vec<(ClientId, f64)> {
    let mut ranked =
        Vec::from_iter(clients.map(|it| (it, suspicion.get(&it).map_or(0.0, |it| it.risk))));
    ranked.shuffle(rng);
    ranked.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    ranked
}

/// How many of the first clients have a summed risk nearest to `budget`.
fn within(ranked: &[(ClientId, f64)], budget: f64) -> usize {
    let mut sum = 0.0;
    let fits = |(_, risk): &&(_, f64)| {
        sum += risk;
        sum - risk / 2.0 <= budget
    };
    ranked.iter().take_while(fits).count()
}
