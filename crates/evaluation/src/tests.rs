//! The figures against a direct calculation on the pooled rows, and the schedule's decisions.

#![allow(clippy::unwrap_used)]

use std::iter::zip;

use keyfold_api::{EvaluationTerms, Figures, Metric, Round};
use keyfold_model::numbers::{NamedValues, Values};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::{Conclusion, Decision, Predictions, Request, Schedule};

fn add_up(request: &Request, sites: &[Predictions]) -> NamedValues {
    let question = request.to_question();
    let request = Request::parse(&question.request, &question.vectors).unwrap();
    let mut answers = sites.iter().map(|site| request.tally(site).unwrap());
    let mut sums = answers.next().unwrap();
    for answer in answers {
        for pair in zip(sums.values_mut(), answer.into_values()) {
            match pair {
                (Values::Whole(a), Values::Whole(b)) => zip(a, b).for_each(|(a, b)| *a += b),
                (Values::Real(a), Values::Real(b)) => zip(a, b).for_each(|(a, b)| *a += b),
                _ => unreachable!(),
            }
        }
    }
    sums
}

/// The figures or the error, and the number of rounds.
fn evaluate(metrics: &[Metric], sites: &[Predictions]) -> (Result<Figures, String>, u32) {
    let mut request = Request::new(&EvaluationTerms::new(metrics.iter().copied()));
    for rounds in 1.. {
        match request.conclude(&add_up(&request, sites)) {
            Ok(Conclusion::Ask(next)) => request = next,
            Ok(Conclusion::Done(figures)) => return (Ok(figures), rounds),
            Err(error) => return (Err(error), rounds),
        }
    }
    unreachable!()
}

#[test]
fn the_auc_is_that_of_all_pairs_wherever_the_scores_are() {
    type Score = fn(f64) -> f64;
    let shapes: [(Score, u32); 9] = [
        (|x| 1.0 / (1.0 + (-3.0 * x).exp()), 2),
        (|x| 0.3 + 1e-6 * x, 4),
        (|x| 1.0 - 1e-9 * (3.0 - x), 3),
        (|x| 10f64.powf(-100.0 + 30.0 * x), 3),
        (|x| (x + 1.0).floor() / 4.0, 8),
        (|x| 0.7 + 1e-14 * x, 7),
        (|x| 0.2 * (1.0 + (1e4 * x).rem_euclid(3.0).floor()) + 1e-13 * x, 7),
        (|x| (30.0 * (x + 1.0)).round() / 100.0, 11),
        (|_| 1.0, 3),
    ];
    let mut rng = StdRng::seed_from_u64(1);
    for (case, (score, most_rounds)) in shapes.into_iter().enumerate() {
        // Each site has only one class.
        let sites = [(0.0, 900), (1.0, 150)].map(|(label, rows)| {
            let scores = (0..rows).map(|_| score(rng.random_range(-1.0..1.0) + 0.7 * label));
            Predictions::new(vec![label; rows], scores.collect())
        });
        let pairs =
            sites[0].scores.iter().flat_map(|a| sites[1].scores.iter().map(move |b| (a, b)));
        let wins: f64 = pairs.map(|(a, b)| (f64::from(b > a) + f64::from(b >= a)) / 2.0).sum();
        let (figures, rounds) = evaluate(&[Metric::Auc], &sites);
        let auc = figures.unwrap().metrics["auc"];
        assert!((auc - wins / 135_000.0).abs() < 0.001, "case {case}: {auc}");
        assert!(rounds <= most_rounds, "case {case}: {rounds} rounds");
    }
}

#[test]
fn three_classes_give_the_figures_worked_out_by_hand() {
    let sites = [
        Predictions::new(vec![0.0, 0.0], vec![0.75, 0.25, 0.0, 0.25, 0.75, 0.0]),
        Predictions::default(),
        Predictions::new(vec![1.0, 2.0], vec![0.0, 0.75, 0.25, 0.25, 0.5, 0.25]),
    ];
    use Metric::*;
    let all = [Accuracy, ConfusionMatrix, Precision, Recall, F1, Auc, Calibration, Mse];
    let figures = evaluate(&all, &sites).0.unwrap();
    assert_eq!(figures.confusion_matrix, [[1, 1, 0], [0, 1, 0], [0, 1, 0]]);
    let expected = [
        ("accuracy", 0.5),
        ("auc", (7.0 / 8.0 + 5.0 / 6.0 + 5.0 / 6.0) / 3.0),
        ("calibration", (3.0 * (0.75 - 2.0 / 3.0) + 0.5) / 4.0),
        ("f1", (2.0 / 3.0 + 0.5) / 3.0),
        ("mse", (0.125 + 1.125 + 0.125 + 0.875) / 4.0),
        ("precision", (1.0 + 1.0 / 3.0) / 3.0),
        ("recall", 0.5),
    ];
    assert_eq!(figures.metrics.len(), expected.len());
    for (name, value) in expected {
        assert!((figures.metrics[name] - value).abs() < 1e-12, "{name}: {:?}", figures.metrics);
    }
}

#[test]
fn a_figure_that_the_rows_leave_undefined_is_left_out() {
    let one_class = [Predictions::new(vec![1.0, 1.0], vec![0.2, 0.9])];
    let figures = evaluate(&[Metric::Auc, Metric::Accuracy], &one_class).0.unwrap();
    assert_eq!(Vec::from_iter(figures.metrics), [("accuracy".into(), 0.5)]);
    assert!(evaluate(&[Metric::Mse], &[Predictions::default()]).0.unwrap().metrics.is_empty());
}

#[test]
fn sites_must_agree_on_the_number_of_classes() {
    // Two and four classes have the same mean as three and three.
    let sites = [1, 4].map(|columns| Predictions::new(vec![0.0], vec![0.25; columns]));
    assert!(
        evaluate(&[Metric::Accuracy], &sites).0.unwrap_err().contains("same number of classes")
    );
}

