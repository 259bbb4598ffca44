//! Who was in which of the latest rounds, and which of those had an invalid sum.

use std::collections::BTreeMap;

use keyfold_api::ClientId;
use serde::{Deserialize, Serialize};

use crate::round::ClientSet;

/// Some of the last 128 rounds whose sums were unmasked. The lowest bit is the latest.
pub(super) type Rounds = u128;

/// The cohorts and results of the latest training rounds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct History {
    /// The rounds that each client was in. A client is listed only while one of those is spoiled.
    pub cohorts: BTreeMap<ClientId, Rounds>,
    /// The rounds with an invalid sum that no suspended client accounts for.
    pub spoiled: Rounds,
    pub published: Rounds,
}

impl History {
    pub(super) fn record(&mut self, cohort: &ClientSet, is_spoiled: bool) {
        self.spoiled = self.spoiled << 1 | Rounds::from(is_spoiled);
        self.published = self.published << 1 | Rounds::from(!is_spoiled);
        self.cohorts.values_mut().for_each(|rounds| *rounds <<= 1);
        for &client in cohort {
            *self.cohorts.entry(client).or_default() |= 1;
        }
        self.forget_unsuspected();
    }

    /// Takes the spoiled rounds that a client was in as explained.
    pub(super) fn blame(&mut self, client: ClientId) {
        self.spoiled &= !self.cohorts.remove(&client).unwrap_or(0);
        self.forget_unsuspected();
    }

    fn forget_unsuspected(&mut self) {
        self.cohorts.retain(|_, rounds| *rounds & self.spoiled != 0);
    }
}
