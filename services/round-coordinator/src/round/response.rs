//! With enough responses, the round goes to an aggregator.

use keyfold_api::VoidReason;

use super::{ClientSet, Committee, PhaseOutcome, Stage, void};

pub(super) fn close(
    cohort: &ClientSet,
    committee: &Committee,
    responders: &ClientSet,
    false_tags: usize,
) -> PhaseOutcome {
    // Either a member's seal was false, or these holders lie. Both are the work of a spoiler.
    let shortfall = committee.needed().saturating_sub(responders.len());
    if (1..=false_tags).contains(&shortfall) {
        let detail = format!(
            "{false_tags} of {} key holders found a capsule that does not match its tag, so some \
             client has sent a false message",
            committee.holders.len()
        );
        return Err(void(VoidReason::InvalidSum, detail));
    }
    committee.require(responders.len(), "responded")?;
    Ok(Stage::Aggregate { cohort: cohort.clone(), committee: committee.clone() })
}
