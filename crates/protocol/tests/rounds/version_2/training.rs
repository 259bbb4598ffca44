//! Whole `train` rounds, against means that are computed here from the clients' plain values.

use keyfold_model::encoding::{Inconsistent, Metrics, RoundResult};
use keyfold_model::numbers::Values;
use keyfold_model::{Model, Tensor};
use keyfold_protocol::server::UnmaskError;

use super::{AFTER_KEY, add_to_number};
use crate::play::{Last, Script, values};
use crate::stage::{RANGE, Stage};

/// Far above what an f64 holds exactly.
const STEPS: i64 = 1 << 60;

fn model(w: f64, steps: i64) -> Model {
    Model::from_iter([
        ("w", Tensor::new(&[2], &[w, -w]).unwrap()),
        ("steps", Tensor::new(&[], &[steps]).unwrap()),
    ])
}

fn stage(weights: &[u32], metrics: &[&str]) -> Stage {
    Stage::new(&model(0.0, STEPS), weights, 16).in_version_2(metrics)
}

fn steps(result: &RoundResult) -> i64 {
    result.server_model.model().values("steps").unwrap()[0]
}

/// Plays a round in which every client's weight and values differ, and checks each mean.
fn check_round(script: &Script) -> Result<(), UnmaskError> {
    let weights = Vec::from_iter((0..script.last.len() as u32).map(|client| 10 + client % 7));
    let change = |client: usize| (client as f64).sin();
    let count = |client: usize| 1000 - 777 * client as i64;
    let loss = |client: usize| 2.5 - client as f64 / 3.0;
    let mut stage = stage(&weights, &["loss"]);
    stage.metrics = (0..weights.len()).map(|it| [("loss".into(), loss(it))].into()).collect();
    let transcript = stage.play(script, |client| model(change(client), STEPS + count(client)));
    let result = stage.aggregate(&transcript)?;

    let cohort = || (0..weights.len()).filter(|&client| script.last[client] >= Last::Seal);
    let sum = |value: &dyn Fn(usize) -> f64| {
        cohort().map(|it| f64::from(weights[it]) * value(it)).sum::<f64>()
    };
    let mean = |value: &dyn Fn(usize) -> f64| sum(value) / sum(&|_| 1.0);
    // The largest weight is at most 1.6 times the smallest.
    let step = 1.6 * RANGE / 32_767.0;
    assert!((values(&result)[0] - mean(&change)).abs() < step);
    assert!((values(&result)[1] + mean(&change)).abs() < step);
    assert!((result.metrics["loss"] - mean(&loss)).abs() < 1e-11);
    assert_eq!(steps(&result) - STEPS, mean(&|it| count(it) as f64).round_ties_even() as i64);
    Ok(())
}

#[test]
fn a_round_gives_the_means_of_the_changes_the_metrics_and_the_integer_scalars() {
    for (roster, holders, spares) in [(2, 2, 0), (5, 3, 0), (7, 7, 2)] {
        check_round(&Script::full(roster, holders, spares)).unwrap();
    }
}

#[test]
fn clients_may_leave_at_any_step_and_as_many_holders_as_there_are_spares() {
    for missing in [[0, 1], [2, 6], [5, 3]] {
        let mut script = Script::full(11, 7, 2);
        script.last[7..].copy_from_slice(&[
            Last::Nothing,
            Last::Upload,
            Last::RoundKey,
            Last::Seal,
        ]);
        (script.last[missing[0]], script.last[missing[1]]) = (Last::RoundKey, Last::Seal);
        check_round(&script).unwrap();

        script.last[4] = Last::Seal;
        assert!(matches!(check_round(&script), Err(UnmaskError::TooFewResponses)));
    }
}

#[test]
fn parities_stand_in_for_holders_when_their_powers_pass_the_prime() {
    // 67^22 is above 2^133.
    let mut script = Script::full(67, 67, 22);
    script.last.iter_mut().skip(3).step_by(3).for_each(|last| *last = Last::Seal);
    check_round(&script).unwrap();
}

#[test]
fn a_holder_adds_every_pad_of_a_cohort_that_it_splits_into_its_most_tasks() {
    check_round(&Script::full(1030, 2, 0)).unwrap();
}

