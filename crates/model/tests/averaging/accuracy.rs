//! How close the decoded mean is to the true one.

use keyfold_model::encoding::Range;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::campaign::{Campaign, assert_near, client, single};

/// The values that one change becomes under each of the 65,536 dithers.
fn under_every_dither(precision: u32, weight: u32, max_weight: u32, change: f64) -> Vec<u32> {
    let dither: Vec<_> = (0..=u16::MAX).collect();
    let mut campaign = Campaign::new(single(&vec![0.0f64; dither.len()]));
    campaign.precision = precision;
    let client = client(weight, campaign.moved("w", change));
    let mut values = vec![0; dither.len()];
    campaign.update(&campaign.layout(max_weight), &client).unwrap().fill(0, &dither, &mut values);
    values
}

#[test]
fn stochastic_rounding_picks_a_neighbour_and_has_no_bias() {
    for precision in [8, 16, 17, 24] {
        let half = 2f64.powi(precision as i32 - 1) - 1.0;
        for (weight, change) in [(7, 1e-5), (7, -1e-5), (7, 7.999_999), (3, -2.5), (1, 0.3)] {
            let exact = half + half * (f64::from(weight) / 7.0) * (change / 8.0);
            let values = under_every_dither(precision, weight, 7, change);
            assert!(values.iter().all(|&value| (f64::from(value) - exact).abs() < 1.0));
            let mean = values.iter().map(|&value| f64::from(value)).sum::<f64>() / 65_536.0;
            assert_near(&[mean], &[exact], 2f64.powi(-17) + 1e-8);
        }
    }
}

#[test]
fn no_dither_moves_zero_or_carries_a_value_past_the_range() {
    for precision in [8, 16, 24] {
        let half = (1 << (precision - 1)) - 1;
        let cases = [(0.0, half), (8.0, 2 * half), (f64::MAX, 2 * half), (-8.0, 0), (-9.0, 0)];
        for (change, expected) in cases {
            let values = under_every_dither(precision, u32::MAX, u32::MAX, change);
            assert!(values.iter().all(|&value| value == expected), "{change} at {precision} bits");
        }
    }
}

#[test]
fn ten_clients_of_60000_examples_at_the_bound_give_the_exact_mean() {
    for precision in [8, 16, 24] {
        let mut campaign = Campaign::new(single(&[0.0f32; 4]));
        campaign.precision = precision;
        let sign = |positive| if positive { 8.0f32 } else { -8.0 };
        let trained = |i| single(&[8.0, -8.0, sign(i < 5), sign(i < 8)]);
        let average =
            campaign.round(&(0..10).map(|i| client(60_000, trained(i))).collect::<Vec<_>>());
        assert_eq!(campaign.values::<f32>("w"), [8.0, -8.0, 0.0, 4.8]);
        assert!(average.clipped.is_empty());
    }
}

#[test]
fn a_light_client_is_clipped_at_the_range_before_its_weight_applies() {
    let mut campaign = Campaign::new(single(&[0.0f64]));
    campaign.round(&[client(1, single(&[1000.0f64])), client(3, single(&[0.0f64]))]);
    assert_near(campaign.values::<f64>("w"), &[8.0 / 4.0], 1e-3);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_mean_is_within_the_promised_bound(
        precision in 8..=24u32,
        exponent in -30..=31,
        clients in prop::collection::vec(
            (prop_oneof![1..10u32, 1..=u32::MAX], prop::array::uniform16(-1.0..=1.0f64)),
            2..12,
        ),
    ) {
        let range = 2f64.powi(exponent);
        let mut campaign = Campaign::new(single(&[0.0f64; 16]));
        (campaign.precision, campaign.fixed_range) = (precision, Range::holding(range));
        let cohort = clients.iter().map(|(weight, x)| client(*weight, single(&x.map(|x| x * range))));
        campaign.round(&cohort.collect::<Vec<_>>());

        let weights = || clients.iter().map(|(weight, _)| f64::from(*weight));
        let total: f64 = weights().sum();
        let sum = |i: usize| clients.iter().map(|(w, x)| f64::from(*w) * x[i] * range).sum::<f64>();
        let expected: Vec<_> = (0..16).map(|i| sum(i) / total).collect();
        let step = range / (2f64.powi(precision as i32 - 1) - 1.0);
        let bound = step * clients.len() as f64 * weights().fold(0.0, f64::max) / total;
        assert_near(campaign.values::<f64>("w"), &expected, bound);
    }
}
