//! The noise on real numbers, measured in steps of 2^−40 after scaling.

use keyfold_model::numbers::Vector;

use super::study::{Study, real};

/// Has each site send its share `length` times over, and returns the sums.
fn sums_in_steps(shares: &[f64], length: usize, scale: i32, round: u64) -> Vec<f64> {
    let mut study = Study::new(shares.len(), [Vector::real("x", length as u32, scale)]);
    study.descriptor.round = round;
    let step = 2f64.powi(-40 - scale);
    let sums = study.sums(|site| real(&vec![shares[site] * step; length])).unwrap();
    sums["x"].real().unwrap().iter().map(|sum| sum / step).collect()
}

fn mean(terms: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = terms.len() as f64;
    terms.sum::<f64>() / count
}

#[test]
fn each_site_adds_its_own_normal_noise_of_16_steps_at_any_scale() {
    for (sites, scale) in [(2, 0), (4, -100), (9, 100)] {
        let sums = sums_in_steps(&vec![0.0; sites], 20_000, scale, 1);
        let deviation = 16.0 * (sites as f64).sqrt();
        let moment = |power| mean(sums.iter().map(|sum| (sum / deviation).powi(power)));
        // Each bound is four standard errors.
        assert!(moment(1).abs() < 0.03, "{sites} sites");
        assert!((moment(2) - 1.0).abs() < 0.04, "{sites} sites");
        assert!((moment(4) - 3.0).abs() < 0.28, "{sites} sites");
    }
}

#[test]
fn the_noise_is_fresh_in_each_round() {
    let [first, second] = [1, 2].map(|round| sums_in_steps(&[0.0; 2], 20_000, 0, round));
    let correlation = mean(first.iter().zip(second).map(|(a, b)| a * b / 512.0));
    assert!(correlation.abs() < 0.03);
}

#[test]
fn a_request_that_scales_values_down_reads_only_their_total_from_the_rounding() {
    // All have the total 1.35. Rounded without noise, they would give 0, 2 and 1.
    for shares in [[0.45, 0.45, 0.45], [0.55, 0.55, 0.25], [1.35, 0.0, 0.0]] {
        let sums = sums_in_steps(&shares, 250_000, -200, 1);
        // The standard error is 16·√3 / 500, or 0.055.
        assert!((mean(sums.iter().copied()) - 1.35).abs() < 0.22, "{shares:?}");
        // Noise in coarser steps would leave the rounded shares in the lowest bits.
        for modulus in [2.0, 4.0, 16.0] {
            let multiples = mean(sums.iter().map(|sum| f64::from(sum % modulus == 0.0)));
            assert!((multiples - 1.0 / modulus).abs() < 0.004, "{shares:?} modulo {modulus}");
        }
    }
}
