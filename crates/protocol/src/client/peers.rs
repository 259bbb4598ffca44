//! A client's checks on the round keys in a committee or a challenge.

use super::{Refusal, RoundContext};
use crate::RoundKey;
use crate::threads::Threads;

/// Finds exactly this entry in a list that is sorted by identity.
pub(super) fn position(sorted: &[RoundKey], entry: &RoundKey) -> Option<usize> {
    let index = sorted.binary_search_by_key(&entry.identity, |it| it.identity).ok()?;
    (sorted[index] == *entry).then_some(index)
}

/// Checks a committee or a cohort: its identities must be sorted and distinct, and each entry
/// signed and allowed by the policy. An entry under this client's identity must be `own`. In a
/// `sum` round, the identities must be exactly the list.
///
/// An entry that is also in `checked`, byte for byte, has passed before and is not verified again.
pub(super) fn check_peers(
    context: &RoundContext,
    own: &RoundKey,
    peers: &[RoundKey],
    checked: &[RoundKey],
) -> Result<(), Refusal> {
    if let Some(pair) = peers.windows(2).find(|pair| pair[0].identity >= pair[1].identity) {
        return Err(Refusal::NotDistinct(pair[1].identity));
    }
    let identities = peers.iter().map(|peer| &peer.identity);
    if context.terms.list.as_ref().is_some_and(|list| !identities.eq(list)) {
        return Err(Refusal::NotTheList);
    }
    let check = |peer: &RoundKey| {
        peer.verify(context.terms.round)?;
        if peer.identity == own.identity {
            return Err(Refusal::ForeignKey);
        }
        if !context.policy.admits(peer.identity) {
            return Err(Refusal::NotPinned(peer.identity));
        }
        Ok(())
    };
    let others = peers.iter().filter(|&peer| peer != own && position(checked, peer).is_none());
    Threads::for_peers(peers.len()).try_map(others, check).map(drop)
}
