//! When the upload phase closes, the roll call asks each uploader whether it is still there.

use keyfold_schemes::CohortRules;

use super::{ClientSet, PhaseOutcome, Stage, require_cohort};

pub(super) fn close(rules: CohortRules, uploaders: ClientSet) -> PhaseOutcome {
    require_cohort(rules, &uploaders, "uploaded")?;
    Ok(Stage::RollCall { uploaders })
}
