//! Ranges that follow the clients' changes.

use std::collections::BTreeMap;

use keyfold_model::Model;
use keyfold_model::encoding::Range;

use crate::campaign::{Campaign, assert_near, scalar, single, tensor};

const TARGET: f64 = 1.0;

/// The range after a first round in which the clients change by these amounts.
fn range_after(changes: &[f64]) -> f64 {
    let mut campaign = Campaign::new(single(&[0.0f64; 3]));
    campaign.average(changes.iter().map(|&change| single(&[change / 3.0, change, 0.0])));
    campaign.range("w")
}

fn layers(changes: [f64; 5]) -> Model {
    ["a", "b", "c", "d", "e"].into_iter().zip(changes.map(|x| tensor(&[x; 2]))).collect()
}

#[test]
fn ranges_start_at_8_or_2_to_the_16_for_integers_and_fall_to_8_if_nothing_changes() {
    let mut campaign = Campaign::new(Model::from_iter([
        ("bool", tensor(&[true; 2])),
        ("exact", scalar(0i64)),
        ("float", scalar(0.0f32)),
        ("integer", tensor(&[0u8; 2])),
    ]));
    let sizes = |c: &Campaign| c.ranges().into_values().map(Range::size).collect::<Vec<_>>();
    assert_eq!(sizes(&campaign), [8.0, 8.0, 65_536.0]);
    campaign.average(vec![campaign.model.clone(); 2]);
    assert_eq!(sizes(&campaign), [8.0, 8.0, 8.0]);
}

#[test]
fn the_next_range_is_twice_the_power_of_two_that_holds_the_largest_change() {
    assert_eq!(range_after(&[0.01, -0.2, 0.0]), 0.5);
    assert_eq!(range_after(&[0.25, 0.25]), 0.5);
    assert_eq!(range_after(&[0.25, 0.25f64.next_up()]), 1.0);
}

#[test]
fn a_range_stays_from_2_to_the_minus_29_to_2_to_the_31() {
    assert_eq!(range_after(&[5e-324, 1e-20]), 2f64.powi(-29));
    assert_eq!(range_after(&[2f64.powi(30); 2]), 2f64.powi(31));
    assert_eq!(range_after(&[f64::MAX; 2]), 2f64.powi(31));
}

#[test]
fn a_round_names_the_clipped_tensor_and_the_next_range_holds_the_change() {
    for (change, wider) in [(9.0, 32.0), (1e6, 2f64.powi(21))] {
        let mut campaign = Campaign::new(layers([0.0; 5]));
        let changes = [change, change, change, 8.0];
        let first = campaign.average(changes.map(|x| layers([x, 8.0, -8.0, 1.0, 0.0])));
        assert_eq!(first.clipped, BTreeMap::from([("a".into(), 3)]));
        assert_near(campaign.values::<f64>("a"), &[8.0; 2], 1e-12);
        assert_eq!(campaign.range("a"), wider);

        let second = campaign.average(vec![campaign.moved("a", change); 4]);
        assert!(second.clipped.is_empty());
        assert_near(campaign.values::<f64>("a"), &[8.0 + change; 2], wider / 32_767.0);
    }
}

#[test]
fn clipping_is_counted_at_the_smallest_and_the_largest_range() {
    for range in [2f64.powi(-30), 2f64.powi(31)] {
        let mut campaign = Campaign::new(single(&[0.0f64]));
        campaign.fixed_range = Range::holding(range);
        let changes = [0.0, range, range.next_up(), -f64::MAX];
        assert_eq!(campaign.average(changes.map(|x| single(&[x]))).clipped["w"], 2);
    }
}

#[test]
fn a_large_change_is_remembered_for_three_rounds() {
    let mut campaign = Campaign::new(single(&[0.0f64]));
    let ranges = [3.0, 0.1, 0.1, 0.1, 0.0, 0.0, 0.0].map(|change| {
        campaign.average(vec![campaign.moved("w", change); 2]);
        campaign.range("w")
    });
    assert_eq!(ranges, [8.0, 8.0, 8.0, 0.25, 0.25, 0.25, 8.0]);
}

