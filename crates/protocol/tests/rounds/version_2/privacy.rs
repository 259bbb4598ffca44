//! Private rounds: the bound on a unit, the noise, and the terms that a client holds a server to.

use keyfold_model::encoding::private::{PrivacyError, PrivateSum, PrivateTraining};
use keyfold_model::encoding::{Metrics, UpdateError};
use keyfold_model::numbers::Vector;
use keyfold_model::{Model, Tensor, Tied};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::client::{AgreedPrivacy, Policy, Refusal};
use keyfold_protocol::server::UnmaskError;
use keyfold_protocol::{
    Descriptor, DescriptorError, HEADER_BYTES, SchemeId, SumDescriptor, Version,
};

use super::add_to_number;
use super::study::{Study, real, whole};
use crate::play::{Last, Script, values};
use crate::stage::{Stage, vector};

fn terms(kind: Kind, noise_multiplier: f64, min_cohort: u32) -> Terms {
    let (unit, epsilon, delta) = (Unit::Client, 1.0, 1e-5);
    Terms {
        kind,
        unit,
        epsilon,
        delta,
        attempts: 1,
        rate: 1.0,
        noise_multiplier,
        min_cohort,
        colluders: 0,
    }
}

/// A round with a clip of 2, whose only metric is `loss`, from 0 to 4.
fn training(model: &Model, roster: usize, precision: u32, terms: Terms) -> Stage {
    let mut stage = Stage::new(model, &vec![1; roster], precision).in_version_2(&["loss"]);
    let statistics = vec!["*running_mean".into()];
    let privacy = PrivateTraining { terms, clip: 2.0, metric_bounds: vec![[0.0, 4.0]], statistics };
    let descriptor = &mut stage.descriptor;
    descriptor.encoding.ranges.clear();
    (descriptor.min_cohort, descriptor.colluders) = (terms.min_cohort, terms.colluders);
    (descriptor.equal_weights, descriptor.vectors) = (true, privacy.vectors());
    descriptor.privacy = Some(privacy);
    stage.privacy = Some(AgreedPrivacy { terms, has_budget: true });
    stage
}

/// A question with a bound of 2, for sites without a budget.
fn study(sites: usize, length: u32, terms: Terms) -> Study {
    let mut study = Study::new(sites, [Vector::real("x", length, 0)]);
    study.descriptor.privacy = Some(PrivateSum { terms, bound: 2.0 });
    study.stage.privacy = Some(AgreedPrivacy { terms, has_budget: false });
    study
}

#[track_caller]
fn assert_near(actual: &[f64], expected: &[f64], within: f64) {
    let is_near = actual.iter().zip(expected).all(|(a, e)| (a - e).abs() <= within);
    assert!(is_near && actual.len() == expected.len(), "{actual:?} is not {expected:?}");
}

/// Checks the moments, the tails and the independence of what should be normal samples.
#[track_caller]
fn assert_normal(samples: &[f64], deviation: f64) {
    let (count, standard) =
        (samples.len() as f64, Vec::from_iter(samples.iter().map(|it| it / deviation)));
    let check = |name: &str, mean: f64, variance: f64, term: &dyn Fn(usize) -> f64| {
        let error = ((0..samples.len()).map(term).sum::<f64>() / count - mean).abs();
        assert!(error < 4.5 * (variance / count).sqrt(), "{name} is out by {error}");
    };
    for (power, mean, variance) in [(1, 0.0, 1.0), (2, 1.0, 2.0), (3, 0.0, 15.0), (4, 3.0, 96.0)] {
        check("a moment", mean, variance, &|it| standard[it].powi(power));
    }
    for (beyond, share) in [(2.0, 0.045_500), (3.0, 0.002_700)] {
        check("a tail", share, share, &|it| (standard[it].abs() > beyond).into());
    }
    for lag in [1, 128, 256, 2048, 4096] {
        let later = |it: usize| standard[(it + lag) % samples.len()];
        check("a correlation", 0.0, 1.0, &|it| standard[it] * later(it));
        check("a dependence", 1.0, 12.0, &|it| (standard[it] * later(it)).powi(2));
    }
}

