//! Integer and bool tensors: scalars travel exactly, and the rest are quantised.

use keyfold_model::encoding::{Range, UpdateError};
use keyfold_model::{Element, Model, Tensor};

use crate::campaign::{Campaign, assert_near, client, scalar, single, tensor};

/// The weighted mean of `trained`, which must be the same as a scalar and in a larger tensor.
fn mean<T: Element + PartialEq + std::fmt::Debug>(received: T, trained: &[(u32, T)]) -> T {
    let model = |x| Model::from_iter([("scalar", scalar(x)), ("tensor", tensor(&[x; 100]))]);
    let mut campaign = Campaign::new(model(received));
    campaign.precision = 24;
    campaign
        .round(&trained.iter().map(|&(weight, x)| client(weight, model(x))).collect::<Vec<_>>());
    let mean = campaign.values::<T>("scalar")[0];
    assert_eq!(campaign.values::<T>("tensor"), [mean; 100]);
    mean
}

#[test]
fn a_batch_norm_network_keeps_its_schema_and_its_counter_is_the_rounded_mean() {
    let network = |x: f32, batches: i64| {
        Model::from_iter([
            ("conv.weight", Tensor::new(&[2, 1, 3, 3], &[x; 18]).unwrap()),
            ("bn.running_mean", tensor(&[-x; 2])),
            ("bn.running_var", tensor(&[1.0 + x; 2])),
            ("bn.num_batches_tracked", scalar(batches)),
        ])
    };
    let mut campaign = Campaign::new(network(0.0, 1000));
    campaign.round(&[client(600, network(0.5, 1019)), client(200, network(0.1, 1008))]);

    assert_eq!(campaign.model.schema(), network(0.0, 0).schema());
    assert_near(campaign.values::<f32>("conv.weight"), &[0.4; 18], 4e-4);
    assert_near(campaign.values::<f32>("bn.running_mean"), &[-0.4; 2], 4e-4);
    assert_near(campaign.values::<f32>("bn.running_var"), &[1.4; 2], 4e-4);
    // (600·1019 + 200·1008) / 800 is 1016.25.
    assert_eq!(campaign.values::<i64>("bn.num_batches_tracked"), [1016]);
}

#[test]
fn a_mean_rounds_to_the_nearest_integer() {
    assert_eq!(mean(0i32, &[(2, 10), (1, 11)]), 10);
    assert_eq!(mean(0i32, &[(1, 10), (2, 11)]), 11);
    assert_eq!(mean(0i16, &[(2, -10), (1, -11)]), -10);
    assert_eq!(mean(0i16, &[(1, -10), (2, -11)]), -11);
}

#[test]
fn a_half_rounds_to_the_even_value_whatever_was_received() {
    for received in [0i64, 1, -7] {
        for weight in [1, 60_000] {
            let between = |low| mean(received, &[(weight, low), (weight, low + 1)]);
            assert_eq!([-3, -2, -1, 0, 1, 2].map(between), [-2, -2, 0, 0, 2, 2]);
        }
        assert_eq!(mean(received, &[(3000, 0), (1000, 6)]), 2);
        assert_eq!(mean(received, &[(3000, 0), (1000, 10)]), 2);
    }
}

#[test]
fn every_integer_type_is_exact_at_both_of_its_ends() {
    macro_rules! check {
        ($($type:ty),*) => {$(
            let (min, max) = (<$type>::MIN, <$type>::MAX);
            assert_eq!(mean(max - 9, &[(1, max), (1, max - 4)]), max - 2);
            assert_eq!(mean(min + 9, &[(1, min), (1, min + 2)]), min + 1);
        )*};
    }
    check!(u8, i8, u16, i16, u32, i32, u64, i64);
}

#[test]
fn bools_follow_the_weighted_majority_and_a_tie_is_false() {
    for received in [false, true] {
        assert!(mean(received, &[(3, true), (1, false), (1, false)]));
        assert!(!mean(received, &[(3, false), (1, true), (1, true)]));
        assert!(!mean(received, &[(5, false), (5, true)]));
    }
}

#[test]
fn rounding_past_the_end_of_a_type_saturates() {
    // At 8 bits a first round's step is 516, so each element stays or overshoots.
    let model = |up: u8, down: i8| {
        Model::from_iter([("up", tensor(&[up; 200])), ("down", tensor(&[down; 200]))])
    };
    let mut campaign = Campaign::new(model(100, -1));
    campaign.precision = 8;
    campaign.average([model(255, -128), model(255, -128)]);

    let (up, down) = (campaign.values::<u8>("up"), campaign.values::<i8>("down"));
    assert!(up.contains(&255) && up.iter().all(|x| [100, 255].contains(x)));
    assert!(down.contains(&-128) && down.iter().all(|x| [-1, -128].contains(x)));
}

#[test]
fn a_scalar_crosses_its_whole_type_exactly_at_any_precision() {
    for precision in 8..=24 {
        let mut campaign = Campaign::new(single(&[i64::MIN]));
        campaign.precision = precision;
        campaign.round(&[client(100, single(&[i64::MAX])), client(50, single(&[i64::MAX - 3]))]);
        assert_eq!(campaign.values::<i64>("w"), [i64::MAX - 1]);
    }
}

#[test]
fn a_scalar_whose_weighted_change_reaches_2_to_the_71_is_refused() {
    let campaign = Campaign::new(single(&[0u64]));
    let refusal = |x: u64| campaign.update(&campaign.layout(256), &client(256, single(&[x]))).err();
    assert_eq!(refusal((1 << 63) - 1), None);
    assert_eq!(refusal(1 << 63), Some(UpdateError::TooLarge("w".into())));
}

#[test]
fn a_fixed_range_does_not_clip_integers() {
    let mut campaign = Campaign::new(single(&[0i32; 2]));
    (campaign.precision, campaign.fixed_range) = (24, Range::holding(0.01));
    campaign.average([single(&[5000, -40]), single(&[7000, -60])]);
    assert_eq!(campaign.values::<i32>("w"), [6000, -50]);
}