#[test]
fn a_metric_is_the_mean_over_its_reporters_and_is_withheld_if_they_are_too_few() {
    // Two of these weigh as much as the last, so the weights alone do not show how many reported.
    let mut stage = stage(&[1, 2, 5, 3], &["gain", "rare", "never"]);
    stage.metrics = vec![
        [("gain".into(), -4.0), ("never".into(), f64::INFINITY)].into(),
        [("gain".into(), 0.5), ("never".into(), f64::NAN), ("undeclared".into(), 1.0)].into(),
        [("gain".into(), 2f64.powi(70) / 4.0), ("rare".into(), 7.0)].into(),
        Metrics::new(),
    ];
    let transcript = stage.play(&Script::full(4, 4, 1), |_| stage.model());
    let sums = stage.key_sum(&transcript).unwrap().values;
    assert_eq!(sums["metric_counts"], Values::Whole(vec![2, 1, 0]));
    assert_eq!(sums["metric_weights"], Values::Whole(vec![3, 5, 0]));

    let result = stage.aggregate(&transcript).unwrap();
    assert_eq!(Vec::from_iter(result.metrics.keys()), ["gain"]);
    assert!((result.metrics["gain"] + 1.0).abs() < 1e-10);
    assert_eq!(result.withheld, ["rare"]);
    assert!(result.unchanged);
}

#[test]
fn the_opened_sums_do_not_show_how_many_values_were_negative() {
    let opened = |changes: [i64; 3]| {
        let mut stage = stage(&[1; 3], &["gain"]);
        stage.metrics = changes.map(|it| [("gain".into(), it as f64)].into()).into();
        let transcript = stage.play(&Script::full(3, 3, 0), |it| model(0.0, STEPS + changes[it]));
        stage.key_sum(&transcript).unwrap().values
    };
    // The seeds, and so the noise, are the same in both.
    assert_eq!(opened([1, 2, 3]), opened([-5, -9, 20]));
    // Nor are there limbs: the upload has the tensor, its counters and the zeros.
    assert_eq!(stage(&[1; 3], &["gain"]).layout().values(), 2 + 64 + 64);
}

#[test]
fn an_integer_scalar_may_cross_its_whole_range() {
    let stage = Stage::new(&model(0.0, i64::MAX), &[1, 63], 16).in_version_2(&[]);
    let transcript = stage.play(&Script::full(2, 2, 0), |_| model(0.0, i64::MIN));
    let result = stage.aggregate(&transcript).unwrap();
    assert_eq!((steps(&result), result.unchanged), (i64::MIN, false));
}

#[test]
fn sums_that_honest_clients_cannot_reach_void_the_round() {
    let mut stage = stage(&[1, 2, 3], &["loss"]);
    stage.metrics = vec![[("loss".into(), 1.0)].into(); 3];
    let honest = stage.play(&Script::full(3, 3, 0), |_| stage.model());
    let error = |number: usize, amount| {
        let mut transcript = honest.clone();
        add_to_number(&mut transcript.cohort[0].seal, AFTER_KEY + 16 * number, amount);
        stage.aggregate(&transcript).err().map(|error| error.to_string())
    };
    let [weight, value, count, scalar_weight, change, zero] = [0, 1, 2, 3, 4, 5];
    for (number, possible, impossible) in [
        (weight, 0, 1),
        (weight, -6, -7),
        (count, 0, 1),
        (count, -3, -4),
        (value, 2 << 110, 4 << 110),
        (change, -3 << 71, (-3 << 71) - 1),
    ] {
        assert_eq!(error(number, possible), None, "number {number}");
        assert_eq!(error(number, impossible), Some(Inconsistent::TooLarge.to_string()));
    }
    assert_eq!(error(scalar_weight, -1), Some(Inconsistent::Weights("steps".into()).to_string()));
    assert_eq!(error(zero, 1), Some(UnmaskError::NotZero.to_string()));
}

#[test]
fn the_responses_open_no_cohort_but_the_one_challenged() {
    let stage = stage(&[1; 3], &[]);
    let mut transcript = stage.play(&Script::full(3, 2, 0), |_| stage.model());
    transcript.cohort.pop();
    assert!(matches!(stage.key_sum(&transcript), Err(UnmaskError::KeyTooLarge)));
}
