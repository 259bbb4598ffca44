//! Weighted means through whole rounds, at the precision that the weights call for.

use keyfold_model::encoding::{Metrics, UpdateError};
use keyfold_protocol::client::Refusal;
use keyfold_protocol::server::{keeps_precision, precision};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::play::{Last, Script, values, written};
use crate::stage::{RANGE, Stage, vector};

/// The largest error in a round's weighted mean, and the bound that the protocol promises for it.
fn error_and_bound(weights: &[u32], bits: u32, script: &Script) -> (f64, f64) {
    let mut rng = StdRng::seed_from_u64(1);
    let mut draw = |_| (0..500).map(|_| rng.random_range(-RANGE..=RANGE)).collect();
    let changes: Vec<Vec<f64>> = weights.iter().map(&mut draw).collect();
    let stage = Stage::new(&vector(&[0.0; 500]), weights, bits);
    let average = stage.aggregate(&stage.play(script, |client| vector(&changes[client]))).unwrap();

    let cohort = || (0..weights.len()).filter(|&client| script.last[client] >= Last::Seal);
    let total: f64 = cohort().map(|client| f64::from(weights[client])).sum();
    let errors = values(&average).iter().enumerate().map(|(slot, mean)| {
        let sum: f64 = cohort().map(|i| f64::from(weights[i]) * changes[i][slot]).sum();
        (mean - sum / total).abs()
    });
    let most = cohort().count() as f64 * f64::from(*weights.iter().max().unwrap());
    (errors.fold(0.0, f64::max), RANGE / (2f64.powi(bits as i32 - 1) - 1.0) * most / total)
}

#[test]
fn the_weighted_mean_is_within_the_promised_bound() {
    let rosters: [&[u32]; 4] =
        [&[3, 1, 4, 1, 5], &[60_000; 10], &[1, 1, u32::MAX], &[u32::MAX, 7, u32::MAX, u32::MAX]];
    for weights in rosters {
        for bits in [8, 16, 24] {
            let mut script = Script::full(weights.len(), 2, 0);
            for last in [Last::Seal, Last::RoundKey] {
                script.last[2] = last;
                let (error, bound) = error_and_bound(weights, bits, &script);
                assert!(error <= bound, "{error} > {bound} for {weights:?} at {bits} bits");
            }
        }
    }
}

#[test]
fn light_clients_keep_the_campaigns_precision_when_a_heavy_one_leaves() {
    let weights = [100, 100, 100, 25_600];
    let mut script = Script::full(4, 2, 0);
    script.last[3] = Last::Upload;
    let step = RANGE / 32_767.0;

    let bits = precision(16, &weights, true).unwrap();
    assert!(error_and_bound(&weights, bits, &script).0 < step);
    assert!(error_and_bound(&weights, 16, &script).0 > 50.0 * step);
}

#[test]
fn a_cohort_whose_mean_would_be_noise_is_recognised() {
    let weights = [1, 1, 1, 1 << 24];
    let mut script = Script::full(4, 2, 0);
    script.last[3] = Last::Upload;

    let bits = precision(16, &weights, true).unwrap();
    assert!(error_and_bound(&weights, bits, &script).0 > RANGE / 2.0);
    assert!(!keeps_precision(16, bits, 1 << 24, &weights[..3]));
    assert!(keeps_precision(16, bits, 1 << 24, &weights));
}

#[test]
fn a_roster_without_weight_has_no_precision() {
    assert_eq!(precision(16, &[0, 0, 0], true), None);
    assert_eq!(precision(16, &[], true), None);
}

#[test]
fn a_client_whose_data_doubles_encodes_with_its_frozen_weight() {
    let stage = Stage::new(&vector(&[0.0]), &[300, 100], 16);
    let trained = |client: usize| vector(&[[4.0, -4.0][client]]);
    let mut transcript = stage.play(&Script::full(2, 2, 0), trained);

    let mut grown = stage.client(1);
    grown.declare(200);
    let opened = grown.open(&stage.descriptor.to_bytes(), 100, &stage.wrapped_key(1)).unwrap();
    let received = opened.receive(&stage.encrypted_model()[..]).unwrap();
    let masked = opened.mask(received, trained(1), &Metrics::new(), &mut stage.rng("mask", 1));
    transcript.cohort[1].upload = written(&masked.unwrap().0);

    assert!((values(&stage.aggregate(&transcript).unwrap())[0] - 2.0).abs() < 1e-3);
}

#[test]
fn a_client_that_diverges_refuses_and_the_mean_is_over_the_others() {
    let stage = Stage::new(&vector(&[0.0]), &[300, 100, 500], 16);
    let refusal = stage.mask(2, vector(&[f64::NAN])).unwrap_err();
    assert_eq!(refusal, Refusal::Update(UpdateError::NotFinite("w".into())));

    let mut script = Script::full(3, 2, 0);
    script.last[2] = Last::Nothing;
    let transcript = stage.play(&script, |client| vector(&[[4.0, -4.0][client]]));
    assert!((values(&stage.aggregate(&transcript).unwrap())[0] - 2.0).abs() < 1e-3);
}

#[test]
fn an_accepted_round_has_the_clients_own_weight() {
    let stage = Stage::new(&vector(&[0.0]), &[7, 9], 16);
    assert_eq!([0, 1].map(|client| stage.open(client).unwrap().weight()), [7, 9]);
}