#[test]
fn the_mean_is_that_of_the_clipped_changes_and_the_clamped_metrics() {
    let mut stage = training(&vector(&[1.0, 1.0]), 4, 24, terms(Kind::Train, 1e-4, 4));
    let changes = [[0.6, -0.8], [30.0, 40.0], [f64::NAN, 1.0], [1.0, 1.0]];
    for (metrics, loss) in stage.metrics.iter_mut().zip([1.0, f64::INFINITY, 3.0, f64::NAN]) {
        metrics.insert("loss".into(), loss);
    }
    let transcript =
        stage.play(&Script::full(4, 4, 1), |it| vector(&changes[it].map(|it| 1.0 + it)));
    let result = stage.aggregate(&transcript).unwrap();
    // The last two clients count as zeros, which for a metric is the middle of its bounds.
    assert_near(values(&result), &[1.0 + (0.6 + 1.2) / 4.0, 1.0 + (-0.8 + 1.6) / 4.0], 1e-3);
    let clipped_share = result.noisy.unwrap().clipped_share;
    assert_near(
        &[result.metrics["loss"], clipped_share],
        &[(1.0 + 4.0 + 2.0 + 2.0) / 4.0, 0.5],
        1e-2,
    );
}

#[test]
fn integers_and_statistics_stay_and_tied_tensors_are_not_compared() {
    let model = |first: f32, copy: f32, mean: f32, steps: i64| {
        Model::from_iter([
            ("a", Tensor::new(&[1], &[first]).unwrap()),
            ("b", Tensor::new(&[1], &[copy]).unwrap()),
            ("norm.running_mean", Tensor::new(&[1], &[mean]).unwrap()),
            ("steps", Tensor::new(&[2], &[steps; 2]).unwrap()),
        ])
    };
    let mut stage = training(&model(0.0, 0.0, 5.0, 7), 3, 24, terms(Kind::Train, 1e-4, 3));
    stage.descriptor.encoding.tied = Tied(vec![vec!["a".into(), "b".into()]]);
    let transcript = stage.play(&Script::full(3, 3, 0), |_| model(1.0, 900.0, f32::NAN, 8000));
    let result = stage.aggregate(&transcript).unwrap();
    let first = result.server_model.model().values::<f32>("a").unwrap()[0];
    assert!((first - 1.0).abs() < 1e-3);
    assert_eq!(*result.server_model.model(), model(first, first, 5.0, 7));
}

#[test]
fn a_published_model_has_the_designed_noise_whoever_drops_out() {
    let zeros = vector(&vec![0.0; 400_000]);
    for (cohort, colluders, hidden_shares) in [(7, 0, 4.0), (5, 1, 4.0), (5, 2, 3.0)] {
        let mut stage = training(&zeros, 7, 16, Terms { colluders, ..terms(Kind::Train, 3.0, 5) });
        stage.descriptor.nonce = [colluders as u8; 32];
        let mut script = Script::full(7, 5, 0);
        script.last[cohort..].fill(Last::Upload);
        let result = stage.aggregate(&stage.play(&script, |_| zeros.clone())).unwrap();
        let in_sum = 3.0 * (cohort as f64 / hidden_shares).sqrt();
        assert_normal(values(&result), 2.0 * in_sum / 0.95f64.sqrt() / cohort as f64);
    }
}

#[test]
fn published_sums_have_the_designed_noise_even_if_no_site_has_an_answer() {
    let study = study(4, 60_000, terms(Kind::Sum, 3.0, 3));
    let answers = [
        Some(real(&vec![0.0; 60_000])),
        Some(real(&vec![f64::NAN; 60_000])),
        Some(whole(&[1])),
        None,
    ];
    let sum =
        study.play(|site| answers[site].clone()).secret_sum(study.round().seal_terms()).unwrap();
    let deviation = 2.0 * 3.0 * (4.0f64 / 2.0).sqrt();
    assert_near(&[sum.noise.unwrap()], &[deviation], 1e-12);
    assert_normal(sum.values["x"].real().unwrap(), deviation);
}

#[test]
fn a_site_is_bounded_as_one_unit_and_a_false_seal_is_still_caught() {
    let study = study(3, 2, terms(Kind::Sum, 1e-4, 3));
    let answers = [[1.0, 0.0], [3e9, -4e9], [1e300, 1e300]];
    let transcript = study.play(|site| Some(real(&answers[site])));
    assert_near(study.open(&transcript).unwrap()["x"].real().unwrap(), &[1.0 + 1.2, -1.6], 1e-2);
    for (number, amount) in [(0, 1 << 30), (2, 1)] {
        let mut false_one = transcript.clone();
        add_to_number(&mut false_one.cohort[0].seal, HEADER_BYTES + 16 * number, amount);
        let error = study.open(&false_one).unwrap_err();
        assert!(
            matches!(
                (number, &error),
                (0, UnmaskError::Inconsistent(_)) | (2, UnmaskError::NotZero)
            ),
            "{error}"
        );
    }
}

