//! The encoding and the clip of a private campaign's next `train` round.

use keyfold_api::CampaignSpec;
use keyfold_model::Tied;
use keyfold_model::encoding::private::{Estimates, PrivateTraining, SIZES};
use keyfold_model::encoding::{Encoding, PRECISIONS, Range};
use keyfold_privacy::Unit;
use keyfold_protocol::Packing;

/// Plans the round for a roster of this size. It is `None` unless the campaign is private.
pub(crate) fn plan(
    spec: &CampaignSpec,
    estimates: &Estimates,
    roster: u32,
) -> Option<(Encoding, PrivateTraining)> {
    let (privacy, terms) = spec.privacy.as_ref().zip(spec.privacy_terms())?;
    let range = |bits| PrivateTraining::range_in_clips(&terms, bits);
    // A client cannot say that it was clamped, so there must be bits enough for all of its units. One
    // client may have nearly all of a round's records, and their number is unknown at first.
    let units = match terms.unit {
        Unit::Client => 1.0,
        Unit::Record => {
            estimates.mean_sample_size().map_or(f64::INFINITY, |it| it * f64::from(roster))
        }
    };
    let mut precision = spec.precision;
    while PrivateTraining::units_without_clamping(&terms, precision) < units
        && PRECISIONS.contains(&(precision + 1))
        && Packing::new(precision + 1, roster).is_some()
    {
        precision += 1;
    }

    let moved = privacy.clip_quantile.and_then(|quantile| estimates.next_clip(quantile));
    // Rounding must not take the range just below the campaign's least.
    let least = spec
        .min_range
        .and_then(Range::holding)
        .map_or(0.0, |it| (it.size() / range(precision)).next_up());
    let clip = moved.unwrap_or(privacy.clip).max(least).min(*SIZES.end());

    let (tied, metrics) = (Tied(spec.tied.clone()), spec.metrics.clone());
    let metric_bounds =
        metrics.iter().filter_map(|name| privacy.metric_bounds.get(name)).copied().collect();
    Some((
        Encoding { precision, max_weight: 1, ranges: Default::default(), tied, metrics },
        PrivateTraining { terms, clip, metric_bounds, statistics: spec.statistics.clone() },
    ))
}
