//! When the next round may start, and who is drawn for it.

use std::time::Duration;

use keyfold_api::{CampaignSpec, ClientId};
use rand::Rng;
use rand::seq::IteratorRandom;

use super::ClientSet;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The online clients that the next round may draw, unless they are fewer than `quorum`.
pub(crate) fn eligible(
    spec: &CampaignSpec,
    quorum: u32,
    online: ClientSet,
    left_out: &[ClientId],
) -> Option<ClientSet> {
    if online.len() < quorum as usize {
        return None;
    }
    let others = &online - &left_out.iter().copied().collect();
    // Clients are left out only until another round has started. If that kept the round from
    // starting, they would be left out for ever.
    Some(if others.len() >= spec.min_cohort as usize { others } else { online })
}

/// A random roster.
pub(crate) fn draw(spec: &CampaignSpec, eligible: &ClientSet, rng: &mut impl Rng) -> Vec<ClientId> {
    eligible.iter().copied().sample(rng, spec.max_roster as usize)
}

/// The pause after `voids` void rounds in a row, so that a lasting fault does not start rounds
/// without a break.
pub(crate) fn pause(voids: u64) -> Duration {
    voids.checked_sub(2).map_or(Duration::ZERO, |doublings| {
        LONGEST_PAUSE.min(FIRST_PAUSE * (1 << doublings.min(16)))
    })
}
