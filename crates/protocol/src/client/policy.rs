//! A client's policy: the conditions that it enforces itself, without trusting the server.

use std::collections::BTreeSet;

use keyfold_model::encoding::Range;

use super::Refusal;
use crate::{Descriptor, Identity, SchemeId, SumDescriptor, Version};

/// A client's own conditions for taking part in a round.
#[derive(Clone, Debug)]
pub struct Policy {
    min_cohort: u32,
    colluders: u32,
    peers: Option<BTreeSet<Identity>>,
    equal_weights: bool,
    min_range: Range,
    min_precision: u32,
    min_key_holders: u32,
    min_protocol: u32,
    /// Whether to ask for as many key holders as the round's minimum cohort, too.
    holders_follow_cohort: bool,
}

/// The terms that a [`Policy`] is checked against: those of one round, or the weakest that any
/// round of a campaign can have.
#[derive(Clone, Copy, Debug)]
pub struct OfferedTerms {
    /// The fewest clients whose sum may be unmasked.
    pub min_cohort: u32,
    /// The number of colluding clients that a round withstands.
    pub colluders: u32,
    /// Whether every client has weight 1.
    pub equal_weights: bool,
    /// The smallest range of any tensor.
    pub range: Range,
    /// The number of bits in each value.
    pub precision: u32,
    /// The largest number of key holders that a round can have.
    pub key_holders: u32,
    /// The version of the protocol.
    pub protocol: u32,
}

impl OfferedTerms {
    /// The terms of `sum` rounds over this many sites. Their numbers are not weighted, clipped or
    /// quantised.
    pub fn of_sums(sites: u32, colluders: u32) -> Self {
        Self {
            min_cohort: sites,
            colluders,
            equal_weights: true,
            range: Range::MAX,
            precision: u32::MAX,
            key_holders: sites,
            protocol: 2,
        }
    }
}

/// Asks only for a cohort of at least three. In a cohort of two, each client can work out the
/// other's update from the sum.
impl Default for Policy {
    fn default() -> Self {
        Self {
            min_cohort: Self::DEFAULT_MIN_COHORT,
            colluders: 0,
            peers: None,
            equal_weights: false,
            min_range: Range::MIN,
            min_precision: 0,
            min_key_holders: 0,
            min_protocol: 0,
            holders_follow_cohort: false,
        }
    }
}

impl Policy {
    /// The minimum cohort of [`Self::default`].
    pub const DEFAULT_MIN_COHORT: u32 = 3;
    /// The least range of [`Self::strict`].
    pub const STRICT_RANGE: f64 = 1.0 / 16.0;
    /// The least precision of [`Self::strict`], in bits.
    pub const STRICT_PRECISION: u32 = 16;
    /// [`Self::strict`] asks for no more key holders than this, however large the minimum cohort.
    pub const STRICT_KEY_HOLDERS: u32 = 64;

    /// Turns on every protection: pinned `peers`, one colluder, equal weights, a least range and
    /// precision, and as many key holders as the round's minimum cohort.
    pub fn strict(peers: impl IntoIterator<Item = Identity>) -> Self {
        Self { holders_follow_cohort: true, ..Self::default() }
            .pin(peers)
            .colluders(1)
            .equal_weights(true)
            .min_range(Self::STRICT_RANGE)
            .min_precision(Self::STRICT_PRECISION)
    }

    /// Refuses rounds whose sum may cover fewer clients than this.
    #[must_use]
    pub fn min_cohort(self, min_cohort: u32) -> Self {
        Self { min_cohort, ..self }
    }

    /// Refuses rounds built to withstand fewer colluding clients than this.
    #[must_use]
    pub fn colluders(self, colluders: u32) -> Self {
        Self { colluders, ..self }
    }

    /// Refuses any key holder or cohort member that is not among `peers`, so that a server cannot
    /// fill a round with clients of its own making.
    #[must_use]
    pub fn pin(self, peers: impl IntoIterator<Item = Identity>) -> Self {
        Self { peers: Some(peers.into_iter().collect()), ..self }
    }

    /// Refuses rounds in which clients have different weights. Such weights can let a server tell
    /// the clients' contributions apart in the sum.
    #[must_use]
    pub fn equal_weights(self, equal_weights: bool) -> Self {
        Self { equal_weights, ..self }
    }

    /// Refuses rounds in which any tensor's range is below `size`. Changes are clipped to the
    /// range, so a tiny one would leave only their signs.
    #[must_use]
    pub fn min_range(self, size: f64) -> Self {
        let min_range =
            if size <= 0.0 { Range::MIN } else { Range::holding(size).unwrap_or(Range::MAX) };
        Self { min_range, ..self }
    }