#[test]
fn a_bound_beyond_256_times_the_lower_median_holds_the_range_but_never_widens_it() {
    assert_eq!(range_after(&[1.0, 1.0, 128.0]), 2.0 * 128.0);
    assert_eq!(range_after(&[1.0, 1.0, 256.0]), 2.0 * 256.0);
    assert_eq!(range_after(&[1.0, 1.0, 512.0]), 8.0);
    assert_eq!(range_after(&[0.25, 1.0, 16.0, 1e9]), 2.0 * 16.0);
    assert_eq!(range_after(&[0.001, 0.001, 1e9]), 2.0 * 256.0 / 512.0);
    // Clients that changed nothing do not pull the median down.
    assert_eq!(range_after(&[0.0, 0.0, 0.0, 1.0, 256.0]), 2.0 * 256.0);
}

/// Nine clients descend towards `TARGET` by at most `limit` a round. The tenth adds 1e9 to the
/// first weight. Returns the range after each round.
fn train_beside_an_outlier(campaign: &mut Campaign, limit: f64) -> Vec<f64> {
    let round = |_| {
        let step = |x: f64| x + (0.5 * (TARGET - x)).clamp(-limit, limit);
        let honest: Vec<_> = campaign.values::<f64>("w").iter().map(|&x| step(x)).collect();
        let mut trained = vec![single(&honest); 10];
        trained[9].values_mut::<f64>("w").unwrap()[0] += 1e9;
        assert!(campaign.average(trained).clipped["w"] >= 1);
        campaign.range("w")
    };
    (0..30).map(round).collect()
}

/// Without a limit, the others' steps grow with the damage that the outlier does.
#[test]
fn beside_an_outlier_the_range_stops_growing_and_the_model_learns() {
    for limit in [0.1, f64::INFINITY] {
        let mut campaign = Campaign::new(single(&[0.0f64; 50]));
        assert_eq!(train_beside_an_outlier(&mut campaign, limit), [8.0; 30]);
        assert_near(&campaign.values::<f64>("w")[1..], &[TARGET; 49], 0.001);
    }
}

#[test]
fn beside_an_outlier_a_fixed_range_stays_fixed() {
    let mut campaign = Campaign::new(single(&[0.0f64; 50]));
    campaign.fixed_range = Range::holding(1.0);
    assert_eq!(train_beside_an_outlier(&mut campaign, f64::INFINITY), [1.0; 30]);
    assert_near(&campaign.values::<f64>("w")[1..], &[TARGET; 49], 1e-4);
}

#[test]
fn an_unchanged_float_tensor_takes_the_lower_median_of_the_other_floats_ranges() {
    let model = |changes, count: i32| {
        let mut model = layers(changes);
        model.insert("counted", tensor(&[count; 2]));
        model.insert("idle", tensor(&[0i32; 2]));
        model
    };
    let mut campaign = Campaign::new(model([0.0; 5], 0));
    campaign.average(vec![model([4.0, 0.125, 0.0, 1.0, 0.25], 1000); 2]);
    assert_eq!(["c", "counted", "idle"].map(|name| campaign.range(name)), [0.5, 2048.0, 8.0]);
}

#[test]
fn a_frozen_layer_keeps_its_bits_and_is_precise_from_its_first_change() {
    let frozen = tensor(&[0.1f64, -0.0, 1e-300]);
    let mut campaign =
        Campaign::new(Model::from_iter([("body", frozen.clone()), ("head", tensor(&[0.0f64]))]));
    for _ in 0..5 {
        campaign.average(vec![campaign.moved("head", 1e-4); 3]);
        assert_eq!(campaign.model.get("body"), Some(&frozen));
    }
    let thawed = campaign.average(vec![campaign.moved("body", 1e-4); 3]);
    assert!(thawed.clipped.is_empty());
    assert_near(campaign.values::<f64>("body"), &[0.1001, 1e-4, 1e-4], 1e-8);
}

#[test]
fn a_fixed_range_stays_and_goes_on_clipping() {
    let mut campaign = Campaign::new(single(&[0.0f64]));
    campaign.fixed_range = Range::holding(0.3);
    for _ in 0..3 {
        assert_eq!(campaign.average(vec![campaign.moved("w", 2.0); 2]).clipped["w"], 2);
    }
    assert_near(campaign.values::<f64>("w"), &[3.0 * 0.5], 1e-12);
}

#[test]
fn a_range_can_be_declared_above_zero_and_up_to_2_to_the_31() {
    let top = 2f64.powi(31);
    for size in [0.0, -1.0, f64::NAN, f64::INFINITY, top.next_up()] {
        assert_eq!(Range::holding(size), None, "{size}");
    }
    let sizes = [1e-300, 0.5, 0.51, top].map(|size| Range::holding(size).unwrap().size());
    assert_eq!(sizes, [2f64.powi(-30), 0.5, 1.0, top]);
}
