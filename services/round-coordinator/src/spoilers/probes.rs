//! Finds a broken client with `probe` rounds, by halving each group that fails one.

use std::collections::BTreeMap;

use keyfold_api::ClientId;
use keyfold_protocol::MAX_PROBE_ROSTER;
use serde::{Deserialize, Serialize};

use super::{EndedRound, Ending, Spoiler};
use crate::round::ClientSet;

/// How many probes in a row a client must fail alone. One failure could be the server's.
const SOLO_FAILURES: usize = 3;
/// How many times a series goes back to clients that have missed their probe.
const RETRIES: u32 = 4;

/// A series of probes that covers the cohort of one spoiled round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ProbeSeries {
    /// The groups that are still to be probed. The last is next.
    groups: Vec<Vec<ClientId>>,
    /// The roster of the latest probe.
    drawn: Vec<ClientId>,
    retries: u32,
    /// The numbers of the probes that each client has failed alone.
    failed: BTreeMap<ClientId, Vec<u64>>,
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
        self.drawn = groups.map(present).find(|group| !group.is_empty())?;
        Some(self.drawn.clone())
    }

    /// Takes in the result of a probe, and returns the clients that are now known to be broken.
    pub(super) fn observe(&mut self, probe: &EndedRound) -> Vec<Spoiler> {
        let has_result = matches!(probe.ending, Ending::Published | Ending::Spoiled);
        let mut missed = std::mem::take(&mut self.drawn);
        missed.retain(|client| !(has_result && probe.cohort.contains(client)));
        if !missed.is_empty() && self.retries < RETRIES {
            self.retries += 1;
            self.groups.push(missed);
        }
        match (probe.ending, &Vec::from_iter(probe.cohort.iter().copied())[..]) {
            (Ending::Published, _) => self.has_passed = true,
            (Ending::Spoiled, &[client]) => {
                let failed = self.failed.entry(client).or_default();
                failed.push(probe.number);
                if failed.len() < SOLO_FAILURES {
                    self.groups.push(vec![client]);
                }
            }
            (Ending::Spoiled, cohort) => {
                let (first, second) = cohort.split_at(cohort.len() / 2);
                self.groups.extend([first.into(), second.into()]);
            }
            (Ending::TooFew | Ending::Other, _) => {}
        }
        let proven =
            self.failed.extract_if(.., |_, it| self.has_passed && it.len() >= SOLO_FAILURES);
        let detail = |rounds| {
            format!(
                "in rounds {rounds:?} it alone was probed, and its zeros did not add up to zero"
            )
        };
        proven.map(|(client, rounds)| (client, detail(rounds))).collect()
    }
}
