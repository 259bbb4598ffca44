//! When seals close, those who sealed are the cohort, for good.
//!
//! A round that cannot end well is voided here, because once a challenge is out its sum may be known.

use keyfold_api::{CampaignSpec, Void, VoidReason};
use keyfold_protocol::server::keeps_precision;

use super::{Clients, Closed, Committee, Round, Stage, require_cohort};

pub(super) fn close(
    spec: &CampaignSpec,
    round: &Round,
    committee: &Committee,
    cohort: Clients,
) -> Closed {
    require_cohort(spec, &cohort, "sealed")?;

    let max_weight = round.roster.values().map(|seat| seat.weight).max().unwrap_or(1);
    let weights: Vec<_> = cohort.iter().map(|client| round.roster[client].weight).collect();
    if !keeps_precision(spec.precision, round.precision, max_weight, &weights) {
        let detail =
            "the heaviest clients left, and the mean of the others would be mostly rounding";
        let left_out =
            round.roster.keys().filter(|client| !cohort.contains(client)).copied().collect();
        return Err(Stage::Void { void: Void::new(VoidReason::TooLittleWeight, detail), left_out });
    }

    committee.require(committee.holders.intersection(&cohort).count(), "sealed")?;
    Ok(Stage::Challenge { cohort, committee: committee.clone() })
}
