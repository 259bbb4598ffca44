//! Finds a broken client with `probe` rounds, by halving each group that fails one.

use keyfold_api::ClientId;
use keyfold_protocol::MAX_PROBE_ROSTER;
use serde::{Deserialize, Serialize};

use super::{EndedRound, Ending, Spoiler};
use crate::round::ClientSet;

/// A series of probes that covers the cohort of one spoiled round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ProbeSeries {
    /// The groups that are still to be probed. The last is next.
    groups: Vec<Vec<ClientId>>,
    /// The clients that have failed a probe alone, each with that round's number.
    failed: Vec<(ClientId, u64)>,
    /// Whether any probe has passed. If none does, the fault may be the server's.
    has_passed: bool,
}

impl ProbeSeries {
    pub(super) fn of(cohort: &ClientSet) -> Self {
        let cohort = Vec::from_iter(cohort.iter().copied());
        let groups = cohort.chunks(MAX_PROBE_ROSTER as usize).map(Vec::from).collect();
        Self { groups, ..Self::default() }
    }

    pub(super) fn is_pending(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Takes the next group, without the clients that cannot be probed now.
    pub(super) fn draw(&mut self, able: &ClientSet) -> Option<Vec<ClientId>> {
        let groups = std::iter::from_fn(|| self.groups.pop());
        let present =
            |group: Vec<_>| Vec::from_iter(group.into_iter().filter(|it| able.contains(it)));
        groups.map(present).find(|group| !group.is_empty())
    }

    /// Takes in the result of a probe, and returns the clients that are now known to be broken.
    pub(super) fn observe(&mut self, probe: &EndedRound) -> Vec<Spoiler> {
        match (probe.ending, &Vec::from_iter(probe.cohort.iter().copied())[..]) {
            (Ending::Published, _) => self.has_passed = true,
            (Ending::Spoiled, &[client]) => self.failed.push((client, probe.number)),
            (Ending::Spoiled, cohort) => {
                let (first, second) = cohort.split_at(cohort.len() / 2);
                self.groups.extend([first.into(), second.into()]);
            }
            (Ending::TooFew | Ending::Other, _) => {}
        }
        let proven = if self.has_passed { std::mem::take(&mut self.failed) } else { Vec::new() };
        let detail = |round| {
            format!("in round {round} it alone was probed, and its zeros did not add up to zero")
        };
        proven.into_iter().map(|(client, round)| (client, detail(round))).collect()
    }
}
