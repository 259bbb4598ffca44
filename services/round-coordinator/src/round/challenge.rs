//! The challenge goes out only once its cohort is on record, so there is never a second one.

use keyfold_api::VoidReason;

use super::{Clients, Closed, Committee, Stage, void};

pub(super) fn release(cohort: &Clients, committee: &Committee, recorded: bool) -> Closed {
    if !recorded {
        return Err(void(
            VoidReason::Interrupted,
            "the round's uploads were already challenged under another cohort",
        ));
    }
    Ok(Stage::Response { cohort: cohort.clone(), committee: committee.clone() })
}
