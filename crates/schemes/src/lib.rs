//! The one place that chooses a scheme by its name and version.
//!
//! A scheme is a way to hide updates and to unmask their sum. The SDK, the coordinator and the
//! aggregator know none of them. Each calls the trait for its role: [`ClientRole`],
//! [`CoordinatorRole`] or [`AggregatorRole`].
//!
//! A new scheme or version needs a module beside `keyfold`, and an entry in [`ALL`].

mod keyfold;
#[cfg(feature = "insecure-published-scheme")]
mod paper;
mod plan;
mod private_plan;
mod roles;

use keyfold_api::CampaignSpec;
use keyfold_protocol::{SchemeId, Version};

pub use self::keyfold::probe;
pub use self::plan::*;
pub use self::roles::*;

/// Whether this build has the paper's scheme, which hides nothing and is for research only.
pub const HAS_PAPER_SCHEME: bool = cfg!(feature = "insecure-published-scheme");

/// Every scheme and version in this build.
pub const ALL: &[&dyn Scheme] = &[
    &keyfold::Keyfold(Version::One),
    &keyfold::Keyfold(Version::Two),
    #[cfg(feature = "insecure-published-scheme")]
    &paper::Paper::SMALL,
    #[cfg(feature = "insecure-published-scheme")]
    &paper::Paper::LARGE,
];

/// The scheme that a round's descriptor names, if this build has it.
pub fn find(id: &SchemeId) -> Option<&'static dyn Scheme> {
    ALL.iter().copied().find(|scheme| scheme.id() == *id)
}

/// The scheme of a campaign's rounds, if this build has it.
pub fn of_campaign(spec: &CampaignSpec) -> Option<&'static dyn Scheme> {
    find(&SchemeId { name: spec.scheme.to_string(), version: spec.protocol })
}

#[cfg(test)]
mod tests {
    use keyfold_api::SchemeName;

    use super::*;

    #[test]
    fn a_campaign_gets_the_scheme_of_its_name_and_version_and_no_other() {
        let found = |scheme, protocol| {
            let mut spec = CampaignSpec::default();
            (spec.scheme, spec.protocol) = (scheme, protocol);
            of_campaign(&spec).map(|scheme| scheme.hides_updates())
        };
        assert_eq!([1, 2].map(|version| found(SchemeName::Keyfold, version)), [Some(true); 2]);
        assert_eq!([0, 3].map(|version| found(SchemeName::Keyfold, version)), [None, None]);
        for name in SchemeName::PUBLISHED {
            assert_eq!(found(name, 1), HAS_PAPER_SCHEME.then_some(false));
        }
    }
}