#[test]
fn predictions_that_cannot_be_counted_name_the_cause() {
    let mut terms = EvaluationTerms::default();
    (terms.classes, terms.sums) = (Some(2), vec!["loss".into()]);
    for (labels, scores, cause) in [
        (vec![0.0, 1.0], vec![0.5], "2 labels and 1 scores"),
        (vec![0.0], vec![0.2, 0.3, 0.5], "for 3 classes"),
        (vec![-1.0], vec![0.5], "classes from 0 to 1"),
        (vec![f64::NAN], vec![0.5], "classes from 0 to 1"),
        (vec![1.0], vec![3.5], "sigmoid"),
        (vec![1.0], vec![f64::NAN], "sigmoid"),
        (vec![1.0], vec![0.5], "\"loss\" is missing"),
    ] {
        let error = Request::new(&terms).tally(&Predictions::new(labels, scores)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn a_request_is_refused_unless_it_is_whole_and_has_its_own_vectors() {
    let mut terms = EvaluationTerms::new([Metric::Auc]);
    terms.classes = Some(2);
    let question = Request::new(&terms).to_question();
    assert!(Request::parse(&question.request, &question.vectors[..1]).is_err());
    for (field, value) in [
        ("evaluation", json!(2)),
        ("metrics", json!(["auc", "shell"])),
        ("classes", json!(u32::MAX)),
        ("edges", json!([[0.5]])),
        ("edges", json!([vec![-0.0; 4095]])),
    ] {
        let mut request = question.request.clone();
        request[field] = value;
        assert!(Request::parse(&request, &question.vectors).is_err(), "{field}");
    }
}

fn round(number: u64, void: Option<&str>) -> Round {
    let participation = keyfold_api::Participation::default();
    let round = json!({
        "number": number, "status": "published", "base_version": 0, "precision": 0,
        "opened_at": "2026-01-01T00:00:00Z", "upload_bytes": 0, "participation": participation,
        "void": void.map(|reason| json!({"reason": reason, "detail": ""})),
    });
    serde_json::from_value(round).unwrap()
}

#[test]
fn every_nth_version_and_the_last_are_due_and_one_that_was_put_off_is_made_up_for_once() {
    let mut terms = EvaluationTerms::new([Metric::Mse]);
    terms.every = 3;
    let (mut schedule, mut evaluated) = (Schedule::default(), Vec::new());
    for version in (0..=13).filter(|version| !(6..=9).contains(version)) {
        if let Decision::Ask(request) = schedule.decide(&terms, version, version == 13, None) {
            let sums = add_up(&request, &[Predictions::new(vec![1.0], vec![3.0])]);
            schedule = schedule.asking(version, 1, request);
            assert_eq!(schedule.conclude(&sums).unwrap().unwrap().metrics["mse"], 4.0);
            evaluated.push(version);
        }
    }
    assert_eq!(evaluated, [3, 10, 12, 13]);
}

#[test]
fn a_sum_that_is_too_large_is_asked_again_with_more_room_and_then_given_up() {
    let terms = EvaluationTerms::new([Metric::Mse]);
    let (mut schedule, mut scales) = (Schedule::default(), Vec::new());
    let failed = round(1, Some("invalid_sum"));
    while let Decision::Ask(request) = schedule.decide(&terms, 1, false, Some(&failed)) {
        scales.push(request.scales.powers[0]);
        schedule = schedule.asking(1, 1, request);
    }
    assert_eq!(scales, [-10, -26, -42, -58]);
    assert!(matches!(schedule.decide(&terms, 1, true, Some(&failed)), Decision::GiveUp));
    let refused = round(1, Some("too_few_clients"));
    assert!(matches!(schedule.decide(&terms, 1, true, Some(&refused)), Decision::AskAgain(_)));
}

#[test]
fn a_small_sum_keeps_a_fine_scale_beside_a_large_one() {
    let mut terms = EvaluationTerms::new([Metric::Mse]);
    terms.sums.push("small".into());
    let mut site = Predictions::new(vec![0.0], vec![1e7]);
    site.sums.insert("small".into(), -9.0);
    let mut request = Request::new(&terms);
    request.scales = request.scales.widened().unwrap().widened().unwrap();
    let Ok(Conclusion::Ask(next)) = request.conclude(&add_up(&request, &[site])) else { panic!() };
    assert_eq!(next.scales.powers, [-42, -10]);
}

#[test]
fn totals_that_have_shrunk_are_asked_again_at_a_finer_scale() {
    let terms = EvaluationTerms::new([Metric::Mse]);
    let (mut schedule, mut previous, mut number) = (Schedule::default(), None, 0);
    // Each round is void if the site's error is too large for its scale.
    let mut scales_for = |version, error: f64| {
        let mut scales = Vec::new();
        while let Decision::Ask(request) = schedule.decide(&terms, version, true, previous.as_ref())
        {
            number += 1;
            scales.push(request.scales.powers[0]);
            let fits = error * error * 2f64.powi(request.scales.powers[0]) < 1024.0;
            let sums = add_up(&request, &[Predictions::new(vec![0.0], vec![error])]);
            schedule = schedule.clone().asking(version, number, request);
            if fits {
                schedule.conclude(&sums).unwrap();
            }
            previous = Some(round(number, (!fits).then_some("invalid_sum")));
        }
        scales
    };
    assert_eq!(scales_for(1, 1e6), [-10, -26, -42]);
    assert_eq!(scales_for(2, 1e6), [-42]);
    assert_eq!(scales_for(3, 0.5), [-42, -10]);
    assert_eq!(scales_for(4, 0.5), [-10]);
}
