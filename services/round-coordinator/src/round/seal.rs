//! When the seal phase closes, the clients that sealed become the cohort, which never changes.
//!
//! A round that could not be published is voided here. Later would be too late for privacy, because
//! its sum can be unmasked once key holders have responded.

use keyfold_api::{CampaignSpec, Void, VoidReason};
use keyfold_schemes::CohortRules;

use super::{ClientSet, Committee, PhaseOutcome, RoundState, Stage, require_cohort};

pub(super) fn close(
    rules: CohortRules,
    spec: &CampaignSpec,
    round: &RoundState,
    committee: &Committee,
    cohort: ClientSet,
) -> PhaseOutcome {
    require_cohort(rules, &cohort, "sealed")?;

    if !round.keeps_precision(spec, &cohort) {
        let detail =
            "the heaviest clients left, and the mean of the others would be mostly rounding";
        let left_out =
            round.roster.keys().filter(|client| !cohort.contains(client)).copied().collect();
        return Err(Stage::Void { void: Void::new(VoidReason::TooLittleWeight, detail), left_out });
    }

    committee.require(committee.holders.intersection(&cohort).count(), "sealed")?;
    Ok(Stage::Challenge { cohort, committee: committee.clone() })
}