#[test]
fn no_clip_model_or_precision_lets_a_client_move_the_sum_by_more_than_one_clip() {
    let extremes = [0.0, 1e-300, 1.0, -1e150, f64::MAX, f64::INFINITY, f64::NAN];
    for (clip, precision) in [(2f64.powi(-30), 24), (2f64.powi(31), 24), (1.0, 10)] {
        let mut stage = training(&vector(&[0.0; 3]), 2, precision, terms(Kind::Train, 1e-4, 2));
        stage.descriptor.privacy.as_mut().unwrap().clip = clip;
        for size in extremes {
            let train = |client| vector(&if client == 0 { [size, size, -size] } else { [0.0; 3] });
            let result = stage.aggregate(&stage.play(&Script::full(2, 2, 0), train)).unwrap();
            let length = values(&result).iter().map(|it| 2.0 * it / clip).fold(0.0, f64::hypot);
            assert!(length < 1.001, "{size} under a clip of {clip} gives {length}");
        }
    }
}

#[test]
fn a_client_refuses_every_descriptor_but_the_one_that_it_reserved() {
    let stage = || training(&vector(&[0.0]), 5, 16, terms(Kind::Train, 3.0, 4));
    stage().open(0).unwrap();
    let refusal = |change: &dyn Fn(&mut Descriptor)| {
        let mut stage = stage();
        change(&mut stage.descriptor);
        stage.open(0).unwrap_err()
    };
    fn privacy(descriptor: &mut Descriptor) -> &mut PrivateTraining {
        descriptor.privacy.as_mut().unwrap()
    }

    let other_terms: [fn(&mut Descriptor); _] = [
        |it| it.privacy = None,
        |it| (it.privacy, it.scheme) = (None, SchemeId::keyfold(Version::One)),
        |it| privacy(it).terms.noise_multiplier = 3f64.next_down(),
        |it| privacy(it).terms.unit = Unit::Record,
        |it| privacy(it).terms.epsilon = 2.0,
        |it| privacy(it).terms.delta = 1e-4,
        |it| privacy(it).terms.attempts = 2,
        |it| (privacy(it).terms.min_cohort, it.min_cohort) = (5, 5),
        |it| (privacy(it).terms.colluders, it.colluders) = (1, 1),
    ];
    for change in other_terms {
        assert_eq!(refusal(&change), Refusal::OtherPrivacy);
    }
    let width = PrivacyError::Size("the width of a metric's bounds");
    let invalid: [(fn(&mut Descriptor), _); _] = [
        (|it| it.min_cohort = 3, PrivacyError::Mismatch("minimum cohort")),
        (|it| it.colluders = 1, PrivacyError::Mismatch("colluders")),
        (|it| it.scheme = SchemeId::keyfold(Version::One), PrivacyError::Mismatch("version")),
        (|it| it.equal_weights = false, PrivacyError::Mismatch("weights")),
        (|it| it.encoding.max_weight = 2, PrivacyError::Mismatch("weights")),
        (|it| it.vectors[0].scale = 9, PrivacyError::Mismatch("vectors")),
        (|it| it.encoding.metrics.clear(), PrivacyError::Mismatch("metrics")),
        (|it| privacy(it).terms.kind = Kind::Sum, PrivacyError::Mismatch("kind")),
        (|it| it.encoding.precision = 9, PrivacyError::Precision),
        (|it| privacy(it).clip = 2f64.powi(-31), PrivacyError::Size("the clip")),
        (|it| privacy(it).clip = 2f64.powi(32), PrivacyError::Size("the clip")),
        (|it| privacy(it).metric_bounds[0] = [1.0, 0.0], width),
    ];
    for (change, error) in invalid {
        assert_eq!(refusal(&change), DescriptorError::Privacy(error).into());
    }

    let mut unaware = stage();
    unaware.privacy = None;
    assert_eq!(unaware.open(0).unwrap_err(), Refusal::OtherPrivacy);
    let mut of_other_kind = study(4, 1, terms(Kind::Sum, 3.0, 4));
    of_other_kind.stage.privacy = stage().privacy;
    assert_eq!(of_other_kind.offer(0).unwrap_err(), Refusal::OtherPrivacy);
}

