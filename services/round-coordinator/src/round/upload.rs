//! When uploads close, each uploader is called to the roll.

use keyfold_api::CampaignSpec;

use super::{Clients, Closed, Stage, require_cohort};

pub(super) fn close(spec: &CampaignSpec, uploaders: Clients) -> Closed {
    require_cohort(spec, &uploaders, "uploaded")?;
    Ok(Stage::RollCall { uploaders })
}