    /// Refuses rounds with fewer bits for each value than this.
    #[must_use]
    pub fn min_precision(self, bits: u32) -> Self {
        Self { min_precision: bits, ..self }
    }

    /// Refuses to seal for fewer key holders than this. Enough holders that collude with the server
    /// can unmask any one update.
    #[must_use]
    pub fn min_key_holders(self, holders: u32) -> Self {
        Self { min_key_holders: holders, ..self }
    }

    /// Refuses rounds under an earlier version of the protocol. Only version 2 hides an update from
    /// a server that gets a quantum computer later.
    #[must_use]
    pub fn min_protocol(self, version: u32) -> Self {
        Self { min_protocol: version, ..self }
    }

    /// Returns a refusal for the first of the offered terms that this policy does not accept.
    #[doc(hidden)]
    pub fn check(&self, offer: &OfferedTerms) -> Result<(), Refusal> {
        let terms = [
            ("minimum cohort", offer.min_cohort, self.min_cohort),
            ("number of colluders", offer.colluders, self.colluders),
            ("precision", offer.precision, self.min_precision),
            ("protocol version", offer.protocol, self.min_protocol),
        ];
        if let Some((term, offered, required)) =
            terms.into_iter().find(|(_, offered, required)| offered < required)
        {
            return Err(Refusal::Policy { term, offered, required });
        }
        if self.equal_weights && !offer.equal_weights {
            return Err(Refusal::UnequalWeights);
        }
        if offer.range < self.min_range {
            return Err(Refusal::SmallRange { offered: offer.range, required: self.min_range });
        }
        self.check_holders(offer.key_holders, offer.min_cohort)
    }

    /// The pinned peers, if this policy pins any.
    #[doc(hidden)]
    pub fn pinned(&self) -> Option<&BTreeSet<Identity>> {
        self.peers.as_ref()
    }

    pub(super) fn check_terms(&self, descriptor: &Descriptor) -> Result<(), Refusal> {
        if self.peers.is_some() && !SchemeId::own().contains(&descriptor.scheme) {
            return Err(Refusal::CannotPin);
        }
        self.check(&OfferedTerms {
            min_cohort: descriptor.min_cohort,
            colluders: descriptor.colluders,
            equal_weights: descriptor.equal_weights,
            range: descriptor.least_range(),
            precision: descriptor.encoding.precision,
            key_holders: descriptor.roster,
            protocol: descriptor.scheme.formats() as u32,
        })
    }

    /// Checks a `sum` round for the site `own`. With pins, the list must be exactly those and `own`.
    /// A site that `has_budget` also takes a list with only some of its pins.
    pub(super) fn check_sum(
        &self,
        round: &SumDescriptor,
        own: Identity,
        has_budget: bool,
    ) -> Result<(), Refusal> {
        let sites = round.list.len() as u32;
        self.check(&OfferedTerms::of_sums(sites, round.colluders))?;
        if let Some(&stranger) = round.list.iter().find(|&&it| it != own && !self.admits(it)) {
            return Err(Refusal::NotPinned(stranger));
        }
        let mut needed = self.peers.iter().flatten().filter(|_| !has_budget).chain([&own]);
        let has_all = needed.all(|identity| round.list.binary_search(identity).is_ok());
        has_all.then_some(()).ok_or(Refusal::OtherList)
    }

    /// What still holds in a probe, which carries no data: the pins, and the least version.
    pub(super) fn for_probe(&self, version: Version) -> Result<Self, Refusal> {
        let (offered, required) = (version as u32, self.min_protocol);
        if offered < required {
            return Err(Refusal::Policy { term: "protocol version", offered, required });
        }
        Ok(Self { peers: self.peers.clone(), ..Self::default() })
    }

    /// Checks the number of key holders that is `offered` in a round with this minimum cohort.
    pub(super) fn check_holders(&self, offered: u32, min_cohort: u32) -> Result<(), Refusal> {
        let for_cohort = if self.holders_follow_cohort { min_cohort } else { 0 };
        let required = self.min_key_holders.max(for_cohort.min(Self::STRICT_KEY_HOLDERS));
        if offered < required {
            return Err(Refusal::FewHolders { offered, required });
        }
        Ok(())
    }

    pub(super) fn admits(&self, peer: Identity) -> bool {
        self.peers.as_ref().is_none_or(|peers| peers.contains(&peer))
    }
}
