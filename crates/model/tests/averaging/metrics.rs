//! Metrics, which travel exactly and may be absent.

use keyfold_model::encoding::Metrics;

use crate::campaign::{Campaign, Client, assert_near, single};

/// The round's loss, from each client's weight and report.
fn loss(precision: u32, reports: &[(u32, Option<f64>)]) -> Option<f64> {
    let mut campaign = Campaign::new(single(&[0.0f32]));
    (campaign.precision, campaign.metrics) = (precision, vec!["loss".into()]);
    let clients = reports.iter().map(|&(weight, loss)| Client {
        weight,
        trained: campaign.model.clone(),
        metrics: loss.map(|loss| ("loss".into(), loss)).into_iter().collect(),
    });
    campaign.round(&clients.collect::<Vec<_>>()).metrics.get("loss").copied()
}

#[test]
fn a_metric_is_the_exact_weighted_mean_at_any_precision() {
    for precision in 8..=24 {
        assert_eq!(loss(precision, &[(3, Some(0.5)), (1, Some(2.5))]), Some(1.0));
        assert_eq!(loss(precision, &[(3, Some(-0.5)), (1, Some(0.25))]), Some(-0.3125));
        assert_eq!(loss(precision, &[(u32::MAX, Some(-7.0)); 100]), Some(-7.0));
    }
}

#[test]
fn a_metric_has_forty_bits_after_the_point() {
    for value in [0.1, -1e-9, 12_345.678_9] {
        assert_near(&[loss(16, &[(1, Some(value)); 2]).unwrap()], &[value], 2f64.powi(-41));
    }
}

#[test]
fn an_absent_or_non_finite_or_oversized_metric_has_no_weight() {
    let unusable = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, f64::MAX, -1e30].map(Some);
    for report in unusable.into_iter().chain([None]) {
        assert_eq!(loss(16, &[(100, report), (3, Some(0.5)), (1, Some(2.5))]), Some(1.0));
        assert_eq!(loss(16, &[(100, report); 2]), None);
    }
}

#[test]
fn a_metric_times_its_weight_may_be_anything_below_2_to_the_71() {
    for limit in [2f64.powi(69), -(2f64.powi(69))] {
        let largest = f64::from_bits(limit.to_bits() - 1);
        assert_eq!(loss(16, &[(4, Some(largest)); 1024]), Some(largest));
        assert_eq!(loss(16, &[(4, Some(limit)); 2]), None);
    }
}

#[test]
fn metrics_are_matched_by_name_and_those_not_asked_for_stay_at_home() {
    let named = |pairs: &[(&str, f64)]| -> Metrics {
        pairs.iter().map(|&(name, value)| (name.into(), value)).collect()
    };
    let mut campaign = Campaign::new(single(&[0i64]));
    campaign.metrics = vec!["loss".into(), "accuracy".into()];
    let report = |pairs| Client { weight: 1, trained: single(&[5i64]), metrics: named(pairs) };
    let average = campaign.round(&[
        report(&[("accuracy", 0.75), ("loss", 2.0), ("private", 9.0)]),
        report(&[("loss", 4.0)]),
    ]);
    assert_eq!(average.metrics, named(&[("accuracy", 0.75), ("loss", 3.0)]));
    assert_eq!(campaign.values::<i64>("w"), [5]);
}
