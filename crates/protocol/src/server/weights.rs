//! Chooses a round's precision, and checks that enough of it is left, when clients' weights differ.

use keyfold_model::encoding::PRECISIONS;

use crate::Packing;

/// Chooses the number of bits in each value, for a roster with these weights. Returns `None` if the
/// roster is too large even for the `campaign`'s own precision.
///
/// Values are scaled by the largest weight, so a client of median weight uses only part of the
/// range. This adds the bits that it loses, as far as they fit. Until `ranges_known`, the ranges
/// are a wide guess, so as many bits as fit are used.
pub fn precision(campaign: u32, weights: &[u32], ranges_known: bool) -> Option<u32> {
    let mut sorted = weights.to_vec();
    sorted.sort_unstable();
    let (largest, median) = (*sorted.last()?, sorted[(sorted.len() - 1) / 2]);
    let extra = largest.checked_div(median)?.ilog2();
    let wanted = if ranges_known { campaign + extra } else { u32::MAX };
    let roster = u32::try_from(weights.len()).ok()?;
    (campaign..=wanted.min(*PRECISIONS.end()))
        .rev()
        .find(|&bits| Packing::new(bits, roster).is_some())
}

/// Whether the mean over a cohort with these weights keeps at least half of the `campaign`'s bits,
/// in a round with this `precision` and `max_weight`.
///
/// It may not if the heaviest clients have left, since the others' values are then mostly rounding.
pub fn keeps_precision(campaign: u32, precision: u32, max_weight: u32, cohort: &[u32]) -> bool {
    let total: u128 = cohort.iter().map(|&weight| u128::from(weight)).sum();
    let most = cohort.len() as u128 * u128::from(max_weight);
    // precision − log2(most / total) ≥ campaign / 2, squared to stay in integers.
    (total * total).saturating_mul(1 << (2 * precision).saturating_sub(campaign)) >= most * most
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn precision_makes_up_for_a_heavy_client_as_far_as_it_can() {
        assert_eq!(precision(16, &[600; 10], true), Some(16));
        assert_eq!(precision(16, &[100, 100, 799], true), Some(18));
        assert_eq!(precision(16, &[100, 100, 800, 800], true), Some(19));
        assert_eq!(precision(16, &[1, 1, 400, 400, 800], true), Some(17));
        assert_eq!(precision(16, &[1, 1, u32::MAX], true), Some(24));
        assert_eq!(precision(16, &[600; 10], false), Some(24));
        assert_eq!(precision(16, &[1; 58_026], false), Some(16));
        assert_eq!(precision(16, &[1; 58_027], true), None);
    }

    #[test]
    fn a_cohort_must_keep_half_of_the_campaigns_bits() {
        // 24 − log2(65536) is exactly 8.
        assert!(keeps_precision(16, 24, 65_536, &[1, 1, 1]));
        assert!(!keeps_precision(16, 24, 65_537, &[1, 1, 1]));
        // 9 − log2(22.6…) is 4.5.
        assert!(keeps_precision(9, 9, 22, &[1, 1]));
        assert!(!keeps_precision(9, 9, 23, &[1, 1]));
        assert!(keeps_precision(8, 24, u32::MAX, &[u32::MAX; 65_520]));
    }
}