#[test]
fn a_private_round_takes_no_update_without_noise_and_keeps_the_least_range() {
    let mut stage = training(&vector(&[0.0]), 3, 10, terms(Kind::Train, 0.01, 3));
    let opened = stage.open(0).unwrap();
    let received = opened.receive(&stage.encrypted_model()[..]).unwrap();
    assert!(
        opened.mask(received, vector(&[1.0]), &Metrics::new(), &mut stage.rng("mask", 0)).is_err()
    );

    // With so little noise and so few bits, a change is clamped at 0.27.
    for (least, is_accepted) in [(0.25, true), (0.5, false)] {
        stage.policy = Policy::default().min_range(least);
        assert_eq!(stage.open(0).is_ok(), is_accepted);
    }
    // With more bits, the clip of 2 is the limit.
    stage.descriptor.encoding.precision = 24;
    for (least, is_accepted) in [(2.0, true), (4.0, false)] {
        stage.policy = Policy::default().min_range(least);
        assert_eq!(stage.open(0).is_ok(), is_accepted);
    }
}

#[test]
fn only_a_site_with_a_budget_does_without_its_list() {
    let mut study = study(4, 1, terms(Kind::Sum, 3.0, 3));
    let all = study.descriptor.list.clone();
    study.descriptor.list.pop();
    let offered = *study.offer(0).unwrap().accept_on_budget().unwrap_err();
    assert_eq!(offered.accept(&all.iter().copied().collect()).unwrap_err(), Refusal::OtherList);
    study.stage.policy = Policy::default().pin(all.clone());
    assert_eq!(study.offer(0).unwrap_err(), Refusal::OtherList);

    study.stage.privacy.as_mut().unwrap().has_budget = true;
    study.offer(0).unwrap().accept_on_budget().unwrap();
    study.stage.policy = Policy::default().min_cohort(2).pin([all[1], all[3]]);
    assert_eq!(study.offer(0).unwrap_err(), Refusal::NotPinned(all[2]));
    study.descriptor.list.pop();
    assert_eq!(
        study.offer(0).unwrap_err(),
        DescriptorError::Privacy(PrivacyError::Mismatch("list")).into()
    );
}

#[test]
fn each_record_is_sampled_at_the_rate_and_afresh() {
    let terms = Terms { unit: Unit::Record, rate: 0.1, ..terms(Kind::Train, 3.0, 3) };
    let stage = training(&vector(&[0.0]), 3, 16, terms);
    let (opened, mut rng) = (stage.open(0).unwrap(), stage.rng("sample", 0));
    let [first, second] = [(); 2].map(|()| opened.sample(200_001, &mut rng));
    assert!(first.is_sorted_by(|a, b| a < b) && first.last() < Some(&200_001));
    let in_both = first.iter().filter(|it| second.binary_search(it).is_ok()).count();
    let neighbours = first.array_windows().filter(|[a, b]| a + 1 == *b).count();
    assert_near(&[first.len() as f64], &[20_000.0], 600.0);
    assert_near(&[in_both as f64, neighbours as f64], &[2000.0; 2], 220.0);
    assert!(opened.sample(0, &mut rng).is_empty());
}

#[test]
fn a_private_question_must_fit_its_terms() {
    let refusal = |alter: fn(&mut SumDescriptor)| {
        let mut study = study(4, 1, terms(Kind::Sum, 1.0, 4));
        alter(&mut study.descriptor);
        study.offer(0).err()
    };
    let because = |error: PrivacyError| Some(DescriptorError::from(error).into());
    assert_eq!(refusal(|_| ()), None);
    assert_eq!(refusal(|it| it.colluders = 1), because(PrivacyError::Mismatch("colluders")));
    assert_eq!(
        refusal(|it| it.vectors = vec![Vector::whole("x", 1)]),
        because(PrivacyError::Mismatch("vectors"))
    );
    assert_eq!(
        refusal(|it| it.privacy.as_mut().unwrap().bound = 0.0),
        because(PrivacyError::Size("the bound"))
    );
}

#[test]
fn an_update_that_was_bounded_under_other_terms_is_not_masked() {
    let model = vector(&[0.0; 2]);
    let [noisy, quiet] =
        [9.0, 1e-4].map(|noise| training(&model, 3, 24, terms(Kind::Train, noise, 3)));
    let received = quiet.open(0).unwrap().receive(&quiet.encrypted_model()[..]).unwrap();
    let update = received.bound_change(model, &Metrics::new()).unwrap();
    let masked = noisy.open(0).unwrap().mask_bounded(update, &mut noisy.rng("mask", 0));
    assert_eq!(masked.err(), Some(UpdateError::Privacy.into()));
}
