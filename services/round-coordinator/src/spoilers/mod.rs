//! Finds the clients that spoil a campaign's sums. There is no I/O here.
//!
//! An invalid sum shows only that some member of its cohort sent a false message. [`search`] finds
//! which by varying the rosters of training rounds. Where those cannot vary, [`probes`] has clients
//! send zeros.

mod history;
mod probes;
mod search;
mod suspicion;
#[cfg(test)]
mod tests;
mod trial;

use keyfold_api::{CampaignSpec, ClientId, RoundDetail, RoundKind, Spoilers, VoidReason};
use rand::Rng;
use serde::{Deserialize, Serialize};

use self::probes::ProbeSeries;
use self::search::RosterSearch;
use crate::round::ClientSet;

/// After this many spoiled training rounds in a row, the search is taken to be stuck.
const STUCK: u32 = 16;

/// A client to suspend, with the evidence in words.
pub(crate) type Spoiler = (ClientId, String);

/// How a round ended, as far as that says anything about its clients.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Published,
    /// Its sum was invalid.
    Spoiled,
    /// It was void for lack of clients.
    TooFew,
    Other,
}

/// What an investigation needs to know of a round that has ended.
#[derive(Debug)]
pub(crate) struct EndedRound {
    pub number: u64,
    pub kind: RoundKind,
    pub ending: Ending,
    pub roster: usize,
    pub cohort: ClientSet,
}

impl From<RoundDetail> for EndedRound {
    fn from(RoundDetail { round, cohort }: RoundDetail) -> Self {
        let ending = match round.void.map(|void| void.reason) {
            None => Ending::Published,
            Some(VoidReason::InvalidSum) => Ending::Spoiled,
            Some(VoidReason::TooFewClients | VoidReason::TooFewKeyHolders) => Ending::TooFew,
            Some(_) => Ending::Other,
        };
        let (roster, cohort) = (round.participation.roster as usize, cohort.into_iter().collect());
        Self { number: round.number, kind: round.kind, ending, roster, cohort }
    }
}

/// All that the coordinator has learnt about a campaign's invalid sums. It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Investigation {
    search: RosterSearch,
    probes: ProbeSeries,
    /// The number of the round after which the latest probes began.
    pub probed_after: u64,
    /// How many rounds of each kind have been spoiled since one was published.
    spoiled_training: u32,
    spoiled_sums: u32,
}

impl Investigation {
    /// Takes in the result of a round, and returns the clients to suspend.
    pub(crate) fn observe(&mut self, spec: &CampaignSpec, round: &EndedRound) -> Vec<Spoiler> {
        let spoilers = match round.kind {
            RoundKind::Probe => self.probes.observe(round),
            RoundKind::Train => Vec::from_iter(self.search.observe(round)),
            _ => Vec::new(),
        };
        if round.kind != RoundKind::Probe {
            let is_due = self.count(spec, round);
            self.probes =
                if is_due { ProbeSeries::of(&round.cohort) } else { ProbeSeries::default() };
            self.probed_after = if is_due { round.number } else { 0 };
        }
        for (client, _) in &spoilers {
            self.search.blame(*client);
            (self.spoiled_training, self.spoiled_sums) = (0, 0);
        }
        spoilers
    }

    /// Whether there is nothing to follow up, so that only a spoiled round is of interest.
    pub(crate) fn is_idle(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn is_searching(&self, spec: &CampaignSpec) -> bool {
        spec.spoilers == Spoilers::Search && self.search.is_active()
    }

    pub(crate) fn wants_probe(&self) -> bool {
        self.probes.is_pending()
    }

    /// The roster of the next probe, from among the clients that are `able` to take part in one.
    pub(crate) fn draw_probe(&mut self, able: &ClientSet) -> Option<Vec<ClientId>> {
        self.probes.draw(able)
    }

    /// The roster of a training round, or `None` if it should be drawn as usual.
    pub(crate) fn draw_training(
        &mut self,
        number: u64,
        spec: &CampaignSpec,
        online: &ClientSet,
        rng: &mut impl Rng,
    ) -> Option<Vec<ClientId>> {
        (spec.spoilers == Spoilers::Search).then(|| self.search.draw(number, spec, online, rng))?
    }

    /// Counts a round that carried data, and returns whether probes should follow it.
    fn count(&mut self, spec: &CampaignSpec, round: &EndedRound) -> bool {
        let can_search =
            spec.spoilers == Spoilers::Search && round.cohort.len() > spec.min_cohort as usize;
        let (spoiled, least) = match round.kind {
            RoundKind::Train => (&mut self.spoiled_training, if can_search { STUCK } else { 2 }),
            // An evaluation finds its scales by trying them, so a few invalid sums are usual there.
            _ => (&mut self.spoiled_sums, if spec.evaluation.is_some() { 4 } else { 2 }),
        };
        match round.ending {
            Ending::Published => *spoiled = 0,
            Ending::Spoiled => *spoiled = spoiled.saturating_add(1),
            Ending::TooFew | Ending::Other => return false,
        }
        // Probes that have found nothing are repeated ever more rarely.
        *spoiled >= least && spoiled.is_power_of_two()
    }
}
